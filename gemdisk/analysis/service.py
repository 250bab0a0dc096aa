"""Service as a function of time, and the periods in which an application wants it."""

from dataclasses import dataclass

import numpy as np

from gemdisk.analysis.arrays import Array, blocks
from gemdisk.analysis.trace import Requests, bytes_in

# A synchronous reader has nothing queued between two reads, yet it has not stopped competing.
LONGEST_PAUSE_NS = 8_000_000
_QUERIES_AT_ONCE = 4096


@dataclass(frozen=True)
class Curve:
    """Straight lines through the points, and level beyond both ends."""

    x: Array
    y: Array

    def at(self, x: Array) -> Array:
        values = np.empty(len(x))
        # Queries mostly come in order, and a search of just their stretch stays in the cache.
        for start in range(0, len(x), _QUERIES_AT_ONCE):
            some = x[start : start + _QUERIES_AT_ONCE]
            first = max(0, self.x.searchsorted(float(some.min())) - 1)
            near = slice(first, self.x.searchsorted(float(some.max()), "right") + 1)
            values[start : start + len(some)] = np.interp(some, self.x[near], self.y[near])
        return values


@dataclass(frozen=True)
class Periods:
    """The times in which applications are busy, each at one weight, and the bytes asked in each."""

    start: Array
    end: Array
    size: Array
    weight: Array

    def __getitem__(self, part: slice | Array) -> "Periods":
        return Periods(self.start[part], self.end[part], self.size[part], self.weight[part])


def service_start(dispatch: Array, complete: Array) -> Array:
    """A request that took no time is given a nanosecond, so that it has a rate."""
    start: Array = np.minimum(dispatch, complete - 1)
    return start


def served(requests: Requests) -> Curve:
    """Bytes served so far. A request is served evenly from its dispatch to its completion."""
    dispatch, complete = requests.dispatch, requests.complete
    parts = list(blocks(len(complete)))
    earliest = [int(dispatch[part].min()) for part in parts]
    x, y = np.empty((2, 2 * (len(complete) + len(parts))))
    used, total, left = 0, 0.0, min(earliest) - 1
    for index, part in enumerate(parts):
        right = complete[part.stop - 1]
        under_way = [
            later.start + np.flatnonzero(dispatch[later] <= right)
            for later, first in zip(parts[index + 1 :], earliest[index + 1 :], strict=True)
            if first <= right
        ]
        rows = np.concatenate([np.arange(part.start, part.stop), *under_way])
        times, amounts = _served_between(requests, rows, left, right)
        if len(times):
            x[used : used + len(times)] = times
            y[used : used + len(times)] = total + amounts
            used, total = used + len(times), total + amounts[-1]
        left = right
    return Curve(x[:used], y[:used])


def _served_between(requests: Requests, rows: Array, left: int, right: int) -> tuple[Array, Array]:
    end = requests.complete[rows]
    start = service_start(requests.dispatch[rows], end)
    size, duration = bytes_in(requests.sectors[rows]), end - start
    start, end = np.maximum(start, left), np.minimum(end, right)
    inside = end > start
    start, end, size, duration = start[inside], end[inside], size[inside], duration[inside]
    if (start[1:] >= end[:-1]).all():  # one at a time
        times = np.stack([start, end], axis=1).ravel()
        steps = np.zeros(len(times))
        steps[1::2] = size * ((end - start) / duration)
    else:
        _, times, rate = running_sums(start, end, size / duration)
        steps = np.append(0, np.maximum(rate[:-1], 0) * np.diff(times))
    distinct = np.diff(times, append=right + 1) > 0
    return times[distinct], np.cumsum(steps)[distinct]


def running_sums(start: Array, end: Array, *amounts: Array) -> tuple[Array, ...]:
    """The order of all starts and ends, their times, and the open intervals' sums after each."""
    times = np.concatenate([start, end])
    order = np.argsort(times, kind="stable")
    sums = (np.cumsum(np.concatenate([amount, -amount])[order]) for amount in amounts)
    return order, times[order], *sums


def busy_periods(requests: Requests, weights: Array) -> Periods:
    """One application's busy periods. A pause no longer than its mean latency ends none.

    So a program that mostly waits for the disk is busy throughout, and one that mostly does
    something else is busy only while it has a request outstanding.
    """
    arrival, complete, codes = requests.arrival, requests.complete, requests.weight_code
    pause = min(LONGEST_PAUSE_NS, (complete - arrival).mean())
    next_arrival = np.minimum.accumulate(service_start(arrival, complete)[::-1])[::-1]
    breaks = (next_arrival[1:] - complete[:-1] > pause) | (codes[1:] != codes[:-1])
    first = np.append(0, np.flatnonzero(breaks) + 1)
    end = complete[np.append(first[1:], len(complete)) - 1]
    start = next_arrival[first]
    np.maximum(start[1:], end[:-1], out=start[1:])  # a new weight starts where the old one ends
    size = bytes_in(np.add.reduceat(requests.sectors, first, dtype=np.int64))
    return Periods(start, end, size, weights[codes[first]])


def is_cut_off(requests: Requests, periods: Periods, last_arrival_ns: int) -> bool:
    """Whether the application was still asking when the trace's last request arrived.

    Requests left waiting at a time limit have no rows, so it may have been silent for as long as
    it ever waits. One that asked for everything early and then waited was not cut off.
    """
    arrival, complete = requests.arrival, requests.complete
    if last_arrival_ns - complete[-1] > (complete - arrival).max() + LONGEST_PAUSE_NS:
        return False
    first = np.searchsorted(complete, periods.start[-1], "right")
    middle = complete[min((first + len(complete)) // 2, len(complete) - 1)]
    return bool(arrival.max() >= middle > periods.start[-1] + 1)


def ends_backlogged(periods: Periods) -> bool:
    """Whether one application's last period would have gone on, as it outlasts all before it.

    One that keeps going idle of its own accord is merely caught busy by the end.
    """
    lengths = periods.end - periods.start
    return bool(lengths[-1] > max(lengths[:-1].sum(), 2 * lengths[:-1].max(initial=0)))


def busy_time(work: Curve) -> float:
    """The time for which anything was being served."""
    total = 0.0
    for part in blocks(len(work.x) - 1):
        points = slice(part.start, part.stop + 1)
        total += np.diff(work.x[points])[np.diff(work.y[points]) > 1e-3].sum()
    return float(total)
