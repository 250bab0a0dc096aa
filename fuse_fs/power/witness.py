"""Stands between the kernel and the file system, and tells a history of each change."""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, Protocol

from fuse_fs.file_io import FileIO
from fuse_fs.inode_flags import InodeFlags
from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.wire import WRITE_FROM_CACHE
from fuse_fs.namespace import Namespace
from fuse_fs.nodes import SYNCHRONOUS, Changes, Node, refusal
from fuse_fs.power.changes import (
    ALLOCATION,
    FDATASYNC,
    FOLDER_SYNC,
    FSYNC,
    NAME,
    SYNC_WRITE,
    Change,
    Span,
)
from fuse_fs.stores.base import EXCHANGE, Store
from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from fuse_fs.xattrs import Xattrs

Naming = tuple[Node, bytes, Node | None, Node | None]  # a folder, a name, its old node, its new
Finish = Callable[[], None]  # to be called once the change has been made

_SET_BY_SETATTR: Final = ("mode", "uid", "gid", "mtime")


class DataHistory(Protocol):
    """Hears of a change before it is made, while what it replaces can still be seen."""

    def writing(
        self, call: Call, node: Node, offset: int, data: memoryview, mapper: object
    ) -> Finish | None:
        """`mapper` is who opened the file, if the bytes come from a mapping."""

    def syncing(self, call: Call, node: Node, sync: Change) -> Call:
        """Returns the call to answer in its place, which lets the history hear how it ends."""


class History(DataHistory, Protocol):
    def creating(self, folder: Node, name: bytes) -> None:
        """Only `naming` says that it was done."""

    def zeroing(self, call: Call, node: Node, start: int, end: int, punches: bool) -> Finish: ...

    def allocating(self, call: Call, node: Node, change: Change) -> Finish: ...

    def resizing(self, call: Call, node: Node, size: int, verb: str) -> Finish: ...

    def setting(self, call: Call, node: Node, attribute: str) -> Finish:
        """`attribute` is a field of the node, or the name of an extended attribute."""

    def naming(self, call: Call, change: Change, namings: list[Naming]) -> Finish:
        """A creation is told afterwards, since there is no node before."""


class DataWitness:
    """Each handler takes the place of the one of that name in the servers that it is given."""

    def __init__(self, history: DataHistory, store: Store[Any], files: FileIO) -> None:
        self._history = history
        self._nodes: dict[int, Node] = store.nodes
        self._files = files
        self._sync_writes: dict[tuple[int, Node], Span] = {}  # whose fsync is still to come

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, flags: int, kind: int
    ) -> None:
        is_mapped = kind & WRITE_FROM_CACHE
        if is_mapped and number < self._files.first_since_cut:
            # The page is lost. An error would fail the next syncfs, even a new program's.
            call.written(len(data))
            return
        handle = self._files.handles[number]
        node = handle.node
        finish = self._history.writing(call, node, offset, data, is_mapped and handle.opener)
        if not is_mapped and (flags & os.O_DSYNC or node.flags & SYNCHRONOUS):
            span = (offset, offset + len(data))
            if flags & os.O_DSYNC and not handle.direct:
                # The kernel follows it with an fsync, which it means for these bytes alone.
                start = self._sync_writes.pop((call.thread, node), span)[0]
                self._files.write(call, number, offset, data, flags, kind)
                self._sync_writes[call.thread, node] = (min(start, offset), span[1])
            else:
                if finish:
                    finish()
                finish, sync = None, Change(SYNC_WRITE, node.id, "write", *span)
                sync.with_inode = flags & os.O_SYNC == os.O_SYNC
                call = self._history.syncing(call, node, sync)
                call.then(self._files.write, call, number, offset, data, flags, kind)(0)
        else:
            self._files.write(call, number, offset, data, flags, kind)
        if finish:
            finish()

    def fsync(self, call: Call, number: int, data_only: int) -> None:
        node = self._files.handles[number].node
        if span := self._sync_writes.pop((call.thread, node), None):
            sync = Change(SYNC_WRITE, node.id, "write", *span, with_inode=not data_only)
        else:
            sync = Change(FDATASYNC if data_only else FSYNC, node.id)
        call = self._history.syncing(call, node, sync)
        call.then(self._files.fsync, call, number, data_only)(0)

    def fsyncdir(self, call: Call, node_id: int) -> None:
        self._refuse_if_outlived(call)
        sync = Change(FOLDER_SYNC, node_id)
        call = self._history.syncing(call, self._nodes[node_id], sync)
        call.then(self._files.fsyncdir, call, node_id)(0)

    def _refuse_if_outlived(self, call: Call) -> None:
        """What was done through a folder before a cut may be lost, so no sync can vouch for it."""
        if call.handle < self._files.first_since_cut:
            raise refusal(errno.EIO)


class Witness(DataWitness):
    _history: History

    def __init__(
        self, history: History, store: Store[Any], files: FileIO, names: Namespace, xattrs: Xattrs
    ) -> None:
        super().__init__(history, store, files)
        self._store = store
        self._names = names
        self._xattrs = xattrs
        self._flags = InodeFlags(store)

    def ioctl(self, call: Call, node_id: int, command: int, given: bytes, room: int) -> None:
        """An order names no handle, so the clock library's `syncfs` tests its own with this."""
        self._refuse_if_outlived(call)
        self._flags.ioctl(call, node_id, command, given, room)

    def fallocate(self, call: Call, node_id: int, mode: int, offset: int, length: int) -> None:
        node, end, steps = self._nodes[node_id], offset + length, []
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            punches = bool(mode & PUNCH_HOLE)
            steps.append(self._history.zeroing(call, node, offset, min(end, node.size), punches))
        if end > node.size and not mode & KEEP_SIZE:
            steps.append(self._history.resizing(call, node, end, "fallocate"))
        elif not mode & PUNCH_HOLE:
            change = Change(ALLOCATION, node_id, "fallocate", stamps=True)
            change.end = 0 if mode & KEEP_SIZE else end
            change.remapped = tuple(node.extents.gaps(offset, end))
            steps.append(self._history.allocating(call, node, change))
        self._files.fallocate(call, node_id, mode, offset, length)
        for finish in steps:
            finish()

    def setattr(self, call: Call, node_id: int, changes: Changes, drop_privileges: bool) -> None:
        node, steps = self._nodes[node_id], []
        if changes.size is not None and changes.size != node.size:
            steps.append(self._history.resizing(call, node, changes.size, "truncate"))
        for field in _SET_BY_SETATTR if changes.size is None else ():
            if getattr(changes, field) is not None:
                steps.append(self._history.setting(call, node, field))
        self._names.setattr(call, node_id, changes, drop_privileges)
        for finish in steps:
            finish()

    def setxattr(self, call: Call, node_id: int, name: bytes, value: bytes, flags: int) -> None:
        finish = self._history.setting(call, self._nodes[node_id], os.fsdecode(name))
        self._xattrs.setxattr(call, node_id, name, value, flags)
        finish()

    def removexattr(self, call: Call, node_id: int, name: bytes) -> None:
        finish = self._history.setting(call, self._nodes[node_id], os.fsdecode(name))
        self._xattrs.removexattr(call, node_id, name)
        finish()

    def create(self, call: Call, parent: int, name: bytes, mode: int, flags: int) -> None:
        self._history.creating(self._nodes[parent], name)
        self._names.create(call, parent, name, mode, flags)
        self._created(call, "create", parent, name)

    def mknod(self, call: Call, parent: int, name: bytes, mode: int, device: int) -> None:
        self._history.creating(self._nodes[parent], name)
        self._names.mknod(call, parent, name, mode, device)
        self._created(call, "mknod", parent, name)

    def mkdir(self, call: Call, parent: int, name: bytes, mode: int) -> None:
        self._history.creating(self._nodes[parent], name)
        self._names.mkdir(call, parent, name, mode)
        self._created(call, "mkdir", parent, name)

    def symlink(self, call: Call, parent: int, name: bytes, target: bytes) -> None:
        self._history.creating(self._nodes[parent], name)
        self._names.symlink(call, parent, name, target)
        self._created(call, "symlink", parent, name)

    def _created(self, call: Call, verb: str, parent: int, name: bytes) -> None:
        folder = self._nodes[parent]
        node = self._store.lookup(folder, name)
        self._naming(call, verb, node, [(folder, name, None, node)], creates=True)()

    def link(self, call: Call, node_id: int, parent: int, name: bytes) -> None:
        node = self._nodes[node_id]
        finish = self._naming(call, "link", node, [(self._nodes[parent], name, None, node)])
        self._names.link(call, node_id, parent, name)
        finish()

    def unlink(self, call: Call, parent: int, name: bytes) -> None:
        folder = self._nodes[parent]
        node = self._store.lookup(folder, name)
        verb = "rmdir" if stat.S_ISDIR(node.mode) else "unlink"
        finish = self._naming(call, verb, node, [(folder, name, node, None)], replaced=node.id)
        self._names.unlink(call, parent, name)
        finish()

    rmdir = unlink

    def rename(
        self, call: Call, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None:
        folder, new_folder = self._nodes[parent], self._nodes[new_parent]
        node, other = self._store.lookup(folder, name), None
        with suppress(FileNotFoundError):
            other = self._store.lookup(new_folder, new_name)
        back = other if flags & EXCHANGE else None
        moved = [each for each in (node, back) if each and parent != new_parent]
        finish = self._naming(
            call,
            "exchange" if back else "rename",
            node,
            [(folder, name, node, back), (new_folder, new_name, other, node)],
            replaced=other.id if other and not back else 0,
            into=self._new_ground(folder, new_folder) if moved else (),
            moves_folder=any(stat.S_ISDIR(each.mode) for each in moved),
        )
        self._names.rename(call, parent, name, new_parent, new_name, flags)
        finish()

    def _new_ground(self, folder: Node, new_folder: Node) -> tuple[int, ...]:
        """The folders on the way to the new one that do not hold the old one."""
        old, new = ({it.id for it in self._store.way_to(each)} for each in (folder, new_folder))
        return tuple(new - old)

    def _naming(
        self, call: Call, verb: str, node: Node, namings: list[Naming], **more: Any
    ) -> Finish:
        entries = tuple([(at.id, name, new.id if new else 0) for at, name, _, new in namings])
        change = Change(NAME, node.id, verb, entries=entries, **more)
        return self._history.naming(call, change, namings)
