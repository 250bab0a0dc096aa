"""Real programs on a mount that is like XFS. What it shares with ext4 is tested there."""

import errno
import itertools
import os
import sys
from collections import Counter

import pytest

import gemdisk
from fuse_fs.inspection import read_extents
from gemdisk.fs_models.xfs.layout import Layout
from tests.live_support import INSTANT, needs, needs_devices, needs_fuse, shell, trace_rows

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

MIB = 1 << 20
SYNCS = f"""{sys.executable} -S -c 'import os
log, folder = os.open("log", os.O_WRONLY | os.O_CREAT), os.open(".", os.O_RDONLY)
for _ in range(10):
    os.write(log, bytes(1500)); os.fdatasync(log)
    os.pwrite(log, b"x", 0); os.fdatasync(log)
    os.fsync(folder)
    os.link("log", "new"); os.fsync(folder); os.unlink("new"); os.fsync(log)'"""
COPY = """import ctypes, os, sys
a, b = os.open("a", os.O_RDONLY), os.open("b", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
os.lseek(a, int(sys.argv[1]), 0)
while ctypes.CDLL(None).copy_file_range(a, None, b, None, ctypes.c_size_t(1 << 20), 0) > 0: pass
os.fsync(b)"""


def on(disk, script):
    """Runs it, and returns the bytes that the drive read meanwhile."""
    before = disk.summary().total.read_bytes
    shell(f"({script}) >/dev/null", disk.path, env=disk.environment())
    return disk.summary().total.read_bytes - before


@needs_devices
@needs("mkfs.xfs")
def test_the_same_requests_reach_the_drive_as_on_xfs(tmp_path):
    seen = []
    for option in ("fs", "like"):
        trace = tmp_path / option
        with gemdisk.mount(disk=INSTANT, size="20GiB", trace=trace, **{option: "xfs"}) as disk:
            on(disk, SYNCS)
        rows = [row for row in trace_rows(trace) if row["app"].startswith("python")]
        log = Layout(20 << 18).log_start * 8
        seen.append(Counter((row["op"], row["lba"] >= log) for row in rows if row["op"] != "read"))
    assert seen[1]["flush", False] == seen[0]["flush", False] == 70
    assert seen[1]["write", True] == seen[0]["write", True] == 30


def test_a_stores_own_files_start_cold_and_are_listed_as_they_came(tmp_path):
    shell("mkdir -p store/a/b; echo old >store/a/b/f; head -c 2M /dev/zero >store/big", tmp_path)
    with gemdisk.mount(disk=INSTANT, like="xfs", store=tmp_path / "store") as disk:
        assert on(disk, "find . -size +1") >= 2 * 16384
        assert on(disk, "find . -size +1") == 0
        assert on(disk, "cat big a/b/f") == 2 * MIB + 4096
    with gemdisk.mount(disk=INSTANT, like="xfs") as disk:
        on(disk, "touch z b y a; echo data >f")
        assert os.listdir(disk.path) == list("zbyaf")
        disk.set(drop_caches=True)
        assert on(disk, "cat f") == 16384 + 4096


@pytest.mark.parametrize("store", ["memory", "folder"])
def test_a_copy_moves_no_data_unless_it_is_out_of_line_with_the_blocks(tmp_path, store):
    def moved(offset):
        before = disk.summary().total.bytes
        on(disk, f"{sys.executable} -S -c '{COPY}' {offset}")
        return disk.summary().total.bytes - before

    data, store = os.urandom(3 * MIB + 100), tmp_path / "store" if store == "folder" else store
    with gemdisk.mount(disk=INSTANT, like="xfs", store=store) as disk:
        (disk.path / "a").write_bytes(data)
        assert 3 * MIB < moved(0) < 3.1 * MIB, "only the source is written"
        disk.set(drop_caches=True)
        assert moved(0) < 0.1 * MIB
        assert on(disk, "sleep 0.2; cksum a b") > 6 * MIB, "both are still cold"
        assert (disk.path / "b").read_bytes() == data
        assert moved(100) > 3 * MIB
        assert (disk.path / "b").read_bytes() == data[100:]


def test_a_fault_aimed_at_a_path_finds_its_blocks_and_its_force():
    for op in ("write", "flush"):
        with gemdisk.mount(disk=INSTANT, like="xfs", faults=[f"error:op={op},path=bad"]) as disk:
            on(disk, "echo a >good; sync good; echo b >bad; if sync bad; then exit 1; fi")


def test_on_a_full_disk_no_file_lies_on_another_or_on_the_log():
    def fill(name, size):
        with pytest.raises(OSError) as refused:
            for number in itertools.count():
                with open(disk.path / f"{name}-{number}", "wb", buffering=0) as file:
                    file.write(bytes(size))
                    if number % 3 == 0:
                        os.fdatasync(file.fileno())
        assert refused.value.errno == errno.ENOSPC

    with gemdisk.mount(disk=INSTANT, like="xfs", size="64MiB", store="none") as disk:
        with open(disk.path / "growing", "wb", buffering=0) as growing:
            for _ in range(3):
                growing.write(bytes(MIB))
                os.fsync(growing.fileno())  # it now has blocks past its end
            fill("first", 700_000)
            for path in sorted(disk.path.glob("first-*"))[::8]:
                path.unlink()
            fill("second", 50_000)
            on(disk, "sync -f .")
        extents = [each for path in disk.path.iterdir() for each in read_extents(str(path))]
        figures = os.statvfs(disk.path)
    assert sum(each.sectors for each in extents) // 8 > 0.98 * figures.f_blocks
    layout = Layout(64 * MIB // 4096)
    places = [(each.lba // 8, (each.lba + each.sectors) // 8) for each in extents]
    places = sorted([*places, (0, layout.log_start + layout.log_blocks)])
    assert all(end <= start for (_, end), (start, _) in itertools.pairwise(places))


def test_a_simulated_job_forces_the_log_once_for_each_sync(tmp_path):
    (job := tmp_path / "job.fio").write_text("[log]\nrw=write\nbs=4k\nsize=80k\nsync=dsync\n")
    log = gemdisk.simulate(job, disk="hdd-7200", like="xfs").application("log")
    assert (log.requests, log.flushes) == (80, 40)
