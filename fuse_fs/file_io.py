"""The calls that move an open file's bytes to and from the store."""

import errno
import os
from contextlib import suppress
from typing import Final

from fuse_fs.host import Done
from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.requests import READ_PAST_CACHE, WRITE_DROPS_PRIVILEGES, WRITE_FROM_CACHE
from fuse_fs.nodes import (
    IMMUTABLE,
    PROTECTED,
    Changes,
    Handle,
    Node,
    block_ceiling,
    block_floor,
    refusal,
)
from fuse_fs.open_files import OpenFiles
from fuse_fs.permissions import check_write, drop_privileges
from fuse_fs.space.holes import Mappable, Seek
from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from fuse_fs.syncs import Syncs
from fuse_fs.transfers import Fetch

_SYNC_AFTER: Final = 1 << 32  # beside the open flags of a write: no fsync will follow, so do one


class FileIO:
    def __init__(self, files: OpenFiles, syncs: Syncs) -> None:
        self._files = files
        self._syncs = syncs
        self._model = model = files.model
        self._store = model.store
        self._space = model.space

    def read(self, call: Call, number: int, offset: int, size: int, kind: int, flags: int) -> None:
        handle = self._files.handles[number]
        node, cached = handle.node, not kind & READ_PAST_CACHE
        end = min(offset + size, node.size)
        if end <= offset:
            call.data(b"")
            return
        if not cached:
            self._check_alignment(offset | size, flags)
        elif node in self._files.mappable:
            self._files.mappable[node].note_cached(offset, end)
        caller = self._model.caller(call.thread) or handle.opener
        fetch = Fetch(call, node.content, offset, end - offset)
        self._model.read(caller, node, offset, end, flags, cached, fetch.answer, fetch.work())

    def _check_alignment(self, edges: int, flags: int) -> None:
        if flags & os.O_DIRECT and edges % self._model.direct_alignment:
            raise refusal(errno.EINVAL)

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> None:
        if kind & WRITE_FROM_CACHE and number < self._files.first_since_cut:
            # The page is lost. An error would fail the next syncfs, even a new program's.
            call.count(len(data))
            return
        handle = self._files.handles[number]
        node, caller = handle.node, handle.opener
        if kind & WRITE_FROM_CACHE:  # a mapped page, sent by a thread of the kernel
            flags = 0
        else:
            self._check_alignment(offset | len(data), flags)
            caller = self._model.caller(call.thread) or caller
            if handle.syncs_itself(flags):
                flags |= _SYNC_AFTER
        if offset + len(data) > node.content.largest:
            raise refusal(errno.EFBIG)
        check_write(handle, offset)
        if kind & WRITE_DROPS_PRIVILEGES:
            drop_privileges(call, self._store, node)
        reached = self._space.allocate(node, block_floor(offset), block_ceiling(offset + len(data)))
        if reached <= offset:
            raise refusal(errno.ENOSPC)
        if reached < offset + len(data):
            data = data[: reached - offset]
        if node.content.may_block:
            self._write_off_the_loop(call, handle, caller, offset, bytes(data), flags)
            return
        try:
            count = node.content.write(offset, data)
        except OSError:
            self._files.cut(node, max(block_ceiling(node.size), block_floor(offset)), reached)
            raise
        self._grow(node, offset + count)
        done = self._ending(call, node, caller, count, flags)
        self._model.write(caller, handle, offset, offset + count, flags, done)

    def _write_off_the_loop(
        self,
        call: Call,
        handle: Handle,
        caller: object | None,
        offset: int,
        data: bytes,
        flags: int,
    ) -> None:
        node, end, count = handle.node, offset + len(data), 0
        accesses = self._model.write_through(node, offset, end, flags)

        def work() -> None:
            nonlocal count
            count = node.content.write(offset, data)

        def stored(error: int) -> None:
            if count < len(data):
                stored_end = max(node.size, offset + count)
                self._files.cut(node, block_ceiling(stored_end), block_ceiling(end))
            if count:
                self._grow(node, offset + count)
            done = self._ending(call, node, caller, count, flags)
            if error or accesses:
                done(error)
            else:
                self._model.write(caller, handle, offset, offset + count, flags, done)

        self._model.host.submit(caller, accesses, lambda error: call.then(stored, error)(0), work)

    def _grow(self, node: Node, end: int) -> None:
        self._model.modified(node, resized=end > node.size)
        if end > node.size:
            node.size = end
        self._store.modified(node)

    def _ending(
        self, call: Call, node: Node, caller: object | None, count: int, flags: int
    ) -> Done:
        """What is left of a write once its time is up."""
        done = call.then(call.count, count)
        if not flags & _SYNC_AFTER:
            return done
        data_only = bool(flags & os.O_DSYNC) and flags & os.O_SYNC != os.O_SYNC
        return call.then(self._syncs.sync_node, call, node, caller, data_only, done)

    def fallocate(self, call: Call, number: int, offset: int, length: int, mode: int) -> None:
        node = self._files.handles[number].node
        end = offset + length
        if mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE):
            raise refusal(errno.EOPNOTSUPP)
        node.refuse_if(PROTECTED if mode & ~KEEP_SIZE else IMMUTABLE)
        if call.uid:  # here the kernel does not tell us to
            drop_privileges(call, self._store, node)
        if not mode & PUNCH_HOLE:
            if end > node.content.largest:
                raise refusal(errno.EFBIG)
            self._space.allocate_all(node, block_floor(offset), block_ceiling(end))
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            node.content.punch(offset, end)
            forget = self._files.cut if mode & PUNCH_HOLE else self._model.discard
            forget(node, block_ceiling(offset), block_floor(end))
        if end > node.size and not mode & KEEP_SIZE:
            node.content.extend(end)
            node.size = end
        elif not mode & ~KEEP_SIZE:  # the store has seen nothing of this
            with suppress(PermissionError):
                self._store.change(node, Changes(mtime=self._model.host.wall_ns()))
        self._store.modified(node)
        self._model.fallocate(call.thread, node, mode, offset, end, call.then_anyway(call.finish))

    def copy_file_range(
        self, call: Call, number: int, start: int, target: int, to: int, length: int
    ) -> None:
        """Either refusal makes the kernel copy by itself, and after ENOSYS it never asks again."""
        if not self._model.hears_copies:
            raise refusal(errno.ENOSYS)
        source, into = self._files.handles[number].node, self._files.handles[target].node
        done = call.then(call.finish, errno.EOPNOTSUPP)
        self._model.copy(call.thread, source, start, into, to, length, done)

    def lseek(self, call: Call, number: int, offset: int, whence: int) -> None:
        node = self._files.handles[number].node
        if not 0 <= offset < node.size:
            raise refusal(errno.ENXIO)
        Seek(call, node, self._files.mappable.get(node) or Mappable(), offset, whence).go_on()
