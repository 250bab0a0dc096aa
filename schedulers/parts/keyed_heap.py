"""A heap of numbered items whose keys can change, in amortised logarithmic time."""

from heapq import heapify, heappop, heappush
from typing import Final

_STALE_ALLOWANCE: Final = 16


class KeyedHeap:
    """Items go by key, then by `order`. Replaced entries stay in the heap, but never on top."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, int]] = []
        self._entries: dict[int, tuple[float, int, int]] = {}

    def size(self) -> int:
        return len(self._entries)

    def first(self) -> tuple[float, int, int]:
        """The key, order and number of the least item."""
        return self._heap[0]

    def least(self, count: int) -> list[int]:
        """The numbers of up to `count` items, least first."""
        taken: list[tuple[float, int, int]] = []
        while self._entries and len(taken) < count:
            taken.append(self._heap[0])
            self.discard(self._heap[0][2])
        for key, order, item in taken:
            self.put(item, key, order)
        return [entry[2] for entry in taken]

    def put(self, item: int, key: float, order: int) -> None:
        """Add an item, or move it."""
        entry = (key, order, item)
        moved = item in self._entries
        self._entries[item] = entry
        heappush(self._heap, entry)
        if moved:
            self._drop_stale()

    def discard(self, item: int) -> None:
        if item in self._entries:
            del self._entries[item]
            self._drop_stale()

    def _drop_stale(self) -> None:
        heap = self._heap
        if len(heap) > 2 * len(self._entries) + _STALE_ALLOWANCE:
            heap[:] = self._entries.values()
            heapify(heap)
        while heap and self._entries.get(heap[0][2]) != heap[0]:
            heappop(heap)
