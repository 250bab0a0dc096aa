"""Virtual time: what a program measures under it, and what it saves and costs."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

import psutil

import gemdisk
from benchmarks.bench import Bench, need_mounts
from benchmarks.disks import GIB, MIB, MOST_OF_HDD_7200, allocate, fill
from benchmarks.figures import Figure, adds_under, at_least, figure, under, within
from benchmarks.fio import FioResult, on, random_reads
from benchmarks.programs import SUBJECTS, Environment, run
from gemdisk.link.sessions import find_session

_STORE_MS = 20


def slow_store(bench: Bench) -> Iterator[Figure]:
    """The store is a folder on a second, slower emulated disk."""
    need_mounts("fio")
    with (
        gemdisk.mount(disk=f"constant:latency_ms={_STORE_MS}", strict=True) as slow,
        gemdisk.mount(disk="constant:latency_ms=5", store=slow.path / "s", time="steal") as disk,
    ):
        with slow.untimed(), disk.untimed():
            data = fill(disk.path / "data", 16 * MIB)
        result = _reads_on_its_clock(disk, data, bench.scale(300, 30))
        model = ("model", disk.summary().total.latency_mean_ns / 1e6)
    name = f"steal over a {_STORE_MS} ms store"
    yield figure(
        f"{name}: fio's mean latency", result.mean_latency_ns / 1e6, "ms", within(2), model
    )
    wall_ms = 1e3 * result.wall_seconds / result.requests
    yield figure(f"{name}: wall time of a request", wall_ms, "ms", at_least(_STORE_MS))


def solid_state_drives(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio")
    for preset in ("ssd-sata", "ssd-nvme"):
        with gemdisk.mount(disk=preset, store="none", time="steal") as disk:
            data = allocate(disk.path / "data", 64 * GIB)
            result = _reads_on_its_clock(disk, data, bench.scale(15_000, 1000))
        model = ("model", disk.summary().total.latency_mean_ns / 1e3)
        name = f"steal on {preset}, depth 1: fio's mean latency"
        yield figure(name, result.mean_latency_ns / 1e3, "µs", within(10), model)


def fast_time(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio")

    def reads(mode: str, count: int) -> FioResult:
        with gemdisk.mount(disk="hdd-7200", store="none", time=mode) as disk:
            return _reads_on_its_clock(disk, allocate(disk.path / "data", MOST_OF_HDD_7200), count)

    # fio repeats its random places, so these two make the same requests.
    fast, real = (reads(mode, bench.scale(700, 80)) for mode in ("fast", "real"))
    name = "fast on hdd-7200"
    yield figure(f"{name}: fio's rate", fast.iops, "IOPS", within(3), ("real time", real.iops))
    long = reads("fast", bench.scale(12_000, 1000))
    speed_up = long.requests / real.iops / long.wall_seconds
    yield figure(f"{name}: sooner by the wall", speed_up, "times", at_least(20))


def many_threads(bench: Bench) -> Iterator[Figure]:
    """The daemon's processor time does not include its start."""
    need_mounts("cc")
    program = bench.scratch / "sleepy_loggers"
    run("cc", "-O2", "-pthread", "-o", program, SUBJECTS / "sleepy_loggers.c")

    def daemon_seconds(threads: int) -> float:
        with gemdisk.mount(disk="ssd-sata", like="ext4", time="fast") as disk:
            daemon = psutil.Process(find_session(str(disk.path)).ask("status")["pid"])
            before = sum(daemon.cpu_times()[:2])
            run("env", "-C", disk.path, program, str(threads), env=disk.environment())
            return sum(daemon.cpu_times()[:2]) - before

    few = bench.scale(20, 3)
    ratio = daemon_seconds(10 * few) / daemon_seconds(few)
    name = f"fast with {10 * few} threads: the daemon's processor time over that with {few}"
    yield figure(name, ratio, "times", under(12))


def clock_reads(bench: Bench) -> Iterator[Figure]:
    need_mounts("cc")
    program = bench.scratch / "clock_reads"

    def cost_ns(env: Environment) -> float:
        outputs = (run("env", program, env=env).output for _ in range(bench.scale(5, 1)))
        return median(map(float, outputs))

    for who, linking in (("a clock read", ()), ("a static program's clock read", ("-static",))):
        run("cc", "-O2", *linking, "-o", program, SUBJECTS / "clock_reads.c")
        plain = ("real time", cost_ns(None))
        for mode in ("steal", "fast"):
            with gemdisk.mount(time=mode) as disk:
                cost = cost_ns(disk.environment())
            yield figure(f"{who} under {mode}", cost, "ns", adds_under(100), plain)


def _reads_on_its_clock(disk: gemdisk.LiveDisk, data: Path, count: int) -> FioResult:
    return random_reads(on(data), f"--number_ios={count}", env=disk.environment())


MEASUREMENTS = (slow_store, solid_state_drives, fast_time, many_threads, clock_reads)
