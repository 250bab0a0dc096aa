"""The requests a second that a server needs, to keep agreements under earliest deadline first.

Wang, "Nested QoS: Providing Flexible SLAs in Shared Storage Systems", thesis, section 3.2.2. The
server needs room for all requests that both arrive and fall due within any stretch of time. One
that cannot preempt, as no drive can, may also have just started a request that could have waited.
"""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gemdisk.agreements.classes import Levels, LevelShare, Party, classify, find_parties
from gemdisk.errors import GemdiskError
from gemdisk.traces.records import Trace
from schedulers.deadlines.token_buckets import SECOND

Times = NDArray[np.int64]

_LAST_ARRIVAL_NS = 1 << 62


@dataclass(frozen=True)
class Need:
    iops: float  # enough for a drive
    preemptive_iops: float  # the thesis's figure; nothing less can do


@dataclass
class PartyShares:
    name: str
    requests: int
    levels: list[LevelShare]
    outside: int = 0


@dataclass(frozen=True)
class Capacity:
    applications: list[PartyShares]
    agreements: Need  # for any traffic at all
    trace: Need  # for these arrivals
    single_level: Need  # for these arrivals, if all had their application's strictest deadline


def find_capacity(
    trace: Trace, agreements: Mapping[str, Levels], derived: Mapping[int, Party] | None = None
) -> Capacity:
    parties = find_parties(trace, agreements, derived)
    if trace.last_arrival_ns > _LAST_ARRIVAL_NS:
        raise GemdiskError(f"{trace.name} lasts over a century; check --time-unit")
    shares = {
        index: PartyShares(party.label, 0, [LevelShare(*level) for level in party.levels])
        for index, party in parties.items()
    }
    nested: dict[int, array[int]] = defaultdict(lambda: array("q"))  # arrivals, by deadline
    single: dict[int, array[int]] = defaultdict(lambda: array("q"))
    for record, level in classify(trace, parties):
        party = shares[record.app]
        party.requests += 1
        single[party.levels[0].deadline_ns].append(record.time_ns)
        if level < len(party.levels):
            party.levels[level].requests += 1
            nested[party.levels[level].deadline_ns].append(record.time_ns)
        else:
            party.outside += 1
    return Capacity(
        list(shares.values()),
        need_of_agreements(party.levels for party in parties.values()),
        need_of_arrivals(nested, trace.requests),
        need_of_arrivals(single, trace.requests),
    )


def need_of_agreements(agreements: Iterable[Levels]) -> Need:
    """Lemmas 1 and 3. Demand is straight between deadlines, so only they need checking."""
    copies = Counter(agreements)
    iops = preemptive = sum(levels[-1][1] * count for levels, count in copies.items())
    for time_ns in {level[2] for levels in copies for level in levels}:
        due = sum(_most_due(levels, time_ns) * count for levels, count in copies.items())
        preemptive = max(preemptive, due * SECOND / time_ns)
        iops = max(iops, (due + 1) * SECOND / time_ns)
    return Need(iops, preemptive)


def _most_due(levels: Levels, time_ns: int) -> float:
    """Equation 11: the most requests that can both arrive and fall due within this time."""
    reached = [level for level in levels if level[2] <= time_ns]
    if not reached:
        return 0.0
    ends = [*(level[2] for level in reached[1:]), time_ns]
    refills = sum(rate * (end - due) for (_, rate, due), end in zip(reached, ends, strict=True))
    return reached[-1][0] + len(reached) - 1 + refills / SECOND


def need_of_arrivals(by_deadline: Mapping[int, Sequence[int]], all_requests: int) -> Need:
    """`all_requests` also counts those with no deadline, which can get in the way."""
    iops = preemptive = 0.0
    arrivals = dues = np.empty(0, np.int64)
    # A stretch shorter than a deadline holds no request that has it, so add them in that order.
    for deadline_ns in sorted(by_deadline):
        times = np.asarray(by_deadline[deadline_ns], np.int64)
        arrivals = np.sort(np.concatenate([arrivals, times]), kind="stable")
        dues = np.sort(np.concatenate([dues, times + deadline_ns]), kind="stable")
        last_start = np.searchsorted(arrivals, dues - deadline_ns, side="right") - 1
        preemptive = _densest(arrivals, dues, last_start, 0, preemptive)
        blocking = int(len(arrivals) < all_requests)
        iops = _densest(arrivals, dues, last_start, blocking, max(iops, preemptive))
    return Need(iops * SECOND, preemptive * SECOND)


def _densest(arrivals: Times, dues: Times, last_start: Times, extra: int, rate: float) -> float:
    """The most requests a nanosecond from any arrival to any due time, if more than `rate`.

    From arrival i to due time j there are j + 1 - i. Dinkelbach's method: find the stretch that
    the rate so far serves worst, take its rate, and repeat.
    """
    ranks = np.arange(len(arrivals))
    while True:
        head_start = rate * arrivals - ranks
        best_start = np.maximum.accumulate(head_start)[last_start]
        end = int(np.argmax(np.where(last_start >= 0, ranks - rate * dues + best_start, -np.inf)))
        start = int(np.argmax(head_start[: last_start[end] + 1]))
        found = (end + 1 - start + extra) / int(dues[end] - arrivals[start])
        if found <= rate:
            return rate
        rate = found
