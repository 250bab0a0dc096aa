"""What `compare` returns. docs/reference/comparing.md defines each figure."""

from dataclasses import asdict, dataclass
from typing import Any

from gemdisk.core.summary import Figures
from gemdisk.options.defaults import MAIN_DISK

VERSION = 1

# JSON gives these fields in another order than the class: each stands before the one named.
_PLACED_BEFORE = {
    "label": "name",
    "ordinal": "pid",
    "faults": "errors",
    "duration_ns": "iops",
    "bytes_per_second": "iops",
    "latency_p90_ns": "latency_p95_ns",
    "latency_p999_ns": "latency_max_ns",
}


@dataclass(frozen=True, kw_only=True)
class Metrics(Figures):
    """A summary's figures, and those that need a trace. None marks one that does not apply."""

    label: str  # the name, numbered as in "dd#2" where several share it
    ordinal: int  # from 1, among those of its name in order of appearance
    pid: int | None  # type: ignore[assignment]  # None for all together
    duration_ns: int  # first arrival to last completion, within the window
    latency_p90_ns: int
    latency_p999_ns: int
    other_mean_ns: float
    deadlines: int  # requests that had one
    deadlines_met: float | None  # a fraction of those
    # For all together, the lags and the index are those of the worst application.
    share: float | None = None
    fair_share: float | None = None
    lag_max_bytes: float | None = None
    lag_max_ns: float | None = None
    lead_max_bytes: float | None = None
    lag_deviation_bytes: float | None = None
    wfi_bytes: float | None = None
    spread: dict[str, float] | None = None  # highest less lowest among the seeds, by figure
    # For all together only.
    jain: float | None = None
    gini: float | None = None
    late_p50_ns: int | None = None
    late_p99_ns: int | None = None
    late_max_ns: int | None = None
    # Of a command that was run for the comparison, on its main disk.
    elapsed_ns: int | None = None
    metrics: dict[str, float] | None = None  # from its own output, by the names of --metric


@dataclass(frozen=True, kw_only=True)
class Run:
    label: str
    source: str  # the trace's path; empty if it was not kept
    settings: dict[str, str]
    start_ns: int
    end_ns: int
    contest_applications: int  # shares were taken while at least so many were busy; 0 if never
    contest_ns: int  # for this long
    total: Metrics
    applications: list[Metrics]  # in order of appearance
    warnings: list[str]
    mount: str = MAIN_DISK  # a trace of several disks gives a run for each
    seeds: int = 1  # with which it ran; its figures are those of the first
    programs_compete: bool = True  # two applications other than kernel threads were busy at once

    def application(self, label: str) -> Metrics:
        """The application of this label, or the first of this name. KeyError if there is none."""
        for metrics in self.applications:
            if label in (metrics.label, metrics.name):
                return metrics
        raise KeyError(label)


@dataclass(frozen=True)
class Comparison:
    runs: list[Run]  # the first is the baseline

    def run(self, label: str) -> Run:
        """The run of this label. It raises KeyError if there is none."""
        return {run.label: run for run in self.runs}[label]

    def to_dict(self) -> dict[str, Any]:
        return {"version": VERSION, **asdict(self, dict_factory=_in_json_order)}


def _in_json_order(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(fields)
    names = list(values)
    for name, later in _PLACED_BEFORE.items() if "ordinal" in values else ():
        names.remove(name)
        names.insert(names.index(later), name)
    return {name: values[name] for name in names}
