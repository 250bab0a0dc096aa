"""Real programs on a mount that is like ext4."""

import errno
import itertools
import mmap
import os
import sys

import pytest

import gemdisk
from fuse_fs.inspection import read_extents
from gemdisk.fs_models.ext4.layout import Layout
from tests.live_support import INSTANT, needs, needs_devices, needs_fuse, shell, trace_rows

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

MIB = 1 << 20
APPENDS = f"""{sys.executable} -S -c 'import os
log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
for _ in range(20): os.write(log, bytes(100)); os.fsync(log)'"""


def on(disk, script):
    """Runs it, and returns the bytes that the drive read and wrote meanwhile."""
    before = disk.summary().total
    shell(f"({script}) >/dev/null", disk.path, env=disk.environment())
    after = disk.summary().total
    return after.read_bytes - before.read_bytes, after.written_bytes - before.written_bytes


@pytest.fixture(params=["memory", "folder"])
def disk(request, tmp_path):
    store = "memory" if request.param == "memory" else tmp_path / "store"
    with gemdisk.mount(disk=INSTANT, like="ext4", cache="16MiB", store=store) as mounted:
        yield mounted


def test_data_stays_cached_until_it_is_dropped_or_crowded_out(disk, cli):
    write = "dd if=/dev/zero bs=1M"
    on(disk, f"{write} of=small count=1; {write} of=big count=20; sync -f .")
    assert on(disk, "cat small")[0] == MIB
    assert on(disk, "cat small small; touch small; cat small")[0] == 0
    assert on(disk, "dd if=small iflag=nocache count=0; cat small")[0] == MIB
    cli("set", disk.path, "--drop-caches")
    assert MIB < on(disk, "cat small")[0] < 1.1 * MIB, "with its folder and inode"
    assert on(disk, "cat big big")[0] > 30 * MIB


def test_sync_waits_for_what_is_dirty_even_in_real_time(disk):
    assert on(disk, "head -c 1M /dev/zero >f")[1] == 0
    assert MIB < on(disk, "sync -f .")[1] < 1.1 * MIB


def test_direct_io_must_be_aligned(disk):
    file, page = os.open(disk.path / "f", os.O_RDWR | os.O_CREAT | os.O_DIRECT), mmap.mmap(-1, 4096)
    with open(file, "rb", buffering=0):
        for call in (os.pwritev, os.preadv):
            assert call(file, [page], 512) == 4096
            for size, offset in ((100, 0), (512, 100)):
                with pytest.raises(OSError) as refused:
                    call(file, [memoryview(page)[:size]], offset)
                assert refused.value.errno == errno.EINVAL


def test_a_stores_own_files_start_cold_and_edits_from_outside_show(tmp_path):
    shell("mkdir -p store/a/b; echo old >store/a/b/f; head -c 2M /dev/zero >store/big", tmp_path)
    with gemdisk.mount(disk=INSTANT, like="ext4", store=tmp_path / "store") as disk:
        assert on(disk, "find . -size +1")[0] >= 4 * 4096
        assert on(disk, "find . -size +1")[0] == 0
        assert on(disk, "cat big a/b/f")[0] == 2 * MIB + 4096
        shell("echo new >store/a/b/f; touch -d tomorrow store/a/b/f", tmp_path)
        assert (disk.path / "a/b/f").read_text() == "new\n"


def test_writers_of_one_file_share_commits_though_fuse_locks_it():
    with gemdisk.mount(disk="constant:latency_ms=50", like="ext4", time="fast") as disk:
        on(disk, f"for n in 1 2 3 4 5 6; do {APPENDS} & done; wait")
    assert 20 <= disk.summary().application("jbd2").flushes / 2 <= 80


def test_a_fault_aimed_at_a_path_finds_its_blocks_and_its_commit():
    for op in ("write", "flush"):
        faults = [f"error:op={op},path=bad"]
        with gemdisk.mount(disk=INSTANT, like="ext4", faults=faults) as disk:
            on(disk, "echo a >good; sync good; echo b >bad; if sync bad; then exit 1; fi")


@needs_devices
@needs("mkfs.ext4")
def test_the_same_requests_reach_the_drive_as_on_ext4(tmp_path):
    seen = []
    for options in ({"fs": "ext4"}, {"like": "ext4"}):
        trace = tmp_path / next(iter(options))
        with gemdisk.mount(disk=INSTANT, size="20GiB", trace=trace, **options) as disk:
            on(disk, APPENDS)
            names = {one.name.partition("/")[0] for one in disk.summary().applications}
            rows = trace_rows(trace)
        commits = [row for row in rows if row["app"].startswith("jbd2")]
        logged = sum(row["sectors"] for row in commits)
        seen.append(("jbd2" in names, sum(row["op"] == "flush" for row in commits), logged))
    assert seen[1] == pytest.approx(seen[0], rel=0.1)


@pytest.mark.parametrize(
    ("script", "hints"),
    [(APPENDS, True), ("for n in $(seq 20); do echo a >f$n; done; sync f1", False)],
)
def test_a_plain_mount_says_when_ext4_would_be_slower(cli, script, hints):
    assert ("--like ext4" in cli("run", "--time=fast", "sh", "-c", script).stderr) == hints


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"like": "ext3"}, "ext4"),
        ({"cache": "1GiB"}, "add that option"),
        ({"like": "ext4", "cache": "1MiB"}, "4MiB or more"),
        ({"like": "ext4", "cache": "much"}, "--cache"),
        ({"like": "ext4", "strict": True}, "leave out --strict"),
        ({"like": "ext4", "fs": "ext4"}, "only one"),
    ],
)
def test_settings_that_make_no_sense_are_refused(options, message):
    with pytest.raises(gemdisk.GemdiskError, match=message):
        gemdisk.mount(**options)


def test_a_plain_mount_has_no_caches_to_drop():
    with gemdisk.mount() as disk, pytest.raises(gemdisk.GemdiskError, match="--like ext4"):
        disk.set(drop_caches=True)


def test_on_a_full_disk_no_file_lies_on_another_or_on_what_mkfs_placed():
    def fill(name, size):
        for number in itertools.count():
            try:
                with open(disk.path / f"{name}-{number}", "wb", buffering=0) as file:
                    file.write(bytes(size))
                    if number % 3 == 0:
                        os.fdatasync(file.fileno())
            except OSError as error:
                assert error.errno == errno.ENOSPC
                return

    with gemdisk.mount(disk=INSTANT, like="ext4", size="64MiB", store="none") as disk:
        with open(disk.path / "growing", "wb", buffering=0) as growing:
            growing.write(bytes(2 * MIB + 1))
            os.fsync(growing.fileno())  # it now holds a reservation
            fill("first", 700_000)
            for path in sorted(disk.path.glob("first-*"))[::8]:
                path.unlink()
            fill("second", 50_000)
            with pytest.raises(OSError, match="No space"):
                (disk.path / "folder").mkdir()
            on(disk, "sync -f .")
        extents = [each for path in disk.path.iterdir() for each in read_extents(str(path))]
        figures = os.statvfs(disk.path)
    assert figures.f_bfree == 0
    assert sum(each.sectors for each in extents) // 8 > 0.99 * figures.f_blocks
    places = [(each.lba // 8, (each.lba + each.sectors) // 8) for each in extents]
    places = sorted([*places, *Layout(64 * MIB // 4096).used()])
    assert all(end <= start for (_, end), (start, _) in itertools.pairwise(places))
