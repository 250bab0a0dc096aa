"""How closely a live disk keeps to the simulator: Appendix C of the BFQ/QFQ thesis.

Departures: the thesis's gaps of "0 to 500 s" must be a misprint, since some of its requests
overlap; ours are up to 50 ms. The simulator gets the arrival times that the live disk saw, because
a platter's angle depends on them, so a late injection is no error here.
"""

import csv
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from random import Random
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from gemdisk.core.units import SECTOR_BYTES
from gemdisk.errors import GemdiskError
from gemdisk.experiments.base import MS, CannotRun, Figure, Findings, Row, experiment
from gemdisk.experiments.running import cumulative, latency_ms, serve
from gemdisk.experiments.scripted import Flow, Read, Script
from gemdisk.options.settings import Settings
from gemdisk.session.handle import mount
from gemdisk.simulation.runner import run_simulation

_DISK = "hdd-7200"
_REQUESTS = 500
_SPAN = 1 << 24  # sectors
_PAGE = 8
_LONGEST_GAP_NS = 50 * MS
_MIXES = {"random": (0.0, 0.0), "mixed": (0.3, 0.2)}  # the chances of a local and a sequential read
_NOISE = "These are real times, so a busy machine misses. Run it again on an idle one."


def _reads(local: float, sequential: float, count: int, random: Random) -> list[Read]:
    reads, time_ns, lba, sectors = [], 0, 0, 0
    for _ in range(count):
        time_ns += random.randrange(_LONGEST_GAP_NS)
        kind = random.random()
        if kind < sequential:
            lba += sectors
        elif kind < sequential + local:
            lba = abs(lba + random.randint(-500, 500))
        else:
            lba = random.randrange(_SPAN // 2)
        lba, sectors = lba - lba % _PAGE, random.randint(1, 32) * _PAGE
        reads.append((time_ns, lba, sectors))
    return reads


def _replay(reads: Sequence[Read], folder: Path, *, steal: bool) -> None:
    """Leave the live disk's trace, and that of the program which read from it."""
    asked = folder / "asked.csv"
    run_simulation(Script([Flow("reader", reads)], _DISK), Settings(disk=_DISK), trace=asked)
    with mount(
        disk=_DISK,
        scheduler="fifo",
        store=folder / "store" if steal else "none",
        time="steal" if steal else "real",
        placement="data=0",
        trace=folder / "live.csv",
    ) as disk:
        with disk.untimed(), open(disk.path / "data", "wb") as file:
            os.posix_fallocate(file.fileno(), 0, _SPAN * SECTOR_BYTES)
        command = [sys.executable, "-m", "gemdisk", "replay", asked, file.name]
        command += ["--trace", folder / "seen.csv"]
        done = subprocess.run(command, env=disk.environment(), capture_output=True, text=True)
    if done.returncode:
        raise CannotRun(done.stderr.strip())


def _rows(trace: Path) -> list[dict[str, int]]:
    with trace.open(newline="") as file:
        rows = [
            {key: int(row[key]) for key in row if key.endswith("_ns") or key in ("lba", "sectors")}
            for row in csv.DictReader(file)
            if row["op"] == "read"
        ]
    return sorted(rows, key=lambda row: (row["lba"], row["sectors"], row["arrival_ns"]))


def _errors(reads: Sequence[Read], *, steal: bool) -> tuple[list[float], list[float]]:
    """Each request's latency less the simulator's, in ms: at the disk, and in the program."""
    with TemporaryDirectory(prefix="gemdisk-reproduce-") as name:
        try:
            _replay(reads, Path(name), steal=steal)
        except GemdiskError as error:
            raise CannotRun(str(error)) from None
        live, seen = _rows(Path(name, "live.csv")), _rows(Path(name, "seen.csv"))
    arrived = sorted((row["arrival_ns"], row["lba"], row["sectors"]) for row in live)
    simulated = serve(Script([Flow("reader", arrived)], _DISK), "fifo", 0)["reader"]
    simulated.sort(key=lambda request: (request.lba, request.sectors, request.arrival_ns))
    # The replay first tries a read of one sector, to learn what the file allows.
    live = [row for row in live if row["sectors"] >= _PAGE]
    simulated = [request for request in simulated if request.sectors >= _PAGE]
    if len(live) != len(seen):
        raise CannotRun("this kernel splits the reads, so they cannot be compared one by one")

    def beyond(rows: Sequence[dict[str, int]], end: str) -> list[float]:
        pairs = zip(rows, simulated, strict=True)
        return [(row[end] - row["arrival_ns"]) / MS - latency_ms(ideal) for row, ideal in pairs]

    return beyond(live, "delivered_ns"), beyond(seen, "complete_ns")


@experiment("gemdisk-accuracy", "The BFQ/QFQ thesis, Appendix C.5, Figure 2", seeds=1)
def _accuracy(seed: int) -> Findings:
    """A live mount's latencies against the simulator's, measured on this machine."""
    errors: dict[str, dict[str, list[float]]] = {}
    for mix, chances in _MIXES.items():
        reads = _reads(*chances, _REQUESTS, Random(f"{seed} {mix}"))
        stolen, perceived = _errors(reads, steal=True)
        errors.setdefault("emulation error", {})[mix] = _errors(reads, steal=False)[0]
        errors.setdefault("stolen-time error", {})[mix] = stolen
        errors.setdefault("perceived error", {})[mix] = perceived
    for kind, mixes in errors.items():
        sizes = [abs(error) for own in mixes.values() for error in own]
        if kind == "emulation error":
            note = "The thesis says that most are around zero; we ask for less than a tick."
            yield Row(f"{kind}, median", median(sizes), 1, "ms", None, note, _NOISE, "below")
        note = "The thesis says within a few ticks or milliseconds; we take 5 ms."
        worst = quantiles(sizes, n=100, method="inclusive")[-1]
        yield Row(f"{kind}, 99th percentile", worst, 5, "ms", None, note, _NOISE, "below")
        lines = {mix: cumulative(own) for mix, own in mixes.items()}
        yield Figure(f"Figure 2: {kind}", "ms", "% of requests", lines)
