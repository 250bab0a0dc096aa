"""Random operations on a layer and on a plain copy of its folder must give the same results."""

import mmap
import os
import random
import tempfile
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

from fuse_fs.nodes import BLOCK, ROOT_ID
from fuse_fs.stores.content import stored_ranges
from fuse_fs.stores.layered.store import LayeredStore
from tests.fuse_fs import test_against_a_plain_folder as plain
from tests.fuse_fs.stores.layered.trees import fingerprint
from tests.fuse_fs.support import LIKE_EXT4, MIB, opened

EXAMPLES = int(os.environ.get("EXAMPLES", 10))
NOISE = random.Random(0).randbytes(4 * MIB + 8)


def populate(root):
    os.makedirs(f"{root}/d/e")
    pieces = {"f": [(0, 9000)], "g": [(5000, 70_000), (1_090_000, 20_001)], "d/e/a": [(0, 1)]}
    for name, ranges in {**pieces, "d/f": [(0, 140_000)]}.items():
        with opened(f"{root}/{name}") as fd:
            for offset, size in ranges:
                os.pwrite(fd, NOISE[offset : offset + size], offset)
    os.link(f"{root}/f", f"{root}/d/a")
    os.link(f"{root}/d/e/a", f"{root}/a")
    os.symlink("d/f", f"{root}/b")
    for name in ("g", "d"):
        os.setxattr(f"{root}/{name}", "user.x", b"from the start")
    return root


class Side(plain.Side):
    def __init__(self, root):
        self.root = root
        self.fd = os.open(root, os.O_RDONLY)
        self.files = [os.open(self / name, os.O_RDWR) for name in ("f", "g", "g")]


class LayerAndCopy(plain.BothSides):
    def __init__(self, disk, originals, copies):
        super(plain.BothSides, self).__init__()
        self.disk = disk
        self.real = populate(tempfile.mkdtemp(dir=originals))
        self.before = fingerprint(self.real)
        self.sides = (
            Side(str(disk / os.path.basename(self.real))),
            Side(populate(tempfile.mkdtemp(dir=copies))),
        )

    @rule(slot=plain.slots, offset=plain.offsets, byte=st.integers(1, 255))
    def store_through_a_mapping(self, slot, offset, byte):
        def store(side):
            if offset < os.fstat(side.files[slot]).st_size:
                with mmap.mmap(side.files[slot], 0) as mapped:
                    mapped[offset] = byte

        self.compare(store)

    @rule(slot=plain.slots)
    def read_past_the_cache(self, slot):
        os.fsync(self.sides[0].files[slot])
        os.posix_fadvise(self.sides[0].files[slot], 0, 0, os.POSIX_FADV_DONTNEED)
        self.compare(lambda side: os.pread(side.files[slot], 2 * MIB, 0))

    def teardown(self):
        super().teardown()
        assert fingerprint(self.real) == self.before


@pytest.mark.parametrize("options", [{}, LIKE_EXT4], ids=["plain", "like ext4"])
def test_a_layer_behaves_as_a_copy_and_leaves_the_folder_alone(mount, tmp_path, options):
    (tmp_path / "real").mkdir()
    disk = mount(over=tmp_path / "real", **options)
    free_at_first = os.statvfs(disk.path).f_bfree  # under ext4 the root folder has a block
    run_state_machine_as_test(
        lambda: LayerAndCopy(disk, tmp_path / "real", tmp_path),
        settings=settings(max_examples=EXAMPLES, stateful_step_count=50),
    )
    assert os.statvfs(disk.path).f_bfree == free_at_first
    assert disk.ask("warnings") == []


edges = st.builds(
    lambda chunk, shift: max(0, chunk * MIB + shift),
    st.integers(0, 3),
    st.sampled_from([-5000, -BLOCK, -1, 0, 0, 1, BLOCK, 300_000]),
)
steps = st.tuples(st.sampled_from(["write", "write", "punch", "cut"]), edges, edges)


@pytest.mark.parametrize("most_memory", [0, MIB + MIB // 2])
def test_bytes_and_holes_are_right_wherever_they_are_kept(tmp_path, most_memory):
    with opened(tmp_path / "f") as fd:
        os.pwrite(fd, NOISE[:MIB], MIB // 2)
        os.ftruncate(fd, 4 * MIB)

    @settings(max_examples=2 * EXAMPLES)
    @given(st.lists(steps, max_size=8))
    def check(program):
        expected = bytearray((tmp_path / "f").read_bytes())
        with closing(LayeredStore(int, str(tmp_path), most_memory)) as store:
            node = store.lookup(store.nodes[ROOT_ID], b"f")
            store.open(node, writable=True)
            content = node.content
            for number, (verb, *ends) in enumerate(program):
                start, end = min(ends), len(expected) if verb == "cut" else max(ends)
                data = NOISE[number : number + end - start]
                if verb == "write":
                    assert content.write(start, data) == len(data)
                else:
                    content.resize(start) if verb == "cut" else content.punch(start, end)
                expected[start:end] = data if verb == "write" else bytes(end - start)
            assert content.read(0, len(expected)) == expected
            without_holes = bytearray(len(expected))
            for start, end in stored_ranges(content):
                without_holes[start:end] = content.read(start, end - start)
                assert start % BLOCK == end % BLOCK == 0
            assert without_holes == expected
            content.resize(0)
            assert list(stored_ranges(content)) == []

    check()
