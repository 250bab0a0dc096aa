"""Which blocks a file gets, after XFS's allocator.

A request takes the free run that is nearest to its goal and long enough. The goal is beside the
file's nearest extent, or else its inode. A buffered write only notes that its blocks are *delayed*,
and a growing file notes more beyond its end. Write-back places a delayed range whole. Freed blocks
come back when their checkpoint is durable.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Final

from fuse_fs.nodes import BLOCK
from fuse_fs.space.extents import END, Range, RangeSet
from gemdisk.fs_models.xfs.inode import EXTENT_BYTES, FORK_BYTES, XfsInode
from gemdisk.fs_models.xfs.layout import FREE_BY_PLACE, FREE_BY_SIZE, HEADERS, Layout
from gemdisk.fs_models.xfs.log import Log

_LEAST_SPECULATION: Final = 16  # and a file that is smaller than this gets none
_LONGEST_EXTENT: Final = 1 << 21
_EXTENTS_IN_BLOCK: Final = 251
_GAP_UNITS: Final = 4  # a small hole is up to this many times a request's length
_MOST_SPARE: Final = 8192
_RUNS_TRIED: Final = 32  # on each side of the goal


class Blocks:
    def __init__(self, layout: Layout, log: Log, on_shortage: Callable[[], None]) -> None:
        self._on_shortage = on_shortage
        self._layout = layout
        self._log = log
        self._free = RangeSet()  # headers part the groups, so no run lies in two
        for start, end in layout.free():
            self._free.cover(start, end)
        self._busy: dict[int, list[Range]] = {}  # by the checkpoint that must be durable first
        self._speculators: dict[XfsInode, None] = {}
        # XFS refuses data that would take the last of its blocks, so that metadata has a place.
        self.spare = min(layout.blocks // 20, _MOST_SPARE)
        self.overhead = layout.blocks - self._free.total + self.spare
        self.of_metadata = 0  # inodes, folders and trees of extents

    def delay(self, inode: XfsInode, first: int, last: int, grows: bool) -> None:
        """A buffered write has come. A file that `grows` still has its earlier size."""
        for low, high in inode.extents.gaps(first, last):
            is_last = high == last and not any(inode.extents.following(last))
            if grows and is_last and inode.delayed.gaps(high - 1, high):
                high += self._speculation(inode, low, high)
            inode.delayed.cover(low, high)

    def _speculation(self, inode: XfsInode, low: int, high: int) -> int:
        """It is twice the extent that the write continues, so it grows with the file."""
        if inode.size < _LEAST_SPECULATION * BLOCK:
            return 0
        before = inode.delayed.before(high) or inode.extents.before(high)
        length = before[1] - before[0] if before and before[1] >= low else 0
        wanted = min(1 << (2 * length).bit_length() >> 1, _LONGEST_EXTENT, self._free.total // 20)
        self._speculators[inode] = None
        return -high % _LEAST_SPECULATION + max(wanted, _LEAST_SPECULATION)

    def is_speculating(self, inode: XfsInode) -> bool:
        return inode in self._speculators

    def end_speculation(self, inode: XfsInode) -> bool:
        """Free what lies past the file's end, and say if any of it had a place."""
        if inode not in self._speculators:
            return False
        del self._speculators[inode]
        return self.release(inode, max(-(-inode.size // BLOCK), inode.allocated_to), END)

    def place(self, inode: XfsInode, first: int, last: int) -> bool:
        """Give a place to the parts of a range that have none, and say if there were any."""
        if not inode.extents.gaps(first, last):
            return False
        for low, _, _ in (delayed := inode.delayed.pieces(first, last)):
            whole = next(inode.delayed.following(low))
            first, last = min(first, whole[0]), max(last, whole[1])
        inode.delayed.remove(first, last)
        for low, high in inode.extents.gaps(first, last):
            while low < high:
                length = min(high - low, _LONGEST_EXTENT)
                goal = self._goal(inode, low, length, bool(delayed))
                place, length = self._take(goal, length, is_data=True)
                inode.extents.add(low, low + length, place)
                inode.unwritten.cover(low, low + length)
                low += length
        return True

    def for_metadata(self, goal: int, length: int = 1) -> int:
        """Several blocks are aligned to their number within their group."""
        place, taken = self._take(goal, length, is_data=False)
        self.of_metadata += length
        if taken < length:  # only scraps are left, so it shares a place
            self._give([(place, place + taken)])
            return self._layout.log_start
        return place

    def change_tree(self, inode: XfsInode) -> None:
        """Its extents have changed. Those that the inode has no room for go to a tree."""
        room = max(FORK_BYTES // EXTENT_BYTES, len(inode.tree) * _EXTENTS_IN_BLOCK)
        for _ in range(room, inode.extent_count(), _EXTENTS_IN_BLOCK):
            inode.tree.append(self.for_metadata(inode.cluster.start))
            self._log.change(inode.tree[-1], new=True)
        if inode.tree:
            self._log.change(inode.tree[-1], 2 * EXTENT_BYTES)

    def release(self, inode: XfsInode, first: int, last: int) -> bool:
        inode.delayed.remove(first, last)
        inode.unwritten.remove(first, last)
        if removed := inode.extents.remove(first, last):
            self._free_at_commit([(place, place + high - low) for low, high, place in removed])
            self.change_tree(inode)
        if not inode.extents:
            self._speculators.pop(inode, None)
            self.release_metadata(inode.tree)
            inode.tree = []
        return bool(removed)

    def release_metadata(self, blocks: list[int]) -> None:
        self.of_metadata -= len(blocks)
        if blocks:
            self._free_at_commit([(block, block + 1) for block in blocks])
        for block in blocks:
            self._log.cancel(block)

    def _goal(self, inode: XfsInode, start: int, length: int, was_delayed: bool) -> int:
        """A hole in the file is left on the disk too, if it is small or ends the file."""
        after = None if was_delayed else next(inode.extents.following(start), None)
        goals = [(END, inode.cluster.start)]  # each with its distance in the file
        if before := inode.extents.before(start):
            gap, end = start - before[1], before[2] + before[1] - before[0]
            is_kept = gap <= _GAP_UNITS * length or not (after or was_delayed)
            fits = end + gap < self._layout.end(self._layout.group_of(before[2]))
            goals.append((gap, end + gap) if is_kept and fits else (2 * gap, end))
        if after:
            gap, place = after[0] - start, after[2]
            origin = self._layout.start(self._layout.group_of(place))
            is_kept = gap <= _GAP_UNITS * length and place - gap >= origin
            goals.append((gap, place - gap) if is_kept else (2 * gap, max(place - length, origin)))
        return min(goals)[1]

    def _take(self, goal: int, length: int, is_data: bool) -> tuple[int, int]:
        layout = self._layout
        if self._free.total < length:
            self._reclaim(length)
        if not self._free.total:  # a store came with more than XFS holds, and must still open
            return layout.log_start, min(length, layout.log_blocks)
        goal = min(goal, layout.blocks - 1)
        home, longest = layout.group_of(goal), (0, 0)
        for group in self._groups_from(home, passes_locked=is_data):
            runs = list(self._runs_near(goal if group == home else layout.start(group)))
            places = [at for it in runs if (at := self._fit(it, goal, length, is_data)) is not None]
            if places:
                place = min(places, key=lambda at: abs(at - goal))
                break
            longest = max([longest, *runs], key=lambda it: it[1] - it[0])
        else:
            place, length = longest[0], min(length, longest[1] - longest[0])
        self._free.remove(place, place + length)
        self._mark(place, (HEADERS, FREE_BY_SIZE, FREE_BY_PLACE))
        return place, length

    def _groups_from(self, home: int, passes_locked: bool) -> Iterator[int]:
        """A group is locked while its cold trees are read, and data then tries the others first."""
        locked = []
        for step in range(self._layout.groups):
            group = (home + step) % self._layout.groups
            tree = self._layout.start(group) + FREE_BY_PLACE
            if passes_locked and self._log.is_awaited_by_another(tree):
                locked.append(group)
            else:
                yield group
        yield from locked

    def _runs_near(self, goal: int) -> Iterator[Range]:
        """Some free runs on each side within its group, and the group's last."""
        group = self._layout.group_of(goal)
        start, end = self._layout.start(group), self._layout.end(group)
        found = list(islice(self._free.following(goal), _RUNS_TRIED))
        found += filter(None, [self._free.before(end)])
        for _ in range(_RUNS_TRIED):
            if not (before := self._free.before(goal)):
                break
            found.append(before)
            goal = before[0]
        return ((low, high) for low, high, _ in found if start <= low < end)

    def _fit(self, free: Range, goal: int, length: int, is_data: bool) -> int | None:
        """Data takes the start of a run that ends too soon, so that its file has room to grow."""
        low, high = free
        if not is_data:
            origin = self._layout.start(self._layout.group_of(low))
            low, high = low + (origin - low) % length, high - (high - origin) % length
            goal -= (goal - origin) % length
        if high - low < length:
            return None
        return low if is_data and goal + length > high else max(low, min(goal, high - length))

    def _reclaim(self, length: int) -> None:
        """Take back what was placed on speculation, and blocks whose freeing is not yet durable."""
        self._on_shortage()
        for inode in list(self._speculators):
            self.end_speculation(inode)
        while self._busy and self._free.total < length:
            self._give(self._busy.pop(min(self._busy)))

    def _mark(self, place: int, blocks: tuple[int, ...]) -> None:
        for block in blocks:
            self._log.change(self._layout.start(self._layout.group_of(place)) + block)

    def _free_at_commit(self, runs: list[Range]) -> None:
        for start, _ in runs:
            self._mark(start, (HEADERS, FREE_BY_PLACE, FREE_BY_SIZE))
        number = self._log.sequence
        if number not in self._busy:
            self._log.after_commit().then(lambda error: self._give(self._busy.pop(number, [])))
        self._busy.setdefault(number, []).extend(runs)

    def _give(self, runs: list[Range]) -> None:
        log_start = self._layout.log_start
        for start, end in runs:
            if not log_start <= start < log_start + self._layout.log_blocks:
                self._free.cover(start, end)
