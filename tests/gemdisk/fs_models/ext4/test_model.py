"""The model alone, on a machine whose drive takes a millisecond for anything."""

import errno
import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuse_fs.space.extents import END
from gemdisk.fs_models.ext4.journal import Journal, Phase
from gemdisk.fs_models.ext4.layout import Layout
from gemdisk.fs_models.waiting import run
from tests.fuse_fs.support import GIB, KIB, MIB
from tests.gemdisk.fs_models.machine import Machine
from tests.live_support import needs

COMMIT = ["jbd2 write", "jbd2 flush", "jbd2 write", "jbd2 flush"]


@pytest.fixture
def machine():
    return Machine()


@pytest.mark.parametrize(
    ("offset", "data_only", "after_data"),
    [(0, True, ["p flush"]), (0, False, COMMIT), (8192, True, COMMIT), (8192, False, COMMIT)],
)
def test_only_fdatasync_of_an_overwrite_spares_the_journal(machine, offset, data_only, after_data):
    file = machine.file(size=8192)
    machine.write(file, offset, offset + 4096)
    assert machine.take() == []
    machine.fsync(file, data_only)
    assert machine.take() == ["p write", *after_data]


def test_preallocated_space_reads_free_and_commits_when_first_written(machine):
    file = machine.file()
    machine.do(machine.fs.allocate(file, "p", 0, MIB, MIB), machine.fs.sync("p"))
    machine.take()
    machine.read(file, 0, MIB)
    assert machine.take() == []
    for expected in (COMMIT, ["p flush"]):
        machine.write(file, 0, 100)
        machine.fsync(file, data_only=True)
        assert machine.take() == ["p write", *expected]


def test_those_who_sync_during_a_commit_share_the_next(machine):
    files = [machine.file(b"%d" % number, 100) for number in range(8)]
    ended = []
    for file in files:
        machine.write(file, 4096, 8192)
        run(machine.fs.fsync(file, "p", False), ended.append)
        machine.idle(0.0004)
    machine.idle(1)
    assert ended == [0] * 8
    assert [what for what in machine.take() if what != "p write"] == COMMIT * 2


def test_the_journal_commits_after_five_seconds_and_data_waits_for_thirty(machine):
    file = machine.file(size=4096)
    machine.idle(60)
    machine.write(file, 0, 4096)
    machine.idle(4.9)
    assert machine.take() == []
    machine.idle(0.2)
    assert machine.take() == COMMIT
    machine.idle(24)
    assert machine.take() == []
    machine.idle(12)
    assert set(machine.take()) == {"kworker write"}
    machine.idle(60)
    assert not machine.events, "a clean file system sets no timer"


def test_a_file_deleted_in_time_never_reaches_the_drive(machine):
    file = machine.file()
    machine.write(file, 0, 8 * MIB)
    machine.fs.unlink(machine.fs.root, b"f", file)
    machine.do(machine.fs.delete(file, "p"))
    machine.idle(60)
    assert machine.moved("kworker write") < 64 * KIB


def test_part_of_a_cold_page_is_read_before_it_is_written(machine):
    file = machine.file(size=16 * KIB)
    machine.fs.pages.drop(file, 0, END)
    machine.write(file, 0, 4096)
    assert machine.take() == []
    machine.write(file, 5000, 5100)
    assert machine.take() == ["p read"]


@pytest.mark.parametrize(
    ("start", "end", "edges"),
    [(4096, MIB, 0), (5000, MIB, 1), (4096, MIB + 1, 1), (5000, MIB + 1, 2), (5000, 6000, 1)],
)
def test_a_punched_hole_rewrites_the_blocks_that_it_covers_in_part(machine, start, end, edges):
    file = machine.file(size=2 * MIB)
    machine.fs.pages.drop(file, 0, END)
    machine.do(machine.fs.punch(file, "p", start, end))
    assert machine.take() == ["p read"] * edges
    machine.fsync(file)
    assert machine.moved("p write") == edges * 4096


def test_a_cold_name_reads_its_folder_and_then_its_inode_with_the_neighbours(machine):
    fs = machine.fs
    folder = fs.make(fs.root, b"d", is_folder=True)
    files = {b"%d" % n: fs.make(folder, b"%d" % n, is_folder=False) for n in range(100)}
    machine.do(fs.sync("p"))
    fs.metadata.forget()
    machine.take()
    fs.look_up(fs.root, b"d", folder)
    for name, file in files.items():
        fs.look_up(folder, name, file)
        machine.do(fs.wait("p"))
    assert len(machine.take()) <= 6, "a block of each folder, and up to two reads of each table"


@pytest.mark.parametrize(("size", "read_again"), [(7 * MIB, 0), (9 * MIB, 9 * MIB)])
def test_a_file_is_read_again_only_if_it_outgrows_the_cache(size, read_again):
    machine = Machine(memory=8 * MIB)
    file = machine.file()
    machine.fs.adopt(file, size, [(0, size)])
    for _ in range(2):
        machine.take()
        for start in range(0, size, 128 * KIB):
            machine.read(file, start, start + 128 * KIB)
    assert machine.moved("p read") == read_again


def test_write_back_starts_at_a_tenth_of_memory_and_writers_wait_below_a_fifth():
    machine = Machine(memory=100 * MIB)
    file, began = machine.file(), None
    for written in range(1, 60):
        before = machine.time
        machine.write(file, (written - 1) * MIB, written * MIB)
        assert bool(machine.moved("kworker write")) == (written > 10)
        began = began or (written if machine.time > before else None)
    assert 15 <= began <= 20


def test_failed_write_back_is_reported_by_one_fsync(machine):
    file = machine.file(size=4096)
    machine.write(file, 0, 4096)
    machine.error = errno.EIO
    machine.idle(60)
    machine.error = 0
    assert [machine.fsync(file), machine.fsync(file)] == [errno.EIO, 0]


@given(st.lists(st.sets(st.integers(5000, 5300), min_size=1, max_size=20), max_size=60))
def test_the_log_never_overwrites_what_is_still_owed(transactions):
    journal, in_log = Journal(1000, 100), set()
    for blocks in transactions:
        for block in blocks:
            journal.ask(journal.join(block, 0))
        runs = journal.advance()
        while journal.phase is not Phase.IDLE:
            written = {block for start, end in runs for block in range(start, end)}
            if journal.phase is Phase.CHECKPOINT:
                in_log.clear()
            elif journal.phase in (Phase.LOG, Phase.SEAL):
                assert written <= set(range(1001, 1100)) - in_log
                in_log |= written
            runs = journal.advance()
        assert blocks <= journal.owed


@needs("mkfs.ext4", "dumpe2fs", "debugfs")
@pytest.mark.parametrize("size", [GIB, 20 * GIB, 320 * 10**9])
def test_the_layout_is_the_one_that_mkfs_makes(tmp_path, size):
    def tool(*words):
        return subprocess.run([*words, image], capture_output=True, text=True, check=True).stdout

    (image := tmp_path / "image").touch()
    subprocess.run(["truncate", "-s", str(size), image], check=True)
    tool("mkfs.ext4", "-q", "-b", "4096", "-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1")
    layout, described = Layout(size // 4096), tool("dumpe2fs")
    tables = [int(block) for block in re.findall(r"Inode table at (\d+)", described)]
    assert [layout.inode_table(group) for group in range(layout.groups)] == tables
    journal = re.findall(r"\(\d+-(\d+)\):(\d+)", tool("debugfs", "-R", "stat <8>"))
    assert layout.journal_blocks == int(journal[-1][0]) + 1
    assert layout.journal_start == int(journal[0][1])
    image.unlink()
