"""Where sectors lie on the platters."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Final

from mypy_extensions import mypyc_attr

from disk_models.base import NEVER

_MOST_RUNS: Final = 512  # looked at in search of a track's or a cylinder's edge


class TrackExtent:
    """Sectors `first` to `end`, exclusive, which lie side by side on one track."""

    def __init__(
        self, first: int, end: int, cylinder: int, head: int, angle: float, per_track: int
    ) -> None:
        self.first = first
        self.end = end
        self.cylinder = cylinder
        self.head = head
        self.angle = angle  # of `first`, in turns
        self.per_track = per_track

    def fills_track(self) -> bool:
        return self.end - self.first == self.per_track

    def within(self, first: int, end: int) -> "TrackExtent":
        first, end = max(first, self.first), min(end, self.end)
        angle = self.angle + (first - self.first) / self.per_track
        return TrackExtent(first, end, self.cylinder, self.head, angle, self.per_track)


class Slips:
    """How far bad sectors, skipped when the drive was formatted, push later addresses along.

    Addresses from ``starts[i]`` to ``starts[i + 1]`` are pushed by ``shifts[i]``.
    """

    def __init__(
        self, skipped: Iterable[tuple[int, int]], region: int = NEVER, used: int = NEVER
    ) -> None:
        """`skipped` holds (place, count). Each `region` of places has `used` addresses, and
        starts afresh."""
        self.starts = [0]
        self.shifts = [0]
        self._found = 0  # a request looks up several addresses that lie close together
        end = 0  # of the addresses of the latest region
        for place, count in sorted(skipped):
            first = place // region * used
            if first >= end:
                self._step(end, 0)
                end = first + used
            shift = self.shifts[-1]
            start = min(first + place % region - shift, end)
            self._step(max(start, self.starts[-1]), shift + count)
        if end:
            self._step(end, 0)
        self.starts.append(NEVER)

    def _step(self, start: int, shift: int) -> None:
        self.starts.append(start)
        self.shifts.append(shift)

    def find(self, address: int) -> int:
        if not self.starts[self._found] <= address < self.starts[self._found + 1]:
            self._found = bisect_right(self.starts, address) - 1
        return self._found


@mypyc_attr(allow_interpreted_subclasses=True)
class Layout:
    """A subclass says where a sector was formatted. This class adds those moved since."""

    def __init__(self, capacity: int, cylinders: int) -> None:
        self.capacity = capacity
        self.cylinders = cylinders
        self._moved: list[TrackExtent] = []
        self._moved_firsts: list[int] = []

    def formatted(self, lba: int) -> TrackExtent:
        raise NotImplementedError

    def remap(self, moved: list[TrackExtent]) -> None:
        """Name the sectors that went bad in use, and now lie in spares."""
        self._moved = sorted(moved, key=lambda run: run.first)
        self._moved_firsts = [run.first for run in self._moved]

    def locate(self, lba: int) -> TrackExtent:
        """The run that holds this sector."""
        moved = self._moved
        if not moved:
            return self.formatted(lba)
        after = bisect_right(self._moved_firsts, lba)
        first = moved[after - 1].end if after else 0
        if lba < first:
            return moved[after - 1]
        return self.formatted(lba).within(
            first, moved[after].first if after < len(moved) else NEVER
        )

    def track_start(self, lba: int) -> int:
        run = self.formatted(lba)
        for _ in range(_MOST_RUNS):
            if not run.first or run.fills_track():
                break
            before = self.formatted(run.first - 1)
            if before.cylinder != run.cylinder or before.head != run.head:
                break
            run = before
        return run.first

    def track_end(self, lba: int, whole_cylinder: bool = False) -> int:
        run = self.formatted(lba)
        for _ in range(_MOST_RUNS):
            if run.end >= self.capacity or (run.fills_track() and not whole_cylinder):
                break
            after = self.formatted(run.end)
            if after.cylinder != run.cylinder or not (whole_cylinder or after.head == run.head):
                break
            run = after
        return min(run.end, self.capacity)
