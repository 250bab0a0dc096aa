"""A long run of mixed processes that come and go, each checking its own data."""

import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from statistics import median

import gemdisk
from benchmarks.bench import Bench, MeasurementError, need_mounts
from benchmarks.figures import Figure, at_least, at_most_times, exactly, figure
from benchmarks.programs import daemon_of, run

_WORKER = (sys.executable, "-I", "-S", Path(__file__).with_name("soak_worker.py"))
_SAMPLES = 100


class _Workers:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seeds = count()
        self.stop = threading.Event()
        self.verified: list[int] = []
        self.failures: list[str] = []

    def keep_one_running(self) -> None:
        while not self.stop.is_set():
            seed = next(self._seeds)
            try:
                run(*_WORKER, self._folder, str(seed))
                self.verified.append(seed)
            except MeasurementError as error:
                self.failures.append(f"seed {seed}: {error}")


def mixed_processes(bench: Bench) -> Iterator[Figure]:
    """The store is a folder, so that the daemon's memory holds none of the data."""
    need_mounts()
    seconds, processes = bench.scale(600, 10), bench.scale(100, 10)
    store, trace = bench.scratch / "store", bench.scratch / "trace.csv"
    memory_mb = []
    with (
        gemdisk.mount(disk="ssd-sata", store=store, trace=trace) as disk,
        ThreadPoolExecutor(processes) as pool,
    ):
        daemon, workers = daemon_of(disk.path), _Workers(disk.path)
        try:
            places = [pool.submit(workers.keep_one_running) for _ in range(processes)]
            for _ in range(_SAMPLES):
                time.sleep(seconds / _SAMPLES)
                memory_mb.append(daemon.memory_info().rss / 1e6)
        finally:
            workers.stop.set()
        for place in places:
            place.result()
    name = f"processes that verified their data in {seconds} s, {processes} at a time"
    yield figure(name, len(workers.verified), "", at_least(processes))
    yield figure("processes that failed", len(workers.failures), "", exactly(0))
    yield figure("requests served", disk.summary().total.requests, "")
    tenth = _SAMPLES // 10
    early, late = median(memory_mb[tenth : 2 * tenth]), median(memory_mb[-tenth:])
    name = "daemon's memory in the last tenth of the run"
    yield figure(name, late, "MB", at_most_times(1.1), ("second tenth", early))
    if workers.failures:
        raise MeasurementError(workers.failures[0])


MEASUREMENTS = (mixed_processes,)
