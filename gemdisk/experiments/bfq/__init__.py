"""Section 2.4 of the BFQ/QFQ thesis, and what its experiments share."""

from collections.abc import Callable
from dataclasses import replace

from gemdisk.core.request import Request
from gemdisk.core.summary import Summary
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.experiments.base import SECOND, Row
from gemdisk.experiments.claims import CLOSE, ROUGH
from gemdisk.experiments.running import workload
from gemdisk.simulation.runner import run_simulation
from gemdisk.workloads.event_loop import RunWatcher

SOURCE = "The BFQ/QFQ thesis, section 2.4"
RATE = "MiB/s"  # the thesis writes MB, and its arithmetic divides by 1024
BFQ = "bfq:max_budget=4096"
SCAN_EDF = "scan-edf:granularity=80ms"
# The thesis switched off this scheduler's fairness, that is, its expiry of reads.
ANTICIPATORY = "anticipatory:antic_expire=4ms,read_expire=3600s"
INNER_ZONE = (
    "The drive's inner zone runs at IBM's 18.8 MB/s, as the thesis's own lone reader there does. "
    "The thesis's text puts it at 35% below the outer zone, or 23.4."
)


def watch(
    name: str,
    scheduler: str,
    seed: int = 0,
    *,
    until: str = "all",
    on_run: RunWatcher | None = None,
    on_request: Callable[[Request], None] | None = None,
) -> Summary:
    """Simulate a workload file. The thesis times files and frames, which a summary lacks."""
    loaded = workload(name, until=until)
    settings = replace(loaded.defaults(), scheduler=as_in_thesis(scheduler), seed=seed)
    return run_simulation(loaded, settings, on_run=on_run, on_request=on_request)


def as_in_thesis(scheduler: str) -> str:
    return f"{scheduler},thesis=on" if policy(scheduler) == "bfq" else scheduler


def rate(sectors: float, nanoseconds: int) -> float:
    return sectors * SECTOR_BYTES / (1 << 20) * SECOND / nanoseconds


def total_rate(summary: Summary) -> float:
    return rate(summary.total.bytes / SECTOR_BYTES, summary.duration_ns)


def policy(scheduler: str) -> str:
    return scheduler.partition(":")[0]


def row(
    scheduler: str, label: str, ours: float, paper: float, unit: str, if_missed: str = ""
) -> Row:
    """The thesis specifies BFQ in full, and only outlines its versions of the others."""
    tolerance = CLOSE if policy(scheduler) == "bfq" else ROUGH
    return Row(label, ours, paper, unit, tolerance, if_missed=if_missed)
