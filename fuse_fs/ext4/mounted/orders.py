"""Extended attributes, and the orders that come as attributes because FUSE has no call for them."""

import errno
import os
from typing import Any, Final

from fuse_fs.ext4.mounted.files import Ext4Files
from fuse_fs.ext4.mounted.postponed import Postponed
from fuse_fs.ext4.waiting import Done, Steps, run
from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.page_cache import KernelCache
from fuse_fs.nodes import Node, refusal
from fuse_fs.space.allocator import Allocator
from fuse_fs.space.extents import END
from fuse_fs.stores.base import Store
from fuse_fs.xattrs import Xattrs

_WAIT_BEFORE, _WRITE, _WAIT_AFTER = 1, 2, 4  # the flags of sync_file_range
_LOOK_EVERY_NS: Final = 1_000_000


class Ext4Xattrs(Xattrs):
    _files: Ext4Files

    def __init__(
        self,
        host: Host,
        store: Store[Any],
        allocator: Allocator,
        files: Ext4Files,
        cache: KernelCache,
    ) -> None:
        super().__init__(store, allocator, files)
        self._host = host
        self._cache = cache
        self._mirror = files.mirror
        self._model = files.mirror.model

    def setxattr(self, call: Call, node_id: int, name: bytes, value: bytes, flags: int) -> None:
        super().setxattr(later := Postponed(call), node_id, name, value, flags)
        later.answer_after(self._change(call, node_id))

    def removexattr(self, call: Call, node_id: int, name: bytes) -> None:
        super().removexattr(later := Postponed(call), node_id, name)
        later.answer_after(self._change(call, node_id))

    def _change(self, call: Call, node_id: int) -> Steps:
        self._model.change(self._mirror.inode(self._store.nodes[node_id]))
        return self._model.wait(self._files.caller(call))

    def _move(self, node: Node, value: bytes) -> None:
        raise refusal(errno.EOPNOTSUPP)  # ext4 does the placing

    def _obey(self, call: Call, node: Node, order: list[bytes]) -> None:
        caller, done = self._files.caller(call), call.then(call.xattr, b"", 0)
        match order:
            case [b"fsync" | b"fdatasync" as kind]:
                self._files.commit_ahead(call, node, kind == b"fdatasync", done)
            case [b"sync" | b"syncfs", *_]:
                self._sync_all(call, order)
            case [b"range", *numbers] if len(numbers) == 3 and all(map(bytes.isdigit, numbers)):
                run(self._sync_range(node, caller, *map(int, numbers)), done)
            case [b"dontneed", offset, length] if offset.isdigit() and length.isdigit():
                end = int(offset) + int(length) if int(length) else END
                run(self._model.let_go(self._mirror.inode(node), caller, int(offset), end), done)
            case [b"drop_caches"] if call.uid in (0, os.geteuid()):
                call = self._files.syncing_all(call)
                drop = call.then(self._drop_caches, call.then(call.xattr, b"", 0))
                run(self._model.sync(caller), lambda error: drop(0))
            case _:
                raise refusal(errno.EINVAL)

    def _sync_range(
        self, node: Node, caller: object | None, offset: int, length: int, flags: int
    ) -> Steps:
        inode, end = self._mirror.inode(node), offset + length if length else END
        if flags & _WAIT_BEFORE:
            yield from self._model.wait_for_writing(inode, offset, end)
        if flags & _WRITE:
            yield from self._model.start_writing(inode, caller, offset, end)
        if flags & _WAIT_AFTER:
            yield from self._model.wait_for_writing(inode, offset, end)

    def _drop_caches(self, done: Done) -> None:
        self._files.drop_caches()
        self._await_kernel(done)

    def _await_kernel(self, done: Done) -> None:
        if self._cache.busy:
            self._host.call_later(_LOOK_EVERY_NS, lambda: self._await_kernel(done))
        else:
            done(0)
