"""How a layer differs from the folder beneath it, found at the cost of what was touched."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Final

from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import Listener
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import BLOCK, ROOT_ID, Changes, Node, block_ceiling, block_floor
from fuse_fs.space.extents import END, RangeSet
from fuse_fs.stores.content import Content, FileContent
from fuse_fs.stores.layered.nodes import MountPoint, OriginalNode
from fuse_fs.stores.layered.originals import open_to_read
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryNode
from gemdisk.crashes.failing.runs import Difference, Entry
from gemdisk.durability.restoring import read_data

_LARGEST_ORIGINAL: Final = 8 << 20  # of a larger one, only the blocks that were written are read
_LARGEST_KEPT: Final = 32 << 20
_MOST_KEPT: Final = 256 << 20  # of one run's files
_ZEROS: Final = bytes(BLOCK)


class Differences(Listener):
    def __init__(self, file_system: FileSystem, store: LayeredStore) -> None:
        self._handles = file_system.files.handles
        self._store = store
        self._written: dict[Node, RangeSet] = {}  # of the originals, in whole blocks
        self._room = _MOST_KEPT

    def write(self, call: Call, number: int, offset: int, data: memoryview, *_: int) -> None:
        self._note(self._handles[number].node, offset, offset + len(data))

    def fallocate(self, call: Call, number: int, offset: int, length: int, mode: int) -> None:
        self._note(self._handles[number].node, offset, offset + length)

    def setattr(self, call: Call, node_id: int, changes: Changes, _: bool) -> None:
        if changes.size is not None:
            self._note(self._store.nodes[node_id], changes.size, END - BLOCK)

    def _note(self, node: Node, start: int, end: int) -> None:
        if isinstance(node, OriginalNode) and start < end:
            self._written.setdefault(node, RangeSet()).cover(block_floor(start), block_ceiling(end))

    def find(self) -> dict[bytes, Difference]:
        self._room = _MOST_KEPT
        after: dict[bytes, MemoryNode | None] = {}
        ahead = [(b"", self._store.nodes[ROOT_ID], True)]
        for path, node, may_be_in_place in ahead:
            is_in_place = may_be_in_place and _is_original_at(node, path)
            if (not is_in_place or node in self._written) and not isinstance(node, MountPoint):
                after[path] = node
            if not stat.S_ISDIR(node.mode):
                continue
            if is_in_place and isinstance(node, OriginalNode):
                for name in node.removed:
                    after |= dict.fromkeys(self._paths_beneath(os.path.join(path, name)))
            else:
                for name, _, _ in self._store.entries(node)[2:]:
                    self._store.find(node, name)
            for name, child in node.children.items():
                # A name that was taken away may have been given back to the same file.
                inner = os.path.join(path, name)
                ahead.append((inner, child, is_in_place and inner not in after))
        found = {
            path: Difference(self._original(path), self.entry(node) if node else None)
            for path, node in after.items()
        }
        return {path: it for path, it in found.items() if it.before != it.after}

    def _paths_beneath(self, top: bytes) -> list[bytes]:
        paths = [top]
        for path in paths:
            with suppress(OSError), self._store.originals.reach(path) as fd:
                if stat.S_ISDIR(os.fstat(fd).st_mode):
                    names = (name for name, _, _ in self._store.originals.entries(path))
                    paths += [os.path.join(path, name) for name in names]
        return paths

    def _original(self, path: bytes) -> Entry | None:
        originals = self._store.originals
        try:
            with originals.reach(path) as fd:
                status = os.fstat(fd)
        except OSError:
            return None
        kind, size = stat.S_IFMT(status.st_mode), status.st_size
        if kind != stat.S_IFREG:
            return _whole(kind, originals.target(path) if kind == stat.S_IFLNK else b"")
        if size <= _LARGEST_ORIGINAL:
            with suppress(PermissionError), self._opened(path) as file:
                return self._kept(_whole(kind, file.read(0, size)))
        return Entry(kind, size, _name_of_original(path, size), None)

    @contextmanager
    def _opened(self, path: bytes) -> Iterator[Content]:
        with self._store.originals.reach(path) as fd:
            file = FileContent(open_to_read(fd))
        try:
            yield file
        finally:
            file.close()

    def entry(self, node: MemoryNode) -> Entry:
        kind = stat.S_IFMT(node.mode)
        if kind != stat.S_IFREG:
            return _whole(kind, node.target)
        if isinstance(node, OriginalNode) and node not in self._written:
            with_old_bytes = self._original(node.original.path)
            if with_old_bytes:
                return with_old_bytes
        content = self._store.hold(node)
        try:
            if isinstance(node, OriginalNode) and node.original.size > _LARGEST_ORIGINAL:
                return self._patched(node, content)
            if node.size <= _LARGEST_KEPT:
                return self._kept(_whole(kind, content.read(0, node.size)))
            digest = hashlib.sha256(b"%d" % node.size)
            for offset, data in read_data(content, 0, node.size):
                for at in range(0, len(data), BLOCK):
                    if not _ZEROS.startswith(block := data[at : at + BLOCK]):
                        digest.update(b"%d:%s" % (offset + at, block))
            return Entry(kind, node.size, digest.digest(), None)
        finally:
            self._store.let_go(content)

    def _kept(self, entry: Entry) -> Entry:
        if entry.size > self._room:
            return entry._replace(data=None)
        self._room -= entry.size
        return entry

    def _patched(self, node: OriginalNode, content: Content) -> Entry:
        """A large file is known by its original and the blocks that differ from that."""
        path, old_size = node.original.path, node.original.size
        name = _name_of_original(path, old_size)
        digest, is_intact = hashlib.sha256(b"%d %s" % (node.size, name)), node.size >= old_size
        with self._opened(path) as original:
            for start, end, _ in self._written.get(node, ()):
                for at in range(start, min(end, node.size), BLOCK):
                    block = content.read(at, min(BLOCK, node.size - at))
                    old = original.read(at, min(BLOCK, old_size - at)) if at < old_size else b""
                    if block != old:
                        digest.update(b"%d:%s" % (at, block))
                        is_intact &= block.startswith(old)
        if is_intact and node.size == old_size:
            return Entry(stat.S_IFREG, old_size, name, None)
        return Entry(stat.S_IFREG, node.size, digest.digest(), None, name if is_intact else None)


def _is_original_at(node: MemoryNode, path: bytes) -> bool:
    return isinstance(node, OriginalNode) and node.original.path == path


def _whole(kind: int, data: bytes) -> Entry:
    return Entry(kind, len(data), hashlib.sha256(b"%d %s" % (kind, data)).digest(), data)


def _name_of_original(path: bytes, size: int) -> bytes:
    return hashlib.sha256(b"original %d %s" % (size, path)).digest()
