"""Open files, whose data goes through the model's page cache.

The kernel's own cache keeps the bytes across opens and serves most hits without us. The model
decides what is cached, and has the kernel drop the rest.
"""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from fuse_fs.ext4.flusher import FLUSHER_THREAD
from fuse_fs.ext4.inodes import Inode
from fuse_fs.ext4.mounted.mirror import Mirror
from fuse_fs.ext4.mounted.postponed import Postponed
from fuse_fs.ext4.waiting import Done, Steps, run
from fuse_fs.file_io import FileIO, Handle
from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.page_cache import KernelCache
from fuse_fs.kernel.wire import READ_PAST_CACHE, WRITE_FROM_CACHE
from fuse_fs.nodes import BLOCK, SECTOR, Node, refusal
from fuse_fs.space.allocator import Allocator
from fuse_fs.space.extents import END, Extent
from fuse_fs.stores.base import Store
from fuse_fs.stores.libc import PUNCH_HOLE, ZERO_RANGE
from fuse_fs.transfers import submit_read


class Ext4Files(FileIO):
    def __init__(
        self,
        host: Host,
        store: Store[Any],
        allocator: Allocator,
        mirror: Mirror,
        cache: KernelCache,
    ) -> None:
        super().__init__(host, store, allocator, strict=False)
        self.mirror = mirror
        self._model = mirror.model
        self._cache = cache
        self._writers: set[int] = set()  # handles
        self._written: dict[Inode, Node] = {}  # closed, and perhaps still dirty
        self._committed: dict[int, tuple[Node, int]] = {}  # by thread, for its next fsync: an errno
        self._model.pages.hide = self._hide

    def caller(self, call: Call) -> object | None:
        return self._identify(call)

    def _hide(self, inode: Inode, first: int, last: int) -> None:
        self._cache.drop(inode.node_id, first * BLOCK, last * BLOCK)

    def _adopt(self, node: Node) -> None:
        super()._adopt(node)
        self.mirror.content(node).node_id = node.id

    def new_handle(self, call: Call, node: Node, flags: int) -> tuple[int, bool, bool]:
        number, direct, _ = super().new_handle(call, node, flags)
        inode = self.mirror.inode(node)
        if flags & os.O_ACCMODE != os.O_RDONLY:
            self._writers.add(number)
            inode.writers += 1
        elif not flags & os.O_NOATIME:
            self._model.note_access(inode)  # we may never hear of the read itself
            run(self._model.wait(self._handles[number].opener))
        # A folder store's file may have been edited from outside, so then the kernel asks afresh.
        unchanged = node.opens > 1 or inode.last_seen == (node.mtime, node.size)
        if not unchanged:
            inode.shown.clear()
        return number, direct, unchanged

    def close_handle(self, number: int) -> None:
        handle = self._handles[number]
        node, inode = handle.node, self.mirror.inode(handle.node)
        if number in self._writers:
            self._writers.remove(number)
            self._model.close(inode, handle.opener)
        if inode.dirty or inode.writing:
            self._written[inode] = node
        super().close_handle(number)
        if not node.opens:
            with suppress(OSError):
                self._store.refresh(node)
                inode.last_seen = (node.mtime, node.size)

    def delete_if_unused(self, node: Node) -> None:
        run(self.deletion(node, None))

    def deletion(self, node: Node, caller: object | None) -> Steps:
        """Delete a node if nothing keeps it, and return what its remover must wait for."""
        super().delete_if_unused(node)
        if not node.links and not node.opens and (inode := self.mirror.remove(node)):
            self._written.pop(inode, None)
            return self._model.delete(inode, caller)
        return self._model.wait(caller)

    def _charge_read(
        self, call: Call, handle: Handle, offset: int, size: int, flags: int, kind: int
    ) -> None:
        node, caller = handle.node, self._identify(call) or handle.opener
        inode, end = self.mirror.inode(node), min(offset + size, node.size)
        if flags & os.O_DIRECT and kind & READ_PAST_CACHE:
            _require_alignment(offset, size)
            steps = self._model.read_direct(inode, caller, offset, end)
        else:
            if shown := not kind & READ_PAST_CACHE:
                self._model.pages.asked_again(inode, offset // BLOCK, -(-end // BLOCK))
            steps = self._model.read(inode, caller, offset, end, shown)
        arguments = (self._host, call, caller, (), node.content, offset, end - offset)
        run(steps, call.then(submit_read, *arguments))

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, flags: int, kind: int
    ) -> None:
        if flags & os.O_DIRECT and not kind & WRITE_FROM_CACHE:
            _require_alignment(offset, len(data))
        super().write(call, number, offset, data, flags, kind)

    def _goes_straight_to_drive(self, node: Node, flags: int) -> bool:
        return False

    def _charge_write(
        self,
        call: Call,
        handle: Handle,
        caller: object | None,
        offset: int,
        end: int,
        flags: int,
        done: Done,
    ) -> None:
        inode = self.mirror.inode(handle.node)
        if flags & os.O_DIRECT:
            run(self._model.write_direct(inode, caller, offset, end), done)
        else:
            run(self._model.write(inode, caller, offset, end, shown=not handle.direct), done)

    def commit_ahead(self, call: Call, node: Node, data_only: bool, done: Done) -> None:
        """Do the waiting of the fsync that this thread makes next."""

        def committed(error: int) -> None:
            del self.committing[call]
            self._committed[call.thread] = (node, error)
            done(0)

        self.committing[call] = node
        run(self._model.fsync(self.mirror.inode(node), self._identify(call), data_only), committed)

    def _sync(
        self, call: Call, node: Node, caller: object | None, data_only: bool, done: Done
    ) -> None:
        def save(error: int) -> None:
            self._host.submit(caller, (), lambda its: done(error or its), self._store.syncer(node))

        ahead = self._committed.pop(call.thread, None)
        if ahead and ahead[0] is node:
            save(ahead[1])
        else:
            steps = self._model.fsync(self.mirror.inode(node), caller, data_only)
            run(steps, lambda error: call.then(save, error)(0))

    def fallocate(self, call: Call, node_id: int, mode: int, offset: int, length: int) -> None:
        super().fallocate(later := Postponed(call), node_id, mode, offset, length)
        node = self._store.nodes[node_id]
        later.answer_after(self._allocation(node, self._identify(call), mode, offset, length))

    def _allocation(
        self, node: Node, caller: object | None, mode: int, offset: int, length: int
    ) -> Steps:
        inode, size = self.mirror.inode(node), node.size
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            yield from self._model.punch(inode, caller, offset, offset + length)
        if not mode & PUNCH_HOLE:
            yield from self._model.allocate(inode, caller, offset, offset + length, size)

    def busy_nodes(self) -> set[Node]:
        self._written = {it: node for it, node in self._written.items() if it.dirty or it.writing}
        return {*super().busy_nodes(), *self._written.values()}

    def places(self, node: Node, offset: int) -> Iterator[Extent]:
        extents = self.mirror.inode(node).extents.following(offset // BLOCK)
        return ((low * BLOCK, high * BLOCK, place * BLOCK) for low, high, place in extents)

    def sync_all(self, call: Call, is_syncfs: bool, done: Done) -> None:
        run(self._model.sync(self._identify(call), eager=is_syncfs), done)

    def drain(self, done: Callable[[], None]) -> None:
        run(self._model.sync(self._host.kernel_thread(FLUSHER_THREAD)), lambda error: done())

    def lose_cache(self) -> None:
        for inode in list(self.mirror.inodes()):
            self._model.lose_dirty_pages(inode)
        self.drop_caches()

    def drop_caches(self) -> None:
        """Of what is clean. The kernel keeps its names, and asks again for their attributes."""
        for inode in self.mirror.inodes():
            self._model.pages.drop(inode, 0, END)
        self._model.metadata.forget()
        for node_id in self._store.nodes:
            self._cache.drop(node_id, 0, 0)


def _require_alignment(offset: int, size: int) -> None:
    if (offset | size) % SECTOR:
        raise refusal(errno.EINVAL)
