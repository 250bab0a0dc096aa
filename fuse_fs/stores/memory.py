"""The `memory` and `none` stores: a tree that lasts as long as the mount."""

import errno
import itertools
import os
import stat
from collections.abc import Callable
from typing import Final

from fuse_fs.inode_flags import first_flags
from fuse_fs.nodes import (
    BLOCK,
    IMMUTABLE,
    PROTECTED,
    ROOT_ID,
    SECTOR,
    Changes,
    Known,
    Listed,
    Node,
    refusal,
)
from fuse_fs.space.extents import END
from fuse_fs.stores.base import EXCHANGE, NewNode, Store
from fuse_fs.stores.content import Content, MemoryContent, file_size_limit, memory_file
from fuse_fs.stores.headroom import Headroom
from fuse_fs.stores.heap_content import HeapContent

# Files share a few huge, sparse memory files, so that a million of them need four descriptors.
_LARGEST_FILE: Final = 1 << 44
_ARENA_BYTES: Final = 1 << 62
_NODE_COST: Final = 2048
_XATTR_BYTES: Final = 1 << 17  # for each node


class MemoryNode(Node):
    def __init__(self, id: int, new: NewNode, now: int, parent_flags: int = 0) -> None:
        super().__init__(id, new.mode, new.uid, new.gid, now)
        self.flags = first_flags(new.mode, parent_flags)
        self.device = new.device
        self.target = new.target
        self.size = BLOCK if stat.S_ISDIR(new.mode) else len(new.target)
        self.parent: MemoryNode | None = None  # by its latest name
        self.name = b""
        self.children: dict[bytes, MemoryNode] = {}
        self.xattrs: dict[bytes, bytes] = {}

    def sectors(self) -> int:
        return BLOCK // SECTOR if stat.S_ISDIR(self.mode) else self.extents.total // SECTOR


class MemoryStore(Store[MemoryNode]):
    valid_seconds = 86400  # nothing changes unless the kernel asks

    def __init__(self, clock: Callable[[], int], keep_bytes: bool, shared: bool) -> None:
        self._clock = clock
        self._keep_bytes = keep_bytes
        self._ids = itertools.count(ROOT_ID + 1)
        self._headroom = Headroom()
        self._arenas: list[int] = []
        self._next_base = _ARENA_BYTES
        self._spare: list[MemoryContent] = []
        self._holds: dict[Content, int] = {}  # besides its file's own
        permissions = 0o1777 if shared else 0o755  # shared as /tmp is
        root = NewNode(stat.S_IFDIR | permissions, os.geteuid(), os.getegid())
        self.nodes = Known({ROOT_ID: MemoryNode(ROOT_ID, root, clock())})
        self.nodes[ROOT_ID].lookups = 1

    def lookup(self, parent: MemoryNode, name: bytes) -> MemoryNode:
        if name not in parent.children:
            raise refusal(errno.ENOENT)
        return parent.children[name]

    def entries(self, folder: MemoryNode) -> list[Listed]:
        named = [(b".", folder), (b"..", folder.parent or folder), *folder.children.items()]
        return [(name, node.inode, node.mode) for name, node in named]

    def path(self, node: MemoryNode) -> bytes:
        names = []
        while node.parent is not None:
            names.append(node.name)
            node = node.parent
        return b"/".join(reversed(names))

    def way_to(self, folder: MemoryNode) -> list[MemoryNode]:
        way = [folder]
        while parent := way[-1].parent:
            way.append(parent)
        return way

    def _attach(self, node: MemoryNode, parent: MemoryNode, name: bytes) -> None:
        parent.children[name] = node
        node.parent, node.name = parent, name
        parent.links += stat.S_ISDIR(node.mode)
        node.ctime = parent.mtime = parent.ctime = self._clock()

    def _detach(self, parent: MemoryNode, name: bytes) -> MemoryNode:
        node = parent.children.pop(name)
        parent.links -= stat.S_ISDIR(node.mode)
        node.ctime = parent.mtime = parent.ctime = self._clock()
        return node

    def _spend(self, size: int) -> None:
        if not self._headroom.spend(size):
            raise self._headroom.refusal()

    def make(self, parent: MemoryNode, name: bytes, new: NewNode) -> MemoryNode:
        node = self._new_node(parent, new)
        self._attach(node, parent, name)
        node.atime = node.mtime = node.birth = node.ctime
        return node

    def make_unnamed(self, parent: MemoryNode, new: NewNode) -> MemoryNode:
        node = self._new_node(parent, new)
        node.links = 0
        node.parent, node.name = parent, b"#%d" % node.inode  # for the placement's patterns
        return node

    def _new_node(self, parent: MemoryNode, new: NewNode) -> MemoryNode:
        parent.refuse_if(IMMUTABLE)
        self._spend(_NODE_COST + len(new.target))
        node = MemoryNode(next(self._ids), new, self._clock(), parent.flags)
        if self._keep_bytes and stat.S_ISREG(new.mode):
            node.content = self._new_content()
        return node

    def _new_content(self) -> Content:
        if self._spare:
            return self._spare.pop()
        if file_size_limit() < _ARENA_BYTES:
            return HeapContent(_LARGEST_FILE, self._headroom)
        if self._next_base == _ARENA_BYTES:
            self._arenas.append(memory_file(_ARENA_BYTES))
            self._next_base = 0
        base = self._next_base
        self._next_base += _LARGEST_FILE
        return MemoryContent(self._arenas[-1], base, _LARGEST_FILE, self._headroom)

    def target(self, node: MemoryNode) -> bytes:
        return node.target

    def link(self, node: MemoryNode, parent: MemoryNode, name: bytes) -> None:
        node.refuse_if(PROTECTED)
        parent.refuse_if(IMMUTABLE)
        node.links += 1
        self._attach(node, parent, name)

    def _check_removal(self, parent: MemoryNode, name: bytes) -> None:
        parent.refuse_if(PROTECTED)
        self.lookup(parent, name).refuse_if(PROTECTED)

    def _has_entries(self, node: MemoryNode) -> bool:
        return bool(node.children)

    def remove(self, parent: MemoryNode, name: bytes) -> MemoryNode:
        self._check_removal(parent, name)
        if self._has_entries(parent.children[name]):
            raise refusal(errno.ENOTEMPTY)
        node = self._detach(parent, name)
        node.links = 0 if stat.S_ISDIR(node.mode) else node.links - 1
        return node

    def rename(
        self, parent: MemoryNode, name: bytes, new_parent: MemoryNode, new_name: bytes, flags: int
    ) -> MemoryNode | None:
        self._check_removal(parent, name)
        new_parent.refuse_if(IMMUTABLE)
        if flags & EXCHANGE:
            self._check_removal(new_parent, new_name)
        replaced = None
        if new_name in new_parent.children and not flags & EXCHANGE:
            replaced = self.remove(new_parent, new_name)
        node = self._detach(parent, name)
        if flags & EXCHANGE:
            self._attach(self._detach(new_parent, new_name), parent, name)
        self._attach(node, new_parent, new_name)
        return replaced

    def change(self, node: MemoryNode, changes: Changes) -> None:
        if changes.mode is not None:
            node.mode = stat.S_IFMT(node.mode) | stat.S_IMODE(changes.mode)
        for field in ("uid", "gid", "atime", "mtime"):
            if (value := getattr(changes, field)) is not None:
                setattr(node, field, value)
        node.ctime = self._clock()

    def modified(self, node: MemoryNode) -> None:
        node.mtime = node.ctime = self._clock()
        node.xattrs.pop(b"security.capability", None)  # a direct write leaves this to us

    def open(self, node: MemoryNode, writable: bool) -> None:
        """A file in memory is always ready."""

    def delete(self, node: MemoryNode) -> None:
        content, node.content = node.content, Content()
        self.let_go(content)

    def hold(self, node: MemoryNode) -> Content:
        self._holds[node.content] = self._holds.get(node.content, 0) + 1
        return node.content

    def let_go(self, content: Content) -> None:
        if holds := self._holds.pop(content, 0):
            if holds > 1:
                self._holds[content] = holds - 1
        else:
            self._recycle(content)

    def _recycle(self, content: Content) -> None:
        if isinstance(content, MemoryContent) and self._arenas:
            content.resize(0)
            self._spare.append(content)

    def get_xattr(self, node: MemoryNode, name: bytes) -> bytes:
        if name not in node.xattrs:
            raise refusal(errno.ENODATA)
        return node.xattrs[name]

    def set_xattr(self, node: MemoryNode, name: bytes, value: bytes, flags: int) -> None:
        if flags & os.XATTR_CREATE and name in node.xattrs:
            raise refusal(errno.EEXIST)
        if flags & os.XATTR_REPLACE and name not in node.xattrs:
            raise refusal(errno.ENODATA)
        xattrs = node.xattrs | {name: value}
        if sum(map(len, [*xattrs, *xattrs.values()])) > _XATTR_BYTES:
            raise refusal(errno.ENOSPC)
        self._spend(len(name) + len(value))
        node.xattrs = xattrs
        node.ctime = self._clock()

    def list_xattrs(self, node: MemoryNode) -> list[bytes]:
        return list(node.xattrs)

    def remove_xattr(self, node: MemoryNode, name: bytes) -> None:
        if node.xattrs.pop(name, None) is None:
            raise refusal(errno.ENODATA)
        node.ctime = self._clock()

    def get_flags(self, node: MemoryNode) -> int:
        return node.flags

    def set_flags(self, node: MemoryNode, flags: int) -> None:
        node.flags = flags
        node.ctime = self._clock()

    def room(self) -> int:
        return self._headroom.measure() if self._keep_bytes else END

    def close(self) -> None:
        while self._arenas:
            os.close(self._arenas.pop())
