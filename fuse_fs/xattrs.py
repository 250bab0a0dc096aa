"""Extended attributes, and the two unlisted ones that show and set a file's place."""

import errno
import json
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Final

from fuse_fs.host import StoreError
from fuse_fs.inspection import EXTENTS_VERSION, EXTENTS_XATTR, OFFSET_XATTR
from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import PROTECTED, SECTOR, Node, refusal
from fuse_fs.open_files import OpenFiles
from fuse_fs.space.placement import parse_offset

# Access control lists are refused: nothing would enforce them, and cp would skip its chmod.
_NAMESPACES: Final = (b"user.", b"trusted.", b"security.")
_EXTENTS: Final = EXTENTS_XATTR.encode()
_OFFSET: Final = OFFSET_XATTR.encode()
_EXTENTS_IN_PAGE: Final = 900  # a value holds at most 64 KiB


class Xattrs:
    def __init__(self, files: OpenFiles) -> None:
        self._files = files
        self._model = files.model
        self._store = files.model.store

    def _node(self, node_id: int, name: bytes) -> Node:
        if not name.startswith(_NAMESPACES):
            raise refusal(errno.EOPNOTSUPP)
        node: Node = self._store.nodes[node_id]
        return node

    def getxattr(self, call: Call, node_id: int, name: bytes, room: int) -> None:
        node = self._node(node_id, name)
        if name.startswith(_EXTENTS):
            call.xattr(self._page_of_extents(node, name.removeprefix(_EXTENTS)), room)
        else:
            call.xattr(self._store.get_xattr(node, name), room)

    def setxattr(self, call: Call, node_id: int, name: bytes, value: bytes, flags: int) -> None:
        node = self._node(node_id, name)
        if name == _OFFSET:
            self._move(node, value)
        elif name.startswith(_EXTENTS):
            raise refusal(errno.EPERM)
        else:
            node.refuse_if(PROTECTED)
            self._store.set_xattr(node, name, value, flags)
        self._changed(call, node)

    def listxattr(self, call: Call, node_id: int, room: int) -> None:
        names = self._store.list_xattrs(self._store.nodes[node_id])
        call.xattr(b"".join(name + b"\0" for name in names if name.startswith(_NAMESPACES)), room)

    def removexattr(self, call: Call, node_id: int, name: bytes) -> None:
        node = self._node(node_id, name)
        node.refuse_if(PROTECTED)
        self._store.remove_xattr(node, name)
        self._changed(call, node)

    def _changed(self, call: Call, node: Node) -> None:
        self._model.changed(node)
        self._model.wait(call.thread, call.then_anyway(call.finish))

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
                islice(self._model.places(node, int(suffix[1:] or 0)), _EXTENTS_IN_PAGE + 1)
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
            home = parse_offset(value.decode(errors="replace"), self._model.space.capacity)
        except StoreError:
            raise refusal(errno.EINVAL) from None
        with self._placed(node):
            self._model.move(node, home)
