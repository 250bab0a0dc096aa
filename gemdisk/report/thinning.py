"""Which requests to draw when there are too many.

The chart is cut into cells, and each keeps the slowest request of each application in it. So a
crowd is thinned, and a request that lies apart from the rest is always drawn.
"""

from collections.abc import Callable

import numpy as np

from gemdisk.analysis.arrays import Array, blocks
from gemdisk.analysis.trace import LoadedTrace

SLOWEST_KEPT = 500
_COLUMNS, _ROWS = 384, 96


def choose_requests(trace: LoadedTrace, places: Array, most: int) -> Array:
    """At most `most` rows, in order. `most` must leave room beyond the slowest."""
    count, requests, lba = trace.counted, trace.requests, trace.lba
    assert lba is not None
    if count <= most:
        return np.arange(count)
    latency = requests.complete[:count] - requests.arrival[:count]
    floor = np.partition(latency, -SLOWEST_KEPT)[-SLOWEST_KEPT]
    slowest = np.append(np.flatnonzero(latency > floor), latency.argmax())
    kept = [slowest, np.array([latency.argmin(), lba[:count].argmin(), lba[:count].argmax()])]

    across = _scale(requests.dispatch[:count], np.asarray)
    for up in (_scale(lba[:count], np.asarray), _scale(latency, np.log1p)):
        columns, height, rows = _COLUMNS, _ROWS, None
        while rows is None or (len(rows) > (most - SLOWEST_KEPT) // 2 - 4 and height > 1):
            cells = (int(places.max()) + 2, columns, height)
            worst = np.full(np.prod(cells), -1)
            chosen = worst.copy()
            for part in blocks(count if rows is None else len(rows)):
                some = np.arange(part.start, part.stop) if rows is None else rows[part]
                where = (places[trace.app[some]] + 1, across(some, columns), up(some, height))
                cell = np.ravel_multi_index(where, cells)
                np.maximum.at(worst, cell, latency[some])
                leads = latency[some] == worst[cell]
                chosen[cell[leads]] = some[leads]
            rows, columns, height = chosen[chosen >= 0], columns // 2, height // 2
        kept.append(rows)

    apart = np.unique(np.concatenate(kept))
    # What room is left goes to a fair sample, which gives zooming something to show.
    sample = np.random.default_rng(0).choice(count, max(0, most - len(apart)), replace=False)
    return np.union1d(apart, sample)


def _scale(values: Array, warp: Callable[[Array], Array]) -> Callable[[Array, int], Array]:
    """A function that gives, for some rows, which of so many equal steps their values fall in."""
    low, high = warp(np.array([values.min(), values.max()], np.float64))

    def steps(rows: Array, count: int) -> Array:
        fraction = (warp(values[rows]) - low) / ((high - low) or 1)
        step: Array = (fraction * count).astype(np.int64).clip(0, count - 1)
        return step

    return steps
