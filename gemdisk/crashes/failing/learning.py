"""Follows a clean run: its calls, and each content that it closed or synced."""

import re
import stat
from collections.abc import Callable
from typing import Final

from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.requests import WRITE_FROM_CACHE
from fuse_fs.listeners import CarriedOut
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import Changes, Node
from fuse_fs.stores.layered.nodes import OriginalNode
from fuse_fs.stores.memory import MemoryNode
from gemdisk.crashes.failing.differences import Differences
from gemdisk.crashes.failing.runs import FileHistory, NotedCall
from gemdisk.daemon.heard_calls import CallListener, Heard

MOST_CALLS: Final = 200_000
_MOST_VERSION_BYTES: Final = 64 << 20
_CODE: Final = re.compile(rb"\.(?:py[co]?|(?:ba)?sh|p[lm]|rb|[cm]?js|php|lua|jar|class|so[.\d]*)$")


class Learner(CallListener):
    def __init__(self, file_system: FileSystem, differences: Differences) -> None:
        super().__init__(file_system)
        self.calls: list[NotedCall] = []
        self._differences = differences
        self._histories: dict[Node, FileHistory] = {}
        self._unsaved: set[Node] = set()  # changed since their last version
        self._old_bytes: dict[Node, int] = {}  # how many that no truncation has taken
        self._allocated: set[Node] = set()
        self._next_offset: dict[Node, int] = {}
        self._room = _MOST_VERSION_BYTES
        self._now = 0

    def histories(self) -> list[FileHistory]:
        for node, history in self._histories.items():
            if node.links:  # a folder above it may have been renamed
                history.paths[self._store.path(node)] = None
        return list(self._histories.values())

    def meet(self, heard: Heard, go_on: Callable[[], None]) -> None:
        node, op = heard.node, heard.ops[0]
        if op not in ("open", "stat"):
            self._now += 1
            if len(self.calls) < MOST_CALLS:
                facts = (heard.offset, heard.size, heard.fits is not None, heard.unit)
                reads_code = bool(node and op == "read" and _is_code(node, heard.paths[0]))
                noted = (heard.ops, heard.paths, *facts, self._overwrites(heard), reads_code)
                self.calls.append(NotedCall(*noted))
        if node and op == "read" and self._history(node).first_read is None:
            self._history(node).first_read = self._now
        go_on()
        if node and "flush" in heard.ops and stat.S_ISREG(node.mode):
            self._history(node).commits.append(self._now)
            self._save(node)

    def _overwrites(self, heard: Heard) -> bool:
        node = heard.node
        if not node or heard.call.operation != "write" or heard.fits is not None:
            return False
        self._history(node)
        return heard.offset < self._old_bytes[node] and node not in self._allocated

    def fallocate(self, call: Call, number: int, *_: int) -> None:
        self._allocated.add(self._handles[number].node)

    def _history(self, node: Node) -> FileHistory:
        if node not in self._histories:
            origin = node.original.path if isinstance(node, OriginalNode) else None
            self._histories[node] = FileHistory(origin, {self._store.path(node): None})
            self._old_bytes[node] = 0 if origin is None else node.size
        return self._histories[node]

    def _save(self, node: Node) -> None:
        if node not in self._unsaved or not isinstance(node, MemoryNode):
            return
        self._unsaved.remove(node)
        history = self._history(node)
        if node.size > self._room:
            history.lacks_versions = True
        else:
            self._room -= node.size
            history.versions.append((self._now, self._differences.entry(node)))

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> None:
        node = self._handles[number].node
        history = self._history(node)
        history.writes.append(self._now)
        history.is_overwritten |= offset < self._old_bytes[node]
        is_next = offset == self._next_offset.get(node, 0)
        history.is_scattered |= not is_next or bool(kind & WRITE_FROM_CACHE)
        self._next_offset[node] = offset + len(data)
        self._unsaved.add(node)

    def setattr(self, call: Call, node_id: int, changes: Changes, _: bool) -> CarriedOut | None:
        if changes.size is None:
            return None
        history = self._history(node := self._store.nodes[node_id])
        if changes.size < self._old_bytes[node]:
            self._old_bytes[node] = changes.size
            history.truncated = self._now if history.truncated is None else history.truncated
        self._unsaved.add(node)
        # A log that has dropped a torn record is as it was meant to be.
        return (lambda: self._save(node)) if 0 < changes.size < node.size else None

    def release(self, call: Call, number: int) -> None:
        if (handle := self._handles.get(number)) and handle.is_writable:
            self._save(handle.node)

    def unlink(self, call: Call, parent: int, name: bytes) -> None:
        node = self._store.find(self._store.nodes[parent], name)
        if node and stat.S_ISREG(node.mode):
            self._history(node).removed = self._now

    def link(self, call: Call, parent: int, name: bytes, node_id: int) -> None:
        self._history(self._store.nodes[node_id]).paths[self._path(parent, name)] = None

    def rename(
        self, call: Call, parent: int, name: bytes, new_name: bytes, new_parent: int, flags: int = 0
    ) -> CarriedOut | None:
        self.unlink(call, new_parent, new_name)
        node = self._store.find(self._store.nodes[parent], name)
        if not node or not stat.S_ISREG(node.mode):
            return None
        history = self._history(node)
        history.commits.append(self._now)
        return lambda: history.paths.update({self._path(new_parent, new_name): None})


def _is_code(node: Node, path: bytes) -> bool:
    if _CODE.search(path):
        return True
    return bool(node.mode & 0o111) and node.content.read(0, 4).startswith((b"#!", b"\x7fELF"))
