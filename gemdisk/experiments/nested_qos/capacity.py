"""Section 4.4: the capacity that nesting saves."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

from gemdisk.agreements.capacity import need_of_agreements
from gemdisk.agreements.deriving import derive
from gemdisk.experiments.base import MS, Figure, Findings, Points, Row, experiment
from gemdisk.experiments.claims import CLOSE, ROUGH, above
from gemdisk.experiments.nested_qos import SCHEDULERS, SOURCE
from gemdisk.experiments.nested_qos.traffic import bursty, client, percent_on_time, server
from gemdisk.experiments.running import serve
from gemdisk.experiments.scripted import Script

_RATES = {"WebSearch": 330, "Financial": 100, "Exchange": 910}
_SECONDS, _SLOTS, _BIAS = 8, 256, 0.685
_FITTED = f"The traces' burstiness, a bias of {_BIAS}, to WF²Q's 4,000 IOPS in Figure 4.9(a)."
_UNLIKE = (
    "We lack the Exchange traces, and have one fitted number in their place. The thesis gives "
    "neither the agreements nor the weights of these runs."
)
_SIMILAR = (("Exchange", 50), ("Exchange", 100))  # with deadlines in milliseconds
_DISSIMILAR = (*[("Exchange", 50), ("WebSearch", 100)] * 2, ("Financial", 200))
# Section 4.2's levels of W2, as multiples of the first: burst, rate and deadline.
_NESTING = ((1, 1.0, 1), (2, 1.1, 10), (4, 1.21, 100))


def _arrivals(trace: str, seed: str) -> list[int]:
    return bursty(_RATES[trace], _SECONDS, _BIAS, _SLOTS, f"{seed} {trace}")


@experiment("nested-qos-capacity", f"{SOURCE}, sections 3.2.3 and 4.4, Figure 4.8", fitted=_FITTED)
def _single(seed: int) -> Findings:
    """The capacity that a derived agreement needs, against one deadline for all."""
    savings: dict[str, list[tuple[float, float]]] = {trace: [] for trace in _RATES}
    lines: dict[str, list[tuple[float, float]]] = {}
    for trace in _RATES:
        arrivals = _arrivals(trace, str(seed))
        for ms in (5, 10, 20, 50):
            nested = derive(arrivals, ((0.9, ms * MS), (0.95, 10 * ms * MS), (1.0, 100 * ms * MS)))
            single = derive(arrivals, ((1.0, ms * MS),))
            needs = [need_of_agreements([levels]).preemptive_iops for levels in (nested, single)]
            lines.setdefault(f"{trace}, nested", []).append((ms, needs[0]))
            lines.setdefault(f"{trace}, one level", []).append((ms, needs[1]))
            savings[trace].append((ms, needs[1] / needs[0]))
    note = (
        "The least over deadlines from 5 to 50 ms. The thesis says that nesting always saves "
        "significantly, so we ask for more than 'equal' allows."
    )
    for trace, own in savings.items():
        least = min(saving for _, saving in own)
        yield above(f"{trace}: one level's capacity over nested", least, 1 + CLOSE, note)
    yield Figure("Figure 4.8: capacity needed", "strictest deadline, ms", "IOPS", lines, "xy")


def _on_time(
    mix: Sequence[tuple[str, int]], capacities: Sequence[int], seed: int
) -> dict[str, Points]:
    """The strictest rates divide the capacity as the mean rates do, with σ = ρδ."""
    arrivals = [_arrivals(trace, f"{seed} {index}") for index, (trace, _) in enumerate(mix)]
    total = sum(_RATES[trace] for trace, _ in mix)
    lines: dict[str, list[tuple[float, float]]] = {scheduler: [] for scheduler in SCHEDULERS}
    for iops in capacities:
        clients = []
        for index, (trace, ms) in enumerate(mix):
            rate = iops * _RATES[trace] / total
            levels = [(rate * ms / 1000 * a, rate * b, ms * c) for a, b, c in _NESTING]
            clients.append(client(str(index), arrivals[index], levels))
        for scheduler, line in lines.items():
            served = serve(Script(clients, server(iops)), scheduler, seed)
            line.append((iops, percent_on_time(each for own in served.values() for each in own)))
    return dict(lines)


def _capacity_for(percent: float, line: Points) -> float:
    """The capacity that gives this percentage: between those tried, or the nearest of them."""
    for (low, below), (high, reached) in pairwise(line):
        if below < percent <= reached:
            return low + (high - low) * (percent - below) / (reached - below)
    return line[0][0] if line[0][1] >= percent else line[-1][0]


@experiment(
    "nested-qos-multiplexing", f"{SOURCE}, section 4.4, Figure 4.9", seeds=5, fitted=_FITTED
)
def _multiplexed(seed: int) -> Findings:
    """Deadlines met against capacity, for bursty workloads that share a server."""
    axes = ("capacity, IOPS", "% of deadlines met")
    lines = _on_time(_SIMILAR, (2000, 2500, 3000, 3500, 4000, 5000, 6000), seed)
    yield Figure("Figure 4.9(a): two Exchange workloads", *axes, lines)
    for scheduler, met, needed in zip(SCHEDULERS, (80, 40, 22), (2500, 3500, 4000), strict=True):
        tolerance = CLOSE if scheduler == "nested-qos" else ROUGH
        row = partial(Row, tolerance=tolerance, if_missed=_UNLIKE)
        yield row(f"{scheduler}: on time at 2,000 IOPS", lines[scheduler][0][1], met, "%")
        ours, is_fitted = _capacity_for(90, lines[scheduler]), scheduler == "wf2q"
        yield row(f"{scheduler}: capacity for 90%", ours, needed, "IOPS", fitted=is_fitted)
    lines = _on_time(_DISSIMILAR, (3000, 4000, 5000, 6000) if seed == 0 else (3000,), seed)
    yield Figure("Figure 4.9(b): five unlike workloads", *axes, lines)
    nested, *others = (lines[scheduler][0][1] for scheduler in SCHEDULERS)
    label = "five workloads at 3,000 IOPS: nested-qos on time over the next best"
    yield above(label, nested / max(others), 1, "The thesis says that the order is the same.")
