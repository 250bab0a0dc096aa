"""Section 6.1: how smoothly backlogged tenants are served, when costs are known."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from statistics import fmean, pstdev

from gemdisk.core.request import Request
from gemdisk.experiments.base import MS, SECOND, Figure, Findings, Row, experiment
from gemdisk.experiments.claims import ROUGH, above
from gemdisk.experiments.running import cumulative, serve, workload
from gemdisk.experiments.two_dfq import SOURCE, STAND_IN
from gemdisk.simulation.inputs import WorkloadInput

_EXPENSIVE, _TENANTS = "two_dfq/expensive.toml", "two_dfq/tenants.toml"
_STEP_NS = 100 * MS
_BASELINES = ("wfq", "wf2q")
_AXES = ("seconds", "seconds behind GPS")

Lags = dict[str, list[float]]  # each tenant's, in seconds of its share, step by step

_SHORT = (
    "We fall short of it. 2DFQ now and then gives large requests one thread too many, as the "
    "paper's does, which costs more as the small tenants' threads get fewer. And the paper's "
    "WF²Q keeps giving them all sixteen, where ours does so only until the spread of sizes puts "
    "the small tenants out of step."
)
_OWN_STEPS = (
    "Our WF²Q stalls small tenants far less than the paper's, so under both schedulers most of "
    "their deviation is the size of their own requests."
)


def _lags(
    input: WorkloadInput, name: str, threads: int, sectors_a_second: float, seed: int
) -> Lags:
    served = serve(input, name if name == "2dfq" else f"{name}:depth={threads}", seed)
    share = threads * sectors_a_second / sum(app.count for app in input.workload.applications)
    return {tenant: _lag(own, share, input.duration_ns) for tenant, own in served.items()}


def _lag(requests: Sequence[Request], share: float, duration_ns: int) -> list[float]:
    sectors: Counter[int] = Counter()
    for request in requests:
        sectors[request.complete_ns // _STEP_NS] += request.sectors
    served = accumulate(sectors[step] for step in range(duration_ns // _STEP_NS))
    return [step * _STEP_NS / SECOND - total / share for step, total in enumerate(served, start=1)]


def _small(lags: Lags) -> list[list[float]]:
    return [own for tenant, own in lags.items() if tenant.startswith("small")]


def _deviation(lags: Lags) -> float:
    return fmean(map(pstdev, _small(lags)))


def _over_time(title: str, runs: dict[str, Lags]) -> Figure:
    lines = {
        name: [(step * _STEP_NS / SECOND, lag) for step, lag in enumerate(lags["small-1"], 1)]
        for name, lags in runs.items()
    }
    return Figure(title, *_AXES, lines)


@experiment("2dfq-expensive", f"{SOURCE}, section 6.1.1, Figure 8", _EXPENSIVE)
def _expensive(seed: int) -> Findings:
    """Smooth service for small requests among expensive ones."""
    plotted = "The small tenants' deviation of lag. The paper has only a plot."
    tenfold = "The paper says an order of magnitude, and gives no figure."
    lines: dict[str, list[tuple[float, float]]] = {name: [] for name in ("2dfq", *_BASELINES)}
    for count in (25, 50, 75):
        mix = workload(_EXPENSIVE, {"small": {"count": 100 - count}, "large": {"count": count}})
        runs = {name: _lags(mix, name, 16, 100_000, seed) for name in lines}
        for name, lags in runs.items():
            label, deviation = f"{count} expensive: {name}", _deviation(lags)
            lines[name].append((count, deviation))
            yield Row(label, deviation * 1000, None, "ms", note=plotted)
            if name in _BASELINES:
                gain = deviation / _deviation(runs["2dfq"])
                yield above(f"{label} over 2dfq", gain, 10, tenfold, _SHORT)
        if count == 50:
            worst, note = max(map(max, _small(runs["wf2q"]))), "The paper says up to 1 s."
            yield Row("50 expensive: wf2q's greatest lag", worst, 1.0, "s", ROUGH, note)
            yield _over_time("Figure 8(a): a small tenant among 50 expensive ones", runs)
    yield Figure("Figure 8(c): the small tenants' lag", "expensive tenants", "deviation, s", lines)


@experiment("2dfq-tenants", f"{SOURCE}, section 6.1.2, Figures 9 and 10", _TENANTS)
def _tenants(seed: int) -> Findings:
    """Smooth service among 250 tenants whose costs span four orders of magnitude."""
    runs = {name: _lags(workload(_TENANTS), name, 32, 1e6, seed) for name in ("2dfq", *_BASELINES)}
    claim = f"{STAND_IN} We judge its claim of one to two orders of magnitude."
    for name, paper in zip(_BASELINES, (100, 50), strict=True):
        gain = _deviation(runs[name]) / _deviation(runs["2dfq"])
        note = f"{claim} It has {paper} times."
        label = f"the cheapest quarter's deviation of lag: {name} over 2dfq"
        yield above(label, gain, 10, note, _OWN_STEPS)
    ranges = {
        name: [(2**6 * 4**n, max(lags[f"t{n}"]) - min(lags[f"t{n}"])) for n in range(1, 8)]
        for name, lags in runs.items()
    }
    for name, paper_range in (("wfq", 0.8), ("wf2q", 0.5), ("2dfq", 0.01)):
        label, ours = f"t1's range of lag: {name}", ranges[name][0][1]
        yield Row(label, ours, paper_range, "s", note=STAND_IN)
        if name in _BASELINES:
            yield above(f"{label} over 2dfq", ours / ranges["2dfq"][0][1], 10, claim)
    yield _over_time("Figure 9(a): a small tenant", runs)
    lines = {name: cumulative(list(map(pstdev, lags.values()))) for name, lags in runs.items()}
    yield Figure("Figure 10, left: all tenants", "deviation of lag, s", "% of tenants", lines, "x")
    yield Figure("Figure 10, right: t1 to t7", "cost of a request", "range of lag, s", ranges, "xy")
