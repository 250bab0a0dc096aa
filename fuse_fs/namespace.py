"""Names and attributes. Without a model of a file system, none of this reaches the drive.

The kernel has already checked permissions, and that a name exists, is free, or has the right type.
"""

import errno
import stat
from typing import Any

from fuse_fs.file_io import FileIO
from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import IMMUTABLE, NAME_MAX, NOW, PROTECTED, Changes, Listed, Node, refusal
from fuse_fs.space.allocator import Allocator
from fuse_fs.stores.base import EXCHANGE, NO_REPLACE, NewNode, Store


class Namespace:
    def __init__(self, host: Host, store: Store[Any], allocator: Allocator, files: FileIO) -> None:
        self._host = host
        self._store = store
        self._nodes: dict[int, Node] = store.nodes
        self._allocator = allocator
        self._files = files
        self._listings: dict[int, tuple[Node, list[Listed]]] = {}

    def _introduce(self, node: Node) -> Node:
        node.lookups += 1
        self._nodes[node.id] = node
        return node

    def _enter(self, call: Call, node: Node) -> None:
        call.entry(self._introduce(node), self._store.valid_seconds)

    def lookup(self, call: Call, parent: int, name: bytes) -> None:
        if len(name) > NAME_MAX:
            raise refusal(errno.ENAMETOOLONG)
        self._enter(call, self._store.lookup(self._nodes[parent], name))

    def forget(self, call: Call, node_id: int, count: int) -> None:
        call.no_reply()
        node = self._nodes[node_id]
        node.lookups -= count
        if node.lookups <= 0:
            del self._nodes[node_id]

    def getattr(self, call: Call, node_id: int) -> None:
        node = self._nodes[node_id]
        self._store.refresh(node)
        call.attributes(node, self._store.valid_seconds)

    def statx(self, call: Call, node_id: int) -> None:
        """The kernel sends this in place of `getattr` when the birth time is wanted."""
        node = self._nodes[node_id]
        self._store.refresh(node)
        self._store.find_birth(node)
        call.statx(node, self._store.valid_seconds)

    def setattr(self, call: Call, node_id: int, changes: Changes, drop_privileges: bool) -> None:
        node = self._nodes[node_id]
        node.refuse_if(IMMUTABLE if changes.touch else PROTECTED)
        if changes.size is not None:
            self._files.acquire(node, writable=True)
            try:
                node.refuse_if(PROTECTED)  # some stores know a file's flags only while it is open
                self._files.resize(node, changes.size)
            finally:
                self._files.let_go(node)
        if drop_privileges and changes.mode is None and node.mode != node.mode_without_privileges():
            changes = changes._replace(mode=node.mode_without_privileges())
        now = self._host.wall_ns()
        if changes.atime == NOW:
            changes = changes._replace(atime=now)
        if changes.mtime == NOW:
            changes = changes._replace(mtime=now)
        self._store.change(node, changes)
        call.attributes(node, self._store.valid_seconds)

    def _make(
        self,
        call: Call,
        parent_id: int,
        name: bytes | None,
        mode: int,
        device: int = 0,
        target: bytes = b"",
    ) -> Node:
        parent = self._nodes[parent_id]
        gid = call.gid
        if parent.mode & stat.S_ISGID:
            gid = parent.gid
            mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0
        new = NewNode(mode, call.uid, gid, device, target)
        store = self._store
        node: Node = (
            store.make_unnamed(parent, new) if name is None else store.make(parent, name, new)
        )
        self._files.commits.made(node)
        return node

    def mknod(self, call: Call, parent: int, name: bytes, mode: int, device: int) -> None:
        self._enter(call, self._make(call, parent, name, mode, device))

    def mkdir(self, call: Call, parent: int, name: bytes, mode: int) -> None:
        self._enter(call, self._make(call, parent, name, stat.S_IFDIR | mode))

    def symlink(self, call: Call, parent: int, name: bytes, target: bytes) -> None:
        self._enter(call, self._make(call, parent, name, stat.S_IFLNK | 0o777, target=target))

    def create(self, call: Call, parent: int, name: bytes | None, mode: int, flags: int) -> None:
        node = self._make(call, parent, name, stat.S_IFREG | mode)
        self._files.acquire(node, writable=True, new=True)
        handle, direct, _ = self._files.new_handle(call, node, flags)
        call.created(self._introduce(node), self._store.valid_seconds, handle, direct)

    tmpfile = create  # with no name

    def readlink(self, call: Call, node_id: int) -> None:
        call.data(self._store.target(self._nodes[node_id]))

    def link(self, call: Call, node_id: int, parent: int, name: bytes) -> None:
        node = self._nodes[node_id]
        if not node.links and not node.opens:  # an O_TMPFILE, whose data went when it was closed
            raise refusal(errno.ENOENT)
        self._files.commits.named()
        self._store.link(node, self._nodes[parent], name)
        self._enter(call, node)

    def unlink(self, call: Call, parent: int, name: bytes) -> None:
        self._files.commits.named()
        self._files.delete_if_unused(self._store.remove(self._nodes[parent], name))
        call.finish()

    rmdir = unlink

    def rename(
        self, call: Call, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None:
        if replaced := self._rename(parent, name, new_parent, new_name, flags):
            self._files.delete_if_unused(replaced)
        call.finish()

    def _rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> Node | None:
        if flags & ~(NO_REPLACE | EXCHANGE):
            raise refusal(errno.EINVAL)
        self._files.commits.named()
        nodes = self._nodes
        return self._store.rename(nodes[parent], name, nodes[new_parent], new_name, flags)

    def opendir(self, call: Call, node_id: int) -> None:
        self._files.commits.listed(self._nodes[node_id])
        number = next(self._files.numbers)
        self._listings[number] = (self._nodes[node_id], [])
        call.opened(number)

    def readdir(self, call: Call, number: int, room: int, offset: int) -> None:
        """Lists a snapshot, so that deleting entries on the way skips none."""
        node, entries = self._listings[number]
        if not offset or not entries:
            entries[:] = self._entries(node)
        call.listing(entries, offset, room)

    def _entries(self, folder: Node) -> list[Listed]:
        return self._store.entries(folder)

    def releasedir(self, call: Call, number: int) -> None:
        del self._listings[number]
        call.finish()

    def statfs(self, call: Call, node_id: int) -> None:
        free = self._allocator.available
        total = max(self._allocator.capacity - self._allocator.overhead, 0)
        call.space(total, free, min(free, self._store.room()))
