"""Does a program see the model's times, and does the model match the drive it is named for?"""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median, quantiles

import psutil

import gemdisk
from benchmarks.bench import Bench, MeasurementError, need_devices, need_mounts
from benchmarks.disks import GIB, MOST_OF_HDD_7200, SECTOR_BYTES, allocate, reads_in
from benchmarks.figures import Figure, at_least, at_most_times, figure, under, within
from benchmarks.fio import LatencyLog, at_depth, lasting, on, random_reads
from benchmarks.programs import daemon_of, started, wait_until

_REAL_IOPS = {1: ("Ultrastar 7K8", 80), 32: ("Ultrastar 7K8", 198)}  # by depth
_DATA_SHEET = "PM883 data sheet"
_DELAY_MS = 5


def mount_latency(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio")
    log, trace = LatencyLog(bench.scratch), bench.scratch / "trace.csv"
    with gemdisk.mount(disk="hdd-7200", store="none", placement="data=0", trace=trace) as disk:
        data = allocate(disk.path / "data", MOST_OF_HDD_7200)
        daemon = daemon_of(disk.path)
        before = _cpu_seconds(daemon)
        result = random_reads(on(data), *lasting(bench.seconds(12)), *log.options)
        busy = (_cpu_seconds(daemon) - before) / result.seconds
    yield from _against_the_trace("mount", log, trace, percent=2)
    yield figure("hdd-7200 live, depth 1", result.iops, "IOPS", within(10), _REAL_IOPS[1])
    yield figure("daemon's use of a core at that rate", 100 * busy, "%", under(10))


def mount_queueing(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio")
    with gemdisk.mount(disk="hdd-7200", scheduler="fifo", store="none") as disk:
        data = allocate(disk.path / "data", MOST_OF_HDD_7200)
        result = random_reads(on(data), *lasting(bench.seconds(8)), *at_depth(32))
    yield figure("hdd-7200 live, depth 32", result.iops, "IOPS", within(10), _REAL_IOPS[32])


def idle_mount(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    seconds = bench.seconds(5)
    with gemdisk.mount() as disk:
        daemon = daemon_of(disk.path)
        before = _cpu_seconds(daemon)
        time.sleep(seconds)
        busy = (_cpu_seconds(daemon) - before) / seconds
    yield figure("daemon's use of a core when idle", 100 * busy, "%", under(1))


def device_latency(bench: Bench) -> Iterator[Figure]:
    need_devices("fio")
    log, trace = LatencyLog(bench.scratch), bench.scratch / "trace.csv"
    with gemdisk.attach(disk="hdd-7200", store="none", trace=trace) as disk:
        random_reads(on(disk.path), *lasting(bench.seconds(8)), *log.options)
    yield from _against_the_trace("device", log, trace, percent=3)


def device_queueing(bench: Bench) -> Iterator[Figure]:
    need_devices("fio")
    with gemdisk.attach(disk="hdd-7200", scheduler="fifo", store="none") as disk:
        result = random_reads(on(disk.path), *lasting(bench.seconds(8)), *at_depth(32))
    delivery = disk.summary().delivery
    assert delivery is not None
    yield figure("hdd-7200 device, depth 32", result.iops, "IOPS", within(10), _REAL_IOPS[32])
    yield figure("most requests in that drive at once", delivery.most_in_drive, "", at_least(32))


def simulated_presets(bench: Bench) -> Iterator[Figure]:
    def simulated(disk: str, **reader: str | int) -> gemdisk.Summary:
        reader = {"pattern": "random", "requests": bench.scale(20_000, 1000), **reader}
        return gemdisk.simulate({"app": [reader]}, disk=disk, scheduler="fifo")

    for depth, real in _REAL_IOPS.items():
        iops = simulated("hdd-7200", depth=depth).total.iops
        yield figure(f"hdd-7200 simulated, depth {depth}", iops, "IOPS", within(10), real)
    latency_us = simulated("ssd-sata").total.latency_mean_ns / 1e3
    yield figure("ssd-sata simulated, depth 1", latency_us, "µs", within(10), (_DATA_SHEET, 120))
    iops = simulated("ssd-sata", depth=32).total.iops
    yield figure("ssd-sata simulated, depth 32", iops, "IOPS", within(10), (_DATA_SHEET, 98_000))
    stream = simulated("ssd-sata", pattern="sequential", size="128KiB", depth=32)
    rate = stream.total.bytes_per_second / 1e6
    yield figure("ssd-sata simulated, sequential", rate, "MB/s", within(10), (_DATA_SHEET, 550))


def lateness(bench: Bench) -> Iterator[Figure]:
    """What fio waits beyond a fixed delay. The two take turns, so that they meet the same noise."""
    need_mounts("fio", "nbdkit")
    log, socket = LatencyLog(bench.scratch), bench.scratch / "nbd"

    def late_us(*target: str) -> list[float]:
        random_reads(*target, *lasting(bench.seconds(3)), *log.options)
        return [latency_ns / 1e3 - _DELAY_MS * 1e3 for _, latency_ns in log.entries()]

    ours: list[float] = []
    theirs: list[float] = []
    delayed = ("--filter=delay", "null", "size=1G", f"rdelay={_DELAY_MS}ms")
    with (
        gemdisk.mount(disk=f"constant:latency_ms={_DELAY_MS}", store="none") as disk,
        started("nbdkit", "--exit-with-parent", "--unix", socket, *delayed),
    ):
        data = allocate(disk.path / "data", GIB)
        wait_until(socket.exists, "nbdkit")
        for _ in range(bench.scale(4, 1)):
            ours += late_us(on(data))
            theirs += late_us("--ioengine=nbd", f"--uri=nbd+unix:///?socket={socket}")
    name, peer = f"lateness on a {_DELAY_MS} ms delay", "nbdkit"
    yield figure(f"{name}, median", median(ours), "µs", beside=(peer, median(theirs)))
    our_tail, their_tail = (quantiles(late, n=100)[98] for late in (ours, theirs))
    yield figure(f"{name}, p99", our_tail, "µs", at_most_times(1), (peer, their_tail))


def _against_the_trace(where: str, log: LatencyLog, trace: Path, percent: int) -> Iterator[Figure]:
    """Pair fio's requests with the trace's by address; fio's file must start at sector 0."""
    model_ns = {r.lba * SECTOR_BYTES: r.complete_ns - r.arrival_ns for r in reads_in(trace)}
    seen_ns = dict(log.entries())
    if untraced := seen_ns.keys() - model_ns.keys():
        raise MeasurementError(f"{len(untraced)} of fio's reads are not in the trace")
    model = ("model", fmean(model_ns[offset] for offset in seen_ns) / 1e6)
    seen_ms = fmean(seen_ns.values()) / 1e6
    yield figure(f"{where}: fio's mean latency", seen_ms, "ms", within(percent), model)
    error_us = median(abs(ns - model_ns[offset]) for offset, ns in seen_ns.items()) / 1e3
    yield figure(f"{where}: median error of a request", error_us, "µs", under(150))


def _cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


MEASUREMENTS = (
    mount_latency,
    mount_queueing,
    idle_mount,
    device_latency,
    device_queueing,
    simulated_presets,
    lateness,
)
