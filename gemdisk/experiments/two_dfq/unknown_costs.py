"""Section 6.2: the latency of a small, steady tenant, when costs must be estimated."""

from collections.abc import Sequence
from random import Random
from statistics import median, pstdev
from typing import Any

from gemdisk.core.request import Request
from gemdisk.experiments.base import MS, SECOND, Figure, Findings, Row, experiment
from gemdisk.experiments.claims import above
from gemdisk.experiments.running import latency_ms, serve, workload
from gemdisk.experiments.two_dfq import SOURCE, STAND_IN

_WORKLOAD = "two_dfq/unpredictable.toml"
_OURS, _BASELINES = "2dfq-e", ("wfq-e", "wf2q-e")
_CLASSES = ("small", "medium", "large", "expensive")
_START_NS, _END_NS = 16 * SECOND, 20 * SECOND  # of T1
_SHARE = 32e6 / 300 / SECOND  # a tenant's, in sectors a nanosecond
_SUITE = 7  # mixes, as the title says, each with a seed of its own; the paper has 150
_FITTED = "T1's even arrivals, to its like latencies under 2DFQ-E and WFQ-E at 0% unpredictable."
_SPIKE = "The paper's T1 has brief spikes too, and one can set the percentile of our short run."
_UNBLOCKED = (
    "The paper's baselines make T1 wait a second. Ours make it wait less: how long depends on the "
    "share of long requests that pass for short ones, which only its traces could give."
)


def _steady_tenant(
    changes: dict[str, dict[str, Any]], threads: int, seed: int
) -> dict[str, list[Request]]:
    """T1's requests under each scheduler."""
    mix = workload(_WORKLOAD, changes)
    disk = mix.defaults().disk.replace("servers=32", f"servers={threads}")
    runs = {name: serve(mix, name, seed, disk=disk) for name in (_OURS, *_BASELINES)}
    return {name: served["T1"] for name, served in runs.items()}


def _tail_ms(requests: Sequence[Request]) -> float:
    return sorted(map(latency_ms, requests))[int(0.99 * len(requests))]


def _lag_deviation(requests: Sequence[Request]) -> float:
    """Its requests are so far apart that GPS finishes each before the next comes."""

    def lag(request: Request, time: int) -> float:
        due = min(request.sectors, (time - request.arrival_ns) * _SHARE)
        done = (time - request.dispatch_ns) / (request.complete_ns - request.dispatch_ns)
        return due - request.sectors * min(max(done, 0), 1)

    return pstdev(
        sum(lag(each, time) for each in requests if each.arrival_ns <= time)
        for time in range(_START_NS, _END_NS, 7 * MS)  # out of step with the arrivals
    )


@experiment(
    "2dfq-unpredictable", f"{SOURCE}, section 6.2.1, Figures 11 and 12", _WORKLOAD, fitted=_FITTED
)
def _unpredictable(seed: int) -> Findings:
    """A small, steady tenant as more of the others become unpredictable."""
    runs = {}
    for percent in (0, 33, 66) if seed == 0 else (0, 66):  # 33 is only plotted
        changes = {name: {"count": 3 * (100 - percent) // 4} for name in _CLASSES}
        runs[percent] = _steady_tenant(
            changes | {"unpredictable": {"count": 3 * percent}}, 32, seed
        )
    tails = {
        name: {percent: _tail_ms(run[name]) for percent, run in runs.items()} for name in runs[0]
    }
    for name, paper in ((_OURS, 3.3), ("wfq-e", 4.5), ("wf2q-e", 28)):
        yield Row(f"0%: T1's 99th percentile, {name}", tails[name][0], paper, "ms", note=STAND_IN)
    for name in _BASELINES:
        note = f"{STAND_IN} It has up to 100 times; we judge an order of magnitude."
        gain = tails[name][66] / tails[_OURS][66]
        yield above(f"66%: T1's 99th percentile, {name} over {_OURS}", gain, 10, note, _UNBLOCKED)
        gain = _lag_deviation(runs[66][name]) / _lag_deviation(runs[66][_OURS])
        note = "The paper has 10 to 15 times."
        yield above(f"66%: T1's deviation of lag, {name} over {_OURS}", gain, 10, note, _UNBLOCKED)
    label = f"{_OURS}: T1's 99th percentile at 66% over 0%"
    rise = tails[_OURS][66] / tails[_OURS][0]
    note = "The paper has at most 10 times."
    yield Row(label, rise, 10, "times", note=note, if_missed=_SPIKE, bound="below")
    lines = {name: list(own.items()) for name, own in tails.items()}
    yield Figure("Figure 12: T1", "% of tenants unpredictable", "99th percentile, ms", lines, "y")


@experiment("2dfq-suite", f"{SOURCE}, section 6.2.2, Figure 13", _WORKLOAD, seeds=1, fitted=_FITTED)
def _suite(seed: int) -> Findings:
    """The same tenant in 7 random mixes of threads, load and tenants."""
    gains: dict[str, list[float]] = {name: [] for name in _BASELINES}
    for mix in range(seed * _SUITE, (seed + 1) * _SUITE):
        random = Random(mix)
        threads, replayed = random.randint(2, 64), random.randint(0, 400)
        speed = random.uniform(0.5, 4) * threads / 32
        changes: dict[str, dict[str, Any]] = {
            "T1": {"rate": 80 * threads / 32},
            "medium": {"count": replayed, "rate": speed},
            **{
                name: {"count": random.randint(0, 100)}
                for name in ("small", "expensive", "unpredictable")
            },
            "large": {"count": 0},
        }
        tails = {name: _tail_ms(own) for name, own in _steady_tenant(changes, threads, mix).items()}
        for name, own in gains.items():
            own.append(tails[name] / tails[_OURS])
    for name, paper, least in (("wfq-e", 3.8, 1), ("wf2q-e", 142, 10)):
        note = f"{STAND_IN} It has {paper} times; we judge its order of magnitude."
        label = f"T1's 99th percentile, {name} over {_OURS}: the median"
        yield above(label, median(gains[name]), least, note, _UNBLOCKED)
    lines = {f"over {name}": list(enumerate(sorted(own), 1)) for name, own in gains.items()}
    yield Figure(
        "Figure 13(a): 2DFQ-E's gain for T1", "mixes, in order of gain", "times", lines, "y"
    )
