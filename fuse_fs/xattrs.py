"""Extended attributes, and the two unlisted ones that show and set a file's place."""

import errno
import json
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, Final

from fuse_fs.file_io import FileIO
from fuse_fs.host import StoreError
from fuse_fs.inspection import EXTENTS_VERSION, EXTENTS_XATTR, OFFSET_XATTR
from fuse_fs.kernel.calls import Call
from fuse_fs.names import ORDER_XATTR
from fuse_fs.nodes import PROTECTED, SECTOR, Node, refusal
from fuse_fs.space.allocator import Allocator
from fuse_fs.space.placement import parse_offset
from fuse_fs.stores.base import Store

# Access control lists are refused: nothing would enforce them, and cp would skip its chmod.
_NAMESPACES: Final = (b"user.", b"trusted.", b"security.")
_EXTENTS: Final = EXTENTS_XATTR.encode()
_OFFSET: Final = OFFSET_XATTR.encode()
_ORDER: Final = ORDER_XATTR.encode()
_EXTENTS_IN_PAGE: Final = 900  # a value holds at most 64 KiB


class Xattrs:
    def __init__(self, store: Store[Any], allocator: Allocator, files: FileIO) -> None:
        self._store = store
        self._allocator = allocator
        self._files = files

    def _node(self, node_id: int, name: bytes) -> Node:
        if not name.startswith(_NAMESPACES):
            raise refusal(errno.EOPNOTSUPP)
        node: Node = self._store.nodes[node_id]
        return node

    def getxattr(self, call: Call, node_id: int, name: bytes, room: int) -> None:
        if name.startswith(_ORDER):
            self._obey(call, self._store.nodes[node_id], name.removeprefix(_ORDER).split(b"."))
            return
        node = self._node(node_id, name)
        if name.startswith(_EXTENTS):
            call.xattr(self._page_of_extents(node, name.removeprefix(_EXTENTS)), room)
        else:
            call.xattr(self._store.get_xattr(node, name), room)

    def _obey(self, call: Call, node: Node, order: list[bytes]) -> None:
        if order[0] not in (b"sync", b"syncfs"):
            raise refusal(errno.EOPNOTSUPP)
        if not order[1:]:
            self._files.commits.synced_all(self._files.write_back.dirty_bytes)
        self._sync_all(call, order)

    def _sync_all(self, call: Call, order: list[bytes]) -> None:
        """The order comes both ahead of the kernel's own sync and after it, and one of them waits.

        If we hear the kernel's, it makes all durable at once, so the waiting must be over by then.
        """
        waits = (order[1:] == [b"ahead"]) == self._files.kernel_tells_of_syncs
        if waits or not order[1:]:
            call = self._files.syncing_all(call)
        done = call.then(call.xattr, b"", 0)
        self._files.sync_all(call, order[0] == b"syncfs", done) if waits else done(0)

    def setxattr(self, call: Call, node_id: int, name: bytes, value: bytes, flags: int) -> None:
        node = self._node(node_id, name)
        if name == _OFFSET:
            self._move(node, value)
        elif name.startswith(_EXTENTS):
            raise refusal(errno.EPERM)
        else:
            node.refuse_if(PROTECTED)
            self._store.set_xattr(node, name, value, flags)
        call.finish()

    def listxattr(self, call: Call, node_id: int, room: int) -> None:
        names = self._store.list_xattrs(self._store.nodes[node_id])
        call.xattr(b"".join(name + b"\0" for name in names if name.startswith(_NAMESPACES)), room)

    def removexattr(self, call: Call, node_id: int, name: bytes) -> None:
        node = self._node(node_id, name)
        node.refuse_if(PROTECTED)
        self._store.remove_xattr(node, name)
        call.finish()

    @contextmanager
    def _placed(self, node: Node) -> Iterator[None]:
        if not stat.S_ISREG(node.mode):
            raise refusal(errno.ENODATA)
        self._files.acquire(node, writable=False)
        try:
            yield
        finally:
            self._files.let_go(node)

    def _page_of_extents(self, node: Node, suffix: bytes) -> bytes:
        """The suffix is empty, or a dot and the offset in the file to go on from."""
        if suffix and not (suffix.startswith(b".") and suffix[1:].isdigit()):
            raise refusal(errno.ENODATA)
        with self._placed(node):
            found = list(
                islice(self._files.places(node, int(suffix[1:] or 0)), _EXTENTS_IN_PAGE + 1)
            )
        page = {
            "version": EXTENTS_VERSION,
            "next": found.pop()[0] if len(found) > _EXTENTS_IN_PAGE else None,
            "extents": [
                (low, place // SECTOR, (high - low) // SECTOR) for low, high, place in found
            ],
        }
        return json.dumps(page, separators=(",", ":")).encode()

    def _move(self, node: Node, value: bytes) -> None:
        try:
            home = parse_offset(value.decode(errors="replace"), self._allocator.capacity)
        except StoreError:
            raise refusal(errno.EINVAL) from None
        with self._placed(node):
            self._allocator.move(node, home)
