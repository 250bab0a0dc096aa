"""A mount's calls as faults name them. Whoever counts them and whoever fails them must agree."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final

from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.requests import READ_PAST_CACHE, WRITE_FROM_CACHE
from fuse_fs.listeners import Handler, Listener
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import BLOCK, Handle, Node, block_ceiling, block_floor
from fuse_fs.stores.libc import PUNCH_HOLE


@dataclass(slots=True)
class Heard:
    call: Call
    ops: tuple[str, ...]  # a synchronous write is a flush too
    paths: tuple[bytes, ...]  # a rename has its old one and its new one
    node: Node | None = None
    handle: Handle | None = None
    offset: int = 0
    size: int = 0  # that it is to move; a fault may lower it
    fits: int | None = None  # how many of its bytes a full disk takes; None if it needs no room
    is_cached: bool = False  # a read that fills the kernel's pages
    unit: int = 0  # to a multiple of which it can be cut short; 0 if it cannot


_OPS: Final = {
    "_read": ("read",),
    "_write": ("write",),
    "_allocate": ("fallocate",),
    "_sync": ("fsync",),
    "_sync_folder": ("fsyncdir",),
    "_open": ("open", "opendir"),
    "_stat": ("getattr", "statx"),
    "_create": ("create", "mknod", "mkdir", "symlink", "link", "tmpfile"),
    "_rename": ("rename",),
    "_remove": ("unlink", "rmdir"),
}
_DESCRIBERS: Final = {operation: name for name, each in _OPS.items() for operation in each}


class CallListener(Listener):
    """A subclass meets each call that a fault could strike, and decides when it goes on."""

    def __init__(self, file_system: FileSystem) -> None:
        self.is_listening = True
        self.concerns: Callable[[int], bool] | None = None  # which threads; by default all
        self._file_system = file_system
        self._store = file_system.store
        self._handles = file_system.files.handles
        self._reserved: dict[Node, int] = {}  # how far fallocate has reached

    def meet(self, heard: Heard, go_on: Callable[[], None]) -> None:
        raise NotImplementedError

    def wrap(self, operation: str, handler: Handler) -> Handler:
        handler = super().wrap(operation, handler)
        if operation not in _DESCRIBERS:
            return handler
        describe = getattr(self, _DESCRIBERS[operation])

        def listen(call: Call, *arguments: Any) -> None:
            is_heard = self.is_listening and (not self.concerns or self.concerns(call.thread))
            heard = describe(call, *arguments) if is_heard else None
            if heard is None:
                handler(call, *arguments)
            elif operation in ("read", "write"):
                self.meet(heard, _transfer(handler, heard, *arguments))
            else:
                self.meet(heard, lambda: handler(call, *arguments))

        return listen

    def _on_file(self, call: Call, op: str, number: int) -> Heard:
        handle = self._handles[number]
        return Heard(call, (op,), (self._store.path(handle.node),), handle.node, handle)

    def _path(self, parent: int, name: bytes) -> bytes:
        return os.path.join(self._store.path(self._store.nodes[parent]), name)

    def _read(
        self, call: Call, number: int, offset: int, size: int, kind: int, flags: int
    ) -> Heard | None:
        """A read at the end of a file needs no disk."""
        if (size := min(size, self._handles[number].node.size - offset)) <= 0:
            return None
        heard = self._on_file(call, "read", number)
        heard.offset, heard.size, heard.is_cached = offset, size, not kind & READ_PAST_CACHE
        # The kernel takes a short answer for its pages as the end of the file.
        heard.unit = 0 if heard.is_cached else _unit(flags)
        return heard

    def _write(
        self, call: Call, number: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> Heard | None:
        """The write-back of a mapping is no call of the program's."""
        if kind & WRITE_FROM_CACHE:
            return None
        heard, handle = self._on_file(call, "write", number), self._handles[number]
        heard.offset, heard.size, heard.unit = offset, len(data), _unit(flags)
        heard.fits = self._fitting(handle.node, offset, offset + len(data))
        if handle.syncs_itself(flags):
            heard.ops = ("write", "flush")
        return heard

    def _fitting(self, node: Node, start: int, end: int) -> int | None:
        """Growth within the last block needs room too, as it would if the file were longer."""
        if gaps := node.extents.gaps(block_floor(start), block_ceiling(end)):
            return max(gaps[0][0] - start, 0)
        return 0 if end > max(node.size, self._reserved.get(node, 0)) else None

    def _allocate(self, call: Call, number: int, offset: int, size: int, mode: int) -> Heard | None:
        node, end = self._handles[number].node, offset + size
        if mode & PUNCH_HOLE:
            return None

        def answered(error: int) -> None:
            if not error and end > node.size:
                self._reserved[node] = max(end, self._reserved.get(node, 0))

        call.when_answered(answered)
        heard = self._on_file(call, "write", number)
        heard.fits = 0 if node.extents.gaps(block_floor(offset), block_ceiling(end)) else None
        return heard

    def _sync(self, call: Call, number: int, data_only: int) -> Heard:
        return self._on_file(call, "flush", number)

    def _sync_folder(self, call: Call, number: int) -> Heard:
        folder = self._file_system.names.folder_to_sync(number)
        return Heard(call, ("flush",), (self._store.path(folder),), folder)

    def _open(self, call: Call, node_id: int, flags: int = 0) -> Heard:
        node = self._store.nodes[node_id]
        return Heard(call, ("open",), (self._store.path(node),), node)

    def _stat(self, call: Call, node_id: int) -> Heard:
        node = self._store.nodes[node_id]
        return Heard(call, ("stat",), (self._store.path(node),), node)

    def _create(self, call: Call, parent: int, name: bytes | int, *_: object) -> Heard:
        """As on ext4, a full disk still has inodes, and only a folder needs a block."""
        path = self._path(parent, name if isinstance(name, bytes) else b"#")
        return Heard(call, ("create",), (path,), fits=0 if call.operation == "mkdir" else None)

    def _rename(
        self, call: Call, parent: int, name: bytes, new_name: bytes, new_parent: int, flags: int = 0
    ) -> Heard:
        paths = (self._path(parent, name), self._path(new_parent, new_name))
        return Heard(call, ("rename",), paths)

    def _remove(self, call: Call, parent: int, name: bytes) -> Heard:
        return Heard(call, ("remove",), (self._path(parent, name),))


def _unit(flags: int) -> int:
    return BLOCK if flags & os.O_DIRECT else 1


def _transfer(
    handler: Handler, heard: Heard, number: int, offset: int, what: Any, kind: int, flags: int
) -> Callable[[], None]:
    """Carries out a read or a write at the size that it has by then."""
    whole = heard.size
    if isinstance(what, memoryview):
        data = memoryview(bytes(what))  # the receive buffer is used again while a call is held
        return lambda: handler(heard.call, number, offset, data[: heard.size], kind, flags)
    return lambda: handler(
        heard.call, number, offset, what if heard.size == whole else heard.size, kind, flags
    )
