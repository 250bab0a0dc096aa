"""Section 5.1: 64 disks that serve in step, and flows that keep 64 requests queued."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from random import Random
from statistics import fmean

from gemdisk.experiments.base import MS, Figure, Findings, Row, experiment
from gemdisk.experiments.claims import CLOSE, above, equal, farthest_from_one
from gemdisk.experiments.lexas import DUAL, FWS, SOURCE
from gemdisk.experiments.lexas.patterns import DiskChooser
from gemdisk.experiments.running import serve
from gemdisk.experiments.scripted import Flow, Script

_DISKS = _QUEUED = 64
_LENGTH = 4500
_STAY_FIRST, _STAY_LAST = 0.99, 0.89  # the chance falls linearly through a skewed stretch
_FITTED = (
    f"A flow's {_LENGTH:,} requests, and a chance of staying on a disk that falls from "
    f"{_STAY_FIRST} to {_STAY_LAST}, to step 480 of Figure 8 and step 280 of Figure 9."
)
_SAME_SKEW = (
    "Our DUaL leaves a lagging flow a little credit, so in a skew it wins its few disks as it does "
    "under FWS. The paper's seems to leave none, though section 4.3.2 does not say so."
)
_FEW_DISKS = (
    "With 64 requests queued a flow wants only some of the disks, which limits how fast it catches "
    "up. How far behind it starts depends on values that the paper does not give."
)
_Counts = list[int]  # a flow's requests served after each step


def _flow(number: int, skews: Sequence[tuple[float, float]], weight: float, seed: int) -> Flow:
    """`skews` are stretches of its requests, as fractions."""
    chooser = DiskChooser(_DISKS, Random(f"{seed} {number}"))

    def place(position: float) -> int:
        for start, end in skews:
            if start <= position < end:
                along = (position - start) / (end - start)
                return chooser.skewed(_STAY_FIRST + along * (_STAY_LAST - _STAY_FIRST))
        return chooser.anywhere()

    reads = [(0, place(index / _LENGTH), 1) for index in range(_LENGTH)]
    return Flow(f"flow {number}", reads, {"weight": weight}, _QUEUED)


def _cumulative(flows: Sequence[Flow], scheduler: str) -> list[_Counts]:
    disk = f"concat:members=constant,count={_DISKS}"
    served = serve(Script(flows, disk), f"{scheduler},depth=1", 0)
    steps = [Counter(each.complete_ns // MS for each in served[flow.name]) for flow in flows]
    last = max(map(max, steps))
    return [list(accumulate(own[step] for step in range(last + 1))) for own in steps]


def _figure(title: str, counts: Sequence[_Counts]) -> Figure:
    lines = {f"flow {number}": list(enumerate(own))[::5] for number, own in enumerate(counts, 1)}
    return Figure(title, "I/O steps", "requests served", lines)


def _reaches(counts: _Counts, fraction: float) -> int:
    return next(step for step, count in enumerate(counts) if count >= fraction * _LENGTH)


def _skewed_over_random(counts: Sequence[_Counts], start: int, end: int) -> float:
    served = [own[end] - own[start] for own in counts]
    return fmean(served[3:]) / fmean(served[:3])


@experiment("lexas-skew", f"{SOURCE}, section 5.1, Figures 8 and 9", fitted=_FITTED)
def _policies(seed: int) -> Findings:
    """After a skewed phase, DUaL shares equally at once and FWS makes up the loss."""
    skews = ((0, 1 / 5), (2 / 3, 4 / 5))
    flows = [_flow(number, skews if number > 3 else (), 1, seed) for number in range(1, 6)]
    dual, fws = _cumulative(flows, DUAL), _cumulative(flows, FWS)
    yield _figure("Figure 8: DUaL, flows 4 and 5 skewed at times", dual)
    yield _figure("Figure 9: FWS, on the same requests", fws)

    ends = [_reaches(own, 1 / 5) for own in dual[3:]]
    done = [_reaches(own, 1) for own in dual[:3]]
    yield Row("DUaL: the first skew ends", fmean(ends), 320, "steps", CLOSE, if_missed=_SAME_SKEW)
    yield Row("DUaL: the random flows finish", fmean(done), 480, "steps", fitted=True)
    backlogged_until = min(_reaches(own, 1 - _QUEUED / _LENGTH) for own in dual[:3])
    ratio = _skewed_over_random(dual, max(ends), backlogged_until)
    yield equal("DUaL: skewed flows' rate over the others', after", ratio, "The slopes are equal.")

    ends = [_reaches(own, 1 / 5) for own in fws[3:]]
    yield Row("FWS: the first skew ends", fmean(ends), 280, "steps", fitted=True)
    level = next(
        step
        for step in range(max(ends), len(fws[0]))
        if min(own[step] for own in fws[3:]) >= max(own[step] for own in fws[:3]) - _QUEUED
    )
    ratio = _skewed_over_random(fws, max(ends), min(level, _reaches(fws[0], 0.9)))
    higher = "The paper says much higher; we ask for twice."
    yield above("FWS: skewed flows' rate over the others', after", ratio, 2, higher)
    yield Row("FWS: all flows draw level", level, 360, "steps", CLOSE, if_missed=_FEW_DISKS)


@experiment("lexas-weights", f"{SOURCE}, section 5.1, Figure 10", fitted=_FITTED)
def _weighted(seed: int) -> Findings:
    """Weighted shares of 64 disks, despite hot spots."""
    weights = (0.1, 0.2, 0.3, 0.4)
    later = Random(seed).uniform(0.7, 0.8)
    skews = ((), (), ((0, 0.05),), ((0, 0.05), (later, later + 0.01)))
    flows = [_flow(n + 1, skews[n], weight, seed) for n, weight in enumerate(weights)]
    counts = _cumulative(flows, FWS)
    yield _figure("Figure 10: FWS at weights 1:2:3:4, flows 3 and 4 skewed at first", counts)

    def over_due(step: int) -> list[float]:
        total = sum(own[step] for own in counts)
        return [own[step] / total / weight for own, weight in zip(counts, weights, strict=True)]

    early = over_due(min(_reaches(own, 0.05) for own in counts[2:]))
    spare = "The paper says that flows 1 and 2 take what the skewed flows cannot use."
    yield above("in the skew: flows 1 and 2 over their shares", min(early[:2]), 1 + CLOSE, spare)
    settled = farthest_from_one(over_due(_reaches(counts[3], 1)))
    label = "in the end: the worst flow over its share"
    yield equal(label, settled, "Each nears its share.", _FEW_DISKS)
