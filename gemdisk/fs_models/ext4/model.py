"""ext4's operations. Each changes the state and returns steps, for `waiting.run`, to wait through.

Offsets and sizes are in bytes here. `caller` is whoever the machine should charge.
"""

from collections.abc import Iterable
from typing import Final

from fuse_fs.nodes import BLOCK, SECTOR
from fuse_fs.space.extents import END, Range
from gemdisk.fs_models.ext4.blocks import Blocks
from gemdisk.fs_models.ext4.flusher import Flusher
from gemdisk.fs_models.ext4.folders import Folder, seeded_hash
from gemdisk.fs_models.ext4.inodes import Inode, InodeTables
from gemdisk.fs_models.ext4.layout import SUPERBLOCK, Layout
from gemdisk.fs_models.ext4.metadata import Metadata
from gemdisk.fs_models.ext4.pages import Pages
from gemdisk.fs_models.queue import SECTORS_IN_BLOCK, Machine, Queue
from gemdisk.fs_models.waiting import Steps, Wait, run

_TICK_NS: Final = 4_000_000  # file times move once a tick, and most kernels have 250 a second

Caller = object | None


class Ext4:
    def __init__(self, machine: Machine, memory: int, seed: int = 0) -> None:
        """`memory` is the bytes that the page cache may take."""
        self.name_hash = seeded_hash(seed)
        self._machine = machine
        self._layout = layout = Layout(machine.capacity // SECTORS_IN_BLOCK)
        self._queue = queue = Queue(machine)
        self.metadata = metadata = Metadata(machine, queue, layout)
        self.pages = Pages(memory // BLOCK)
        self._blocks = blocks = Blocks(layout, metadata)
        self._tables = tables = InodeTables(layout, metadata, blocks.in_flex)
        self._flusher = Flusher(machine, queue, metadata, tables, blocks, memory // BLOCK)
        self.root = tables.root
        with metadata.in_the_past():
            self.root.folder = Folder(blocks.for_metadata(self.root), self.name_hash)
        metadata.pin(layout.inode_block(self.root.number))

    @property
    def is_throttling(self) -> bool:
        return self._flusher.is_throttling

    def make_reads_free(self) -> None:
        self._queue.reads_are_free = True

    # Space. The model never refuses a call, so its owner must keep within what is left.

    @property
    def overhead(self) -> int:
        """What mkfs took, and `spare`."""
        return self._blocks.overhead * BLOCK

    @property
    def spare(self) -> int:
        """What only metadata may take."""
        return self._blocks.spare * BLOCK

    def metadata_bytes(self) -> int:
        return self._blocks.of_metadata * BLOCK

    # Names. These only note the cold blocks that they meet, and `wait` then waits for them.

    def wait(self, caller: Caller) -> Steps:
        return self.metadata.fetch(caller)

    def look_up(self, parent: Inode, name: bytes, found: Inode | None) -> None:
        for block in _entries(parent).way_to(name):
            self.metadata.need(block)
        if found is not None:
            found.name = (parent, name)
            self._tables.need(found)

    def examine(self, inode: Inode) -> None:
        """Since Linux 6.13, a time that has been looked at moves with the very next change."""
        inode.stamp = -1
        if inode.name is not None:
            self.look_up(*inode.name, inode)

    def list_folder(self, inode: Inode) -> None:
        for block in _entries(inode).blocks():
            self.metadata.need(block)
        self.note_access(inode)

    def note_access(self, inode: Inode) -> None:
        """As under relatime, only the first reading after a change is recorded."""
        if not inode.read_since_change:
            inode.read_since_change = True
            self._tables.change(inode)

    def change(self, inode: Inode) -> None:
        inode.read_since_change = False
        self._tables.change(inode)

    def make(self, parent: Inode, name: bytes | None, is_folder: bool) -> Inode:
        inode = self._tables.new(parent, is_folder)
        if is_folder:
            inode.folder = Folder(self._blocks.for_metadata(inode), self.name_hash)
        if name is not None:
            self.link(parent, name, inode)
        return inode

    def link(self, parent: Inode, name: bytes, inode: Inode) -> None:
        self.look_up(parent, name, inode)
        for block in _entries(parent).add(name, lambda: self._blocks.for_metadata(parent)):
            self.metadata.change(block)
        self.change(parent)
        self.change(inode)

    def adopt_names(self, parent: Inode, names: Iterable[bytes]) -> None:
        """Give a place to entries that were there before the mount, ahead of their inodes."""
        with self.metadata.in_the_past():
            for name in names:
                _entries(parent).add(name, lambda: self._blocks.for_metadata(parent))

    def unlink(self, parent: Inode, name: bytes, inode: Inode) -> None:
        self.look_up(parent, name, inode)
        self.metadata.change(_entries(parent).remove(name))
        inode.name = None
        self.change(parent)
        self.change(inode)

    def replace_with(self, inode: Inode, caller: Caller) -> None:
        """A file that takes another's place is written out now, lest a crash leave neither."""
        if any(inode.extents.gaps(low, high) for low, high, _ in inode.dirty):
            run(self._flusher.start(inode, caller, 0, END, sync=False))

    def delete(self, inode: Inode, caller: Caller) -> Steps:
        yield from self._cut(inode, caller, 0, END)
        if inode.folder is not None:
            for block in inode.folder.blocks():
                self.metadata.need(block)  # to see that it is empty
            self._blocks.release_metadata(inode.folder.blocks())
        self._tables.free(inode)
        yield from self.wait(caller)

    # Data.

    def adopt(self, inode: Inode, size: int, ranges: Iterable[tuple[int, int]]) -> None:
        """Give a place to data that was there before the mount."""
        inode.size, inode.read_since_change = size, True
        with self.metadata.in_the_past():
            for start, end in ranges:
                for low, high in inode.extents.gaps(*_around(start, end)):
                    for run_ in inode.dirty.gaps(low, high):
                        self._blocks.place(inode, *run_)
                inode.unwritten.remove(*_around(start, end))

    def close(self, inode: Inode, caller: Caller) -> None:
        """One of its `writers` has gone."""
        inode.writers -= 1
        if inode.was_emptied:
            inode.was_emptied = False
            self.replace_with(inode, caller)
        if not inode.writers and not inode.dirty:
            self._blocks.end_reservation(inode)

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
        if end > inode.size:
            inode.size = end
            if _written(inode, last - 1, last):  # or else the size waits for write-back
                self._tables.change(inode, data=True)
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
        self._flusher.place(inode, first, last)
        yield from self.wait(caller)
        # The rest of a new block is filled with zeros.
        low = first * BLOCK if inode.unwritten.pieces(first, first + 1) else start
        high = last * BLOCK if inode.unwritten.pieces(last - 1, last) else end
        runs = _sectors(inode.extents.pieces(first, last), low, high)
        yield self._queue.send_sectors(caller, "write", runs)
        self._flusher.settle(inode, first, last)
        if end > inode.size:
            inode.size = end
            self._tables.change(inode, data=True)
        yield from self.wait(caller)

    def allocate(self, inode: Inode, caller: Caller, start: int, end: int, size: int) -> Steps:
        """fallocate, which leaves the file with this size."""
        self._flusher.place(inode, *_around(start, end))
        inode.size = size
        self._tables.change(inode, data=True)
        return self.wait(caller)

    def resize(self, inode: Inode, caller: Caller, size: int) -> Steps:
        before, inode.size = inode.size, size
        inode.was_emptied = inode.was_emptied or not size
        self._tables.change(inode, data=size != before)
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
        if end == END:
            self.metadata.change(SUPERBLOCK, new=True)  # it heads the list of orphans
        self._tables.change(inode, data=bool(inode.extents.pieces(first, last)))
        self._blocks.release(inode, first, last)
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
        if inode.folder is not None:
            number = self.metadata.journal.newest
            yield self.metadata.wake_journal(number)
            yield self.metadata.commit(number)
            return
        yield from self._flusher.clean(inode, caller)
        if inode.error:
            failed = Wait(0)
            failed.error, inode.error = inode.error, 0
            yield failed
            return
        number = inode.data_changed_in if data_only else inode.changed_in
        yield self.metadata.wake_journal(number)
        yield from self.metadata.make_durable(caller, number)

    def sync(self, caller: Caller, eager: bool = False) -> Steps:
        """sync, or with `eager` syncfs, which begins a commit while the data is on its way."""
        metadata = self.metadata
        early = metadata.write_home(caller)
        yield from self._flusher.start_all()
        if eager:
            metadata.commit(metadata.journal.newest)
        yield from self._flusher.wait_for_all()
        yield from metadata.make_durable(caller, metadata.journal.newest)
        yield metadata.write_home(caller, sync=True)
        yield early

    def lose_dirty_pages(self, inode: Inode) -> None:
        if inode.dirty:
            self._flusher.discard(inode, 0, END)

    def evict(self, inode: Inode) -> None:
        """Drop a file's clean pages, and the blocks that describe it."""
        self.pages.drop(inode, 0, END)
        own = inode.folder.blocks() if inode.folder else inode.tree
        for block in (self._layout.inode_block(inode.number), *own):
            self.metadata.forget(block)

    def _stamp(self, inode: Inode) -> None:
        tick = self._machine.now() // _TICK_NS
        if tick != inode.stamp:
            inode.stamp = tick
            self.change(inode)

    def _read_tree(self, inode: Inode, caller: Caller) -> Steps:
        for block in inode.tree:
            self.metadata.need(block)
        return self.wait(caller)

    def _make_way(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        """Direct I/O waits for dirty pages in its range."""
        if inode.dirty.pieces(*_around(start, end)):
            yield from self._flusher.clean(inode, caller, *_around(start, end))
        yield from self._read_tree(inode, caller)


def _entries(inode: Inode) -> Folder:
    assert inode.folder is not None
    return inode.folder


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
