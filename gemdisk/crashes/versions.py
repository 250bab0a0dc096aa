"""One file or folder as a cut leaves it, held as its difference from what the set-up made."""

import os
import stat
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Final, Generic, Self, TypeVar

from fuse_fs.nodes import BLOCK, block_ceiling
from gemdisk.durability.changes import ATTRIBUTE, DATA, GROWTH, NAME, SIZE, Change, Span
from gemdisk.durability.recording import Birth, Origin
from gemdisk.durability.rules import Losses

K = TypeVar("K")
V = TypeVar("V")
BlockReader = Callable[[Origin, int], bytes]  # gives the block of an original that has this index

_ZEROS: Final = bytes(BLOCK)
_CHECKPOINTS: Final = 64  # for each node
_LEAST_STRIDE: Final = 16


class OverlayDict(Generic[K, V]):
    """A shared base, and what differs from it. Copying and comparing cost only the difference."""

    def __init__(self, base: dict[K, V], over: dict[K, V | None] | None = None) -> None:
        self.base = base
        self.over = over or {}

    def get(self, key: K) -> V | None:
        return self.over[key] if key in self.over else self.base.get(key)

    def put(self, key: K, value: V | None) -> None:
        if self.base.get(key) == value:
            self.over.pop(key, None)
        else:
            self.over[key] = value

    def merged(self) -> dict[K, V]:
        return {key: value for key, value in (self.base | self.over).items() if value is not None}

    def differences(self, other: "OverlayDict[K, V]") -> set[K]:
        return {key for key, _ in self.over.items() ^ other.over.items()}

    def copy(self) -> "OverlayDict[K, V]":
        return OverlayDict(self.base, self.over.copy())


class Version:
    def __init__(self, node: int, birth: Birth, read: BlockReader | None = None) -> None:
        self.node = node
        self.birth = birth
        self.size = 0
        self.time = birth.time
        self.blocks: OverlayDict[int, bytes] = OverlayDict({})  # those that differ from beneath
        self.inherited = 0  # beneath lies an original up to here, and then zeros
        self.entries: OverlayDict[bytes, int] = OverlayDict({})
        self.attributes: dict[str, bytes] = {}
        self.digest = node
        self._reach = 0  # no data lies past this
        self._is_new = True
        self._read = read
        if origin := birth.origin:
            self.entries = OverlayDict(origin.entries)
            self.attributes = {os.fsdecode(name): it for name, it in origin.xattrs.items()}
            if stat.S_ISREG(birth.mode):
                self.size = self._reach = origin.size
                self.inherited = block_ceiling(origin.size)

    def number(self, attribute: str) -> int:
        """Its mode, uid or gid."""
        return int(self.attributes.get(attribute, getattr(self.birth, attribute)))

    def copy(self) -> Self:
        twin = copy(self)
        twin.blocks, twin.entries = self.blocks.copy(), self.entries.copy()
        twin.attributes = self.attributes.copy()
        return twin

    def settle(self) -> None:
        """Make what it holds the base of its later versions."""
        self.blocks, self.entries = (
            OverlayDict(self.blocks.merged()),
            OverlayDict(self.entries.merged()),
        )
        self._is_new = False
        self.seal()

    def seal(self) -> None:
        """Drop data that its size does not reach. Versions that look alike get the same digest."""
        self._cut_to(self.size)
        origin = (self.birth.mode, self.birth.target) if self._is_new else self.node
        content = (frozenset(self.blocks.over.items()), frozenset(self.attributes.items()))
        self.digest = hash((origin, self.size, self.inherited, content))

    def apply(self, change: Change, lost: Sequence[Span]) -> None:
        if change.kind == DATA:
            start = change.start
            for low, high in (*lost, (change.end, change.end)):
                if start < low:
                    data = change.data and change.data[start - change.start : low - change.start]
                    self._write(start, low, data)
                    self.time = change.time
                start = high
        elif change.kind == GROWTH:
            if not lost or lost[0][0] > change.start:
                self.size = lost[0][0] if lost else change.end
        elif lost:
            if change.lingers:
                self.entries.put(change.entries[0][1], change.node)
        elif change.kind == SIZE:
            self.size, self.time = change.end, change.time
            self._cut_to(self.size)
        elif change.kind == NAME:
            self.time = change.time
            for folder, name, node in change.entries:
                if folder == self.node:
                    self.entries.put(name, node or None)
        elif change.kind == ATTRIBUTE:
            self.attributes.pop(change.verb, None)
            if change.data is not None:
                self.attributes[change.verb] = change.data
                self.time = int(change.data) if change.verb == "mtime" else self.time

    def _write(self, start: int, end: int, data: bytes | None) -> None:
        self._reach = max(self._reach, end)
        for index in range(start // BLOCK, (end + BLOCK - 1) // BLOCK):
            first = index * BLOCK
            low, high = max(start, first), min(end, first + BLOCK)
            block = data[low - start : high - start] if data else _ZEROS[: high - low]
            beneath = self._beneath(index)
            if high - low < BLOCK:
                old = self.blocks.get(index) or beneath
                block = old[: low - first] + block + old[high - first :]
            self.blocks.put(index, None if block == beneath else block)

    def _beneath(self, index: int) -> bytes:
        if index * BLOCK < self.inherited and self._read and self.birth.origin:
            return self._read(self.birth.origin, index)
        return _ZEROS

    def _cut_to(self, size: int) -> None:
        if self._reach <= size:
            return
        first = (size + BLOCK - 1) // BLOCK
        beyond: Iterable[int] = range(first, (self._reach + BLOCK - 1) // BLOCK)
        if self._reach - size > BLOCK * (len(self.blocks.base) + len(self.blocks.over)):
            beyond = [index for index in self.blocks.merged() if index >= first]  # it is sparse
        for index in beyond:
            self.blocks.put(index, None)
        self.inherited = min(self.inherited, first * BLOCK)
        self._write(size, first * BLOCK, None)
        self._reach = size


class VersionHistory:
    """All versions of one node. Checkpoints spare it from replaying a long run from the start."""

    def __init__(self, base: Version, changes: Sequence[Change]) -> None:
        self.places: list[int] = []  # of the changes to it
        self._changes = changes
        self._checkpoints = [base]
        self._whole = (0, base)  # the last one asked for that had lost nothing

    def version(self, cut: int, losses: Losses, first_loss: int | None) -> Version:
        count = bisect_left(self.places, cut)
        if first_loss is None and count == self._whole[0]:
            return self._whole[1]
        stride = max(_LEAST_STRIDE, len(self.places) // _CHECKPOINTS)
        intact = count if first_loss is None else bisect_left(self.places, first_loss)
        while len(self._checkpoints) <= intact // stride:
            done = (len(self._checkpoints) - 1) * stride
            self._checkpoints.append(self._replay(self._checkpoints[-1], done, done + stride, {}))
        nearest = intact // stride
        version = self._replay(self._checkpoints[nearest], nearest * stride, count, losses)
        version.seal()
        if first_loss is None:
            self._whole = (count, version)
        return version

    def _replay(self, start: Version, first: int, end: int, losses: Losses) -> Version:
        version = start.copy()
        for place in self.places[first:end]:
            version.apply(self._changes[place], losses.get(place, ()))
        return version
