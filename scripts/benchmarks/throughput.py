"""What the mount can carry when the model takes no time, beside a bare FUSE pass-through."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean, median

import gemdisk
from benchmarks.bench import Bench, need_mounts
from benchmarks.disks import INSTANT, MIB, fill
from benchmarks.figures import Figure, at_least, at_least_times, figure
from benchmarks.fio import at_depth, lasting, on, random_reads, run_fio
from benchmarks.programs import fuse_server

_PEER = "pass-through"


def small_reads(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio")
    with _ours_and_theirs(bench) as folders:
        files = [fill(folder / "data", 64 * MIB) for folder in folders]
        for depth in (1, 32):
            options = (*lasting(bench.seconds(2)), *at_depth(depth))
            rounds = [
                [random_reads(on(file), *options).iops for file in files]
                for _ in range(bench.scale(2, 1))
            ]
            ours, theirs = map(fmean, zip(*rounds, strict=True))
            name = f"direct 4 KiB random reads, depth {depth}"
            yield figure(name, ours, "IOPS", at_least_times(0.7), (_PEER, theirs))


def streams(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio")
    size = bench.scale(512, 32) * MIB
    with _ours_and_theirs(bench) as folders:
        for kind, direct in (("buffered", 0), ("direct", 1)):
            rounds = [
                [_write_then_read(folder / "data", size, direct) for folder in folders]
                for _ in range(bench.scale(3, 1))
            ]
            for way in ("write", "read"):
                ours, theirs = (median(r[way] for r in side) for side in zip(*rounds, strict=True))
                name = f"{kind} sequential {way}, 1 MiB at a time"
                yield figure(name, ours, "MB/s", at_least(500), (_PEER, theirs))


def _write_then_read(file: Path, size: int, direct: int) -> dict[str, float]:
    """The MB/s each way. The write is of a new file, and counts its fsync."""
    job = ("--name=stream", on(file), f"--size={size}", "--bs=1m", f"--direct={direct}")
    writing = ("--rw=write", "--end_fsync=1", "--fallocate=none", "--create_on_open=1")
    results = {"write": run_fio(*job, *writing), "read": run_fio(*job, "--rw=read")}
    file.unlink()
    return {way: result.bytes_per_second / 1e6 for way, result in results.items()}


@contextmanager
def _ours_and_theirs(bench: Bench) -> Iterator[tuple[Path, Path]]:
    backing, theirs = bench.scratch / "backing", bench.scratch / "mount"
    backing.mkdir()
    server = Path(__file__).with_name("passthrough.py")
    with (
        gemdisk.mount(disk=INSTANT) as disk,
        fuse_server(theirs, sys.executable, "-P", server, backing),
    ):
        yield disk.path, theirs


MEASUREMENTS = (small_reads, streams)
