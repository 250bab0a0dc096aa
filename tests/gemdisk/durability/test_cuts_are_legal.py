"""Whatever a cut really leaves is a state that the rules allow.

GEMDISK_TEST_CUTS sets the number of programs, for a longer search. It also turns on the rest of the
pairs, examples and file systems in the other tests of power cuts.
"""

import itertools
import os
from contextlib import closing

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gemdisk
from tests.gemdisk.durability.programs import Judge, look, perform, programs, set_up
from tests.live_support import INSTANT, needs, needs_devices, needs_fuse

pytestmark = needs_fuse
many = settings(max_examples=int(os.environ.get("GEMDISK_TEST_CUTS", 15)))
homes = map(str, itertools.count())


@pytest.fixture
def judge():
    with closing(Judge()) as judge:
        yield judge


@needs_devices
@pytest.mark.parametrize(
    "fs", [pytest.param(fs, marks=needs(f"mkfs.{fs}")) for fs in ("ext4", "xfs")]
)
@pytest.mark.filterwarnings("ignore:the fault .* matched nothing")  # the cut then comes at the end
def test_a_real_file_system(judge, fs):
    @many
    @given(programs, st.integers(1, 30))
    @example([("append", "a", 8192), ("sync_write", "a", 0, 100)], 99)
    @example([("append", "b", 8192), ("sync_write", "b", 100, 100)], 99)
    @example([("append", "new", 5000), ("rename", "new", "a"), ("fsync", ".")], 99)
    @example([("append", "b", 8192), ("truncate", "b", 4096), ("fsync", ".")], 99)
    @example([("append", "new", 8192), ("allocate", "new", 100), ("fsync", ".")], 99)
    def cut_at_a_request(program, nth):
        home = disk.path / next(homes)
        set_up(home)
        disk.set(faults=[f"cut:nth={nth}", "delay:op=write,time=0ms-3ms"])
        done = perform(home, program)
        disk.set(faults=[])
        disk.cut_power()
        assert judge.allows(fs, program, done, look(home))

    with gemdisk.mount(disk=INSTANT, size="1GiB", fs=fs) as disk:
        cut_at_a_request()


@pytest.mark.parametrize(
    ("store", "like"), [("memory", None), ("memory", "ext4"), ("memory", "xfs"), ("folder", None)]
)
def test_our_own_mount(judge, tmp_path, store, like):
    @many
    @given(programs)
    def cut_at_the_end(program):
        home = disk.path / next(homes)
        set_up(home)
        perform(home, program)
        disk.cut_power()
        assert judge.allows(like, program, len(program), look(home))

    options = {"store": tmp_path, "power_cuts": True} if store == "folder" else {}
    with gemdisk.mount(disk=INSTANT, like=like, **options) as disk:
        cut_at_the_end()
    assert not [warning for warning in disk.summary().warnings if "undo" in warning]
