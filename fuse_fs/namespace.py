"""Names and attributes.

The kernel has already checked permissions, and that a name exists, is free, or has the right type.
"""

import errno
import stat

from fuse_fs.kernel import replies
from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import (
    IMMUTABLE,
    NAME_MAX,
    NOW,
    PROTECTED,
    Changes,
    Listed,
    Node,
    refusal,
)
from fuse_fs.open_files import OpenFiles
from fuse_fs.stores.base import EXCHANGE, NO_REPLACE, NewNode


class Namespace:
    def __init__(self, files: OpenFiles) -> None:
        self._files = files
        self._model = model = files.model
        self._store = model.store
        self._nodes: dict[int, Node] = model.store.nodes
        self._valid_seconds = model.store.valid_seconds
        self._listings: dict[int, tuple[Node, list[Listed]]] = {}

    def _introduce(self, node: Node) -> Node:
        node.lookups += 1
        self._nodes[node.id] = node
        return node

    def _enter(self, call: Call, node: Node) -> None:
        done = call.then_anyway(call.entry, self._introduce(node), self._valid_seconds)
        self._model.wait(call.thread, done)

    def _folder_to_change(self, node_id: int) -> Node:
        folder = self._nodes[node_id]
        self._model.will_change(folder)
        return folder

    def lookup(self, call: Call, parent: int, name: bytes) -> None:
        if len(name) > NAME_MAX:
            raise refusal(errno.ENAMETOOLONG)
        done = call.then(self._answer_lookup, call, parent, name)
        self._model.look_up(call.thread, self._nodes[parent], name, done)

    def _answer_lookup(self, call: Call, parent: int, name: bytes) -> None:
        node = self._store.lookup(self._nodes[parent], name)
        call.entry(self._introduce(node), self._valid_seconds)

    def forget(self, call: Call, counts: list[tuple[int, int]]) -> None:
        for node_id, count in counts:
            if (node := self._nodes.get(node_id)) is not None:
                node.lookups -= count
                if node.lookups <= 0:
                    del self._nodes[node_id]
                    self._model.forgotten(node)

    def getattr(self, call: Call, node_id: int) -> None:
        node = self._nodes[node_id]
        self._model.examine(call.thread, node, call.then(self._describe, call, node))

    statx = getattr  # the kernel sends it when the birth time is wanted

    def _describe(self, call: Call, node: Node) -> None:
        self._store.refresh(node)
        if call.operation == "statx":
            self._store.find_birth(node)
            call.statx(node, self._valid_seconds)
        else:
            call.attributes(node, self._valid_seconds)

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
        now = self._model.host.wall_ns()
        if changes.atime == NOW:
            changes = changes._replace(atime=now)
        if changes.mtime == NOW:
            changes = changes._replace(mtime=now)
        self._store.change(node, changes)
        self._model.changed(node)
        done = call.then_anyway(call.attributes, node, self._valid_seconds)
        if changes.size is None:
            self._model.wait(call.thread, done)
        else:
            self._model.truncate(call.thread, node, done)

    def _make(
        self,
        call: Call,
        parent_id: int,
        name: bytes | None,
        mode: int,
        device: int = 0,
        target: bytes = b"",
    ) -> Node:
        parent = self._folder_to_change(parent_id)
        self._model.require_room(for_folder=stat.S_ISDIR(mode))
        gid = call.gid
        if parent.mode & stat.S_ISGID:
            gid = parent.gid
            mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0
        new = NewNode(mode, call.uid, gid, device, target)
        store = self._store
        node: Node = (
            store.make_unnamed(parent, new) if name is None else store.make(parent, name, new)
        )
        self._model.made(parent, name, node)
        return node

    def mknod(self, call: Call, parent: int, name: bytes, mode: int, device: int) -> None:
        self._enter(call, self._make(call, parent, name, mode, device))

    def mkdir(self, call: Call, parent: int, name: bytes, mode: int) -> None:
        self._enter(call, self._make(call, parent, name, stat.S_IFDIR | mode))

    def symlink(self, call: Call, parent: int, name: bytes, target: bytes) -> None:
        self._enter(call, self._make(call, parent, name, stat.S_IFLNK | 0o777, target=target))

    def create(self, call: Call, parent: int, name: bytes | None, flags: int, mode: int) -> None:
        node = self._make(call, parent, name, stat.S_IFREG | mode)
        self._files.acquire(node, writable=True, new=True)
        handle, direct, _ = self._files.new_handle(call, node, flags)
        answer = (self._introduce(node), self._valid_seconds, handle, direct)
        self._model.wait(call.thread, call.then_anyway(call.created, *answer))

    def tmpfile(self, call: Call, parent: int, flags: int, mode: int) -> None:
        self.create(call, parent, None, flags, mode)

    def readlink(self, call: Call, node_id: int) -> None:
        call.data(self._store.target(self._nodes[node_id]))

    def link(self, call: Call, parent: int, name: bytes, node_id: int) -> None:
        folder, node = self._folder_to_change(parent), self._nodes[node_id]
        self._model.require_room(for_folder=False)
        if not node.links and not node.opens:  # an O_TMPFILE, whose data went when it was closed
            raise refusal(errno.ENOENT)
        self._store.link(node, folder, name)
        self._model.linked(folder, name, node)
        self._enter(call, node)

    def unlink(self, call: Call, parent: int, name: bytes) -> None:
        folder = self._folder_to_change(parent)
        node = self._store.remove(folder, name)
        self._model.unlinked(folder, name, node)
        self._files.delete_if_unused(node, call.thread, call.then_anyway(call.finish))

    rmdir = unlink

    def rename(
        self, call: Call, parent: int, name: bytes, new_name: bytes, new_parent: int, flags: int = 0
    ) -> None:
        if flags & ~(NO_REPLACE | EXCHANGE):
            raise refusal(errno.EINVAL)
        model, store, done = self._model, self._store, call.then_anyway(call.finish)
        folder, new_folder = self._folder_to_change(parent), self._folder_to_change(new_parent)
        node, other = store.lookup(folder, name), store.find(new_folder, new_name)
        if other is None:
            model.require_room(for_folder=False)
        replaced = store.rename(folder, name, new_folder, new_name, flags)
        if node is not other:
            if other is not None:
                model.unlinked(new_folder, new_name, other)
            model.unlinked(folder, name, node)
            model.linked(new_folder, new_name, node)
            if other is not None and flags & EXCHANGE:
                model.linked(folder, name, other)
            elif other is not None:
                model.replaced_by(call.thread, node)
        if replaced:
            self._files.delete_if_unused(replaced, call.thread, done)
        else:
            model.wait(call.thread, done)

    def opendir(self, call: Call, node_id: int) -> None:
        number = next(self._files.numbers)
        self._listings[number] = (self._nodes[node_id], [])
        call.opened(number)

    def folder_to_sync(self, number: int) -> Node:
        self._files.refuse_if_outlived(number)
        return self._listings[number][0]

    def readdir(self, call: Call, number: int, offset: int, room: int) -> None:
        folder, done = self._listings[number][0], call.then(self._list, call, number, offset, room)
        if not offset and folder.links:
            self._model.list_folder(call.thread, folder, done)
        else:
            done(0)

    def _list(self, call: Call, number: int, offset: int, room: int) -> None:
        """Lists a snapshot, so that deleting entries on the way skips none."""
        folder, entries = self._listings[number]
        if not offset or not entries:
            found = self._store.entries(folder)
            entries[:] = found[:2] + self._model.in_listing_order(found[2:])
        call.listing(entries, offset, room)

    def releasedir(self, call: Call, number: int) -> None:
        del self._listings[number]
        call.finish()

    def statfs(self, call: Call, node_id: int) -> None:
        space = self._model.space
        usable = min(space.available, self._store.room())
        call.data(replies.space(max(space.capacity - space.overhead, 0), space.available, usable))
