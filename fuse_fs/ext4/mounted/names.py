"""Names and attributes, which wait for cold inodes and folders and join the running transaction."""

import errno
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fuse_fs.ext4.mounted.files import Ext4Files
from fuse_fs.ext4.mounted.postponed import Postponed
from fuse_fs.ext4.waiting import run
from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.namespace import Namespace
from fuse_fs.nodes import BLOCK, NAME_MAX, Changes, Listed, Node, refusal
from fuse_fs.space.allocator import Allocator
from fuse_fs.stores.base import EXCHANGE, Store


class Ext4Names(Namespace):
    _files: Ext4Files

    def __init__(
        self, host: Host, store: Store[Any], allocator: Allocator, files: Ext4Files
    ) -> None:
        super().__init__(host, store, allocator, files)
        self._mirror = files.mirror
        self._model = files.mirror.model

    def _when_read(self, call: Call, handler: Callable[..., None], *arguments: Any) -> None:
        run(self._model.wait(self._files.caller(call)), call.then(handler, call, *arguments))

    def _change(self, call: Call, handler: Callable[..., None], *arguments: Any) -> None:
        handler(later := Postponed(call), *arguments)
        later.answer_after(self._model.wait(self._files.caller(call)))

    def _require_room(self, for_folder: bool = False) -> None:
        """A name may need a block. It can take half of the spare ones, and extents get the rest."""
        if self._allocator.balance < (BLOCK if for_folder else -self._model.spare // 2):
            raise refusal(errno.ENOSPC)

    def _child(self, parent: int, name: bytes) -> Node | None:
        with suppress(FileNotFoundError):
            node: Node = self._store.lookup(self._nodes[parent], name)
            return node
        return None

    def lookup(self, call: Call, parent: int, name: bytes) -> None:
        if len(name) > NAME_MAX:
            raise refusal(errno.ENAMETOOLONG)
        folder, node = self._mirror.folder(self._nodes[parent]), self._child(parent, name)
        found = self._mirror.inode(node, folder, name) if node else None
        self._model.look_up(folder, name, found)
        self._when_read(call, super().lookup, parent, name)

    def forget(self, call: Call, node_id: int, count: int) -> None:
        """The kernel forgets a file that has a name only if memory is short, or on drop_caches."""
        node = self._nodes[node_id]
        super().forget(call, node_id, count)
        if node.links and node_id not in self._nodes and (inode := self._mirror.known(node)):
            self._model.evict(inode)

    def _examine(self, call: Call, handler: Callable[..., None], node_id: int) -> None:
        if inode := self._mirror.known(self._nodes[node_id]):
            self._model.examine(inode)
        self._when_read(call, handler, node_id)

    def getattr(self, call: Call, node_id: int) -> None:
        self._examine(call, super().getattr, node_id)

    def statx(self, call: Call, node_id: int) -> None:
        self._examine(call, super().statx, node_id)

    def readdir(self, call: Call, number: int, room: int, offset: int) -> None:
        if not offset and (node := self._listings[number][0]).links:
            self._model.list_folder(self._mirror.folder(node))
        self._when_read(call, super().readdir, number, room, offset)

    def _entries(self, folder: Node) -> list[Listed]:
        """In the order of their hashes, which is why reading files as they are listed seeks."""
        entries = super()._entries(folder)
        return entries[:2] + sorted(entries[2:], key=lambda entry: self._model.name_hash(entry[0]))

    def setattr(self, call: Call, node_id: int, changes: Changes, drop_privileges: bool) -> None:
        node, caller = self._nodes[node_id], self._files.caller(call)
        super().setattr(later := Postponed(call), node_id, changes, drop_privileges)
        inode = self._mirror.inode(node)
        self._model.change(inode)
        if changes.size is None:
            later.answer_after(self._model.wait(caller))
            return
        if changes.size != inode.size:
            inode.shown.clear()  # FUSE then drops all the file's pages, and ext4 would not
        later.answer_after(self._model.resize(inode, caller, changes.size))

    def _make(
        self,
        call: Call,
        parent_id: int,
        name: bytes | None,
        mode: int,
        device: int = 0,
        target: bytes = b"",
    ) -> Node:
        folder = self._mirror.folder(self._nodes[parent_id])
        self._require_room(for_folder=stat.S_ISDIR(mode))
        node = super()._make(call, parent_id, name, mode, device, target)
        self._mirror.make(folder, name, node)
        return node

    def mknod(self, call: Call, parent: int, name: bytes, mode: int, device: int) -> None:
        self._change(call, super().mknod, parent, name, mode, device)

    def mkdir(self, call: Call, parent: int, name: bytes, mode: int) -> None:
        self._change(call, super().mkdir, parent, name, mode)

    def symlink(self, call: Call, parent: int, name: bytes, target: bytes) -> None:
        self._change(call, super().symlink, parent, name, target)

    def create(self, call: Call, parent: int, name: bytes | None, mode: int, flags: int) -> None:
        self._change(call, super().create, parent, name, mode, flags)

    tmpfile = create

    def link(self, call: Call, node_id: int, parent: int, name: bytes) -> None:
        folder = self._mirror.folder(self._nodes[parent])
        self._require_room()
        super().link(later := Postponed(call), node_id, parent, name)
        self._model.link(folder, name, self._mirror.inode(self._nodes[node_id]))
        later.answer_after(self._model.wait(self._files.caller(call)))

    def unlink(self, call: Call, parent: int, name: bytes) -> None:
        folder = self._mirror.folder(self._nodes[parent])
        node = self._store.remove(self._nodes[parent], name)
        self._model.unlink(folder, name, self._mirror.inode(node))
        Postponed(call).answer_after(self._files.deletion(node, self._files.caller(call)))

    rmdir = unlink

    def rename(
        self, call: Call, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None:
        model, mirror, caller = self._model, self._mirror, self._files.caller(call)
        old, new = mirror.folder(self._nodes[parent]), mirror.folder(self._nodes[new_parent])
        node, other = self._child(parent, name), self._child(new_parent, new_name)
        if other is None:
            self._require_room()
        replaced = self._rename(parent, name, new_parent, new_name, flags)
        if node is not None and node is not other:
            moved = mirror.inode(node)
            if other is not None:
                model.unlink(new, new_name, mirror.inode(other))
            model.unlink(old, name, moved)
            model.link(new, new_name, moved)
            if other is not None and flags & EXCHANGE:
                model.link(old, name, mirror.inode(other))
            elif other is not None:
                model.replace_with(moved, caller)
        steps = self._files.deletion(replaced, caller) if replaced else model.wait(caller)
        Postponed(call).answer_after(steps)
