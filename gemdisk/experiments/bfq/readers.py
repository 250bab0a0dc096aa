"""Simultaneous sequential readers: the first tables of section 2.4 of the BFQ/QFQ thesis."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from gemdisk.core.request import Request
from gemdisk.experiments.base import Figure, Findings, Row, experiment
from gemdisk.experiments.bfq import (
    ANTICIPATORY,
    BFQ,
    INNER_ZONE,
    RATE,
    SCAN_EDF,
    SOURCE,
    as_in_thesis,
    policy,
    rate,
    row,
    total_rate,
    watch,
)
from gemdisk.experiments.claims import above
from gemdisk.experiments.running import serve, workload

_TWO, _FIVE = "bfq/readers-2.toml", "bfq/readers-5.toml"

_CFQ_SLICES = (
    "Ours loses one seek a slice, as Linux 2.6.21's code should. The thesis's readers lost over "
    "a quarter of their time with two files, but less with five; we have not found why."
)
_SIMULTANEOUS = (
    "Measured while both files are being read. The thesis's must have been: the anticipatory "
    "scheduler reads one after the other, which at its own rates gives 23 MiB/s in all."
)
_BROKEN_WAITS = (
    "The thesis's waits sometimes ran out and the drive changed files, so its fourth figure is "
    "12.56 ± 10.46. A simulated reader is never late."
)
_SHORT_TURNS = (
    "Δ gives each reader about 1 MiB a turn. The thesis's rates need turns of nearly 3 MiB, "
    "though its figures for five files agree with ours; we have not found why."
)


class _Case(NamedTuple):
    workload: str
    scheduler: str
    paper: tuple[float, ...]
    if_missed: str = ""
    only_for: str = ""  # the one file that `if_missed` is about, if not all
    fitted_to: str = ""  # the file whose rate a setting was fitted to


_AGGREGATE = {
    "bfq:max_budget=16384": 22.46,
    "scan-edf:granularity=640ms,t_wait=0ms": 21.18,
    "scan-edf:granularity=640ms": 23.39,
    "yfq:batch=16,t_wait=0ms": 10.64,
    "yfq:batch=16": 10.80,
    "cfq": 16.91,
    "clook": 20.59,
    ANTICIPATORY: 32.97,
}
_EQUAL = (
    _Case(_TWO, BFQ, (9.95, 9.81)),
    _Case(_FIVE, BFQ, (4.29, 4.30, 4.30, 4.29, 4.31)),
    _Case(_TWO, SCAN_EDF, (10.72, 9.62), _SHORT_TURNS),
    _Case(_FIVE, SCAN_EDF, (2.17, 2.17, 2.17, 2.17, 2.19)),
    _Case(_TWO, "yfq", (5.44, 5.44)),
    _Case(_FIVE, "yfq", (1.39, 1.39, 1.39, 1.39, 1.39)),
    _Case(_TWO, "cfq", (11.92, 8.61), _CFQ_SLICES),
    _Case(_FIVE, "cfq", (5.24, 4.91, 4.66, 4.37, 4.01)),
    _Case(_TWO, "clook", (11.52, 10.57)),
    _Case(_FIVE, "clook", (5.56, 5.14, 5.05, 4.95, 4.83)),
    _Case(_TWO, ANTICIPATORY, (32.41, 17.78)),
    _Case(_FIVE, ANTICIPATORY, (32.83, 31.72, 29.80, 12.56, 18.29), _BROKEN_WAITS, "file-4"),
)
_WEIGHTED = (
    _Case("bfq/weights-2-1.toml", BFQ, (14.62, 7.31)),
    _Case("bfq/weights-2-2-2-1-1.toml", BFQ, (5.60, 5.60, 5.60, 2.81, 2.81)),
    _Case("bfq/weights-10-1.toml", BFQ, (26.81, 2.77)),
    _Case("bfq/weights-10-2-2-1-1.toml", BFQ, (16.06, 3.25, 3.25, 1.64, 1.65)),
    _Case("bfq/weights-10-1.toml", f"{SCAN_EDF},deadline=5ms", (26.58, 6.92), fitted_to="file-2"),
    _Case("bfq/weights-10-1.toml", "yfq", (22.70, 5.41)),
)


def _workloads(cases: tuple[_Case, ...]) -> Iterable[str]:
    return dict.fromkeys(case.workload for case in cases)


def _total(scheduler: str) -> float:
    return total_rate(watch(_TWO, scheduler, until="first"))


def _reader_rate(requests: Sequence[Request]) -> float:
    """A reader's rate from its first data, as a program that starts once its file is open sees it.

    The thesis's figures for the anticipatory scheduler show that it did so: each is a lone rate.
    """
    first, *later = requests
    return rate(sum(each.sectors for each in later), later[-1].complete_ns - first.complete_ns)


@experiment("bfq-throughput", SOURCE, _TWO, seeds=1)
def _aggregate_rows(seed: int) -> Iterator[Row]:
    """Aggregate throughput of two sequential readers far apart."""
    for scheduler, paper in _AGGREGATE.items():
        label = policy(scheduler) if scheduler == ANTICIPATORY else scheduler
        if_missed = _CFQ_SLICES if scheduler == "cfq" else ""
        note = f"{_SIMULTANEOUS} {INNER_ZONE}"
        yield replace(row(scheduler, label, _total(scheduler), paper, RATE, if_missed), note=note)


@experiment("bfq-budget", f"{SOURCE}, Figure 5", _TWO, seeds=1)
def _budget_rows(seed: int) -> Findings:
    """Aggregate throughput against the maximum budget."""
    curve = {512 << step: _total(f"bfq:max_budget={512 << step}") for step in range(6)}
    others = {policy(name): _total(name) for name in ("cfq", "clook", ANTICIPATORY)}
    for budget, ours in curve.items():
        yield Row(f"bfq:max_budget={budget}", ours, None, RATE)
    least = min(larger / smaller for smaller, larger in pairwise(curve.values()))
    yield above("the least gain from doubling the budget", least, 1, "Larger budgets boost it.")
    note = "The thesis says that BFQ is ahead of CFQ at this budget."
    yield above("bfq:max_budget=4096 over cfq", curve[4096] / others["cfq"], 1, note, _CFQ_SLICES)
    lines = {name: [(budget, ours) for budget in (512, 16384)] for name, ours in others.items()}
    lines = {"bfq": list(curve.items()), **lines}
    yield Figure("Figure 5: two readers far apart", "maximum budget, sectors", RATE, lines, "x")


def _file_rows(cases: tuple[_Case, ...]) -> Iterator[Row]:
    for case in cases:
        readers = sorted(serve(workload(case.workload), as_in_thesis(case.scheduler), 0).items())
        weights = ":".join(f"{requests[0].app.weight:g}" for _, requests in readers)
        for (name, requests), paper in zip(readers, case.paper, strict=True):
            label = f"{policy(case.scheduler)}, {weights}, {name}"
            why = case.if_missed if case.only_for in ("", name) else ""
            judged = row(case.scheduler, label, _reader_rate(requests), paper, RATE, why)
            yield replace(judged, fitted=name == case.fitted_to)


@experiment("bfq-bandwidth", SOURCE, *_workloads(_EQUAL), seeds=1)
def _equal_rows(seed: int) -> Findings:
    """Each reader's throughput at equal weights, from the outer file to the inner."""
    return _file_rows(_EQUAL)


@experiment(
    "bfq-weights",
    SOURCE,
    *_workloads(_WEIGHTED),
    seeds=1,
    fitted="SCAN-EDF's deadline of 5 ms for weight 1, to that reader's 6.92 MiB/s.",
)
def _weighted_rows(seed: int) -> Findings:
    """Each reader's throughput at unequal weights, from the outer file to the inner."""
    return _file_rows(_WEIGHTED)
