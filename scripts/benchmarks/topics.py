"""The topics by name, and how one is run."""

import tempfile
import time
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import psutil

from benchmarks.bench import Bench, UnavailableError
from benchmarks.figures import Figure

# Each is a module of this package, which lists its MEASUREMENTS.
DEFAULT_TOPICS = (
    *("accuracy", "sharing", "clock", "calibrate", "jobs", "crashes", "decisions", "throughput"),
    # These two leave the real disk busy for a while, so they come last.
    *("startup", "simulator"),
)
LONG_TOPICS = (
    "devices",
    "cloud",
    "profiles",
    "published",
    "ext4",
    "xfs",
    "failures",
    "runtimes",
    "over",
    "speed",
    "kills",
    "signals",
    "soak",
)
TOPICS = DEFAULT_TOPICS + LONG_TOPICS


@dataclass
class TopicResult:
    name: str
    seconds: float = 0.0
    stolen: float = 0.0  # the share of processor time that a hypervisor kept from this machine
    figures: list[Figure] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # measurement: why
    failed: dict[str, str] = field(default_factory=dict)


def run_topic(name: str, quick: bool, disk: str) -> TopicResult:
    """A measurement that fails keeps the figures it has given, and does not stop the others."""
    result = TopicResult(name)
    start, stolen_before = time.monotonic(), psutil.cpu_times().steal
    for measure in import_module(f"benchmarks.{name}").MEASUREMENTS:
        label = measure.__name__.replace("_", " ")
        with tempfile.TemporaryDirectory(prefix="gemdisk-benchmark-") as scratch:
            try:
                for figure in measure(Bench(Path(scratch), quick, disk)):
                    result.figures.append(figure)
            except UnavailableError as reason:
                result.skipped[label] = str(reason)
            except Exception as error:
                result.failed[label] = f"{type(error).__name__}: {error}"
    result.seconds = time.monotonic() - start
    stolen = psutil.cpu_times().steal - stolen_before
    result.stolen = stolen / result.seconds / (psutil.cpu_count() or 1)
    return result
