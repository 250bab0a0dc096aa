"""ext4's names, places and syncs."""

from collections.abc import Iterable

from fuse_fs.nodes import BLOCK, Listed
from fuse_fs.space.extents import END
from gemdisk.fs_models.ext4.blocks import Blocks
from gemdisk.fs_models.ext4.folders import Folder, seeded_hash
from gemdisk.fs_models.ext4.inodes import InodeTables
from gemdisk.fs_models.ext4.layout import SUPERBLOCK, Layout
from gemdisk.fs_models.ext4.metadata import JOURNAL_THREAD, Metadata
from gemdisk.fs_models.file_system import Caller, FileSystem
from gemdisk.fs_models.flusher import FLUSHER_THREAD
from gemdisk.fs_models.inode import Inode
from gemdisk.fs_models.queue import SECTORS_IN_BLOCK, Machine
from gemdisk.fs_models.waiting import Steps, run


class Ext4(FileSystem):
    NAME = "ext4"
    THREADS = (JOURNAL_THREAD, FLUSHER_THREAD)
    metadata: Metadata

    def __init__(self, machine: Machine, memory: int, seed: int = 0) -> None:
        super().__init__(machine, memory)
        self.name_hash = seeded_hash(seed)
        self._layout = layout = Layout(machine.capacity // SECTORS_IN_BLOCK)
        self.metadata = metadata = Metadata(machine, self._queue, layout)
        metadata.on_owed = self._flusher.set_timer
        self._blocks = blocks = Blocks(layout, metadata)
        self._tables = tables = InodeTables(layout, metadata, blocks.in_flex)
        self.overhead, self.spare = blocks.overhead * BLOCK, blocks.spare * BLOCK
        self.root = tables.root
        with metadata.in_the_past():
            self.root.folder = Folder(blocks.for_metadata(self.root), self.name_hash)
        metadata.pin(layout.inode_block(self.root.number))

    def metadata_bytes(self) -> int:
        return self._blocks.of_metadata * BLOCK

    def look_up(self, parent: Inode, name: bytes, found: Inode | None) -> None:
        for block in _entries(parent).way_to(name):
            self.metadata.need(block)
        if found is not None:
            found.name = (parent, name)
            self._tables.need(found)

    def list_folder(self, inode: Inode) -> None:
        for block in _entries(inode).blocks():
            self.metadata.need(block)
        self.note_access(inode)

    def in_listing_order(self, entries: list[Listed]) -> list[Listed]:
        """It is that of the names' hashes, which is why reading files as they are listed seeks."""
        return sorted(entries, key=lambda entry: self.name_hash(entry[0]))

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

    def close(self, inode: Inode, caller: Caller) -> None:
        inode.writers -= 1
        if inode.was_emptied:
            inode.was_emptied = False
            self.replace_with(inode, caller)
        if not inode.writers and not inode.dirty:
            self._blocks.end_reservation(inode)

    def sync(self, caller: Caller, eager: bool = False) -> Steps:
        """syncfs begins a commit while the data is on its way."""
        metadata = self.metadata
        early = metadata.write_home(caller)
        yield from self._flusher.start_all()
        if eager:
            metadata.commit(metadata.journal.newest)
        yield from self._flusher.wait_for_all()
        yield from metadata.make_durable(caller, metadata.journal.newest)
        yield metadata.write_home(caller, sync=True)
        yield early

    def place(self, inode: Inode, first: int, last: int) -> None:
        if self._blocks.place(inode, first, last):
            self._blocks.change_tree(inode)
            self._log(inode, data=True)

    def settle(self, inode: Inode, first: int, last: int) -> None:
        if inode.unwritten.remove(first, last):
            self._blocks.change_tree(inode)
            self._log(inode, data=True)

    def write_old_metadata(self, expired_ns: int) -> None:
        if self.has_metadata_to_write() and self.metadata.owed_since_ns <= expired_ns:
            self.metadata.write_home(self._machine.kernel_thread(FLUSHER_THREAD))

    def has_metadata_to_write(self) -> bool:
        return bool(self.metadata.journal.owed)

    def _note_write(self, inode: Inode, first: int, last: int, end: int) -> None:
        if end > inode.size:
            inode.size = end
            # Unless its last block has been written, the size waits for write-back.
            if inode.extents.pieces(last - 1, last) and not inode.unwritten.pieces(last - 1, last):
                self._log(inode, data=True)

    def _place_in_the_past(self, inode: Inode, first: int, last: int) -> None:
        self._blocks.place(inode, first, last)

    def _release(self, inode: Inode, first: int, last: int) -> None:
        if last == END // BLOCK:
            self.metadata.change(SUPERBLOCK, new=True)  # it heads the list of orphans
        self._log(inode, data=bool(inode.extents.pieces(first, last)))
        self._blocks.release(inode, first, last)

    def _log(self, inode: Inode, data: bool = False) -> None:
        self._tables.change(inode, data)

    def _make_durable(self, inode: Inode, caller: Caller, data_only: bool) -> Steps:
        if inode.folder is not None:
            number = self.metadata.journal.newest
            yield self.metadata.wake_journal(number)
            yield self.metadata.commit(number)
        else:
            number = inode.data_changed_in if data_only else inode.changed_in
            yield self.metadata.wake_journal(number)
            yield from self.metadata.make_durable(caller, number)

    def _blocks_of(self, inode: Inode) -> Iterable[int]:
        return (self._layout.inode_block(inode.number),)


def _entries(inode: Inode) -> Folder:
    assert isinstance(inode.folder, Folder)
    return inode.folder
