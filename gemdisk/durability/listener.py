"""Hears a mount's calls, and tells a history of each change before it is made."""

import os
import stat
from typing import Any, Final, Protocol

from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.requests import WRITE_FROM_CACHE
from fuse_fs.listeners import CarriedOut, Listener, in_turn
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import Changes, Node
from fuse_fs.space.extents import Range
from fuse_fs.stores.base import EXCHANGE
from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from gemdisk.durability.changes import (
    ALLOCATION,
    FDATASYNC,
    FOLDER_SYNC,
    FSYNC,
    NAME,
    SYNC_WRITE,
    Change,
)

Naming = tuple[Node, bytes, Node | None, Node | None]  # a folder, a name, its old node, its new

_SET_BY_SETATTR: Final = ("mode", "uid", "gid", "mtime")


class History(Protocol):
    """Hears of a change while what it replaces can still be seen, and again once it is made."""

    def writing(
        self, call: Call, node: Node, offset: int, data: memoryview, mapper: object
    ) -> CarriedOut | None:
        """`mapper` is who opened the file, if the bytes come from a mapping."""

    def syncing(self, call: Call, node: Node, sync: Change) -> None:
        """The sync has succeeded only if the call is answered without an error."""

    def syncing_all(self, call: Call) -> None: ...

    def creating(self, folder: Node, name: bytes) -> None:
        """Only `naming` says that it was done."""

    def zeroing(
        self, call: Call, node: Node, start: int, end: int, punches: bool
    ) -> CarriedOut: ...

    def allocating(self, call: Call, node: Node, change: Change) -> CarriedOut: ...

    def resizing(self, call: Call, node: Node, size: int, verb: str) -> CarriedOut: ...

    def setting(self, call: Call, node: Node, attribute: str) -> CarriedOut:
        """`attribute` is a field of the node, or the name of an extended attribute."""

    def naming(self, call: Call, change: Change, namings: list[Naming]) -> CarriedOut:
        """A creation is told afterwards, since there is no node before."""


class ChangeListener(Listener):
    def __init__(self, history: History, file_system: FileSystem) -> None:
        self._history = history
        self._file_system = file_system
        self._files = file_system.files
        self._store = file_system.store
        self._nodes: dict[int, Node] = file_system.store.nodes
        self._sync_writes: dict[tuple[int, Node], Range] = {}  # whose fsync is still to come

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> CarriedOut | None:
        if (handle := self._files.handles.get(number)) is None:
            return None
        node, is_mapped, end = handle.node, kind & WRITE_FROM_CACHE, offset + len(data)
        written = self._history.writing(call, node, offset, data, is_mapped and handle.opener)
        if not is_mapped and handle.syncs_itself(flags):
            in_turn(written)()
            with_inode = flags & os.O_SYNC == os.O_SYNC
            sync = Change(SYNC_WRITE, node.id, "write", offset, end, with_inode=with_inode)
            self._history.syncing(call, node, sync)
            return None
        if not is_mapped and flags & os.O_DSYNC:
            # The kernel follows it with an fsync, which it means for these bytes alone.
            key = (call.thread, node)
            start = min(self._sync_writes.pop(key, (offset, end))[0], offset)
            return in_turn(lambda: self._sync_writes.update({key: (start, end)}), written)
        return written

    def fsync(self, call: Call, number: int, data_only: int) -> None:
        node = self._files.handles[number].node
        if span := self._sync_writes.pop((call.thread, node), None):
            sync = Change(SYNC_WRITE, node.id, "write", *span, with_inode=not data_only)
        else:
            sync = Change(FDATASYNC if data_only else FSYNC, node.id)
        self._history.syncing(call, node, sync)

    def fsyncdir(self, call: Call, number: int) -> None:
        folder = self._file_system.names.folder_to_sync(number)
        self._history.syncing(call, folder, Change(FOLDER_SYNC, folder.id))

    def syncfs(self, call: Call, node_id: int, of_all_mounts: bool, is_ahead: bool) -> None:
        if not is_ahead or self._file_system.model.hears_kernel_syncs:
            self._history.syncing_all(call)

    def drop_caches(self, call: Call, node_id: int) -> None:
        self._history.syncing_all(call)

    def fallocate(self, call: Call, number: int, offset: int, length: int, mode: int) -> CarriedOut:
        node, end, steps = self._files.handles[number].node, offset + length, []
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            punches = bool(mode & PUNCH_HOLE)
            steps.append(self._history.zeroing(call, node, offset, min(end, node.size), punches))
        if end > node.size and not mode & KEEP_SIZE:
            steps.append(self._history.resizing(call, node, end, "fallocate"))
        elif not mode & PUNCH_HOLE:
            change = Change(ALLOCATION, node.id, "fallocate", stamps=True)
            change.end = 0 if mode & KEEP_SIZE else end
            change.remapped = tuple(node.extents.gaps(offset, end))
            steps.append(self._history.allocating(call, node, change))
        return in_turn(*steps)

    def setattr(self, call: Call, node_id: int, changes: Changes, _: bool) -> CarriedOut | None:
        node, size = self._nodes[node_id], changes.size
        if size is not None:
            return (
                None if size == node.size else self._history.resizing(call, node, size, "truncate")
            )
        fields = [field for field in _SET_BY_SETATTR if getattr(changes, field) is not None]
        return in_turn(*[self._history.setting(call, node, field) for field in fields])

    def setxattr(self, call: Call, node_id: int, name: bytes, *_: object) -> CarriedOut:
        return self._history.setting(call, self._nodes[node_id], os.fsdecode(name))

    removexattr = setxattr

    def create(self, call: Call, parent: int, name: bytes, *_: object) -> CarriedOut:
        folder = self._nodes[parent]
        self._history.creating(folder, name)

        def created() -> None:
            node = self._store.lookup(folder, name)
            self._naming(call, call.operation, node, [(folder, name, None, node)], creates=True)()

        return created

    mknod = mkdir = symlink = create

    def link(self, call: Call, parent: int, name: bytes, node_id: int) -> CarriedOut:
        node = self._nodes[node_id]
        return self._naming(call, "link", node, [(self._nodes[parent], name, None, node)])

    def unlink(self, call: Call, parent: int, name: bytes) -> CarriedOut:
        folder = self._nodes[parent]
        node = self._store.lookup(folder, name)
        namings: list[Naming] = [(folder, name, node, None)]
        return self._naming(call, call.operation, node, namings, replaced=node.id)

    rmdir = unlink

    def rename(
        self, call: Call, parent: int, name: bytes, new_name: bytes, new_parent: int, flags: int = 0
    ) -> CarriedOut:
        folder, new_folder = self._nodes[parent], self._nodes[new_parent]
        node, other = self._store.lookup(folder, name), self._store.find(new_folder, new_name)
        back = other if flags & EXCHANGE else None
        moved = [each for each in (node, back) if each and parent != new_parent]
        return self._naming(
            call,
            "exchange" if back else "rename",
            node,
            [(folder, name, node, back), (new_folder, new_name, other, node)],
            replaced=other.id if other and not back else 0,
            into=self._new_ancestors(folder, new_folder) if moved else (),
            moves_folder=any(stat.S_ISDIR(each.mode) for each in moved),
        )

    def _new_ancestors(self, folder: Node, new_folder: Node) -> tuple[int, ...]:
        """The folders on the way to the new one that do not hold the old one."""
        old, new = ({it.id for it in self._store.way_to(each)} for each in (folder, new_folder))
        return tuple(new - old)

    def _naming(
        self, call: Call, verb: str, node: Node, namings: list[Naming], **more: Any
    ) -> CarriedOut:
        entries = tuple([(at.id, name, new.id if new else 0) for at, name, _, new in namings])
        change = Change(NAME, node.id, verb, entries=entries, **more)
        return self._history.naming(call, change, namings)
