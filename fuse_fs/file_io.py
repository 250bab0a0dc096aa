"""Open files: which reads, writes and syncs cost what on the drive."""

import errno
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Final

from mypy_extensions import mypyc_attr

from fuse_fs.commit_count import CommitCount
from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.wire import READ_PAST_CACHE, WRITE_DROPS_PRIVILEGES, WRITE_FROM_CACHE
from fuse_fs.nodes import (
    APPEND_ONLY,
    BLOCK,
    IMMUTABLE,
    PROTECTED,
    SYNCHRONOUS,
    Changes,
    Node,
    block_ceiling,
    block_floor,
    refusal,
)
from fuse_fs.space.allocator import Allocator
from fuse_fs.space.extents import END, Extent, RangeSet
from fuse_fs.space.holes import Mappable, Seek
from fuse_fs.stores.base import Store
from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from fuse_fs.transfers import FLUSH, submit_read
from fuse_fs.writeback import WriteBack, accesses

_PRIVILEGES: Final = 0o6000
_SYNC_AFTER: Final = 1 << 32  # beside the open flags of a write: no fsync will follow, so do one


class Handle:
    __slots__ = ("appends_only", "direct", "mappable", "node", "opener")

    def __init__(self, node: Node, opener: object | None, direct: bool) -> None:
        self.node = node
        self.opener = opener
        self.direct = direct  # the kernel's page cache is bypassed
        self.appends_only = bool(node.flags & APPEND_ONLY)  # chattr +a spares earlier handles
        self.mappable = False


class _Handles(dict[int, Handle]):
    def __missing__(self, number: int) -> Handle:
        raise refusal(errno.EIO)  # a power cut has closed it


@mypyc_attr(allow_interpreted_subclasses=True)
class FileIO:
    def __init__(self, host: Host, store: Store[Any], allocator: Allocator, strict: bool) -> None:
        self._host = host
        self._store = store
        self._allocator = allocator
        self._strict = strict
        self.write_back = WriteBack(host)
        self._handles = _Handles()
        self.handles = self._handles  # for those who follow the calls
        self.committing: dict[Call, Node] = {}  # syncs that wait before the kernel has sent them
        # Hears that a sync of the whole mount begins, and returns the call to answer in its place.
        self.syncing_all: Callable[[Call], Call] = lambda call: call
        self.kernel_tells_of_syncs = False  # see gemdisk/daemon/sentinel.py
        self.commits = CommitCount()
        self.numbers = itertools.count(1)  # of handles, on folders too
        self.first_since_cut = 0  # a lower number was given out before the last power cut
        # The kernel keeps a page that was written whole, but asks us for one written in part.
        # A real system would hold both.
        self._partly_written: dict[Node, RangeSet] = {}
        self._mappable: dict[Node, Mappable] = {}

    def acquire(self, node: Node, writable: bool, new: bool = False) -> None:
        """Make a file's content and extents ready, until `let_go`."""
        if not node.links and not node.opens and not new:
            raise refusal(errno.ESTALE)  # replaced since its lookup, which the kernel now repeats
        self._store.open(node, writable)
        node.opens += 1
        if node.opens == 1:
            try:
                self._adopt(node)
            except OSError:
                self.let_go(node)
                raise

    def _adopt(self, node: Node) -> None:
        """Give a place to data that came into the store by another way."""
        if self._store.has_shrunk(node):
            self._cut(node, block_ceiling(node.size), END)
        for start, end in node.content.data_ranges():
            self._allocator.allocate_all(node, block_floor(start), block_ceiling(end))

    def let_go(self, node: Node) -> None:
        node.opens -= 1
        if not node.opens:
            self._partly_written.pop(node, None)
            self._allocator.close_windows(node)
            self._store.close_file(node)
            self.delete_if_unused(node)

    def delete_if_unused(self, node: Node) -> None:
        if not node.links and not node.opens:
            self.commits.deleted(node)
            self._cut(node, 0, END)
            self._store.delete(node)

    def _cut(self, node: Node, start: int, end: int) -> None:
        self.write_back.drop(node, start, end)
        self._allocator.release(node, start, end)

    def new_handle(self, call: Call, node: Node, flags: int) -> tuple[int, bool, bool]:
        """A handle on an acquired file: its number, and if it bypasses or keeps the page cache."""
        if call.can_map_direct_files:
            direct = self._strict or bool(flags & os.O_DIRECT)
        else:  # SQLite must be able to map its index of the write-ahead log
            direct = self._strict and not self._store.path(node).endswith(b"-shm")
        self._partly_written.pop(node, None)
        number = next(self.numbers)
        handle = self._handles[number] = Handle(node, self._identify(call), direct)
        if flags & os.O_ACCMODE == os.O_RDWR:
            handle.mappable = True
            self._mappable.setdefault(node, Mappable()).handles += 1
        return number, direct, False

    def _identify(self, call: Call) -> object | None:
        return self._host.identify(call.thread) if call.thread else None

    def open(self, call: Call, node_id: int, flags: int) -> None:
        node = self._store.nodes[node_id]
        writable = flags & os.O_ACCMODE != os.O_RDONLY
        self.acquire(node, writable)
        if writable and node.flags & (IMMUTABLE if flags & os.O_APPEND else PROTECTED):
            self.let_go(node)
            raise refusal(errno.EPERM)
        call.opened(*self.new_handle(call, node, flags))

    def release(self, call: Call, number: int) -> None:
        if number in self._handles:
            self.close_handle(number)
        call.finish()

    def busy_nodes(self) -> set[Node]:
        """Those for which the drive may get requests."""
        return {*(handle.node for handle in self._handles.values()), *self.write_back.files}

    def lose_cache(self) -> None:
        """The power has gone, so nothing that was dirty will be written."""
        for node in list(self.write_back.files):
            self.write_back.drop(node)

    def close_handle(self, number: int) -> None:
        handle = self._handles.pop(number)
        if handle.mappable:
            self._mappable[handle.node].handles -= 1
            if not self._mappable[handle.node].handles:
                del self._mappable[handle.node]
        self.let_go(handle.node)

    def read(self, call: Call, number: int, offset: int, size: int, flags: int, kind: int) -> None:
        handle = self._handles[number]
        node = handle.node
        end = min(offset + size, node.size)
        if end <= offset:
            call.data(b"")
            return
        if not kind & READ_PAST_CACHE and node in self._mappable:
            self._mappable[node].note_cached(offset, end)
        self._charge_read(call, handle, offset, size, flags, kind)

    def _charge_read(
        self, call: Call, handle: Handle, offset: int, size: int, flags: int, kind: int
    ) -> None:
        node, caller = handle.node, self._identify(call) or handle.opener
        end = min(offset + size, node.size)
        ranges = [(offset, end)]
        if not (self._strict or flags & os.O_DIRECT):
            ranges = self._uncached(node, block_floor(offset), block_ceiling(end))
        needed = accesses("read", node, ranges)
        if flags & os.O_DIRECT and node in self.write_back.files:
            arguments = (self._host, call, caller, needed, node.content, offset, end - offset)
            self._after_cleaning(node, caller, offset, end, call.then(submit_read, *arguments))
        else:
            submit_read(self._host, call, caller, needed, node.content, offset, end - offset)

    def _uncached(self, node: Node, start: int, end: int) -> list[tuple[int, int]]:
        partly = self._partly_written.get(node)
        return partly.gaps(start, end) if partly else [(start, end)]

    def _after_cleaning(
        self, node: Node, caller: object | None, start: int, end: int, done: Callable[[int], None]
    ) -> None:
        """Direct I/O waits for dirty data in its range, as on a real system."""
        self.write_back.clean(node, caller, lambda: done(0), block_floor(start), block_ceiling(end))

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, flags: int, kind: int
    ) -> None:
        handle = self._handles[number]
        node = handle.node
        end = offset + len(data)
        if end > node.content.largest:
            raise refusal(errno.EFBIG)
        if node.flags & PROTECTED:
            elsewhere = handle.appends_only and offset != node.size
            node.refuse_if(PROTECTED if elsewhere else IMMUTABLE)
        if node.mode & _PRIVILEGES and kind & WRITE_DROPS_PRIVILEGES:
            self._drop_privileges(call, node)
        reached = self._allocator.allocate(node, offset & -BLOCK, (end + BLOCK - 1) & -BLOCK)
        if reached < end:
            if reached <= offset:
                raise refusal(errno.ENOSPC)
            data = data[: reached - offset]
        if kind & WRITE_FROM_CACHE:  # a mapped page, sent by a thread of the kernel
            caller, flags = handle.opener, 0
        else:
            caller = self._identify(call) or handle.opener
            if handle.direct if flags & os.O_DSYNC else node.flags & SYNCHRONOUS:
                flags |= _SYNC_AFTER
        if node.content.may_block:
            self._write_off_the_loop(call, handle, caller, offset, bytes(data), flags)
            return
        try:
            count = node.content.write(offset, data)
        except OSError:
            self._cut(node, max(block_ceiling(node.size), block_floor(offset)), reached)
            raise
        self._stored(call, handle, caller, offset, count, flags, timed=False)

    def _drop_privileges(self, call: Call, node: Node) -> None:
        self._store.change(node, Changes(mode=node.mode_without_privileges()))
        call.expire_attributes(node)

    def _write_off_the_loop(
        self,
        call: Call,
        handle: Handle,
        caller: object | None,
        offset: int,
        data: bytes,
        flags: int,
    ) -> None:
        node = handle.node
        end = offset + len(data)
        count = 0
        timed = self._goes_straight_to_drive(node, flags)

        def work() -> None:
            nonlocal count
            count = node.content.write(offset, data)

        def done(error: int) -> None:
            if count < len(data):
                stored_end = max(node.size, offset + count)
                self._cut(node, block_ceiling(stored_end), block_ceiling(end))
            if error and count:
                self._grow(node, offset + count)
            call.then(self._stored, call, handle, caller, offset, count, flags, timed)(error)

        needed = accesses("write", node, [(offset, end)]) if timed else []
        self._host.submit(caller, needed, done, work)

    def _goes_straight_to_drive(self, node: Node, flags: int) -> bool:
        """If a write does, the store's own time can hide behind the drive's."""
        return bool(self._strict or flags & os.O_DIRECT) and node not in self.write_back.files

    def _grow(self, node: Node, end: int) -> None:
        self.commits.written(node, grew=end > node.size)
        if end > node.size:
            node.size = end
        self._store.modified(node)

    def _stored(
        self,
        call: Call,
        handle: Handle,
        caller: object | None,
        offset: int,
        count: int,
        flags: int,
        timed: bool,
    ) -> None:
        """The bytes are in the store; charge for them, unless that is done, and answer."""
        node = handle.node
        end = offset + count
        self._grow(node, end)
        done = call.then(call.written, count)
        if flags & _SYNC_AFTER:
            data_only = bool(flags & os.O_DSYNC) and flags & os.O_SYNC != os.O_SYNC
            done = call.then(self._sync, call, node, caller, data_only, done)
        if timed:
            done(0)
        else:
            self._charge_write(call, handle, caller, offset, end, flags, done)

    def _charge_write(
        self,
        call: Call,
        handle: Handle,
        caller: object | None,
        offset: int,
        end: int,
        flags: int,
        done: Callable[[int], None],
    ) -> None:
        node = handle.node
        if not (self._strict or flags & os.O_DIRECT):
            if (offset | end) % BLOCK:
                self._note_partial_pages(node, offset, end)
            self.write_back.absorb(node, caller, offset & -BLOCK, (end + BLOCK - 1) & -BLOCK, done)
        elif node in self.write_back.files:
            needed = accesses("write", node, [(offset, end)])
            send = call.then(self._host.submit, caller, needed, done)
            self._after_cleaning(node, caller, offset, end, send)
        else:
            self._host.submit(caller, accesses("write", node, [(offset, end)]), done)

    def _note_partial_pages(self, node: Node, *edges: int) -> None:
        pages = self._partly_written.setdefault(node, RangeSet())
        for edge in edges:
            pages.cover(block_floor(edge), block_ceiling(edge))

    def fsync(self, call: Call, number: int, data_only: int) -> None:
        handle = self._handles[number]
        caller = self._identify(call) or handle.opener
        self._sync(call, handle.node, caller, bool(data_only), call.finish)

    def fsyncdir(self, call: Call, node_id: int) -> None:
        self._sync(call, self._store.nodes[node_id], self._identify(call), False, call.finish)

    def _sync(
        self,
        call: Call,
        node: Node,
        caller: object | None,
        data_only: bool,
        done: Callable[[int], None],
    ) -> None:
        self.commits.synced(node, data_only)
        work = self._store.syncer(node)

        def flushed(error: int) -> None:
            earlier, node.write_error = node.write_error, 0
            done(earlier or error)

        self.write_back.clean(node, caller, lambda: self._host.submit(caller, FLUSH, flushed, work))

    def sync_all(self, call: Call, is_syncfs: bool, done: Callable[[int], None]) -> None:
        """A plain mount waits for this only if it expects power cuts."""
        if self.kernel_tells_of_syncs:
            caller = self._identify(call)
            self.drain(lambda: self._host.submit(caller, FLUSH, done))
        else:
            done(0)

    def drain(self, done: Callable[[], None]) -> None:
        """Write all that is dirty through the host, and then call back."""
        self.write_back.drain(done)

    def places(self, node: Node, offset: int) -> Iterator[Extent]:
        """Where an acquired file lies on the drive, from `offset` on."""
        return node.extents.following(offset)

    def resize(self, node: Node, size: int) -> None:
        """Set the size of an acquired file."""
        if size > node.content.largest:
            raise refusal(errno.EFBIG)
        self.commits.written(node, grew=True)
        node.content.resize(size)
        if size <= node.size:
            self._cut(node, block_ceiling(size), END)
        node.size = size
        self._store.modified(node)

    def fallocate(self, call: Call, node_id: int, mode: int, offset: int, length: int) -> None:
        node = self._store.nodes[node_id]
        end = offset + length
        if mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE):
            raise refusal(errno.EOPNOTSUPP)
        node.refuse_if(PROTECTED if mode & ~KEEP_SIZE else IMMUTABLE)
        if node.mode & _PRIVILEGES and call.uid:  # here the kernel does not tell us to
            self._drop_privileges(call, node)
        if not mode & PUNCH_HOLE:
            if end > node.content.largest:
                raise refusal(errno.EFBIG)
            self._allocator.allocate_all(node, block_floor(offset), block_ceiling(end))
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            node.content.punch(offset, end)
            forget = self._cut if mode & PUNCH_HOLE else self.write_back.drop
            forget(node, block_ceiling(offset), block_floor(end))
        if end > node.size and not mode & KEEP_SIZE:
            node.content.extend(end)
            node.size = end
        elif not mode & ~KEEP_SIZE:  # the store has seen nothing of this
            with suppress(PermissionError):
                self._store.change(node, Changes(mtime=self._host.wall_ns()))
        self._store.modified(node)
        call.finish()

    def lseek(self, call: Call, node_id: int, offset: int, whence: int) -> None:
        node = self._store.nodes[node_id]
        if not 0 <= offset < node.size:
            raise refusal(errno.ENXIO)
        Seek(call, node, self._mappable.get(node) or Mappable(), offset, whence).go_on()
