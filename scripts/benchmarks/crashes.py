"""How fast `gemdisk crash` tries states, and what being ready for a cut costs a mount."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gemdisk
from benchmarks.bench import Bench, need_mounts
from benchmarks.disks import INSTANT
from benchmarks.figures import Figure, at_least, at_least_times, figure
from benchmarks.programs import GEMDISK, run

_TREE = "for n in $(seq {files}); do head -c 10000 /dev/urandom > file$n; done"
_COMMAND = "for n in $(seq 20); do seq $n 3000 > new; mv new file$n; echo $n >> log; echo $n; done"


def states_a_second(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    small = _rate(bench, _TREE.format(files=1000))
    yield figure("states, 10 MB in 1,000 files", small, "/s", at_least(200))
    one = _rate(bench, "head -c 10000000 /dev/urandom > log")
    yield figure("states, 10 MB in one changed file", one, "/s", at_least(200))
    large = _rate(bench, _TREE.format(files=bench.scale(10_000, 1000)))
    yield figure("states, ten times the tree", large, "/s", at_least_times(0.6), ("10 MB", small))


def states_over_a_folder(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    with tempfile.TemporaryDirectory() as folder:
        empty = _rate_from(f"--over={folder}", bench.scale(1000, 50))
        yield figure("states over an empty folder", empty, "/s", at_least(40))
        for number in range(bench.scale(100_000, 1000)):
            Path(folder, f"other{number}").touch()
        with open(Path(folder, "log"), "wb") as log:
            log.truncate(20 << 30)
        full = _rate_from(f"--over={folder}", bench.scale(1000, 50))
    name = "states over 100,000 files and a changed one of 20 GiB"
    yield figure(name, full, "/s", at_least_times(0.6), ("empty", empty))


def _rate(bench: Bench, setup: str) -> float:
    return _rate_from(f"--setup={setup}", bench.scale(5000, 200))


def _rate_from(start: str, states: int) -> float:
    options = ["--json", f"--states={states}", "--check=true", start]
    command = f'cd "$GEMDISK_MOUNT"; {_COMMAND}'
    outcome = run(*GEMDISK, "crash", *options, "--", "sh", "-c", command).json()
    return float(outcome["states"] / outcome["seconds"])


def readiness(bench: Bench) -> Iterator[Figure]:
    """A mount in memory can be cut at any time, so it follows each change."""
    need_mounts()
    with gemdisk.mount(disk=INSTANT, scheduler="fifo") as disk:
        file = os.open(disk.path / "file", os.O_RDWR | os.O_CREAT)
        page = bytes(4096)

        def commit(number: int) -> None:
            os.pwrite(file, page, 0)
            os.fsync(file)

        def come_and_go(number: int) -> None:
            Path(disk.path, str(number)).write_bytes(page)
            os.unlink(disk.path / str(number))

        calls: dict[str, Callable[[int], object]] = {
            "append": lambda number: os.write(file, page),
            "overwrite": lambda number: os.pwrite(file, page, number * len(page)),
            "overwrite and fsync": commit,
            "create, write and unlink": come_and_go,
        }
        count = bench.scale(30_000, 500)
        for name, call in calls.items():
            start = time.perf_counter()
            for number in range(count):
                call(number)
            yield figure(name, (time.perf_counter() - start) / count * 1e6, "µs")
            os.fsync(file)
        os.close(file)


MEASUREMENTS = (states_a_second, states_over_a_folder, readiness)
