"""Undoes changes in a store, and makes the kernel forget what it knew of their files."""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Final

from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import ROOT_ID, Changes, Node, block_ceiling, block_floor, refusal
from fuse_fs.space.extents import END
from fuse_fs.stores.base import EXCHANGE, NO_REPLACE, NewNode, Store
from fuse_fs.stores.content import Content
from gemdisk.durability.changes import ATTRIBUTE, DATA, GROWTH, NAME, SIZE, Change
from gemdisk.durability.listener import Naming

_CHUNK: Final = 1 << 20
_MOST_PROBLEMS: Final = 10
_NEXT_LIFE: Final = 1 << 40  # added to a node's id, so that the kernel takes it for another


class Removed:
    """What is needed to make a node again after it has lost a name."""

    content = Content()

    def __init__(self, store: Store[Any], node: Node) -> None:
        self._store = store
        self.node = node
        self.target = store.target(node) if stat.S_ISLNK(node.mode) else b""
        self.xattrs = {name: store.get_xattr(node, name) for name in store.list_xattrs(node)}
        if stat.S_ISREG(node.mode):
            self.content = store.hold(node)

    def __del__(self) -> None:
        self._store.let_go(self.content)


@dataclass(slots=True)
class Undo:
    change: Change
    node: Node
    data: Sequence[tuple[int, bytes]] = ()  # what was there before, by offset
    value: Any = None  # an attribute's; for growth, set once its data has been dropped
    namings: Sequence[Naming] = ()
    removed: Removed | None = None
    cost: int = 0

    def path(self, store: Store[Any]) -> bytes:
        if not self.namings:
            return store.path(self.node)
        folder, name, _, _ = self.namings[-1]
        return os.path.join(store.path(folder), name)


def read_data(content: Content, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """A range's bytes by offset, without its holes."""
    while (found := content.seek(start, os.SEEK_DATA)) is not None and found < end:
        stop = min(end, content.seek(found, os.SEEK_HOLE) or END, found + _CHUNK)
        yield found, content.read(found, stop - found)
        start = stop


class Restorer:
    def __init__(self, file_system: FileSystem) -> None:
        self._store = file_system.store
        self._files = file_system.files
        self._model = file_system.model
        self._made_again: dict[Node, Node] = {}
        self._dead: set[Node] = set()

    @property
    def is_settled(self) -> bool:
        return not self._model.channel.is_dropping

    def restore(self, undos: list[Undo]) -> list[str]:
        """Names go first, so that a deleted file is back before its older changes are undone."""
        altered: set[Node] = set()
        problems = []
        self._dead.update(handle.node for handle in self._files.handles.values())
        self._files.close_all()
        newest_first = reversed(undos)
        for undo in sorted(newest_first, key=lambda undo: undo.change.kind != NAME):
            altered.update(folder for folder, _, _, _ in undo.namings)
            (altered if stat.S_ISDIR(undo.node.mode) else self._dead).add(undo.node)
            try:
                self._undo_naming(undo) if undo.namings else self._undo_in_file(undo)
            except OSError as error:  # such as after a change from outside
                path = os.fsdecode(undo.path(self._store))
                problems.append(f"the {undo.change.verb} of {path} ({error.strerror})")
        self._model.lose_caches()
        self._tell_kernel(altered)
        self._made_again, self._dead = {}, set()
        return problems[:_MOST_PROBLEMS]

    def _now(self, node: Node) -> Node:
        return self._made_again.get(node, node)

    def _undo_naming(self, undo: Undo) -> None:
        folder, name, old, new = undo.namings[-1]
        folder = self._now(folder)
        self._dead.update(filter(None, (old, new)))
        if not all(self._now(each).links for each, _, _, _ in undo.namings):
            return  # it lay in a folder that is lost
        if new and self._store.lookup(folder, name) is not self._now(new):
            raise refusal(errno.ESTALE)
        if len(undo.namings) == 2:
            first_folder, first_name, _, swapped = undo.namings[0]
            flags = EXCHANGE if swapped else NO_REPLACE
            self._store.rename(folder, name, self._now(first_folder), first_name, flags)
        elif new:
            self._remove(folder, name)
        if undo.removed:
            self._put_back(undo.removed, folder, name)

    def _remove(self, folder: Node, name: bytes) -> None:
        names = [(folder, name)]
        for parent, each in names:
            node = self._store.lookup(parent, each)
            if parent is not folder and self._store.is_stranger(node):
                raise refusal(errno.ENOTEMPTY)  # it came from outside, and is not ours to lose
            if stat.S_ISDIR(node.mode):
                names += [(node, entry[0]) for entry in self._store.entries(node)[2:]]
        for parent, each in reversed(names):
            node = self._store.remove(parent, each)
            self._dead.add(node)
            self._files.delete_if_unused(node)

    def _put_back(self, removed: Removed, folder: Node, name: bytes) -> None:
        old = removed.node
        if self._now(old).links:
            with suppress(OSError):  # its other names may lie outside the store
                self._store.link(self._now(old), folder, name)
                return
        new = NewNode(old.mode, old.uid, old.gid, old.device, removed.target)
        node = self._made_again[old] = self._store.make(folder, name, new)
        if stat.S_ISREG(node.mode):
            with self._opened(node):
                for offset, data in read_data(removed.content, 0, old.size):
                    self._write(node, offset, data)
                self._files.resize(node, old.size)
        for attribute, value in removed.xattrs.items():
            self._store.set_xattr(node, attribute, value, 0)
        self._store.change(node, Changes(atime=old.atime, mtime=old.mtime))

    def _undo_in_file(self, undo: Undo) -> None:
        node, change = self._now(undo.node), undo.change
        if not node.links:
            return
        if change.kind != ATTRIBUTE:
            with self._opened(node):
                if change.kind in (GROWTH, SIZE):
                    self._files.resize(node, change.start)
                for offset, data in undo.data:
                    self._write(node, offset, data)
        elif "." not in change.verb:
            self._store.change(node, Changes(**{change.verb: undo.value}))
        elif undo.value is None:
            self._store.remove_xattr(node, os.fsencode(change.verb))
        else:
            self._store.set_xattr(node, os.fsencode(change.verb), undo.value, 0)

    def lose_data(self, node: Node, undos: list[Undo], size: int) -> None:
        """Undo writes to an open file, but not its growth to `size`, which then reads as zeros."""
        for undo in reversed(undos):
            if undo.change.kind == GROWTH and not undo.value:
                node.content.punch(undo.change.start, size)
            if undo.change.kind == SIZE:
                size = min(size, undo.change.end)
            for offset, data in undo.data if undo.change.kind == DATA else ():
                node.content.write(offset, data[: max(0, size - offset)])

    def add_data(self, node: Node, offset: int, data: bytes) -> None:
        """Write to an open file, beyond the reach of any undoing."""
        if data:
            self._write(node, offset, data)
            node.size = max(node.size, offset + len(data))
            self._store.modified(node)

    @contextmanager
    def _opened(self, node: Node) -> Iterator[None]:
        self._files.acquire(node, writable=True)
        try:
            yield
        finally:
            self._files.let_go(node)

    def _write(self, node: Node, offset: int, data: bytes) -> None:
        self._model.space.allocate(node, block_floor(offset), block_ceiling(offset + len(data)))
        node.content.write(offset, data)

    def _tell_kernel(self, altered: set[Node]) -> None:
        """A dead node's old id gives ESTALE from now on, so the kernel looks its path up again."""
        known = self._store.nodes
        for node in (altered | self._dead) & set(known.values()):
            self._model.channel.expire_attributes(node.id)
        for node in self._dead:
            if node.id != ROOT_ID and known.pop(node.id, None):
                self._model.channel.drop_pages(node.id, 0, 0)
                node.id += _NEXT_LIFE
                node.lookups = 0
