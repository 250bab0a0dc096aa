"""What reaches the drive, and what does not."""

import errno
import mmap
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fuse_fs.inspection import read_extents
from gemdisk.fs_models.plain.writeback import BACKGROUND_BYTES, LIMIT_BYTES
from tests.fuse_fs.support import GIB, KIB, MIB, fails_with, needs_linux, opened, preallocate, shell

FLUSH = ("flush", 0, 0)
DIRECT = os.O_RDWR | os.O_CREAT | os.O_DIRECT


@pytest.fixture(scope="module", params=["memory", "folder", "layer"])
def either_store(request, lasting_mount, tmp_path_factory):
    if request.param == "layer":
        return lasting_mount(over=tmp_path_factory.mktemp("originals"))
    store = "memory" if request.param == "memory" else tmp_path_factory.mktemp("store")
    return lasting_mount(store=store)


@pytest.fixture
def disk(either_store):
    """An empty disk with nothing dirty, so that the first file starts at sector 0."""
    for path in either_store.path.iterdir():
        path.unlink()
    os.statvfs(either_store.path)
    either_store.take()
    yield either_store
    either_store.ask("configure", "error", 0)


def test_small_buffered_writes_merge_and_wait_for_fsync(disk):
    with opened(disk / "f") as fd:
        for _ in range(400):
            os.write(fd, b"x" * 100)
        assert disk.requests() == []
        os.fsync(fd)
    assert disk.requests() == [("write", 0, 80), FLUSH]


def test_write_back_comes_later_in_the_writers_name(disk):
    (disk / "f").write_bytes(bytes(8 * KIB))
    disk.ask("expire")
    assert disk.take() == [("write", 0, 16, threading.get_native_id(), False)]


def test_a_file_is_cold_when_opened_even_if_dirty(disk):
    with opened(disk / "f") as fd:
        os.write(fd, b"x" * 5000)
        assert os.pread(fd, 5000, 0) == b"x" * 5000
        assert disk.requests() == []
    assert (disk / "f").read_bytes() == b"x" * 5000
    assert len(disk.requests()) == 1


def test_dirty_data_is_dropped_with_its_file(disk):
    (disk / "f").write_bytes(b"x" * MIB)
    (disk / "f").unlink()
    disk.ask("expire")
    assert disk.requests() == []


def test_truncation_drops_dirty_data(disk):
    (disk / "f").write_bytes(bytes(MIB))
    os.truncate(disk / "f", 5000)
    disk.ask("drain")
    assert disk.requests() == [("write", 0, 16), ("drained", 0, 0)]


def test_partly_written_pages_and_holes_read_free(disk):
    with opened(disk / "f") as fd:
        os.pwrite(fd, b"x" * 100, 50)
        os.ftruncate(fd, MIB)
        os.fsync(fd)
        disk.take()
        assert os.pread(fd, MIB, 0).count(b"x") == 100
    assert disk.requests() == []


def test_a_file_is_cold_when_opened_and_read_ahead_works(disk):
    preallocate(disk / "f", MIB)
    for _ in range(2):
        with opened(disk / "f") as fd:
            for offset in [*range(0, MIB, 4 * KIB)] * 2:
                os.pread(fd, 4 * KIB, offset)
        reads = disk.take()
        assert sum(read.sectors for read in reads) == 2048
        assert len(reads) < 20


def test_direct_io_goes_to_the_drive_each_time(disk):
    with opened(disk / "f", DIRECT) as fd:
        os.write(fd, bytes(8 * KIB))
        os.pread(fd, 512, 1024)
        os.pread(fd, 512, 1024)
    assert disk.requests() == [("write", 0, 16), ("read", 2, 1), ("read", 2, 1)]


def test_a_direct_read_first_waits_for_dirty_data(disk):
    (disk / "f").write_bytes(b"x" * 16 * KIB)
    with opened(disk / "f", DIRECT) as fd:
        assert os.pread(fd, 4 * KIB, 4 * KIB) == b"x" * 4 * KIB
    assert disk.requests() == [("write", 8, 8), ("read", 8, 8)]


@pytest.mark.parametrize("direct", [0, os.O_DIRECT])
@pytest.mark.parametrize("sync", [os.O_SYNC, os.O_DSYNC])
def test_a_synchronous_write_is_one_write_and_one_flush(disk, sync, direct):
    with opened(disk / "f", os.O_WRONLY | os.O_CREAT | sync | direct) as fd:
        os.write(fd, bytes(4 * KIB))
    assert disk.requests() == [("write", 0, 8), FLUSH]


@pytest.mark.parametrize("flags", [0, os.O_DSYNC])
def test_chattr_makes_writes_synchronous(disk, flags):
    shell("touch f; chattr +S f", disk.path)
    with opened(disk / "f", os.O_WRONLY | flags) as fd:
        os.write(fd, bytes(4 * KIB))
        assert disk.requests() == [("write", 0, 8), FLUSH]


def test_seeking_mapped_data_costs_the_drive_nothing_and_keeps_the_cache(disk):
    with opened(disk / "f") as fd:
        os.write(fd, b"x" * 4 * KIB)
        os.ftruncate(fd, GIB)
        os.fsync(fd)
    with opened(disk / "f") as fd, mmap.mmap(fd, GIB) as mapped:
        assert mapped[0]
        mapped[500 * MIB + 1] = 1
        disk.take()
        assert os.lseek(fd, 4 * KIB, os.SEEK_DATA) == 500 * MIB
        assert os.lseek(fd, 500 * MIB, os.SEEK_HOLE) == 500 * MIB + mmap.PAGESIZE
        assert mapped[0]
        assert disk.requests() == []


def test_with_too_much_cache_to_look_at_holes_count_as_data_until_closed(disk):
    with opened(disk / "f") as fd:
        os.ftruncate(fd, GIB)
        for offset in range(0, 20 * MIB, MIB):
            os.pread(fd, MIB, offset)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)  # now each page takes a look
        with mmap.mmap(fd, GIB) as mapped:
            mapped[500 * MIB] = 1
            assert os.lseek(fd, os.lseek(fd, 0, os.SEEK_DATA), os.SEEK_HOLE) == GIB
    with opened(disk / "f") as fd:
        assert os.lseek(fd, 0, os.SEEK_HOLE) == 0


def test_large_write_back_is_split(disk):
    with opened(disk / "f") as fd:
        os.write(fd, bytes(2 * MIB + 1))
        os.fsync(fd)
    assert disk.requests() == [("write", 0, 2048), ("write", 2048, 2048), ("write", 4096, 8), FLUSH]


def test_fsync_waits_for_write_back_on_its_way(disk):
    with opened(disk / "f") as fd, ThreadPoolExecutor() as pool:
        os.write(fd, b"x")
        disk.hold()
        disk.ask("expire")
        syncing = pool.submit(os.fsync, fd)
        with pytest.raises(TimeoutError):
            syncing.result(0.1)
        before = disk.requests()
        disk.ask("resume")
    assert (before, disk.requests()) == ([("write", 0, 8)], [FLUSH])


def test_a_write_back_error_is_reported_once_by_fsync(disk):
    with opened(disk / "f") as fd:
        os.write(fd, b"x")
        disk.ask("configure", "error", errno.EIO)
        disk.ask("expire")
        disk.ask("configure", "error", 0)
        with fails_with("EIO"):
            os.fsync(fd)
        os.fsync(fd)


def test_a_drive_error_reaches_a_reader(disk):
    preallocate(disk / "f", MIB)
    disk.ask("configure", "error", errno.EIO)
    with fails_with("EIO"):
        (disk / "f").read_bytes()


def test_mapped_pages_are_written_in_the_openers_name(disk):
    with opened(disk / "f") as fd:
        os.ftruncate(fd, MIB)
        with mmap.mmap(fd, MIB) as mapped:
            mapped[0] = 1
            mapped.flush()
    assert disk.take()[0] == ("write", 0, 8, threading.get_native_id(), True)


def test_the_dirty_limit_stops_a_writer_until_the_drive_catches_up(mount):
    disk = mount(store="none")
    with opened(disk / "f") as fd, ThreadPoolExecutor() as pool:
        disk.hold()
        os.write(fd, bytes(BACKGROUND_BYTES))
        assert disk.requests() == []
        os.write(fd, bytes(LIMIT_BYTES - BACKGROUND_BYTES))
        writing = pool.submit(os.write, fd, bytes(MIB))
        with pytest.raises(TimeoutError):
            writing.result(0.2)
        disk.ask("resume")
        writing.result()
    writes = disk.take()
    assert sum(write.sectors for write in writes) * 512 == LIMIT_BYTES + MIB
    assert not any(write.sync for write in writes)


def _all_reach_the_drive_at_once(disk, operation):
    disk.hold()
    with ThreadPoolExecutor(100) as pool:
        results = [pool.submit(operation, number * MIB) for number in range(100)]
        held = disk.wait_for_held(100)
        disk.ask("resume")
    assert held == 100
    assert all(result.result() for result in results)
    assert len({seen.caller for seen in disk.take()}) == 100


@pytest.mark.parametrize("flags", [os.O_RDONLY, DIRECT], ids=["buffered", "direct"])
def test_a_hundred_readers_reach_the_drive_at_once(disk, flags):
    preallocate(disk / "f", 100 * MIB)
    with opened(disk / "f", flags) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        _all_reach_the_drive_at_once(disk, lambda offset: os.pread(fd, 4 * KIB, offset))


@needs_linux(6, 6)
def test_a_hundred_direct_writers_to_one_file_are_not_serialised(disk):
    preallocate(disk / "f", 100 * MIB)
    with opened(disk / "f", DIRECT) as fd:
        _all_reach_the_drive_at_once(disk, lambda offset: os.pwrite(fd, bytes(4 * KIB), offset))


def test_strict_mode_sends_every_call(mount):
    disk = mount(strict=True)
    with opened(disk / "f") as fd:
        os.write(fd, b"x" * 600)
        os.pread(fd, 10, 0)
        os.pread(fd, 10, 0)
    assert disk.requests() == [("write", 0, 2), ("read", 0, 1), ("read", 0, 1)]


def test_the_none_store_times_terabytes_and_reads_zeros(mount):
    disk = mount(store="none", capacity=1 << 37)
    preallocate(disk / "f", 40_000 * GIB)
    assert read_extents(disk / "f") == [(0, 0, 40_000 * GIB // 512)]
    with opened(disk / "f", DIRECT) as fd:
        os.pwrite(fd, b"x" * 512, 30_000 * GIB)
        assert os.pread(fd, 512, 30_000 * GIB) == bytes(512)
    assert disk.requests() == [(op, 30_000 * GIB // 512, 1) for op in ("write", "read")]


def test_a_full_disk_gives_enospc_until_space_is_freed(mount):
    disk = mount(capacity=3 * MIB // 512)
    with opened(disk / "small") as small, opened(disk / "big") as big:
        os.write(small, b"x")
        assert os.write(big, bytes(4 * MIB)) == 3 * MIB - 4 * KIB
        with fails_with("ENOSPC"):
            os.write(big, b"x")
        with fails_with("ENOSPC"):
            os.posix_fallocate(small, 0, MIB)
        assert os.statvfs(disk.path).f_bavail == 0
        os.ftruncate(big, 0)
        os.posix_fallocate(small, 0, 3 * MIB)
