"""The model alone. The expected requests are those in traces of real XFS."""

import errno
import re
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemdisk.fs_models.xfs.folders import Folder
from gemdisk.fs_models.xfs.layout import Layout
from tests.fuse_fs.support import GIB, KIB, MIB
from tests.gemdisk.fs_models.machine import Machine
from tests.live_support import needs

FORCE = ["p flush", "p write", "p flush"]


@pytest.fixture
def machine():
    return Machine(like="xfs")


def make(machine, name, parent=None, is_folder=False):
    inode = machine.fs.make(parent or machine.fs.root, name, is_folder)
    machine.do(machine.fs.wait("p"))
    return inode


@pytest.mark.parametrize(
    ("offset", "data_only", "after_data"),
    [(0, True, ["p flush"]), (0, False, FORCE), (5000, True, FORCE), (8192, True, FORCE)],
)
def test_only_fdatasync_of_an_overwrite_spares_the_log(machine, offset, data_only, after_data):
    file = machine.file(size=5000)
    machine.write(file, offset, offset + 100)
    assert machine.take() == []
    machine.fsync(file, data_only)
    assert machine.take() == ["p write", *after_data]


def test_an_append_within_a_block_logs_two_sectors(machine):
    file = machine.file(size=100)
    machine.write(file, 100, 200)
    machine.fsync(file)
    assert machine.moved("p write") == 4096 + 1024


def test_fsync_of_a_folder_forces_only_its_own_changes(machine):
    other = make(machine, b"other", is_folder=True)
    machine.file()
    make(machine, b"new")
    machine.take()
    machine.fsync(other)
    assert machine.take() == []
    machine.fsync(machine.fs.root)
    assert machine.take() == FORCE


def test_those_who_share_a_force_flush_once_more(machine):
    files = [machine.file(b"%d" % number) for number in range(4)]
    for file in files:
        machine.fs.change(file)
    machine.do(*(machine.fs.fsync(file, "p", False) for file in files))
    assert machine.take() == [*FORCE, "p flush", "p flush"], "the first at once, the rest as one"


def test_a_long_checkpoint_is_flushed_at_its_two_ends(machine):
    machine.file()
    for number in range(400):
        make(machine, b"%d" % number)
    machine.take()
    machine.fsync(machine.fs.root)
    first, *full, flush, write, last = machine.take()
    assert (first, [flush, write, last]) == ("kworker flush", FORCE)
    assert full == ["kworker write"] * len(full) and 3 <= len(full) <= 4


def test_metadata_goes_home_after_half_a_minute_and_not_for_a_sync(machine):
    make(machine, b"new")
    machine.do(machine.fs.sync("p"))
    machine.idle(25)
    assert not machine.moved("xfsaild write")
    machine.idle(10)
    assert machine.moved("xfsaild write")
    machine.idle(60)
    assert not machine.events, "an idle file system sets no timer"


def test_a_filling_log_sends_metadata_home():
    machine = Machine(8 * MIB, like="xfs")
    file = machine.file()
    for _ in range(900):  # two sectors each, in a log of 1 MiB
        machine.fs.change(file)
        machine.fsync(file)
    assert machine.time < 25 * 10**9 and machine.moved("xfsaild write")


def test_a_failed_write_of_the_log_fails_the_sync(machine):
    machine.fs.change(file := machine.file())
    machine.error = errno.EIO
    assert machine.fsync(file) == errno.EIO


def test_files_that_grow_side_by_side_stay_in_few_extents(machine):
    files = [machine.file(name) for name in (b"a", b"b")]
    for start in range(0, 8 * MIB, 64 * KIB):
        for file in files:
            machine.write(file, start, start + 64 * KIB)
            machine.fsync(file)
    assert all(len(file.extents) <= 8 and file.extents.total > 2048 for file in files)
    machine.fs.close(files[0], "p")
    assert files[0].extents.total == 2048


def test_direct_writes_into_holes_lie_beside_the_nearest_extent(machine):
    file = machine.file()
    for block in (1000, 12140, 9000, 1100):
        machine.do(machine.fs.write_direct(file, "p", block * 4096, (block + 1) * 4096))
    assert [place for _, _, place in file.extents] == [10, 11, 11149, 11150]


def test_rewriting_starts_write_back_and_a_rename_does_not(machine):
    new = make(machine, b"new")
    machine.write(new, 0, 4096)
    machine.fs.close(new, "p")
    machine.fs.replace_with(new, "p")
    assert new.dirty
    machine.do(machine.fs.resize(new, "p", 0))
    machine.write(new, 0, 4096)
    machine.fs.close(new, "p")
    assert not new.dirty


def test_folders_take_the_groups_in_turn_and_files_stay_with_them(machine):
    folders = [make(machine, b"%d" % number, is_folder=True) for number in range(5)]
    assert [folder.group for folder in folders] == [0, 1, 2, 3, 0]
    ((_, _, place),) = machine.file(size=4096, parent=folders[3]).extents
    assert place == Layout(100 * GIB // 4096).start(3) + 10


def test_cold_inodes_are_read_in_clusters_and_a_small_folder_lies_in_its_inode(machine):
    fs = machine.fs
    folder = make(machine, b"d", is_folder=True)
    files = {name: make(machine, name, folder) for name in (b"%d" % n for n in range(124))}
    machine.file()
    fs.metadata.forget()
    fs.look_up(fs.root, b"absent", None)
    machine.do(fs.wait("p"))
    assert machine.take() == []
    for name, file in files.items():
        fs.look_up(folder, name, file)
        machine.do(fs.wait("p"))
    assert [size for _, size in machine.log] == [4 * KIB, *[16 * KIB] * 4]


def test_deleting_gives_back_all_that_a_tree_took(machine):
    fs, before = machine.fs, machine.fs.metadata_bytes()
    folder = make(machine, b"d", is_folder=True)
    files = {name: make(machine, name, folder) for name in (b"%d" % n for n in range(1500))}
    assert fs.metadata_bytes() > before + 1400 * 512
    for parent, entries in ((folder, files), (fs.root, {b"d": folder})):
        for name, inode in entries.items():
            fs.unlink(parent, name, inode)
            machine.do(fs.delete(inode, "p"))
    machine.idle(1)
    assert fs.metadata_bytes() == before


@settings(max_examples=25)
@given(st.integers(1, 255), st.integers(0, 1500), st.randoms(use_true_random=True))
def test_each_name_is_found_in_the_folders_own_blocks(length, count, random):
    folder, made, names = Folder(), [], []

    def new_block(after, begins_index):
        made.append(len(made))
        return made[-1]

    for _ in range(count):
        names.append(random.randbytes(random.randint(1, length)))
        folder.add(names[-1], new_block)
        if random.random() < 0.3:
            folder.remove(names.pop(random.randrange(len(names))))
    assert sorted(folder.blocks()) == made
    assert all(len(folder.way_to(name)) <= 3 for name in names)


@needs("mkfs.xfs", "xfs_db")
@pytest.mark.parametrize("size", [300 * MIB, 20 * GIB, 320 * 10**9])
def test_the_layout_is_the_one_that_mkfs_makes(tmp_path, size):
    def tool(*words):
        return subprocess.run([*words, image], capture_output=True, text=True, check=True).stdout

    with open(image := tmp_path / "image", "wb") as file:
        file.truncate(size)
    tool("mkfs.xfs", "-q", "-K")
    made = dict(re.findall(r"(\w+) = (\d+)", tool("xfs_db", "-c", "sb 0", "-c", "print")))
    image.unlink()
    layout, group_blocks = Layout(size // 4096), int(made["agblocks"])
    assert (layout.groups, layout.group_blocks) == (int(made["agcount"]), group_blocks)
    assert layout.log_blocks == int(made["logblocks"])
    group, block = divmod(int(made["logstart"]), 1 << int(made["agblklog"]))
    assert layout.log_start - (group * group_blocks + block) in (0, -1)  # a newer mkfs adds a tree
