"""The model of ext4 or XFS on a mount.

The kernel's own cache keeps the bytes across opens and serves most hits without us. The model
decides what is cached, and has the kernel drop the rest.
"""

import errno
import os
from collections.abc import Iterable, Iterator
from typing import Any, Final

from fuse_fs.host import Done, Host, Work
from fuse_fs.kernel.channel import Channel
from fuse_fs.nodes import BLOCK, SECTOR, Handle, Listed, Node, refusal
from fuse_fs.space.extents import END, Extent
from fuse_fs.stores.base import Store
from fuse_fs.stores.libc import PUNCH_HOLE, ZERO_RANGE
from fuse_fs.timing import TimingModel
from gemdisk.fs_models.clones import Clone, Clones
from gemdisk.fs_models.file_system import FileSystem
from gemdisk.fs_models.flusher import FLUSHER_THREAD
from gemdisk.fs_models.inode import Inode
from gemdisk.fs_models.inode_map import InodeMap
from gemdisk.fs_models.waiting import Steps, run

_WAIT_BEFORE: Final = 1  # the flags of sync_file_range
_WRITE: Final = 2
_WAIT_AFTER: Final = 4


class FileSystemTiming(TimingModel):
    def __init__(
        self,
        host: Host,
        store: Store[Any],
        channel: Channel,
        kind: type[FileSystem],
        memory: int,
        seed: int = 0,
    ) -> None:
        super().__init__(host, store, channel)
        self.keeps_cache = True
        self.direct_alignment = SECTOR
        self._model = kind(host, memory, seed)
        self._model.pages.hide = self._hide
        self.space.overhead = self._model.overhead
        self.space.metadata_bytes = self._model.metadata_bytes
        self._map = InodeMap(self._model, store)
        self._written: dict[Inode, Node] = {}  # closed, and perhaps still dirty
        self._syncs_are_free = False
        self.hears_copies = kind.SHARES_BLOCKS
        self._clones = Clones()

    @property
    def is_throttling(self) -> bool:
        """Whether a writer is being held to the drive's pace."""
        return self._model.is_throttling

    def is_cloning(self, node: Node) -> bool:
        """Whether the file is being copied, or copied into, by sharing blocks."""
        return bool(self._clones.by_target) and self._clones.involve(self._map.known(node))

    def make_free(self, syncs: bool, reads: bool) -> None:
        """For a profile's what-ifs. A free sync does nothing, and leaves its pages dirty."""
        self._syncs_are_free = syncs
        if reads:
            self._model.make_reads_free()

    def _hide(self, inode: Inode, first: int, last: int) -> None:
        self.channel.drop_pages(inode.node_id, first * BLOCK, last * BLOCK)

    def look_up(self, thread: int, folder: Node, name: bytes, done: Done) -> None:
        parent, node = self._map.folder(folder, name), self.store.find(folder, name)
        self._model.look_up(parent, name, self._map.inode(node, parent, name) if node else None)
        self.wait(thread, done)

    def examine(self, thread: int, node: Node, done: Done) -> None:
        if inode := self._map.known(node):
            self._model.examine(inode)
        self.wait(thread, done)

    def list_folder(self, thread: int, folder: Node, done: Done) -> None:
        self._model.list_folder(self._map.listed_folder(folder))
        self.wait(thread, done)

    def in_listing_order(self, entries: list[Listed]) -> list[Listed]:
        return self._model.in_listing_order(entries)

    def will_change(self, folder: Node) -> None:
        self._map.folder(folder)

    def require_room(self, for_folder: bool) -> None:
        """A name may need a block. It can take half of the spare ones, and extents get the rest."""
        if self.space.balance < (BLOCK if for_folder else -self._model.spare // 2):
            raise refusal(errno.ENOSPC)

    def made(self, folder: Node, name: bytes | None, node: Node) -> None:
        self._map.make(self._map.folder(folder), name, node)

    def linked(self, folder: Node, name: bytes, node: Node) -> None:
        self._model.link(self._map.folder(folder), name, self._map.inode(node))

    def unlinked(self, folder: Node, name: bytes, node: Node) -> None:
        self._model.unlink(self._map.folder(folder), name, self._map.inode(node))

    def replaced_by(self, thread: int, node: Node) -> None:
        self._model.replace_with(self._map.inode(node), self.caller(thread))

    def changed(self, node: Node) -> None:
        self._model.change(self._map.inode(node))

    def forgotten(self, node: Node) -> None:
        if node.links and (inode := self._map.known(node)):
            self._model.evict(inode)

    def wait(self, thread: int, done: Done) -> None:
        run(self._model.wait(self.caller(thread)), done)

    def delete(self, thread: int, node: Node, done: Done) -> None:
        if inode := self._map.remove(node):
            self._written.pop(inode, None)
            run(self._model.delete(inode, self.caller(thread)), done)
        else:
            self.wait(thread, done)

    def acquired(self, node: Node) -> None:
        self._map.content(node).node_id = node.id

    def opened(self, handle: Handle, flags: int, kept_cache: bool) -> None:
        inode = self._map.inode(handle.node)
        if handle.is_writable:
            inode.writers += 1
        elif not flags & os.O_NOATIME:
            self._model.note_access(inode)  # we may never hear of the read itself
            run(self._model.wait(handle.opener))
        if not kept_cache:
            inode.shown.clear()

    def closed(self, handle: Handle) -> None:
        inode = self._map.inode(handle.node)
        if handle.is_writable:
            self._end_clone(inode)
            self._model.close(inode, handle.opener)
        if inode.dirty or inode.writing:
            self._written[inode] = handle.node

    def read(
        self,
        caller: object | None,
        node: Node,
        start: int,
        end: int,
        flags: int,
        cached: bool,
        done: Done,
        work: Work | None,
    ) -> None:
        inode = self._map.inode(node)
        if self._clones.claims_read(caller, inode, start, end):
            self.finish(caller, done, work)
            return
        if cached:
            self._model.pages.asked_again(inode, start // BLOCK, -(-end // BLOCK))
        if flags & os.O_DIRECT and not cached:
            steps = self._model.read_direct(inode, caller, start, end)
        else:
            steps = self._model.read(inode, caller, start, end, cached)
        run(steps, lambda error: self.finish(caller, done, work, error))

    def write(
        self, caller: object | None, handle: Handle, start: int, end: int, flags: int, done: Done
    ) -> None:
        inode = self._map.inode(handle.node)
        if clone := self._clones.of_write(caller, inode, start):
            if end >= clone.target_bytes.stop:
                self._end_clone(inode)
            run(self._model.clone_into(inode, caller, start, end), done)
        elif flags & os.O_DIRECT:
            run(self._model.write_direct(inode, caller, start, end), done)
        else:
            run(self._model.write(inode, caller, start, end, shown=not handle.direct), done)

    def copy(
        self, thread: int, source: Node, start: int, target: Node, to: int, length: int, done: Done
    ) -> None:
        """Only whole blocks can be shared, and the part of one that ends both files."""
        origin, inode, caller = (
            self._map.inode(source),
            self._map.inode(target),
            self.caller(thread),
        )
        length = min(length, source.size - start)
        if start + length < source.size or to + length < target.size:
            length -= length % BLOCK
        self._end_clone(inode)
        if length <= 0 or (start | to) % BLOCK or origin is inode:
            done(0)
            return
        self._clones.by_target[inode] = Clone(caller, origin, start, to, length)
        run(self._model.clone_from(origin, caller, start, start + length), done)

    def _end_clone(self, inode: Inode) -> None:
        """The kernel's copying has cached both files, and sharing would have cached neither."""
        if clone := self._clones.by_target.pop(inode, None):
            self.channel.drop_pages(
                inode.node_id, clone.target_bytes.start, clone.target_bytes.stop
            )
            if clone.read_to > clone.start:
                first, last = clone.start // BLOCK, -(-clone.read_to // BLOCK)
                self._model.pages.unshow(clone.source, first, last)
                self._hide(clone.source, first, last)

    def truncate(self, thread: int, node: Node, done: Done) -> None:
        inode = self._map.inode(node)
        if node.size != inode.size:
            inode.shown.clear()  # FUSE then drops all the file's pages, and the model would not
        run(self._model.resize(inode, self.caller(thread), node.size), done)

    def fallocate(
        self, thread: int, node: Node, mode: int, start: int, end: int, done: Done
    ) -> None:
        inode, caller, size = self._map.inode(node), self.caller(thread), node.size

        def steps() -> Steps:
            if mode & (PUNCH_HOLE | ZERO_RANGE):
                yield from self._model.punch(inode, caller, start, end)
            if not mode & PUNCH_HOLE:
                yield from self._model.allocate(inode, caller, start, end, size)

        run(steps(), done)

    def fsync(
        self, caller: object | None, node: Node, data_only: bool, done: Done, work: Work | None
    ) -> None:
        if self._syncs_are_free:
            self.finish(caller, done, work)
            return
        steps = self._model.fsync(self._map.inode(node), caller, data_only)
        run(steps, lambda error: self.finish(caller, done, work, error))

    def syncfs(self, thread: int, of_all_mounts: bool, done: Done) -> None:
        if self._syncs_are_free:
            done(0)
        else:
            run(self._model.sync(self.caller(thread), eager=not of_all_mounts), done)

    def sync_file_range(
        self, thread: int, node: Node, start: int, end: int, flags: int, done: Done
    ) -> None:
        inode, caller = self._map.inode(node), self.caller(thread)

        def steps() -> Steps:
            if flags & _WAIT_BEFORE:
                yield from self._model.wait_for_writing(inode, start, end)
            if flags & _WRITE:
                yield from self._model.start_writing(inode, caller, start, end)
            if flags & _WAIT_AFTER:
                yield from self._model.wait_for_writing(inode, start, end)

        if self._syncs_are_free:
            done(0)
        else:
            run(steps(), done)

    def dontneed(self, thread: int, node: Node, start: int, end: int, done: Done) -> None:
        run(self._model.let_go(self._map.inode(node), self.caller(thread), start, end), done)

    def drain(self, done: Done) -> None:
        run(self._model.drain(self.host.kernel_thread(FLUSHER_THREAD)), done)

    def drop_caches(self) -> None:
        """The kernel keeps its names, and asks again for their attributes."""
        for inode in self._map.inodes():
            self._model.pages.drop(inode, 0, END)
        self._model.metadata.forget()
        for node_id in self.store.nodes:
            self.channel.drop_pages(node_id, 0, 0)

    def lose_caches(self) -> None:
        for inode in list(self._map.inodes()):
            self._model.lose_dirty_pages(inode)
        self.drop_caches()

    def dirty_nodes(self) -> Iterable[Node]:
        self._written = {it: node for it, node in self._written.items() if it.dirty or it.writing}
        return self._written.values()

    def places(self, node: Node, offset: int) -> Iterator[Extent]:
        extents = self._map.inode(node).extents.following(offset // BLOCK)
        return ((low * BLOCK, high * BLOCK, place * BLOCK) for low, high, place in extents)
