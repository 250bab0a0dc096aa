"""How a trace's applications shared the drive: shares, service lag and fairness indices."""

from typing import NamedTuple

import numpy as np

from gemdisk.analysis.arrays import Array, blocks
from gemdisk.analysis.contention import find_contention
from gemdisk.analysis.fluid import run_fluid
from gemdisk.analysis.names import is_kernel_thread
from gemdisk.analysis.service import (
    Curve,
    Periods,
    busy_periods,
    busy_time,
    ends_backlogged,
    is_cut_off,
    running_sums,
    served,
    service_start,
)
from gemdisk.analysis.trace import LoadedTrace, bytes_in

_MOST_SAMPLES = 4096
_SAMPLES_IN_ALL = 1 << 19
_GOLDEN = 0.6180339887498949
# One sample in each equal step, at a place that cannot fall in step with a periodic schedule.
_SAMPLE_PLACES = np.arange(_MOST_SAMPLES) + (0.5 + np.arange(_MOST_SAMPLES) * _GOLDEN) % 1


class Peak(NamedTuple):
    bytes: float
    time_ns: float


class LagFigures(NamedTuple):
    ahead: Peak
    behind: Peak
    deviation: float  # over time
    worst_case_index: float


class Sharing:
    """How the applications of a trace, two or more, shared the drive."""

    def __init__(self, trace: LoadedTrace) -> None:
        self.trace = trace
        each, cut_off, backlogged = [], [], []
        last_arrival = int(trace.requests.arrival.max())
        for member in range(len(trace.members)):
            requests = trace.requests_of(member)
            each.append(busy_periods(requests, trace.weights))
            cut_off.append(is_cut_off(requests, each[-1], last_arrival))
            backlogged.append(cut_off[-1] and ends_backlogged(each[-1]))
            del requests
        counts = [len(periods.start) for periods in each]
        self.bounds = np.append(0, np.cumsum(counts))
        self.owner = np.repeat(np.arange(len(each), dtype=trace.app.dtype), counts)
        columns = [[getattr(one, name) for one in each] for name in vars(each[0])]
        del each
        self.periods = Periods(*(np.concatenate(columns.pop(0)) for _ in range(len(columns))))
        self.work = served(trace.requests)
        self.contention = find_contention(
            self.periods, self.owner, self.work, trace.start_ns, trace.end_ns
        )
        self.programs_compete = self._programs_compete()
        self.reserved = self._reserved_per_weight()
        self.ns_per_byte = busy_time(self.work) / max(self.work.y[-1], 1)
        self.end_ns = trace.end_ns
        last_periods = self.bounds[1:] - 1
        self._extend_cut_off(last_periods[cut_off], last_periods[backlogged])
        self.virtual, self.virtual_starts = run_fluid(
            self.work.at(self.periods.start), self.periods.size, self.periods.weight, self.owner
        )

    def _programs_compete(self) -> bool:
        """Whether two applications were busy at once, and neither was a kernel thread."""
        trace = self.trace
        is_program = np.array([not is_kernel_thread(member.key[0]) for member in trace.members])
        if self.contention is None or is_program.sum() < 2:
            return False
        if is_program.all():
            return True
        own = is_program[self.owner]
        window = trace.start_ns, trace.end_ns
        return find_contention(self.periods[own], self.owner[own], self.work, *window) is not None

    def _extend_cut_off(self, cut_off: Array, backlogged: Array) -> None:
        """Applications that stop asking together met a time limit; the backlogged had more to ask.

        Without that, the fluid server would run out of a starved one's requests, and its lag
        would seem to heal towards the end.
        """
        if len(cut_off) > 1:
            self.periods.size[backlogged] += self.work.y[-1]
            self.end_ns = min(self.end_ns, int(self.periods.end[cut_off].min()))

    def _reserved_per_weight(self) -> Curve:
        """Service per weight by bytes served, if each took a share from first request to last."""
        periods = self.periods
        differs = (np.diff(periods.weight) != 0) | (self.owner[1:] != self.owner[:-1])
        first, last = np.append(True, differs), np.append(differs, True)
        weights = periods.weight[first]
        _, times, weight = running_sums(periods.start[first], periods.end[last], weights)
        work = self.work.at(times)
        steps = np.diff(work) / np.maximum(weight[:-1], weights.min())
        return Curve(work, np.append(0, np.cumsum(steps)))


class Service:
    """What one application was given, beside what it was due."""

    def __init__(self, sharing: Sharing, member: int) -> None:
        trace = sharing.trace
        own = slice(sharing.bounds[member], sharing.bounds[member + 1])
        self._sharing = sharing
        self._periods = periods = sharing.periods[own]
        requests = trace.requests_of(member)
        self._actual = served(requests)
        self.contested_bytes = 0.0
        if sharing.contention:
            elapsed = sharing.contention.elapsed
            for part in blocks(len(requests.complete)):
                end = requests.complete[part]
                start = service_start(requests.dispatch[part], end)
                within = (elapsed.at(end) - elapsed.at(start)) / (end - start)
                self.contested_bytes += float((bytes_in(requests.sectors[part]) * within).sum())
        del requests

        starts, asked = sharing.virtual_starts[own], np.cumsum(periods.size)
        self._ideal = Curve(
            np.stack([starts, starts + periods.size / periods.weight], axis=1).ravel(),
            np.stack([asked - periods.size, asked], axis=1).ravel(),
        )
        first = max(periods.start[0], trace.start_ns - 1)
        last = max(first, min(periods.end[-1], sharing.end_ns))
        # Lag turns where the application's own service starts or stops.
        self.turns = np.concatenate([periods.start, self._actual.x])
        self.turns.sort(kind="stable")
        self.turns.clip(first, last, out=self.turns)

    def lag(self, times: Array) -> Array:
        """Bytes by which the application is behind the fluid server; negative when ahead."""
        return self._lag(self._sharing.work.at(times), self._actual.at(times))

    def _lag(self, work: Array, actual: Array) -> Array:
        lag: Array = self._ideal.at(self._sharing.virtual.at(work)) - actual
        return lag

    def lag_figures(self) -> LagFigures:
        turns = self.turns
        span = turns[-1] - turns[0]
        # Between its own turns lag follows the others' service, which samples catch.
        count = min(_MOST_SAMPLES, max(64, _SAMPLES_IN_ALL // len(self._sharing.trace.members)))
        samples = turns[0] + _SAMPLE_PLACES[:count] * (span / count)
        ahead = behind = Peak(0.0, float(turns[0]))
        area = squares = worst = carried = 0.0
        for part in blocks(len(turns) - 1):
            times = turns[part.start : part.stop + 1]
            work, actual = self._sharing.work.at(times), self._actual.at(times)
            short = self._shortfall(times, work, actual, carried)
            worst, carried = max(worst, float(short.max())), float(short[-1])
            lag = self._lag(work, actual)
            ahead, behind = _further(ahead, -lag, times), _further(behind, lag, times)
            bends = self._bends(times, work, actual, lag, -ahead.bytes, behind.bytes)
            if len(bends):
                there = self.lag(bends)
                ahead, behind = _further(ahead, -there, bends), _further(behind, there, bends)
            between = samples[slice(*np.searchsorted(samples, times[[0, -1]]))]
            places = np.searchsorted(times, between)
            lag = np.insert(lag, places, self.lag(between))
            widths, left, right = np.diff(np.insert(times, places, between)), lag[:-1], lag[1:]
            area += (widths * (left + right)).sum() / 2
            squares += (widths * (left * left + left * right + right * right)).sum() / 3
        variance = squares / span - (area / span) ** 2 if span else 0.0
        return LagFigures(ahead, behind, float(max(variance, 0)) ** 0.5, worst)

    def _bends(
        self, times: Array, work: Array, actual: Array, lag: Array, lowest: float, highest: float
    ) -> Array:
        """The moments between `times` at which lag may pass the extremes found so far.

        Lag only rises while the application is not served, and only falls while it alone is. When
        it shares the drive, lag bends wherever the drive or the fluid server changes pace.
        """
        own, drive, fluid = np.diff(actual), self._sharing.work, self._sharing.virtual
        # Neither server takes service back, so a step's own bytes bound how far lag can stray.
        may_pass = (lag[1:] + own > highest) | (lag[:-1] - own < lowest)
        steps = np.flatnonzero(may_pass & (own > 0) & (np.diff(work) - own > 0.5))
        amounts = _inside(fluid.x, work[steps], work[steps + 1])
        paces = _inside(drive.x, times[steps], times[steps + 1])
        return np.append(paces, Curve(drive.y, drive.x).at(amounts))

    def _shortfall(self, times: Array, work: Array, actual: Array, carried: float) -> Array:
        """The most it is short of its reserved share in a busy interval ending at each time."""
        periods = self._periods
        period = np.searchsorted(periods.start, times[:-1].astype(np.int64), "right") - 1
        idle = np.append(False, times[1:] > periods.end[period])
        due = np.diff(self._sharing.reserved.at(work)) * periods.weight[period]
        steps = np.append(carried, due - np.diff(actual))
        owed = np.cumsum(steps)
        if idle.any():  # taking off all that has risen makes each idle step a new low
            owed -= np.maximum.accumulate(np.cumsum(np.maximum(steps, 0)) * idle)
        short: Array = owed - np.minimum(np.minimum.accumulate(owed), 0)
        return short


def _further(peak: Peak, values: Array, times: Array) -> Peak:
    at = values.argmax()
    return Peak(float(values[at]), float(times[at])) if values[at] > peak.bytes else peak


def _inside(ordered: Array, lows: Array, highs: Array) -> Array:
    """The values that lie strictly within each of some ranges."""
    first = np.searchsorted(ordered, lows, "right")
    counts = np.maximum(np.searchsorted(ordered, highs) - first, 0)
    offsets = np.repeat(first - (np.cumsum(counts) - counts), counts)
    values: Array = ordered[offsets + np.arange(len(offsets))]
    return values


def jain_index(values: Array) -> float:
    """Jain's index is 1 when all are equal, down to 1/n when one has everything."""
    return min(1.0, float(values.sum() ** 2 / (len(values) * np.square(values).sum())))


def gini_index(values: Array) -> float:
    """The Gini index is 0 when all are equal, up to 1 - 1/n when one has everything."""
    count = len(values)
    ranks = 2 * np.arange(1, count + 1) - count - 1
    return max(0.0, float((ranks * np.sort(values)).sum() / (count * values.sum())))
