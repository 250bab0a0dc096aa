"""Gives files their places on the disk.

A file that needs space reserves a window around the spot, as large as the file is so far. Later
writes in the window land in file order, so files that grow side by side, or are filled at random,
stay in long extents. What is left of a window goes back when the file is closed or space runs out.
"""

import errno
import os
import random
from collections.abc import Callable
from typing import Any, Final

from fuse_fs.nodes import BLOCK, SECTOR, Node, block_floor, refusal
from fuse_fs.space.extents import END, Extent, ExtentMap
from fuse_fs.space.free_space import FreeSpace
from fuse_fs.space.placement import Placement
from fuse_fs.stores.base import Store

_SMALLEST_WINDOW: Final = 1 << 20
_LARGEST_WINDOW: Final = 1 << 26
_LARGEST_KEPT_HOLE: Final = 1 << 30  # a hole up to this size keeps its room on the disk


class Space:
    """Counts the blocks that files take, for a model that places them itself."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity  # bytes
        # A modelled file system keeps some bytes for itself, and takes more for its metadata.
        self.overhead = 0
        self.metadata_bytes: Callable[[], int] = lambda: 0
        self._used = 0

    @property
    def available(self) -> int:
        return max(self.balance, 0)

    @property
    def balance(self) -> int:
        """This is below zero if metadata has eaten into the overhead."""
        return self._unused() - self.overhead - self.metadata_bytes()

    def _unused(self) -> int:
        return self.capacity - self._used

    def allocate(self, node: Node, start: int, end: int) -> int:
        """Map the blocks of a range. Returns how far that got before the disk was full."""
        for low, high in node.extents.gaps(start, end):
            if size := self._affordable(high - low):
                node.extents.add(low, low + size, low)
                self._used += size
            if low + size < high:
                return low + size
        return end

    def allocate_all(self, node: Node, start: int, end: int) -> None:
        needed = sum(high - low for low, high in node.extents.gaps(start, end))
        if self._affordable(needed) < needed:
            raise refusal(errno.ENOSPC)
        self.allocate(node, start, end)

    def _affordable(self, size: int) -> int:
        return min(size, self.available)

    def release(self, node: Node, start: int = 0, end: int = END) -> None:
        self._used -= sum(high - low for low, high, _ in node.extents.remove(start, end))

    def close_windows(self, node: Node) -> None:
        """Give back what was kept for the file to grow into."""


def space_for(sectors: int, store: Store[Any]) -> Space:
    """Where a store keeps its extents for later mounts, they must be real places."""
    capacity = block_floor(sectors * SECTOR)
    if store.keeps_extents:
        return Allocator(capacity, Placement("", capacity), store, seed=0)
    return Space(capacity)


class Allocator(Space):
    def __init__(self, capacity: int, placement: Placement, store: Store[Any], seed: int) -> None:
        super().__init__(capacity)
        self._placement = placement
        self._store = store
        self._random = random.Random(seed)
        self._free = FreeSpace(capacity, store.used_ranges())
        self._windows: dict[Node, ExtentMap] = {}
        self._reserved = 0
        self._files_placed = store.files_placed()

    def _unused(self) -> int:
        return self._free.total + self._reserved

    def allocate(self, node: Node, start: int, end: int) -> int:
        for low, high in node.extents.gaps(start, end):
            self._store.extents_changed(node)
            while low < high:
                stop = low + self._affordable(high - low) if self.overhead else high
                if stop == low:
                    return low
                reached = self._use_window(node, low, stop)
                if reached == low and not self._reserve(node, low, stop):
                    return low
                low = reached
        return end

    def _affordable(self, size: int) -> int:
        if size > self.available:
            self._give_back(self._store.sweep())
        return min(size, self.available)

    def release(self, node: Node, start: int = 0, end: int = END) -> None:
        self.close_windows(node)
        if removed := node.extents.remove(start, end):
            self._give_back(removed)
            self._store.extents_changed(node)

    def close_windows(self, node: Node) -> None:
        if windows := self._windows.pop(node, None):
            self._reserved -= windows.total
            self._give_back(list(windows))

    def move(self, node: Node, home: int) -> None:
        """Lay a file out afresh from `home` on. Bytes are kept by file, so none need copying."""
        extents = list(node.extents)
        self.release(node)
        node.home = home
        for start, end, _ in extents:
            self.allocate(node, start, end)

    def _give_back(self, extents: list[Extent]) -> None:
        for start, end, place in extents:
            self._free.give(place, end - start)

    def _use_window(self, node: Node, start: int, end: int) -> int:
        windows = self._windows.get(node)
        window = next(windows.following(start), None) if windows else None
        if windows is None or window is None or window[0] > start:
            return start
        (extent,) = windows.remove(start, min(end, window[1]))
        node.extents.add(*extent)
        self._reserved -= extent[1] - start
        return extent[1]

    def _reserve(self, node: Node, start: int, end: int) -> bool:
        if not self._free.total:
            self._reclaim()
            if not self._free.total:
                return False
        windows = self._windows.setdefault(node, ExtentMap())
        maps = (node.extents, windows)
        previous = max(filter(None, (each.before(start) for each in maps)), default=None)
        if previous is None and node.home is None and self._placement.rules:
            node.home = self._placement.offset_for(os.fsdecode(self._store.path(node)))
        fragment = self._placement.fragment if node.home is None else 0
        low, high = self._window(node, start, end, fragment)
        low = max(low, previous[1] if previous else 0)
        high = min(high, *(next(each.following(start), (END,))[0] for each in maps))
        goal, insist = self._goal(node, previous, low, fragment)
        place, length = self._free.take(goal % self.capacity, high - low, insist)
        if low + length <= start:  # too short a run to reach the spot: spend it there instead
            low, spare = start, length - (high - start)
            if spare > 0:
                length -= spare
                self._free.give(place + length, spare)
        windows.add(low, low + length, place)
        self._reserved += length
        return True

    def _window(self, node: Node, start: int, end: int, fragment: int) -> tuple[int, int]:
        if fragment:
            low = start - start % fragment
            return low, low + fragment
        if self._free.total < self.capacity // 16:
            return start, end
        size = min(max(1 << max(node.size, end).bit_length(), _SMALLEST_WINDOW), _LARGEST_WINDOW)
        low = start - start % size
        return low, max(end, low + size)

    def _goal(
        self, node: Node, previous: Extent | None, start: int, fragment: int
    ) -> tuple[int, bool]:
        """The best place for the byte at `start`, and whether even a short run there will do."""
        if fragment and (previous is None or previous[1] <= start - start % fragment):
            return self._random.randrange(self.capacity // BLOCK) * BLOCK, False
        if previous is not None:
            low, high, place = previous
            return place + high - low + _kept(start - high), True
        if node.home is not None:
            return node.home + _kept(start), True
        if (following := next(node.extents.following(start), None)) is not None:
            return max(0, following[2] - _kept(following[0] - start)), False
        return self._next_home() + _kept(start), False

    def _next_home(self) -> int:
        """Spread files halve the gaps in turn: 0, 1/2, 1/4, 3/4, 1/8 ..."""
        if self._placement.policy != "spread":
            return 0
        mirrored = int(f"{self._files_placed:064b}"[::-1], 2)
        self._files_placed += 1
        return block_floor(self.capacity * mirrored >> 64)

    def _reclaim(self) -> None:
        """Take back every window or, failing that, the space of files deleted from outside."""
        if not self._reserved:
            self._give_back(self._store.sweep())
        for node in list(self._windows):
            self.close_windows(node)


def _kept(hole: int) -> int:
    return hole if hole <= _LARGEST_KEPT_HOLE else 0
