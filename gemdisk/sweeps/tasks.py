"""One simulation of a sweep, as plain values that hold all that a worker needs."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from gemdisk import __version__
from gemdisk.core.engine import Engine
from gemdisk.core.summary import Figures, Summary
from gemdisk.core.wording import process_labels
from gemdisk.errors import GemdiskError
from gemdisk.files.text import read_text
from gemdisk.options.disks import load_disk
from gemdisk.options.settings import Settings
from gemdisk.simulation.inputs import FioInput, Input, TraceInput, WorkloadInput
from gemdisk.simulation.runner import run_simulation
from gemdisk.sweeps.checksums import digest, release
from gemdisk.traces.options import PlaybackOptions
from gemdisk.traces.reading import recognise
from gemdisk.traces.streams import open_input
from gemdisk.workloads.fio.syntax import Section

METRICS = (
    "iops",
    "bytes_per_second",
    "latency_mean_ns",
    "latency_p50_ns",
    "latency_p95_ns",
    "latency_p99_ns",
    "latency_max_ns",
)

# {"total": figures, "applications": {name: figures}, "warnings": [...]}, or {"error": message}.
Outcome = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """A point of the grid, for any seed."""

    name: str  # of the input
    kind: str  # "workload", "fio" or "trace"
    content: Any  # a workload's tables, a job file's sections, or a trace's path
    playback: PlaybackOptions
    settings: Settings
    duration_ns: int | None
    disk_files: dict[str, str]  # text by path
    digests: dict[str, str]  # of what is too large or unfit to send: traces and plugins
    release: str = field(default_factory=release)

    def key(self) -> str:
        """A hash of every input. Journals hold these, so equal inputs must keep their key."""
        described: dict[str, Any] = asdict(self) | {"disk_files": list(self.disk_files.values())}
        described["release"] = __version__  # the journal notes the rest beside the key
        for later in ("like", "cache"):  # the first journals knew nothing of these
            if described["settings"][later] is None:
                del described["settings"][later]
        if self.kind == "fio":
            described["content"] = [section[:2] for section in self.content]
        return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]

    def load(self) -> Input:
        if self.kind == "workload":
            return WorkloadInput(self.content, self.name)
        if self.kind == "fio":
            return FioInput([Section(*section) for section in self.content], self.name)
        return TraceInput(open_input(self.content), self.playback)

    def build_engine(self, seed: int) -> Engine:
        """The engine of `Settings.build_engine`, but from the disk files that came along."""
        sent = self.disk_files
        disk, _ = load_disk(
            self.settings.disk, seed, lambda at: sent[str(at)] if str(at) in sent else read_text(at)
        )
        return replace(self.settings, seed=seed).build_engine(disk)


def run_case(case: Case, seed: int) -> Outcome:
    """Simulate one case, in a worker."""
    try:
        _check_alike(case)
        with case.load() as loaded:
            summary = run_simulation(
                loaded,
                replace(case.settings, seed=seed),
                duration_ns=case.duration_ns,
                engine=case.build_engine(seed),
            )
    except GemdiskError as error:
        return {"error": str(error)}
    return _outcome(summary)


def _check_alike(case: Case) -> None:
    """That this worker has the code and the files that the sweep began with."""
    if case.release != release():
        raise GemdiskError(f"a worker has gemdisk {release()}; install {case.release} there")
    parts = recognise(case.content, case.playback)[1] if case.kind == "trace" else []
    for source in dict.fromkeys([*case.digests, *parts]):
        if digest(source) != case.digests.get(source):
            raise GemdiskError(
                f"{source} is not as it was where and when the sweep began; "
                "give every worker the same files, and run it again"
            )


def _outcome(summary: Summary) -> Outcome:
    labels = process_labels([(one.name, one.pid) for one in summary.applications])
    return {
        "total": _metrics(summary.total),
        "applications": dict(zip(labels, map(_metrics, summary.applications), strict=True)),
        "warnings": summary.warnings,
    }


def _metrics(figures: Figures) -> dict[str, float]:
    """Where nothing completed there is no latency, rather than one of zero."""
    return {
        name: getattr(figures, name)
        for name in METRICS
        if figures.requests or not name.startswith("latency")
    }
