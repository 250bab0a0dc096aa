"""The heap's pages against the kernel's own sparse memory file."""

import os
from random import Random

from hypothesis import given
from hypothesis import strategies as st

from fuse_fs.stores.content import MemoryContent, memory_file
from fuse_fs.stores.headroom import Headroom
from fuse_fs.stores.heap_content import HeapContent

SPAN = 8 * 4096
places = st.builds(
    lambda page, at: page * 4096 + at, st.integers(0, 7), st.sampled_from([0, 1, 4095])
)


@given(st.lists(st.tuples(st.sampled_from(["write", "punch", "resize"]), places, places)))
def test_it_holds_what_a_memory_file_does(steps):
    ours = HeapContent(1 << 44, Headroom())
    kernels = MemoryContent(memory_file(1 << 45), 0, 1 << 44, Headroom())
    try:
        for number, (step, *ends) in enumerate(steps):
            start, end = sorted(ends)
            data = memoryview(Random(number).randbytes(end - start))
            arguments = {"write": (start, data), "punch": (start, end), "resize": (end,)}[step]
            assert getattr(ours, step)(*arguments) == getattr(kernels, step)(*arguments)
            assert ours.read(start, SPAN) == kernels.read(start, SPAN)
            for whence in (os.SEEK_DATA, os.SEEK_HOLE):
                assert ours.seek(start, whence) == kernels.seek(start, whence)
        assert ours.read(0, SPAN) == kernels.read(0, SPAN)
    finally:
        os.close(kernels.fd)
