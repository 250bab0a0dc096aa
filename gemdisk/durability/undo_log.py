"""A history that keeps what each pending change replaced, and little else.

A mount in memory always has one, so it must cost little: an append copies nothing, and a deleted
file's bytes are held where they lie.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import Final

from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import CarriedOut, in_turn
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import BLOCK, SECTOR, Node, block_floor
from fuse_fs.stores.headroom import Headroom
from gemdisk.durability.changes import (
    ATTRIBUTE,
    DATA,
    FDATASYNC,
    FOLDER_SYNC,
    FSYNC,
    FULL_SYNC,
    GROWTH,
    NAME,
    SIZE,
    SYNC_WRITE,
    Change,
    Span,
    zeroings,
)
from gemdisk.durability.listener import Naming
from gemdisk.durability.restoring import Removed, Restorer, Undo, read_data
from gemdisk.durability.rules import Model, PendingChanges
from gemdisk.durability.volatile import BYTES_OF_A_NOTE, VolatileState, Write

_BYTES_OF_A_DESCRIPTOR: Final = 2 << 20  # so that a folder store holds a few hundred at most
_SHARE_COPIED_AT_ONCE: Final = 8  # a truncation that drops more of the budget is not undone
_LEAST_ROOM: Final = 4 << 20  # in a store that keeps deleted files, for the next writes
_OPS: Final = {"unlink": "remove", "rmdir": "remove", "link": "create"}  # as a fault names them


class UndoLog(VolatileState):
    def __init__(self, file_system: FileSystem, model: Model, budget: int) -> None:
        super().__init__(budget)
        self.drops_dirty_data = False  # when a sync fails
        self._store = file_system.store
        self._restorer = Restorer(file_system)
        self._model = model
        self._pending = PendingChanges(model)
        self._undos: dict[int, Undo] = {}
        self._place = 0
        self._spent = 0
        self._resting = False
        self._grown_from: dict[Node, int] = {}  # since the last change that was not a write
        self._holding: dict[int, int] = {}  # by a removal's place: the bytes that it keeps
        self._held_bytes = 0
        self._unmeasured = 0  # bytes written since the store's room was last looked at
        self._is_on_disk = False

    def writing(self, call: Call, node: Node, offset: int, data: memoryview, _: object) -> None:
        if self.before_call:
            self.before_call("write", [self._store.path(node)], Write(node, offset, data))
        if self._holding:
            self._make_room(len(data))
        grown_from = self._grown_from.get(node)
        size = node.size if grown_from is None else grown_from
        end = offset + len(data)
        if self._resting or (offset >= size and grown_from is not None):
            return
        if offset < size:
            old = node.content.read(offset, min(end, size) - offset)
            change = Change(DATA, node.id, "write", offset, offset + len(old), stamps=True)
            if self._model.has_journal:
                change.remapped = _empty_blocks(node, offset, change.end)
            self._add(Undo(change, node, [(offset, old)]), len(old))
        if end > size and grown_from is None and not self._resting:
            self._grown_from[node] = size
            self._add(Undo(Change(GROWTH, node.id, "write", size, end), node), 0)

    def zeroing(self, call: Call, node: Node, start: int, end: int, punches: bool) -> CarriedOut:
        parts = zeroings(node.id, start, end, punches)
        return in_turn(*[self._saving(part, node, part.start, part.end) for part in parts])

    def allocating(self, call: Call, node: Node, change: Change) -> CarriedOut:
        return self._saving(change, node, 0, 0)

    def resizing(self, call: Call, node: Node, size: int, verb: str) -> CarriedOut:
        return self._saving(Change(SIZE, node.id, verb, node.size, size), node, size, node.size)

    def _saving(self, change: Change, node: Node, start: int, end: int) -> CarriedOut:
        self._wake()
        if min(end - start, node.sectors() * SECTOR) > self.budget // _SHARE_COPIED_AT_ONCE:
            return lambda: self._let_last(change)
        old = []
        if start < end:
            content = self._store.hold(node)
            try:
                old = list(read_data(content, start, end))
            except OSError:  # as when a layer's original has changed beneath it
                return lambda: self._let_last(change)
            finally:
                self._store.let_go(content)
        return lambda: self._add(Undo(change, node, old), sum(len(data) for _, data in old))

    def setting(self, call: Call, node: Node, attribute: str) -> CarriedOut:
        self._wake()
        old = None
        if "." not in attribute:
            old = getattr(node, attribute)
        else:
            with suppress(OSError):
                old = self._store.get_xattr(node, os.fsencode(attribute))
        undo = Undo(Change(ATTRIBUTE, node.id, attribute), node, value=old)
        return lambda: self._add(undo, 0)

    def creating(self, folder: Node, name: bytes) -> None:
        if self.before_call:
            self.before_call("create", [os.path.join(self._store.path(folder), name)], None)
        if self._holding:
            self._make_room()

    def naming(self, call: Call, change: Change, namings: list[Naming]) -> CarriedOut:
        if self.before_call and not change.creates:
            paths = [os.path.join(self._store.path(at), name) for at, name, _, _ in namings]
            self.before_call(_OPS.get(change.verb, "rename"), paths, None)
        self._wake()
        _, _, old, new = namings[-1]
        node = new or old
        assert node is not None
        undo, cost = Undo(change, node, namings=namings), 0
        if change.replaced and old:
            try:
                undo.removed = Removed(self._store, old)
            except OSError:
                return lambda: self._let_last(change)
            if stat.S_ISREG(old.mode):
                on_disk = self._is_on_disk = undo.removed.content.may_block
                cost = _BYTES_OF_A_DESCRIPTOR if on_disk else old.extents.total
                if cost > self.budget // 2:
                    return lambda: self._let_last(change)
                size = old.sectors() * SECTOR * (old.links == 1)
                return lambda: self._hold(undo, cost, size)
        return lambda: self._add(undo, cost)

    def _hold(self, undo: Undo, cost: int, size: int) -> None:
        self._holding[self._place] = size
        self._held_bytes += size
        self._add(undo, cost)
        self._make_room()

    def _make_room(self, writing: int = 0) -> None:
        """Deleted files are kept only while the store has as much again to spare.

        Memory is slow to measure, so we look at it seldom, unless it has ever run short.
        """
        self._unmeasured += writing
        if not (self._is_on_disk or Headroom.refusals or self._unmeasured > _LEAST_ROOM // 2):
            return
        self._unmeasured = 0
        if self._held_bytes and self._store.room() < self._held_bytes + _LEAST_ROOM:
            self.was_cramped = True
            while self._holding:
                place = next(iter(self._holding))
                self._make_durable(place + 1, self._undos[place].change)

    def syncing(self, call: Call, node: Node, sync: Change) -> None:
        if self.before_call:
            self.before_call("flush", [self._store.path(node)], None)
        self._wake()
        place, size = self._place, node.size
        if sync.kind == SYNC_WRITE:  # undoing an older write beneath it would undo it too
            sync = Change(FSYNC if sync.with_inode else FDATASYNC, node.id)

        def answered(error: int) -> None:
            if not error:
                self._make_durable(place, sync)
            elif self.drops_dirty_data:
                self._drop_dirty_data(node, place, size)

        self.follow_sync(call, answered)

    def syncing_all(self, call: Call) -> None:
        self._wake()
        place = self._place

        def answered(error: int) -> None:
            if not error:
                self._make_durable(place, Change(FULL_SYNC, 0))

        self.follow_sync(call, answered)

    def _make_durable(self, place: int, sync: Change) -> None:
        for durable, change in self._pending.sync(place, sync).items():
            undo = self._undos.pop(durable)
            self._spent -= undo.cost
            self._held_bytes -= self._holding.pop(durable, 0)
            if undo.removed and not undo.removed.node.links:  # nobody will sync it now
                self._make_durable(durable, Change(FSYNC, change.replaced))
            elif change.punches or (change.kind == SIZE and change.end < change.start):
                # What older writes replaced is gone for good, and must not be put back.
                self._make_durable(durable, Change(FDATASYNC, change.node))

    def _let_last(self, change: Change) -> None:
        """A change that could not be undone is durable at once, with all that it needs."""
        self.overflowed = True
        self._make_durable(self._place, change)
        if change.kind != NAME:
            self._make_durable(self._place, Change(FDATASYNC, change.node))

    def _drop_dirty_data(self, node: Node, before: int, size: int) -> None:
        """The pages count as clean, as on Linux, so no later sync writes them."""
        dirty = {at: it for at, it in self._undos.items() if at < before and it.node is node}
        self._restorer.lose_data(node, list(dirty.values()), size)
        for place, undo in dirty.items():
            if undo.change.kind == DATA:
                self._pending.drop(place)
                self._spent -= self._undos.pop(place).cost
            elif undo.change.kind == GROWTH:
                undo.value = "dropped"

    def _wake(self) -> None:
        self._resting = False
        self._grown_from.clear()

    def _add(self, undo: Undo, cost: int) -> None:
        undo.cost = cost + BYTES_OF_A_NOTE
        self._pending.add(self._place, undo.change)
        self._undos[self._place] = undo
        self._place += 1
        self._spent += undo.cost
        if self._spent > self.budget:
            self.write_back_all()
            self._resting = self.overflowed = True

    def write_back_all(self) -> None:
        self._pending = PendingChanges(self._model)
        self._undos, self._holding = {}, {}
        self._spent = self._held_bytes = 0
        self._wake()

    def keep_part(self, write: Write, size: int) -> None:
        """Write-back has got that far, so the file's name and its earlier writes survive too."""
        node = write.node
        assert node is not None
        self._wake()
        wanted = {node}
        for undo in reversed(list(self._undos.values())):
            wanted.update(folder for folder, _, _, new in undo.namings if new in wanted)
        for each in wanted:
            self._make_durable(self._place, Change(FSYNC if each is node else FOLDER_SYNC, each.id))
        with suppress(OSError):  # the disk is full, so none of it got there
            self._restorer.add_data(node, write.offset, bytes(write.data[:size]))

    def cut(self) -> list[str]:
        self.fail_syncs()
        undos = list(self._undos.values())
        self.write_back_all()
        return self._restorer.restore(undos)

    @property
    def is_settled(self) -> bool:
        return self._restorer.is_settled

    def at_risk(self) -> Iterator[tuple[str, str]]:
        found: dict[bytes, dict[str, None]] = {}
        for undo in self._undos.values():
            if undo.node.links or undo.namings:
                words = "data" if undo.change.verb == "write" else undo.change.verb
                found.setdefault(undo.path(self._store), {})[words] = None
        return ((os.fsdecode(path) or ".", ", ".join(words)) for path, words in found.items())


def _empty_blocks(node: Node, start: int, end: int) -> tuple[Span, ...]:
    blocks = range(block_floor(start), end, BLOCK)
    return tuple((at, at + BLOCK) for at in blocks if node.content.seek(at, os.SEEK_DATA) != at)
