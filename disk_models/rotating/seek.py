"""Seek time against distance in cylinders."""

from collections.abc import Sequence
from itertools import pairwise
from math import sqrt
from typing import Final

from disk_models.base import NEVER

_REACH_BITS: Final = 16  # `InverseSeekCurve` rounds times up to steps of 2^16 ns
_MOST_REACH_STEPS: Final = 1024


class Piece:
    """From `start` on, a seek takes ``base + root × √x + slope × x`` ms, x = distance - origin."""

    def __init__(
        self, start: int, base: float, *, root: float = 0.0, slope: float = 0.0, origin: int = 0
    ) -> None:
        self.start = start
        self.base = base
        self.root = root
        self.slope = slope
        self.origin = origin


class SeekCurve:
    def __init__(self, pieces: list[Piece]) -> None:
        """The pieces rise by `start`, and the first starts at 1."""
        self.pieces = pieces
        self._distance = self._time_ns = 0  # a seek is timed once to choose it, and again to do it

    def time_ns(self, distance: int) -> int:
        if distance == 0:
            return 0
        if distance != self._distance:
            self._distance, self._time_ns = distance, self._on_curve(distance)
        return self._time_ns

    def _on_curve(self, distance: int) -> int:
        pieces = self.pieces
        low, high = 0, len(pieces) - 1
        while low < high:
            middle = (low + high + 1) >> 1
            if pieces[middle].start <= distance:
                low = middle
            else:
                high = middle - 1
        piece = pieces[low]
        x = float(distance - piece.origin)
        return int((piece.base + piece.root * sqrt(x) + piece.slope * x) * 1e6)


class InverseSeekCurve:
    """The inverse of a seek curve, which need not rise: a bound for searches to prune by."""

    def __init__(self, curve: SeekCurve, cylinders: int) -> None:
        marks = {piece.start - back for piece in curve.pieces for back in (0, 1)}
        mark = cylinders
        while mark:
            marks.add(mark)
            mark = mark * 15 // 16
        # No piece sags, so between neighbouring marks the least time is at one of them.
        self._limits = [NEVER] * _MOST_REACH_STEPS
        least = NEVER
        steps = _MOST_REACH_STEPS
        beyond = NEVER
        for mark in sorted(marks | {0}, reverse=True):
            least = min(least, curve.time_ns(mark))
            while steps > max(0, least >> _REACH_BITS):
                steps -= 1
                self._limits[steps] = beyond
            beyond = mark

    def cylinders(self, ns: int) -> int:
        """Every seek of this distance or more takes longer than `ns`."""
        step = ns >> _REACH_BITS
        return self._limits[step] if step < _MOST_REACH_STEPS else NEVER


def through_points(points: Sequence[tuple[int, float]]) -> SeekCurve:
    """Straight lines through (cylinders, ms) points of rising distance.

    The curve is level before the first point. Past the last it goes on at the mean slope of its
    far half, since two neighbouring measurements are too noisy to extrapolate from.
    """
    pieces = [Piece(1, points[0][1])]
    for (near, near_ms), (far, far_ms) in pairwise(points):
        pieces.append(Piece(near, near_ms, slope=(far_ms - near_ms) / (far - near), origin=near))
    last, last_ms = points[-1]
    half, half_ms = last // 2, SeekCurve(pieces).time_ns(max(1, last // 2)) / 1e6
    slope = max(0.0, (last_ms - half_ms) / (last - half))
    return SeekCurve([*pieces, Piece(last, last_ms, slope=slope, origin=last)])


def from_data_sheet(
    cylinders: int, track_ms: float, average_ms: float, full_ms: float, settle_ms: float
) -> SeekCurve:
    """The curve ``settle + a√x + bx`` that has this mean over all pairs of cylinders.

    The form is Lee and Katz's, which DiskSim calls "curve": the arm accelerates on short seeks
    and coasts on long ones. A seek to the next cylinder takes `track_ms`.
    """
    stroke = max(1, cylinders - 2)
    rise, mean_rise = full_ms - settle_ms, average_ms - settle_ms
    # Between two random points of a unit stroke, x averages 1/3 and √x averages 8/15.
    root = max(0.0, 5 * mean_rise - 5 * rise / 3)
    longer = Piece(2, settle_ms, root=root / sqrt(stroke), slope=(rise - root) / stroke, origin=1)
    return SeekCurve([Piece(1, track_ms), longer])


def average_limits(settle_ms: float, full_ms: float) -> tuple[float, float]:
    """The mean seek times for which `from_data_sheet` gives a curve that never falls."""
    rise = full_ms - settle_ms
    return settle_ms + rise / 3, settle_ms + rise * 11 / 15
