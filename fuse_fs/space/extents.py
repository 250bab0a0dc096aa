"""Which bytes of a file lie where on the disk."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import Final

from sortedcontainers import SortedList

END: Final = 1 << 63  # past any offset
_PLAIN_LIST_LIMIT: Final = 8192  # a plain list is quicker until insertions move this many items

Range = tuple[int, int]  # a start, and the place after the last
Extent = tuple[int, int, int]  # start and end in the file, and place on the disk, all in bytes


class ExtentMap:
    """Disjoint extents in file order. Those that continue each other on the disk are one."""

    __slots__ = ("_items", "total")

    def __init__(self, extents: Iterable[Extent] = ()) -> None:
        self._items: list[Extent] | SortedList[Extent] = []
        self.total = 0
        for extent in extents:
            self.add(*extent)

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Extent]:
        return iter(self._items)

    def before(self, offset: int) -> Extent | None:
        """The last extent that starts below `offset`."""
        index = bisect_left(self._items, (offset,))
        return self._items[index - 1] if index else None

    def following(self, offset: int) -> Iterator[Extent]:
        """The extents that end above `offset`, whole."""
        items = self._items
        index = bisect_left(items, (offset,))
        if index and items[index - 1][1] > offset:
            index -= 1
        return map(items.__getitem__, range(index, len(items)))

    def pieces(self, start: int, end: int) -> list[Extent]:
        """The extents within a range, cut to it."""
        items = self._items
        index = bisect_left(items, (start + 1,))
        if index:
            low, high, place = items[index - 1]
            if start < end <= high:
                return [(start, end, place + start - low)]
        found = []
        for low, high, place in self.following(start):
            if low >= end or start >= end:
                break
            first = max(low, start)
            found.append((first, min(high, end), place + first - low))
        return found

    def gaps(self, start: int, end: int) -> list[Range]:
        found = []
        for low, high, _ in self.pieces(start, end):
            if low > start:
                found.append((start, low))
            start = high
        if start < end:
            found.append((start, end))
        return found

    def add(self, start: int, end: int, place: int) -> None:
        """Map a range that is a gap."""
        self.total += end - start
        items = self._items
        first = last = bisect_left(items, (start,))
        if last < len(items):
            low, high, there = items[last]
            if low == end and there == place + end - start:
                end, last = high, last + 1
        if first:
            low, high, there = items[first - 1]
            if high == start and there + high - low == place:
                start, place, first = low, there, first - 1
        self._replace(first, last, [(start, end, place)])

    def remove(self, start: int, end: int) -> list[Extent]:
        """Unmap a range, and return what was there."""
        removed = self.pieces(start, end)
        if removed:
            first = bisect_left(self._items, (removed[0][0] + 1,)) - 1
            last = first + len(removed)
            kept = []
            low, _, place = self._items[first]
            if low < start:
                kept.append((low, start, place))
            low, high, place = self._items[last - 1]
            if high > end:
                kept.append((end, high, place + end - low))
            self._replace(first, last, kept)
            self.total -= sum(high - low for low, high, _ in removed)
        return removed

    def _replace(self, first: int, last: int, extents: list[Extent]) -> None:
        if isinstance(self._items, list):
            self._items[first:last] = extents
            if len(self._items) > _PLAIN_LIST_LIMIT:
                self._items = SortedList(self._items)
        else:
            del self._items[first:last]
            self._items.update(extents)


class RangeSet(ExtentMap):
    """Ranges with no place: each maps to itself, so neighbours always merge."""

    __slots__ = ()

    def cover(self, start: int, end: int) -> int:
        """Add a range, and return how many of its bytes are new."""
        before = self.total
        for low, high in self.gaps(start, end):
            self.add(low, high, low)
        return self.total - before
