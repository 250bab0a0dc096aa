"""What Linux does alike on ext4 and XFS: the way of a file's data through the page cache.

Each operation changes the state and returns steps, for `waiting.run`, to wait through. Offsets and
sizes are in bytes, and `first` and `last` in blocks. `caller` is whoever the machine should charge.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, Final

from fuse_fs.nodes import BLOCK, SECTOR, Listed
from fuse_fs.space.extents import END, Range
from gemdisk.fs_models.flusher import Flusher
from gemdisk.fs_models.inode import Inode
from gemdisk.fs_models.metadata_cache import MetadataCache
from gemdisk.fs_models.pages import Pages
from gemdisk.fs_models.queue import Machine, Queue
from gemdisk.fs_models.waiting import Steps, Wait

TICK_NS: Final = 4_000_000  # file times move once a tick, and most kernels have 250 a second

Caller = object | None


class FileSystem(ABC):
    NAME: ClassVar[str]
    THREADS: ClassVar[tuple[str, ...]]  # the kernel's, which send requests in their own names
    SHARES_BLOCKS: ClassVar[bool] = False  # if so, copy_file_range moves no data
    metadata: MetadataCache
    root: Inode

    def __init__(self, machine: Machine, memory: int, seed: int = 0) -> None:
        """`memory` is the bytes that the page cache may take."""
        self.overhead = 0  # the bytes that mkfs took, and `spare`
        self.spare = 0  # those that only metadata may take
        self.pages = Pages(memory // BLOCK)
        self._machine = machine
        self._queue = Queue(machine)
        self._flusher = Flusher(machine, self._queue, self, memory // BLOCK)

    @property
    def is_throttling(self) -> bool:
        return self._flusher.is_throttling

    def make_reads_free(self) -> None:
        self._queue.reads_are_free = True

    # Space. The model never refuses a call, so its owner must keep within what is left.

    @abstractmethod
    def metadata_bytes(self) -> int:
        """What has been taken since mkfs, other than for data."""

    # Names. These only note the cold blocks that they meet, and `wait` then waits for them.

    def wait(self, caller: Caller) -> Steps:
        return self.metadata.fetch(caller)

    @abstractmethod
    def look_up(self, parent: Inode, name: bytes, found: Inode | None) -> None:
        """`found` is None if the folder has no such name."""

    def examine(self, inode: Inode) -> None:
        """Since Linux 6.13, a time that has been looked at moves with the very next change."""
        inode.stamp = -1
        if inode.name is not None:
            self.look_up(*inode.name, inode)

    @abstractmethod
    def list_folder(self, inode: Inode) -> None:
        """A listing reads all the entries."""

    def in_listing_order(self, entries: list[Listed]) -> list[Listed]:
        return entries

    def note_access(self, inode: Inode) -> None:
        """As under relatime, only the first reading after a change is recorded."""
        if not inode.read_since_change:
            inode.read_since_change = True
            self._log(inode)

    def change(self, inode: Inode) -> None:
        inode.read_since_change = False
        self._log(inode)

    @abstractmethod
    def make(self, parent: Inode, name: bytes | None, is_folder: bool) -> Inode:
        """A temporary file has no name."""

    @abstractmethod
    def link(self, parent: Inode, name: bytes, inode: Inode) -> None:
        """The inode gets a name."""

    @abstractmethod
    def adopt_names(self, parent: Inode, names: Iterable[bytes]) -> None:
        """Give a place to entries that were there before the mount, ahead of their inodes."""

    @abstractmethod
    def unlink(self, parent: Inode, name: bytes, inode: Inode) -> None:
        """The inode loses a name."""

    @abstractmethod
    def replace_with(self, inode: Inode, caller: Caller) -> None:
        """A rename has put this file in another's place."""

    @abstractmethod
    def delete(self, inode: Inode, caller: Caller) -> Steps:
        """The inode has no name left, and is not open."""

    # Data.

    def adopt(self, inode: Inode, size: int, ranges: Iterable[tuple[int, int]]) -> None:
        """Give a place to data that was there before the mount."""
        inode.size, inode.read_since_change = size, True
        with self.metadata.in_the_past():
            for start, end in ranges:
                for low, high in inode.extents.gaps(*_around(start, end)):
                    for run_ in inode.dirty.gaps(low, high):
                        self._place_in_the_past(inode, *run_)
                inode.unwritten.remove(*_around(start, end))

    @abstractmethod
    def close(self, inode: Inode, caller: Caller) -> None:
        """One of its `writers` has gone."""

    def read(self, inode: Inode, caller: Caller, start: int, end: int, shown: bool) -> Steps:
        """Bring a range into the page cache. Reading ahead is the machine's business."""
        first, last = _around(start, end)
        missing = self.pages.missing(inode, first, last)
        self.pages.use(inode, first, last, shown)
        if missing:
            yield from self._read_tree(inode, caller)
            runs = [run_ for low, high in missing for run_ in _written(inode, low, high)]
            yield (batch := self._queue.send(caller, "read", runs))
            if batch.error:
                self.pages.drop(inode, first, last)

    def write(self, inode: Inode, caller: Caller, start: int, end: int, shown: bool) -> Steps:
        first, last = _around(start, end)
        if start % BLOCK and first * BLOCK < inode.size:
            yield from self.read(inode, caller, start, start + 1, shown=False)
        if end % BLOCK and end < inode.size:
            yield from self.read(inode, caller, end - 1, end, shown=False)
        self.pages.use(inode, first, last, shown=False)
        self.pages.use(inode, *_within(start, end), shown)
        self._stamp(inode)
        self._note_write(inode, first, last, end)
        yield from self.wait(caller)
        yield from self._flusher.absorb(inode, caller, first, last)

    def read_direct(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        yield from self._make_way(inode, caller, start, end)
        runs = _written(inode, *_around(start, end), start, end + -end % SECTOR)
        yield self._queue.send_sectors(caller, "read", runs)

    def write_direct(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        first, last = _around(start, end)
        yield from self._make_way(inode, caller, start, end)
        self.pages.drop(inode, first, last)
        self._stamp(inode)
        self.place(inode, first, last)
        yield from self.wait(caller)
        # The rest of a new block is filled with zeros.
        low = first * BLOCK if inode.unwritten.pieces(first, first + 1) else start
        high = last * BLOCK if inode.unwritten.pieces(last - 1, last) else end
        runs = _sectors(inode.extents.pieces(first, last), low, high)
        yield self._queue.send_sectors(caller, "write", runs)
        self.settle(inode, first, last)
        if end > inode.size:
            inode.size = end
            self._log(inode, data=True)
        yield from self.wait(caller)

    def clone_from(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        """Blocks must be on the drive before another file can share them."""
        yield from self._flusher.clean(inode, caller, *_around(start, end))
        yield from self._read_tree(inode, caller)

    def clone_into(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        """The blocks get places of their own, which count as written without a request."""
        first, last = _around(start, end)
        self._flusher.discard(inode, first, last)
        self.pages.drop(inode, first, last)
        inode.size = max(inode.size, end)
        self.place(inode, first, last)
        self.settle(inode, first, last)
        self.change(inode)
        return self.wait(caller)

    def allocate(self, inode: Inode, caller: Caller, start: int, end: int, size: int) -> Steps:
        """fallocate, which leaves the file with this size."""
        self.place(inode, *_around(start, end))
        inode.size = size
        self._log(inode, data=True)
        return self.wait(caller)

    def resize(self, inode: Inode, caller: Caller, size: int) -> Steps:
        before, inode.size = inode.size, size
        inode.was_emptied = inode.was_emptied or not size
        self._log(inode, data=size != before)
        if size <= before:
            yield from self._cut(inode, caller, size, END)
        if size < before:
            yield from self._zero_part(inode, caller, size)
        yield from self.wait(caller)

    def punch(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        for edge in (start, end):
            if edge < inode.size:
                yield from self._zero_part(inode, caller, edge)
        yield from self._cut(inode, caller, start, end)

    def _zero_part(self, inode: Inode, caller: Caller, edge: int) -> Steps:
        """A block that is cut through stays, and is written again with zeros on one side."""
        if edge % BLOCK and _written(inode, *_around(edge, edge + 1)):
            yield from self.read(inode, caller, edge, edge + 1, shown=False)
            yield from self._flusher.absorb(inode, caller, *_around(edge, edge + 1))

    def _cut(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        """Free the whole blocks of a range. What was never written back never will be."""
        first, last = _within(start, end)
        self._flusher.discard(inode, first, last)
        self.pages.drop(inode, first, last)
        self._release(inode, first, last)
        yield from self.wait(caller)
        yield from self._flusher.wait_for(inode, first, last)

    def start_writing(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        return self._flusher.start(inode, caller, *_around(start, end), sync=False)

    def let_go(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        """POSIX_FADV_DONTNEED: clean pages go. Dirty ones start to be written, and stay."""
        for gap in inode.dirty.gaps(*_within(start, end if end < inode.size else END)):
            self.pages.drop(inode, *gap)
        for low, high, _ in inode.dirty.pieces(*_around(start, end)):
            self.pages.unshow(inode, low, high)
        return self.start_writing(inode, caller, start, end)

    def wait_for_writing(self, inode: Inode, start: int, end: int) -> Steps:
        return self._flusher.wait_for(inode, *_around(start, end))

    def fsync(self, inode: Inode, caller: Caller, data_only: bool) -> Steps:
        yield from self._flusher.clean(inode, caller)
        if inode.error:
            failed = Wait(0)
            failed.error, inode.error = inode.error, 0
            yield failed
        else:
            yield from self._make_durable(inode, caller, data_only)

    @abstractmethod
    def sync(self, caller: Caller, eager: bool = False) -> Steps:
        """sync, or with `eager` syncfs."""

    def drain(self, caller: Caller) -> Steps:
        """Leave nothing to be written later, as unmounting does."""
        return self.sync(caller)

    def lose_dirty_pages(self, inode: Inode) -> None:
        if inode.dirty:
            self._flusher.discard(inode, 0, END)

    def evict(self, inode: Inode) -> None:
        """Drop a file's clean pages, and the blocks that describe it."""
        self.pages.drop(inode, 0, END)
        own = inode.folder.blocks() if inode.folder else inode.tree
        for block in (*self._blocks_of(inode), *own):
            self.metadata.forget(block)

    # What each file system does in its own way.

    @abstractmethod
    def place(self, inode: Inode, first: int, last: int) -> None:
        """Give a place to the blocks that have none. They count as unwritten."""

    @abstractmethod
    def settle(self, inode: Inode, first: int, last: int) -> None:
        """This range is on the drive, so its blocks may be said to hold data."""

    def write_old_metadata(self, expired_ns: int) -> None:
        """The flusher is looking for what has been dirty since then."""
        return

    def has_metadata_to_write(self) -> bool:
        """Whether the flusher must look again, even if no page is dirty."""
        return False

    @abstractmethod
    def _note_write(self, inode: Inode, first: int, last: int, end: int) -> None:
        """A buffered write dirties these blocks, and the size must reach its `end`."""

    @abstractmethod
    def _place_in_the_past(self, inode: Inode, first: int, last: int) -> None:
        """Give a place to data that was there before the mount, with nothing to log."""

    @abstractmethod
    def _release(self, inode: Inode, first: int, last: int) -> None:
        """Take back these blocks' places."""

    @abstractmethod
    def _log(self, inode: Inode, data: bool = False) -> None:
        """The inode has changed: with `data`, in a way that reading the file depends on."""

    @abstractmethod
    def _make_durable(self, inode: Inode, caller: Caller, data_only: bool) -> Steps:
        """The part of fsync that follows the writing of the pages."""

    @abstractmethod
    def _blocks_of(self, inode: Inode) -> Iterable[int]:
        """The blocks of metadata that hold the inode."""

    def _stamp(self, inode: Inode) -> None:
        tick = self._machine.now() // TICK_NS
        if tick != inode.stamp:
            inode.stamp, inode.read_since_change = tick, False
            self._log(inode)

    def _read_tree(self, inode: Inode, caller: Caller) -> Steps:
        for block in inode.tree:
            self.metadata.need(block)
        return self.wait(caller)

    def _make_way(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        """Direct I/O waits for dirty pages in its range."""
        if inode.dirty.pieces(*_around(start, end)):
            yield from self._flusher.clean(inode, caller, *_around(start, end))
        yield from self._read_tree(inode, caller)


def _around(start: int, end: int) -> Range:
    return start // BLOCK, -(-end // BLOCK)


def _within(start: int, end: int) -> Range:
    return -(-start // BLOCK), end // BLOCK


def _written(inode: Inode, first: int, last: int, *edges: int) -> list[Range]:
    """Where the data of these blocks lies: in blocks, or in sectors if cut to `edges`."""
    pieces = [
        one for gap in inode.unwritten.gaps(first, last) for one in inode.extents.pieces(*gap)
    ]
    if edges:
        return _sectors(pieces, *edges)
    return [(place, place + high - low) for low, high, place in pieces]


def _sectors(pieces: list[tuple[int, int, int]], start: int, end: int) -> list[Range]:
    return [
        (
            (max(low * BLOCK, start) + (place - low) * BLOCK) // SECTOR,
            (min(high * BLOCK, end) + (place - low) * BLOCK) // SECTOR,
        )
        for low, high, place in pieces
    ]
