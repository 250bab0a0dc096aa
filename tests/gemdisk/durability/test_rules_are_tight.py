"""What a real file system always keeps the rules must not lose, and what it loses they must.

Each case says what a cut at the end of a program leaves. Root also holds the real thing to that.
"""

import itertools
from contextlib import closing

import pytest

import gemdisk
from tests.gemdisk.durability.programs import Judge, look, perform, set_up
from tests.live_support import INSTANT, needs, needs_devices, needs_fuse, shell

pytestmark = needs_fuse
homes = map(str, itertools.count())

MOVE = ("rename", "d/c", "moved")
SYNC, FULL_SYNC = ("fdatasync", "a"), ("fsync", "a")
ALLOCATED = [("allocate", "a", 8192), FULL_SYNC]
SPARSE = [("truncate", "a", 16384), FULL_SYNC]
PUNCHED = [("punch", "a", 0), FULL_SYNC]
COMMITS = {
    "a write into allocated space": [*ALLOCATED, MOVE, ("write", "a", 8192, 100), SYNC],
    "a synchronous one": [*ALLOCATED, MOVE, ("sync_write", "a", 8192, 100)],
    "a direct one": [*ALLOCATED, MOVE, ("direct", "a", 8192, 4096), SYNC],
    "a write into a hole": [*SPARSE, MOVE, ("write", "a", 8192, 100), SYNC],
    "a write into a punched hole": [*PUNCHED, MOVE, ("write", "a", 0, 100), SYNC],
    "a write that ends in a hole": [*SPARSE, MOVE, ("write", "a", 4096, 8192), SYNC],
    "a synchronous write beside a first one": [
        *ALLOCATED,
        MOVE,
        ("write", "a", 8292, 100),
        ("sync_write", "a", 8192, 100),
    ],
    "an append": [MOVE, ("append", "a", 100), SYNC],
    "a punch": [MOVE, ("punch", "a", 0), SYNC],
    "an allocation past the end": [MOVE, ("reserve", "a", 8192), SYNC],
    "an allocation in a hole": [*SPARSE, MOVE, ("allocate", "a", 8192), SYNC],
    "an overwrite and fsync": [MOVE, ("write", "a", 0, 100), FULL_SYNC],
    "an overwrite with O_SYNC": [MOVE, ("full_sync_write", "a", 0, 100)],
}
COMMITS_NOTHING = {
    "an overwrite and fdatasync": [MOVE, ("write", "a", 0, 100), SYNC],
    "an overwrite with O_DSYNC": [MOVE, ("sync_write", "a", 0, 100)],
    "a second write into allocated space": [
        *ALLOCATED,
        ("sync_write", "a", 8192, 100),
        MOVE,
        ("sync_write", "a", 8292, 100),
    ],
    "an fsync of an untouched file": [MOVE, FULL_SYNC],
}
ONLY_EXT4_COMMITS = {
    "an fsync of another folder": [("rename", "b", "moved"), ("fsync", "d")],
}
ONLY_XFS_COMMITS = {
    "a change of mode and fdatasync": [MOVE, ("chmod", "a"), SYNC],
    "a change of mode and O_DSYNC": [MOVE, ("chmod", "a"), ("sync_write", "a", 0, 100)],
    "a rename and fdatasync": [("rename", "a", "moved"), ("fdatasync", "moved")],
    "a link and fdatasync": [("link", "a", "moved"), SYNC],
}
SPARES = {"ext4": COMMITS_NOTHING | ONLY_XFS_COMMITS, "xfs": COMMITS_NOTHING | ONLY_EXT4_COMMITS}


def moved(programs, expected):
    return {name: (it, lambda found: b"moved" in found, expected) for name, it in programs.items()}


def first_data(expected):
    program = [("append", "new", 1000), ("start_write_back", "new"), MOVE, ("fsync", ".")]
    return {"a block's first data": (program, lambda found: found[b"new"][1], expected)}


ON_BOTH = {
    **moved(COMMITS, {True}),
    "a punch is in the journal": (
        [("punch", "a", 0), MOVE, ("fsync", ".")],
        lambda found: found[b"a"][1][:4096],
        {bytes(4096)},
    ),
    "a size stops at a block or at the end of a write": (
        [
            ("append", "b", 1000),
            ("append", "b", 4096),
            ("start_write_back", "b"),
            MOVE,
            ("fsync", "."),
        ],
        lambda found: len(found[b"b"][1]),
        {50, 1050, 4096, 5146},
    ),
}
CASES = {
    "ext4": {
        **ON_BOTH,
        **moved(ONLY_EXT4_COMMITS, {True}),
        **moved(SPARES["ext4"], {True, False}),
        **first_data({b"", bytes(1000), b"0" * 1000}),
    },
    "xfs": {
        **ON_BOTH,
        **moved(ONLY_XFS_COMMITS, {True}),
        **moved(SPARES["xfs"], {True, False}),
        **first_data({b"", b"0" * 1000}),
        "a file that grew ends in data": (
            [("append", "b", 8192), ("start_write_back", "b"), MOVE, ("fsync", ".")],
            lambda found: found[b"b"][1][-1],
            {ord("b"), ord("0")},
        ),
    },
}


@pytest.fixture(scope="module")
def judge():
    with closing(Judge()) as judge:
        yield judge


def left_by_a_cut(disk, program):
    home = disk.path / next(homes)
    set_up(home)
    perform(home, program)
    disk.cut_power()
    return look(home)


@pytest.mark.parametrize(("fs", "name"), [(fs, name) for fs in CASES for name in CASES[fs]])
def test_the_rules_of_a_file_system(judge, fs, name):
    program, feature, expected = CASES[fs][name]
    by_sector = "first data" in name
    assert set(map(feature, judge.states(fs, program, len(program), by_sector))) == expected


@pytest.mark.parametrize(
    ("option", "fs"),
    [
        *(("like", fs) for fs in CASES),
        *(pytest.param("fs", fs, marks=[needs_devices, needs(f"mkfs.{fs}")]) for fs in CASES),
    ],
)
def test_a_running_disk(option, fs):
    with gemdisk.mount(disk=INSTANT, size="1GiB", **{option: fs}) as disk:
        for name, (program, feature, expected) in CASES[fs].items():
            if name not in SPARES[fs]:
                assert feature(left_by_a_cut(disk, program)) in expected, name
        for name, program in SPARES[fs].items():  # the journal's timer may spoil one try
            assert any(b"moved" not in left_by_a_cut(disk, program) for _ in range(3)), name


def names(found):
    return {b"d/c", b"moved"} & set(found)


@pytest.mark.parametrize(
    ("like", "folders", "expected"),
    [
        (None, ["."], [{b"moved"}, {b"d/c", b"moved"}]),
        (None, [".", "d"], [{b"moved"}]),
        (None, ["d", "."], [{b"moved"}]),
        (None, [], [{b"moved"}, {b"d/c"}]),
        ("ext4", ["."], [{b"moved"}]),
        ("xfs", ["."], [{b"moved"}]),
    ],
)
def test_a_moved_file_may_keep_its_old_name_until_that_folder_is_synced(
    judge, like, folders, expected
):
    program = [MOVE, *(("fsync", folder) for folder in folders)]
    assert list(map(names, judge.states(like, program, len(program)))) == expected


@needs_devices
@needs("mkfs.btrfs")
def test_the_default_rules_allow_what_btrfs_leaves_of_a_move(judge):
    if "\tbtrfs\n" not in shell("cat /proc/filesystems"):
        pytest.skip("needs a kernel that has loaded btrfs")
    with gemdisk.mount(disk=INSTANT, size="512MiB", fs="btrfs") as disk:
        for folders in (["."], [".", "d"], ["d"]):
            home = disk.path / next(homes)
            set_up(home)
            shell("sync -f .", home)
            perform(home, program := [MOVE, *(("fsync", folder) for folder in folders)])
            disk.cut_power()
            assert judge.allows(None, program, len(program), look(home))
