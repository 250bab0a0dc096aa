"""What a profile finds. ``--json`` prints these as they are."""

from dataclasses import asdict, dataclass, field
from typing import Any

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Part:
    """Those of a row's waits that had one cause."""

    count: int = 0
    wait_ns: int = 0
    bytes: int = 0


@dataclass(frozen=True)
class Row:
    """The waits of one call, file or process."""

    name: str
    count: int
    wait_ns: int  # threads that wait at once share that time, so these add up to the run's
    total_ns: int  # each thread's waits in full
    p50_ns: int
    p99_ns: int
    max_ns: int
    members: int  # the files or processes that the name stands for
    causes: dict[str, Part]


@dataclass(frozen=True)
class Timeline:
    step_ns: int
    wait_ns: dict[str, list[int]]  # by call, for each step


@dataclass(frozen=True)
class Waits:
    """The daemon's report."""

    elapsed_ns: int
    calls: list[Row]
    files: list[Row]
    processes: list[Row]
    timeline: Timeline
    written_bytes: int

    @property
    def wait_ns(self) -> int:
        return sum(row.wait_ns for row in self.calls)

    def because_of(self, *causes: str) -> Part:
        return parts_of(self.calls, *causes)


def parts_of(rows: list[Row], *causes: str) -> Part:
    parts = [row.causes[cause] for row in rows for cause in causes if cause in row.causes]
    return Part(
        sum(part.count for part in parts),
        sum(part.wait_ns for part in parts),
        sum(part.bytes for part in parts),
    )


@dataclass(frozen=True)
class Finding:
    cause: str
    title: str
    evidence: str
    advice: str
    wait_ns: int  # that it accounts for


@dataclass(frozen=True)
class Sample:
    """The figures of one run of the command."""

    seed: int
    elapsed_ns: int
    metrics: dict[str, float]

    def figure(self, name: str) -> float:
        return self.metrics.get(name, self.elapsed_ns)


@dataclass(frozen=True, kw_only=True)
class WhatIf:
    name: str
    change: str  # in words
    elapsed_ns: int | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    seeds: list[Sample] = field(default_factory=list)
    gain: float | None = None  # the share by which the ranking figure got better
    outcome: str = ""  # in words, with the reason if it could not be measured


@dataclass(frozen=True, kw_only=True)
class Run:
    """The command on one disk. All but `seeds` is of the first seed."""

    disk: str
    scheduler: str
    elapsed_ns: int
    wait_ns: int
    metrics: dict[str, float]
    seeds: list[Sample]
    verdict: str
    withheld: list[str]  # why the figures say too little about this disk, if they do
    monthly_usd: float | None
    price_date: str
    estimated_latency: bool
    meets_needs: bool | None
    findings: list[Finding]
    what_ifs: list[WhatIf]
    calls: list[Row]
    files: list[Row]
    processes: list[Row]
    timeline: Timeline
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Profile:
    version: int = FORMAT_VERSION
    command: list[str]
    folder: str
    verdict: list[str]
    needs: list[str]
    choice: str | None  # the cheapest disk that meets the needs
    runs: list[Run]

    def warnings(self) -> list[str]:
        """Each once, and with its disk unless it holds for all."""
        found = (
            text if all(text in other.warnings for other in self.runs) else f"{run.disk}: {text}"
            for run in self.runs
            for text in run.warnings
        )
        return list(dict.fromkeys(found))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)
