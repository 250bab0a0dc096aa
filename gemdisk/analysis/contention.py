"""When applications really competed, and what each was entitled to in that time."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gemdisk.analysis.arrays import Array, blocks
from gemdisk.analysis.service import Curve, Periods, running_sums

_BYSTANDER = 0.01  # busy for less than this part of the contested bytes
_ENOUGH_OF_ALL = 0.1  # the part of the contested bytes for which "all at once" is worth using
_MOST_SLABS = 32


@dataclass(frozen=True)
class Contention:
    """The time in which at least `at_least` applications were busy, which shares are taken over."""

    at_least: int
    bytes: float
    elapsed: Curve  # contested time so far
    entitled: Array  # bytes of it, for each application
    contenders: Array  # whether each application is more than a bystander


def find_contention(
    periods: Periods, owner: Array, work: Curve, start_ns: int, end_ns: int
) -> Contention | None:
    """The contention of all the contenders at once if that happened enough, else of any two."""
    # Taken a slab of time at a go, so that temporaries stay small.
    slabs = min(_MOST_SLABS, len(list(blocks(len(owner)))))
    cuts = np.sort(periods.start[:: 1 + len(owner) // 1000]).clip(start_ns - 1, end_ns)
    edges = [start_ns - 1, *cuts[np.arange(1, slabs) * len(cuts) // slabs].tolist(), end_ns]

    def survey(at_least: int) -> tuple[Array, Array, Array, Curve]:
        apps = int(owner[-1]) + 1
        by_count, present, entitled = np.zeros((3, apps + 1))
        x, y = [np.array([edges[0]], np.float64)], [np.zeros(1)]
        for left, right in pairwise(edges):
            rows = np.flatnonzero((periods.start < right) & (periods.end > left))
            if not len(rows) or left == right:
                continue
            some = periods[rows]
            start, end = some.start.clip(left, right), some.end.clip(left, right)
            order, times, busy, weight = running_sums(
                start, end, np.ones(len(rows), int), some.weight
            )
            moved, during = np.diff(work.at(times)), busy[:-1] >= at_least
            by_count += np.bincount(busy[:-1].clip(0, apps), moved, apps + 1)
            per_weight = np.divide(moved, weight[:-1], out=np.zeros(len(moved)), where=during)
            present += np.bincount(owner[rows], _within(moved * during, order), apps + 1)
            entitled += np.bincount(owner[rows], _within(per_weight, order) * some.weight, apps + 1)
            turns = np.diff(during, prepend=False, append=False)
            if turns.any():
                x.append(times[turns].astype(np.float64))
                y.append(y[-1][-1] + np.append(0, np.cumsum(np.diff(times) * during))[turns])
        return by_count, present[:-1], entitled[:-1], Curve(np.concatenate(x), np.concatenate(y))

    by_count, present, entitled, elapsed = survey(2)
    contested = by_count[2:].sum()
    if contested < 1:
        return None
    contenders = present >= _BYSTANDER * contested
    at_least = int(contenders.sum())
    if at_least < 2:
        contenders[:] = True
    if at_least > 2 and by_count[at_least:].sum() >= _ENOUGH_OF_ALL * contested:
        _, _, entitled, elapsed = survey(at_least)
    else:
        at_least = 2
    return Contention(at_least, float(by_count[at_least:].sum()), elapsed, entitled, contenders)


def _within(steps: Array, order: Array) -> Array:
    """The sum of the steps from start to end of each interval given to `running_sums`."""
    so_far = np.empty(len(order))
    so_far[order] = np.append(0, np.cumsum(steps))
    sums: Array = so_far[len(order) // 2 :] - so_far[: len(order) // 2]
    return sums
