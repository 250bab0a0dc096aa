"""A history that keeps every change with its bytes, from which any state can be built later."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final

from msgspec import Struct, msgpack

from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import CarriedOut, in_turn
from fuse_fs.nodes import BLOCK, ROOT_ID, Node, block_ceiling, block_floor
from fuse_fs.space.extents import END, RangeSet
from fuse_fs.stores.base import Store
from fuse_fs.stores.content import stored_ranges
from fuse_fs.stores.headroom import Headroom
from fuse_fs.stores.layered.nodes import MountPoint, OriginalNode
from gemdisk.durability.changes import (
    ATTRIBUTE,
    DATA,
    FDATASYNC,
    FULL_SYNC,
    GROWTH,
    SIZE,
    SYNC_WRITE,
    Change,
    zeroings,
)
from gemdisk.durability.listener import Naming

MOST_BYTES: Final = 2 << 30
MOST_CHANGES: Final = 2_000_000
_BYTES_OF_A_CHANGE: Final = 512


class Origin(Struct, array_like=True):
    """What a node was in the real folder beneath a layer, when the run first touched it."""

    path: bytes
    inode: int
    size: int
    mtime: int
    ctime: int
    links: int
    xattrs: dict[bytes, bytes]
    entries: dict[bytes, int] = {}  # of a folder: only those that lead to nodes that were met


class Birth(Struct, array_like=True):
    mode: int
    uid: int
    gid: int
    device: int
    target: bytes
    time: int
    origin: Origin | None = None


class RecordedRun(Struct):
    """It passes between two processes of one release, and is never stored."""

    births: dict[int, Birth] = {}
    changes: list[Change] = []
    overflowed: bool = False

    def save(self, path: str) -> None:
        """Change by change, since memory may not hold a second copy."""
        with open(path, "xb") as file:
            for part in (RecordedRun(self.births, [], self.overflowed), *self.changes):
                encoded = msgpack.encode(part)
                file.write(len(encoded).to_bytes(8))
                file.write(encoded)

    @classmethod
    def load(cls, path: str) -> "RecordedRun":
        decoder = msgpack.Decoder(Change)
        with open(path, "rb") as file:
            parts = iter(lambda: file.read(int.from_bytes(file.read(8))), b"")
            run = msgpack.decode(next(parts), type=cls)
            run.changes = list(map(decoder.decode, parts))
        return run


class Recording:
    def __init__(self, store: Store[Any], host: Host) -> None:
        self.run = RecordedRun()
        self.printed: Callable[[], int] = lambda: 0
        self.process_of: Callable[[object], tuple[str, int]] = lambda caller: ("", 0)
        # By thread, what its present msync covers: each inode, and its bytes' start and end.
        self.msyncs: dict[int, list[tuple[int, int, int]]] = {}
        self._store = store
        self._host = host
        self._bytes = 0
        self._headroom = Headroom()
        self._last_process = ("", 0)  # stands in for a caller that has gone
        self._written: set[int] = set()  # nodes with unsynced writes that came by no mapping
        self._filled: dict[int, RangeSet] = {}  # by file: the blocks with data
        self._renamed: set[tuple[int, bytes]] = set()  # entries that are no longer the original's
        self._meet(store.nodes[ROOT_ID])

    def _meet(self, node: Node) -> None:
        """An original is met before its first change, and with it the folders above it."""
        if node.id in self.run.births:
            return
        if not isinstance(node, OriginalNode):
            self._note_birth(node)
            if isinstance(node, MountPoint) and node.parent:
                self._note_entry(node.parent, node.name, node)
            return
        self._store.refresh(node)
        for each in reversed(self._store.way_to(node)):
            if each.id not in self.run.births:
                self._note_birth(each)
                if each.parent:
                    self._note_entry(each.parent, each.name, each)

    def _note_birth(self, node: Node) -> None:
        target = self._store.target(node)
        birth = Birth(node.mode, node.uid, node.gid, node.device, target, node.mtime)
        if isinstance(node, OriginalNode):
            real = node.original
            stamp = (real.inode, real.size, real.mtime, real.ctime)
            birth.origin = Origin(real.path, *stamp, node.links, dict(node.xattrs))
        self.run.births[node.id] = birth

    def _note_entry(self, folder: Node, name: bytes, node: Node) -> None:
        self._meet(folder)
        origin = self.run.births[folder.id].origin
        if origin and (folder.id, name) not in self._renamed:
            origin.entries[name] = node.id

    def _blocks_with_data(self, node: Node) -> RangeSet:
        if node.id not in self._filled:
            filled = self._filled[node.id] = RangeSet()
            if isinstance(node, OriginalNode) and stat.S_ISREG(node.mode):
                content = self._store.hold(node)
                for start, end in stored_ranges(content, 0, node.size):
                    filled.cover(block_floor(start), block_ceiling(end))
                self._store.let_go(content)
        return self._filled[node.id]

    def _noting(self, call: Call, node: Node, *changes: Change, by: object = None) -> CarriedOut:
        """The output is measured now: once the call is answered, the program may print more."""
        self._meet(node)
        if caller := by or (call.thread and self._host.identify(call.thread)):
            self._last_process = self.process_of(caller)
        printed, now = self.printed(), self._host.wall_ns()
        for change in changes:
            change.process, change.pid = self._last_process
            change.printed, change.time = printed, now
            change.paths = change.paths or (self._store.path(node),)
        return lambda: self._keep(*changes)

    def _keep(self, *changes: Change) -> None:
        size = sum(len(change.data or b"") for change in changes)
        self._bytes += size
        if not self._headroom.spend(size + _BYTES_OF_A_CHANGE * len(changes)):
            Headroom.refusals += 1
        if Headroom.refusals or self._bytes > MOST_BYTES or len(self.run.changes) > MOST_CHANGES:
            self.run.overflowed = True
            self.run.changes.clear()
        if not self.run.overflowed:
            self.run.changes += changes

    def writing(
        self, call: Call, node: Node, offset: int, data: memoryview, mapper: object
    ) -> CarriedOut:
        end = offset + len(data)
        blocks, filled = (block_floor(offset), block_ceiling(end)), self._blocks_with_data(node)
        empty = tuple(filled.gaps(*blocks))
        filled.cover(*blocks)
        # A store into a mapping was made at some earlier time, so it comes after nothing.
        if mapper and end <= node.size:  # page by page, since an msync may cover only some
            pages = {at: bytes(data[at - offset :][:BLOCK]) for at in range(offset, end, BLOCK)}
            stores = [
                Change(DATA, node.id, "write", at, at + len(page), data=page)
                for at, page in pages.items()
            ]
            return self._noting(call, node, *stores, by=mapper)
        self._written.add(node.id)
        changes = [
            Change(
                DATA, node.id, "write", offset, end, data=bytes(data), remapped=empty, stamps=True
            )
        ]
        if end > node.size:
            changes.append(Change(GROWTH, node.id, "write", node.size, end))
        return self._noting(call, node, *changes)

    def creating(self, folder: Node, name: bytes) -> None:
        self._meet(folder)  # while it still has its old time

    def zeroing(self, call: Call, node: Node, start: int, end: int, punches: bool) -> CarriedOut:
        self._written.add(node.id)
        held = RangeSet()  # joined, since a file's places on the disk must not shape the states
        for low, high, _ in node.extents.pieces(start, end):
            held.cover(low, high)
        zeros = [each for low, high, _ in held for each in zeroings(node.id, low, high, punches)]
        for hole in zeros:
            if hole.punches:
                self._blocks_with_data(node).remove(hole.start, hole.end)
        return self._noting(call, node, *zeros)

    def allocating(self, call: Call, node: Node, change: Change) -> CarriedOut:
        return self._noting(call, node, change)

    def resizing(self, call: Call, node: Node, size: int, verb: str) -> CarriedOut:
        changes = [Change(SIZE, node.id, verb, node.size, size)]
        self._blocks_with_data(node).remove(block_ceiling(size), END)
        if size < (tail := min(block_ceiling(size), node.size)):
            self._written.add(node.id)
            # The rest of the last block is cleared in the cache, and may reach the drive first.
            changes.insert(0, Change(DATA, node.id, verb, size, tail))
        return self._noting(call, node, *changes)

    def setting(self, call: Call, node: Node, attribute: str) -> CarriedOut:
        change = Change(ATTRIBUTE, node.id, attribute)
        keep = self._noting(call, node, change)

        def finish() -> None:
            if "." not in attribute:
                change.data = b"%d" % getattr(node, attribute)
            else:
                with suppress(OSError):
                    change.data = self._store.get_xattr(node, os.fsencode(attribute))
            keep()

        return finish

    def naming(self, call: Call, change: Change, namings: list[Naming]) -> CarriedOut:
        path = self._store.path
        change.paths = tuple(os.path.join(path(folder), name) for folder, name, _, _ in namings)
        _, _, old, new = namings[0]
        node = old or new
        assert node is not None
        entries = []
        for folder, name, named, _ in namings:
            self._meet(folder)
            if named:
                self._meet(named)
                self._note_entry(folder, name, named)
            if isinstance(folder, OriginalNode):
                entries.append((folder.id, name))
        keep = self._noting(call, node, change)
        return in_turn(lambda: self._renamed.update(entries), keep)

    def syncing(self, call: Call, node: Node, sync: Change) -> None:
        spans = [it[1:] for it in self.msyncs.get(call.thread, ()) if it[0] == node.inode]
        if sync.kind == FDATASYNC and spans and node.id not in self._written:
            sync = Change(SYNC_WRITE, node.id, "msync", min(spans)[0], max(spans)[1])
        elif sync.kind != SYNC_WRITE:
            self._written.discard(node.id)
        keep = self._noting(call, node, sync)
        call.when_answered(lambda error: None if error else keep())

    def syncing_all(self, call: Call) -> None:
        self._written.clear()
        self._keep(Change(FULL_SYNC, 0, printed=self.printed()))
