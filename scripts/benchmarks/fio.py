"""A run of fio, and what it measured."""

import json
from dataclasses import dataclass
from pathlib import Path

from benchmarks.bench import MeasurementError
from benchmarks.programs import Environment, Word, run

# Left to itself fio reads the cycle counter, which a virtual clock cannot reach.
_FIO = ("fio", "--output-format=json", "--clocksource=clock_gettime")
RANDOM_READS = ("--name=reads", "--rw=randread", "--bs=4k", "--direct=1")


@dataclass(frozen=True)
class FioResult:
    """Reads and writes of all jobs together."""

    iops: float
    bytes_per_second: float
    mean_latency_ns: float
    requests: int
    seconds: float  # by fio's clock
    wall_seconds: float  # by ours, with fio's start-up


def run_fio(
    *arguments: str,
    folder: Path | None = None,
    env: Environment = None,
    under: tuple[Word, ...] = (),
) -> FioResult:
    finished = run(*under, *_FIO, *arguments, folder=folder, env=env)
    jobs = json.loads(finished.output[finished.output.index("{") :])["jobs"]
    sides = [job[side] for job in jobs for side in ("read", "write")]
    requests = sum(side["total_ios"] for side in sides)
    if not requests:
        raise MeasurementError("fio made no request")
    return FioResult(
        iops=sum(side["iops"] for side in sides),
        bytes_per_second=sum(side["bw_bytes"] for side in sides),
        mean_latency_ns=sum(s["lat_ns"]["mean"] * s["total_ios"] for s in sides) / requests,
        requests=requests,
        seconds=max(side["runtime"] for side in sides) / 1000,
        wall_seconds=finished.seconds,
    )


def random_reads(*options: str, env: Environment = None) -> FioResult:
    """Direct 4 KiB reads, one at a time unless `options` say otherwise."""
    return run_fio(*RANDOM_READS, "--norandommap", *options, env=env)


def on(path: Path) -> str:
    return "--filename=" + str(path).replace(":", r"\:")


def lasting(seconds: int) -> tuple[str, ...]:
    return "--time_based", f"--runtime={seconds}"


def at_depth(depth: int) -> tuple[str, ...]:
    return ("--ioengine=libaio", f"--iodepth={depth}") if depth > 1 else ()


class LatencyLog:
    """fio's own record of each request. A run that is given `options` replaces it."""

    def __init__(self, folder: Path) -> None:
        self.options = (f"--write_lat_log={folder / 'fio'}", "--log_offset=1")
        self._file = folder / "fio_lat.1.log"

    def entries(self) -> list[tuple[int, int]]:
        """Each request's offset in bytes and latency in nanoseconds."""
        rows = (line.split(",") for line in self._file.read_text().splitlines())
        return [(int(row[4]), int(row[1])) for row in rows]
