"""What holds for the model of every file system."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS
from tests.fuse_fs.support import GIB, MIB
from tests.gemdisk.fs_models.machine import Machine

ACTIONS = st.tuples(
    st.sampled_from(
        ["write", "write_direct", "allocate", "punch", "fsync", "resize", "delete", "idle"]
    ),
    st.integers(0, 2),
    st.integers(0, 3000).map(lambda sectors: sectors * 512 * 7),
    st.integers(1, 3000).map(lambda sectors: sectors * 512),
)


@pytest.mark.parametrize("like", MODELLED_FILE_SYSTEMS)
@settings(max_examples=60)
@given(st.lists(st.lists(ACTIONS, max_size=3), max_size=12), st.sampled_from([MIB, 8 * MIB, GIB]))
def test_calls_side_by_side_all_end_and_leave_nothing_dirty(like, rounds, size):
    machine = Machine(size, memory=4 * MIB, like=like)
    fs = machine.fs
    files = [machine.file(b"%d" % number) for number in range(3)]

    def act(verb, number, start, length):
        file, end = files[number], start + length
        if verb == "delete":
            files[number] = fs.make(fs.root, None, is_folder=False)
            return fs.delete(file, "p")
        if verb == "idle":
            machine.idle(7)
            return fs.wait("p")
        more = {"write": [False], "allocate": [max(file.size, end)]}.get(verb, [])
        arguments = {"fsync": [False], "resize": [start]}.get(verb, [start, end, *more])
        return getattr(fs, verb)(file, "p", *arguments)

    for actions in rounds:
        assert not any(machine.do(*(act(*action) for action in actions)))
    machine.do(fs.sync("p"))
    assert not any(file.dirty or file.writing for file in files)
    places = sorted((at, at + high - low) for file in files for low, high, at in file.extents)
    assert size < GIB or all(a[1] <= b[0] for a, b in itertools.pairwise(places))
