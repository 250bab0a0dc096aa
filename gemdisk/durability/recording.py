"""A history that keeps every change with its bytes, from which any state can be built later."""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final

from msgspec import Struct, msgpack

from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import CarriedOut
from fuse_fs.nodes import BLOCK, ROOT_ID, Node, block_ceiling, block_floor
from fuse_fs.space.extents import END, RangeSet
from fuse_fs.stores.base import Store
from fuse_fs.stores.headroom import Headroom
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


class Birth(Struct, array_like=True):
    mode: int
    uid: int
    gid: int
    device: int
    target: bytes
    time: int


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
        self._filled: defaultdict[int, RangeSet] = defaultdict(RangeSet)  # blocks with data
        self._meet(store.nodes[ROOT_ID])

    def _meet(self, node: Node) -> None:
        if node.id not in self.run.births:
            target = self._store.target(node)
            birth = Birth(node.mode, node.uid, node.gid, node.device, target, node.mtime)
            self.run.births[node.id] = birth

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
        blocks, filled = (block_floor(offset), block_ceiling(end)), self._filled[node.id]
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
        return

    def zeroing(self, call: Call, node: Node, start: int, end: int, punches: bool) -> CarriedOut:
        self._written.add(node.id)
        held = node.extents.pieces(start, end)
        zeros = [each for low, high, _ in held for each in zeroings(node.id, low, high, punches)]
        for hole in zeros:
            if hole.punches:
                self._filled[node.id].remove(hole.start, hole.end)
        return self._noting(call, node, *zeros)

    def allocating(self, call: Call, node: Node, change: Change) -> CarriedOut:
        return self._noting(call, node, change)

    def resizing(self, call: Call, node: Node, size: int, verb: str) -> CarriedOut:
        changes = [Change(SIZE, node.id, verb, node.size, size)]
        self._filled[node.id].remove(block_ceiling(size), END)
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
        return self._noting(call, node, change)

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
