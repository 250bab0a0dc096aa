"""Which blocks a file gets, after ext4's multi-block allocator.

Files of up to 64 KiB are packed into a shared reservation of 2 MiB. A larger one that is still
being written reserves its size, rounded up, where the last such file did. One that is complete gets
just what it needs, near its inode. Freed blocks come back when their transaction has committed.
"""

from collections import Counter
from typing import Final

from fuse_fs.nodes import BLOCK
from fuse_fs.space.extents import END, Extent, Range
from fuse_fs.space.free_space import FreeSpace
from gemdisk.fs_models.ext4.layout import FLEX, GROUP, Layout
from gemdisk.fs_models.ext4.metadata import Metadata
from gemdisk.fs_models.inode import Inode

_SMALL_FILE: Final = 16
_SHARED_RESERVATION: Final = 512
_LARGEST_RESERVATION: Final = 2048
_MOST_SPARE: Final = 4096
_EXTENTS_IN_INODE: Final = 4
_EXTENTS_IN_BLOCK: Final = 340


class Blocks:
    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        self.in_flex: Counter[int] = Counter()
        self._layout = layout
        self._metadata = metadata
        self._free = FreeSpace(layout.blocks, layout.used())
        self._touched: set[int] = set()  # groups whose bitmap has ever been written
        self._shared = (0, 0)
        self._stream_group = 1
        self._reservers: dict[Inode, None] = {}
        self._freeing: dict[int, list[Range]] = {}  # by the transaction that must commit first
        # ext4 refuses data that would take the last of its blocks, so that metadata has a place.
        self.spare = min(layout.blocks // 50, _MOST_SPARE)
        self.overhead = layout.blocks - self._free.total + self.spare
        self.of_metadata = 0  # folders and trees of extents

    def place(self, inode: Inode, start: int, end: int) -> bool:
        """Give a place to the parts of a range that have none, and say if there were any."""
        gaps = inode.extents.gaps(start, end)
        for low, high in gaps:
            while low < high:
                place, length = self._for_data(inode, low, min(high, low + GROUP))
                self._mark(place, length, 1)
                inode.extents.add(low, low + length, place)
                inode.unwritten.cover(low, low + length)
                low += length
        return bool(gaps)

    def for_metadata(self, inode: Inode) -> int:
        place, _ = self._take((inode.group - inode.group % FLEX) * GROUP, 1)
        self._mark(place, 1, 1)
        self.of_metadata += 1
        self._metadata.change(place, new=True)
        return place

    def change_tree(self, inode: Inode) -> None:
        """Its extents have changed. An unwritten part in the midst of one makes three of it."""
        count = len(inode.extents) + max(2 * len(inode.unwritten) - 1, 0)
        count += inode.extents.total // GROUP  # an extent is no longer than this
        while count > max(_EXTENTS_IN_INODE, len(inode.tree) * _EXTENTS_IN_BLOCK):
            inode.tree.append(self.for_metadata(inode))
        if inode.tree:
            self._metadata.change(inode.tree[-1])

    def release(self, inode: Inode, start: int, end: int) -> None:
        self.end_reservation(inode)
        inode.unwritten.remove(start, end)
        if removed := inode.extents.remove(start, end):
            self._free_at_commit([(place, place + high - low) for low, high, place in removed])
            self.change_tree(inode)
        if not inode.extents:
            self.release_metadata(inode.tree)
            inode.tree = []

    def release_metadata(self, blocks: list[int]) -> None:
        self.of_metadata -= len(blocks)
        if blocks:
            self._free_at_commit([(block, block + 1) for block in blocks])
        for block in blocks:
            self._metadata.journal.revoke(block)

    def end_reservation(self, inode: Inode) -> None:
        self._reservers.pop(inode, None)
        self._give([(at, at + high - low) for low, high, at in inode.reserved.remove(0, END)])

    def _end_shared_reservation(self) -> None:
        self._give([self._shared])
        self._shared = (0, 0)

    def _for_data(self, inode: Inode, start: int, end: int) -> tuple[int, int]:
        if not inode.reserved.pieces(start, start + 1):
            size = -(-inode.size // BLOCK)
            if max(size, end) <= _SMALL_FILE:
                return self._from_shared(inode, end - start)
            if end == size and not inode.writers:
                return self._take(self._goal(inode, start), end - start)
            self._reserve(inode, start, end, max(size, end))
        low, high, place = inode.reserved.pieces(start, end)[0]
        inode.reserved.remove(low, high)
        return place, high - low

    def _from_shared(self, inode: Inode, length: int) -> tuple[int, int]:
        first, end = self._shared
        if end - first < length:
            self._end_shared_reservation()
            first, room = self._take(self._goal(inode, 0), _SHARED_RESERVATION, aligned=True)
            end = first + room
        length = min(length, end - first)
        self._shared = (first + length, end)
        return first, length

    def _reserve(self, inode: Inode, start: int, end: int, size: int) -> None:
        window = min(1 << (size - 1).bit_length(), _LARGEST_RESERVATION)
        if size > 256:  # beyond 1 MiB, a window is the aligned piece of the file around the spot
            window = max(window // 2, 512) if size <= 2048 else window
        low = start - start % window
        high = max(low + window, end if end - start > _LARGEST_RESERVATION else 0)
        before: Extent | None = None
        for taken in (inode.reserved, inode.extents):
            before = taken.before(start)
            low = max(low, before[1] if before else 0)
            high = min(high, next(taken.following(start), (END,))[0])
        goal = self._stream_group * GROUP
        if before and before[1] == low and self._free.has(self._goal(inode, low), high - low):
            place, length = self._take(self._goal(inode, low), high - low)
        else:
            place, length = self._take(goal, high - low, aligned=high - low == window)
        self._stream_group = place // GROUP
        low = low if low + length > start else start
        self._give([(place + high - low, place + length)])
        inode.reserved.add(low, min(low + length, high), place)
        self._reservers[inode] = None

    def _goal(self, inode: Inode, start: int) -> int:
        if before := inode.extents.before(start):
            return before[2] + start - before[0]
        # A flexible group's first group is left to folders.
        return min(inode.group - inode.group % FLEX + 1, self._layout.groups - 1) * GROUP

    def _take(self, goal: int, length: int, aligned: bool = False) -> tuple[int, int]:
        if not self._free.total:
            self._reclaim()
        if not self._free.total:  # a store came with more than ext4 holds, and must still open
            return self._layout.journal_start, min(length, self._layout.journal_blocks)
        goal %= self._layout.blocks
        nearby = self._free.first_fit(goal, length, length if aligned else 1)
        return self._free.take(goal if nearby is None else nearby, length, insist=False)

    def _reclaim(self) -> None:
        """Take back all reservations or, failing that, blocks whose freeing has yet to commit."""
        self._end_shared_reservation()
        for inode in list(self._reservers):
            self.end_reservation(inode)
        while self._freeing and not self._free.total:
            self._give(self._freeing.pop(min(self._freeing)))

    def _mark(self, place: int, length: int, sign: int) -> None:
        self.in_flex[place // GROUP // FLEX] += sign * length
        for group in range(place // GROUP, (place + length - 1) // GROUP + 1):
            blank = bool(group % FLEX) and group not in self._touched
            self._touched.add(group)
            self._metadata.change(self._layout.block_bitmap(group), new=blank)
            self._metadata.change(self._layout.descriptor(group), new=True)

    def _free_at_commit(self, runs: list[Range]) -> None:
        for start, end in runs:
            self._mark(start, end - start, -1)
        number = self._metadata.journal.newest
        self._freeing.setdefault(number, []).extend(runs)
        committed = self._metadata.after_commit(number)
        committed.then(lambda error: self._give(self._freeing.pop(number, [])))

    def _give(self, runs: list[Range]) -> None:
        log_start = self._layout.journal_start
        log_end = log_start + self._layout.journal_blocks
        for start, end in runs:
            for low, high in ((start, min(end, log_start)), (max(start, log_end), end)):
                if low < high:
                    self._free.give(low, high - low)
