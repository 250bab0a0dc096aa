"""XFS's names, places and syncs."""

from collections import deque
from collections.abc import Iterable
from functools import partial
from operator import itemgetter
from typing import Final, cast

from fuse_fs.nodes import BLOCK, Listed
from fuse_fs.space.extents import END
from gemdisk.fs_models.file_system import TICK_NS, Caller, FileSystem
from gemdisk.fs_models.flusher import FLUSHER_THREAD
from gemdisk.fs_models.inode import Inode
from gemdisk.fs_models.queue import SECTORS_IN_BLOCK, Machine
from gemdisk.fs_models.waiting import Steps, run
from gemdisk.fs_models.xfs.blocks import Blocks
from gemdisk.fs_models.xfs.folders import INDEX_OFFSET, Folder
from gemdisk.fs_models.xfs.inode import EXTENT_BYTES, FORK_BYTES, XfsInode
from gemdisk.fs_models.xfs.inodes import Inodes
from gemdisk.fs_models.xfs.layout import Layout
from gemdisk.fs_models.xfs.log import HOME_THREAD, Log

_INODE_ITEM_BYTES: Final = 268  # in the log, before its extents or entries
_LISTED_AT_ONCE: Final = 8  # blocks, which fill the C library's buffer


class Xfs(FileSystem):
    NAME = "XFS"
    THREADS = (HOME_THREAD, FLUSHER_THREAD)
    SHARES_BLOCKS = True
    metadata: Log

    def __init__(self, machine: Machine, memory: int, seed: int = 0) -> None:
        super().__init__(machine, memory)
        self._layout = layout = Layout(machine.capacity // SECTORS_IN_BLOCK)
        self.metadata = Log(machine, self._queue, layout)
        self._blocks = Blocks(layout, self.metadata, self._free_all_deleted)
        self._inodes = Inodes(layout, self.metadata, self._blocks)
        self.overhead, self.spare = self._blocks.overhead * BLOCK, self._blocks.spare * BLOCK
        self._deleted: deque[Inode] = deque()  # and not yet freed
        self._is_freeing = False
        self.root = self._inodes.root
        self.root.folder = Folder()

    def metadata_bytes(self) -> int:
        return self._blocks.of_metadata * BLOCK

    # Names.

    def look_up(self, parent: Inode, name: bytes, found: Inode | None) -> None:
        for block in _entries(parent).way_to(name):
            self.metadata.need(block)
        if found is not None:
            found.name = (parent, name)
            self._need(found)

    def list_folder(self, inode: Inode) -> None:
        blocks = _entries(inode).data
        for index, block in enumerate(blocks):
            self.metadata.need(block, blocks[index : index + _LISTED_AT_ONCE] if index else ())
        self.note_access(inode)

    def in_listing_order(self, entries: list[Listed]) -> list[Listed]:
        """XFS lists names as they came, and a store's inode numbers stand for that order."""
        return sorted(entries, key=itemgetter(1))

    def change(self, inode: Inode) -> None:
        """fdatasync may leave out a change of times, and no other."""
        inode.read_since_change = False
        self._log(inode, data=True)

    def make(self, parent: Inode, name: bytes | None, is_folder: bool) -> Inode:
        inode = self._inodes.new(parent.group, is_folder)
        if is_folder:
            inode.folder = Folder()
        self.change(inode)
        if name is not None:
            self.link(parent, name, inode)
        return inode

    def link(self, parent: Inode, name: bytes, inode: Inode) -> None:
        self.look_up(parent, name, inode)
        for block, size in _entries(parent).add(name, partial(self._folder_block, parent)):
            self.metadata.change(block, size)
        self.change(parent)
        self.change(inode)

    def adopt_names(self, parent: Inode, names: Iterable[bytes]) -> None:
        with self.metadata.in_the_past():
            for name in names:
                _entries(parent).add(name, partial(self._folder_block, parent))

    def unlink(self, parent: Inode, name: bytes, inode: Inode) -> None:
        self.look_up(parent, name, inode)
        for block, size in _entries(parent).remove(name):
            self.metadata.change(block, size)
        inode.name = None
        self.change(parent)
        self.change(inode)

    def replace_with(self, inode: Inode, caller: Caller) -> None:
        """Unlike ext4, XFS writes nothing out for a rename."""

    def delete(self, inode: Inode, caller: Caller) -> Steps:
        """The caller waits only for pages on their way. A tick later, a worker frees the rest."""
        self._flusher.discard(inode, 0, END)
        self.pages.drop(inode, 0, END)
        yield from self.wait(caller)
        yield from self._flusher.wait_for(inode, 0, END)
        self._deleted.append(inode)
        if not self._is_freeing:
            self._is_freeing = True
            self._machine.call_later(TICK_NS, lambda: run(self._work_off_deleted()))

    def _work_off_deleted(self) -> Steps:
        while self._deleted:
            self._free(self._deleted.popleft())
            yield from self.wait(self._machine.kernel_thread(FLUSHER_THREAD))
        self._is_freeing = False

    def _free_all_deleted(self) -> None:
        while self._deleted:
            self._free(self._deleted.popleft())

    def _free(self, inode: Inode) -> None:
        self._release(inode, 0, END)
        if inode.folder is not None:
            self._blocks.release_metadata(inode.folder.blocks())
        self._inodes.free(_own(inode))

    def _folder_block(self, folder: Inode, after: list[int], begins_index: bool) -> int:
        """The index lies as far from the data on the disk as in the folder, if the group allows."""
        goal = after[-1] + 1 if after else _own(folder).cluster.start
        if begins_index and goal + INDEX_OFFSET < self._layout.end(self._layout.group_of(goal)):
            goal += INDEX_OFFSET
        block = self._blocks.for_metadata(goal)
        self.metadata.change(block, new=True)
        return block

    # Data.

    def adopt(self, inode: Inode, size: int, ranges: Iterable[tuple[int, int]]) -> None:
        super().adopt(inode, size, ranges)
        _own(inode).logged_size = size

    def close(self, inode: Inode, caller: Caller) -> None:
        """A file that was cut short and written again is written out now, lest a crash empty it."""
        own = _own(inode)
        inode.writers -= 1
        if not own.keeps_speculation:
            own.keeps_speculation = self._blocks.is_speculating(own)
            if self._blocks.end_speculation(own):
                self._log(inode, data=True)
        run(self.wait(caller))
        if inode.was_emptied:
            inode.was_emptied = False
            if own.delayed:
                run(self._flusher.start(inode, caller, 0, END, sync=False))

    def write_direct(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        yield from super().write_direct(inode, caller, start, end)
        _own(inode).logged_size = max(_own(inode).logged_size, end)

    def allocate(self, inode: Inode, caller: Caller, start: int, end: int, size: int) -> Steps:
        own = _own(inode)
        own.allocated_to = max(own.allocated_to, -(-end // BLOCK))
        if size > inode.size:
            yield from self._log_size(own, caller, size)
        yield from super().allocate(inode, caller, start, end, max(size, inode.size))

    def resize(self, inode: Inode, caller: Caller, size: int) -> Steps:
        own = _own(inode)
        cuts = size <= inode.size and bool(inode.size or inode.extents)
        was_cut = inode.was_emptied or cuts
        own.allocated_to *= not cuts
        yield from super().resize(inode, caller, size)
        inode.was_emptied = was_cut
        yield from self._log_size(own, caller, size)

    def punch(self, inode: Inode, caller: Caller, start: int, end: int) -> Steps:
        yield from self._flusher.clean(inode, caller, start // BLOCK, -(-end // BLOCK))
        yield from super().punch(inode, caller, start, end)

    def _log_size(self, inode: XfsInode, caller: Caller, size: int) -> Steps:
        """A size is never logged ahead of the data that was appended before it."""
        if size > inode.logged_size:
            first, last = inode.logged_size // BLOCK, -(-size // BLOCK)
            yield from self._flusher.clean(inode, caller, first, last)
        inode.logged_size = size

    def place(self, inode: Inode, first: int, last: int) -> None:
        if self._blocks.place(_own(inode), first, last):
            self._blocks.change_tree(_own(inode))
            self._log(inode, data=True)

    def settle(self, inode: Inode, first: int, last: int) -> None:
        own, reached = _own(inode), min(inode.size, last * BLOCK)
        if converts := bool(inode.unwritten.remove(first, last)):
            self._blocks.change_tree(own)
        if converts or reached > own.logged_size:
            self._log(inode, data=True)
        # What was appended to the last page after it left has yet to move the size.
        if not inode.dirty.pieces(last - 1, last) and not inode.batches(last - 1, last):
            own.logged_size = max(own.logged_size, reached)

    def _note_write(self, inode: Inode, first: int, last: int, end: int) -> None:
        self._blocks.delay(_own(inode), first, last, grows=end > inode.size)
        inode.size = max(inode.size, end)

    def _place_in_the_past(self, inode: Inode, first: int, last: int) -> None:
        self._blocks.place(_own(inode), first, last)

    def _release(self, inode: Inode, first: int, last: int) -> None:
        self._blocks.release(_own(inode), first, last)
        self._log(inode, data=True)

    # The log.

    def sync(self, caller: Caller, eager: bool = False) -> Steps:
        yield from self._flusher.start_all()
        yield from self._flusher.wait_for_all()
        yield from self.metadata.force_all(caller)

    def drain(self, caller: Caller) -> Steps:
        self._free_all_deleted()
        yield from self.wait(caller)
        yield from self.sync(caller)
        yield self.metadata.write_home()

    def _make_durable(self, inode: Inode, caller: Caller, data_only: bool) -> Steps:
        is_file = inode.folder is None
        sequence = inode.data_changed_in if data_only and is_file else inode.changed_in
        return self.metadata.force(caller, sequence, flushes=is_file)

    def _log(self, inode: Inode, data: bool = False) -> None:
        own = _own(inode)
        fork = _entries(inode).short_bytes if inode.folder else own.extent_count() * EXTENT_BYTES
        size = _INODE_ITEM_BYTES + (fork if fork <= FORK_BYTES else EXTENT_BYTES)
        self._need(inode)
        inode.changed_in = self.metadata.add(inode, size, own.cluster)
        if data:
            inode.data_changed_in = inode.changed_in

    def _need(self, inode: Inode) -> None:
        self.metadata.need(_own(inode).cluster[-1], _own(inode).cluster)

    def _blocks_of(self, inode: Inode) -> Iterable[int]:
        return _own(inode).cluster


def _own(inode: Inode) -> XfsInode:
    return cast(XfsInode, inode)


def _entries(inode: Inode) -> Folder:
    assert isinstance(inode.folder, Folder)
    return inode.folder
