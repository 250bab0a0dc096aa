"""fio jobs simulated on the model of ext4."""

import pytest

import gemdisk
from tests.live_support import fio, needs, needs_fuse

MIB = 1 << 20


@pytest.fixture
def simulate(tmp_path):
    def run(options, **settings):
        (tmp_path / "job.fio").write_text("[job]\n" + "\n".join(options.split()))
        return gemdisk.simulate(tmp_path / "job.fio", like="ext4", **settings)

    return run


def test_buffered_writes_merge_and_leave_in_the_flushers_name(simulate):
    summary = simulate("rw=write size=8m")
    assert summary.warnings == []
    assert summary.application("kworker").written_bytes == pytest.approx(8 * MIB, rel=0.01)
    assert summary.total.requests < 30


@pytest.mark.parametrize(
    ("options", "commits"),
    [("fsync=1", 50), ("fdatasync=1", 50), ("fdatasync=1 overwrite=1", 0), ("sync=dsync", 50)],
)
def test_a_sync_commits_the_journal_if_the_block_is_new(simulate, options, commits):
    summary = simulate(f"rw=write size=1m number_ios=50 {options}")
    assert summary.application("jbd2").flushes // 2 == pytest.approx(commits, abs=1)


@pytest.mark.parametrize(("cache", "read"), [("4MiB", 24), ("64MiB", 8)])
def test_the_cache_decides_whether_later_loops_reach_the_drive(simulate, cache, read):
    summary = simulate("rw=read bs=64k size=8m loops=3 invalidate=0", cache=cache)
    assert summary.total.read_bytes == read * MIB


@pytest.mark.parametrize("bs", [100, 2300, 5000])
def test_a_block_of_any_size_is_synced_once_and_read_as_whole_pages(simulate, bs):
    summary = simulate(f"rw=write bs={bs} size={40 * bs} fdatasync=1 overwrite=1")
    assert summary.application("job").flushes == pytest.approx(40, abs=1)
    summary = simulate(f"rw=read bs={bs} size=400k")
    assert summary.total.read_bytes == 400 << 10


def test_direct_io_needs_whole_sectors(simulate):
    with pytest.raises(gemdisk.GemdiskError, match="give a multiple of 512"):
        simulate("rw=write bs=2300 size=1m direct=1")


def test_a_run_repeats_exactly(simulate, tmp_path):
    for name in "ab":
        job = "rw=randrw bs=6k size=8m numjobs=3 fsync=7 number_ios=300"
        simulate(job, cache="4MiB", weights={"jbd2": 2}, trace=tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_what_uses_no_files_is_refused(simulate):
    with pytest.raises(gemdisk.GemdiskError, match="names a device"):
        simulate("filename=/dev/sda size=1m")
    with pytest.raises(gemdisk.GemdiskError, match="needs an fio job"):
        gemdisk.simulate({"app": [{"name": "a", "requests": 1}]}, like="ext4")


def test_files_that_fit_the_disk_but_not_ext4_are_refused(simulate):
    disk = "constant:capacity_gb=0.0672"
    assert simulate("size=32m number_ios=1", disk=disk).total.requests
    with pytest.raises(gemdisk.GemdiskError, match="that ext4 offers on this disk"):
        simulate("size=63m number_ios=1", disk=disk)


@needs_fuse
@needs("fio")
@pytest.mark.usefixtures("session_home")
@pytest.mark.parametrize(
    "options",
    [
        "rw=write fsync=1 number_ios=40",
        "rw=write fdatasync=1 bs=2300 number_ios=40",
        "rw=randread number_ios=80",
    ],
)
def test_fio_itself_takes_as_long_on_a_mount(simulate, options):
    disk, options = "constant:latency_ms=20", f"size=4m {options}"
    with gemdisk.mount(disk=disk, like="ext4", time="fast") as mounted:
        flags = "".join(f" --{option}" for option in options.split())
        (job,) = fio(f"--name=job{flags}", mounted.path, env=mounted.environment())
    simulated = simulate(options, disk=disk).duration_ns / 1e6
    assert simulated == pytest.approx(job["job_runtime"], rel=0.15)
