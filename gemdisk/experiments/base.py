"""What an experiment is, and the rows and figures that it finds."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Literal

WORKLOADS = Path(__file__).parent
MS, SECOND = 10**6, 10**9
SEEDS = 3


@dataclass(frozen=True)
class Row:
    """One figure, ours beside the paper's."""

    label: str
    ours: float
    paper: float | None = None  # None where the paper gives no number
    unit: str = ""
    tolerance: float | None = None  # the relative difference that still counts as a match
    note: str = ""  # where the paper's figure comes from, or anything else always worth saying
    if_missed: str = ""  # why the two differ; shown only if they do
    bound: Literal["above", "below"] | None = None  # ours must lie on this side of `paper`
    fitted: bool = False  # a value of the workload was chosen to give this figure
    spread: tuple[float, float] | None = None  # the least and the greatest over the seeds

    @property
    def difference(self) -> float | None:
        """The difference from the paper's figure, as a part of that figure."""
        return self.ours / self.paper - 1 if self.paper else None

    @property
    def matches(self) -> bool | None:
        if self.paper is None or self.fitted:
            return None
        if self.bound:
            least, greatest = self.spread or (self.ours, self.ours)
            return least > self.paper if self.bound == "above" else greatest < self.paper
        if self.difference is None or self.tolerance is None:
            return None
        return abs(self.difference) <= self.tolerance

    @property
    def remark(self) -> str:
        return " ".join(filter(None, (self.note, self.if_missed if self.matches is False else "")))


Points = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Figure:
    """Our version of one of the paper's plots."""

    title: str
    across: str
    up: str
    lines: Mapping[str, Points]
    logarithmic: Literal["", "x", "y", "xy"] = ""


Findings = Iterable[Row | Figure]


class CannotRun(Exception):
    """This machine lacks something that an experiment needs."""


@dataclass(frozen=True)
class Outcome:
    rows: Sequence[Row] = ()
    figures: Sequence[Figure] = ()
    skipped: str = ""  # why it could not run


@dataclass(frozen=True)
class Experiment:
    name: str  # begins with its paper's scheduler
    title: str
    source: str  # the paper, and the table or figure in it
    workloads: tuple[str, ...]  # the files that it runs, from WORKLOADS
    measure: Callable[[int], Findings]  # given a seed; the labels are the same for every seed
    seeds: int = SEEDS  # 1 if nothing in it is random
    fitted: str = ""  # each value that was chosen to agree with the paper, and with what in it

    def run(self, progress: Callable[[float], None] = lambda fraction: None) -> Outcome:
        """Each row is the mean over the seeds. The figures are the first seed's."""
        samples: dict[str, list[Row]] = defaultdict(list)
        figures = []
        for seed in range(self.seeds):
            for finding in self.measure(seed):
                if isinstance(finding, Row):
                    samples[finding.label].append(finding)
                elif seed == 0:
                    figures.append(finding)
            progress((seed + 1) / self.seeds)
        return Outcome(list(map(_mean, samples.values())), figures)


def experiment(
    name: str, source: str, *workloads: str, seeds: int = SEEDS, fitted: str = ""
) -> Callable[[Callable[[int], Findings]], Experiment]:
    """Make an experiment of the function that measures it, whose docstring is the title."""

    def declare(measure: Callable[[int], Findings]) -> Experiment:
        title = (measure.__doc__ or "").removesuffix(".")
        return Experiment(name, title, source, workloads, measure, seeds, fitted)

    return declare


def _mean(rows: Sequence[Row]) -> Row:
    values = [row.ours for row in rows]
    if len(values) == 1:
        return rows[0]
    return replace(rows[0], ours=fmean(values), spread=(min(values), max(values)))
