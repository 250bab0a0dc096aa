"""A folder's entries.

A few lie in the inode. More fill data blocks in the order in which they come. One such block holds
its own index. Several have an index of the names' hashes, in leaves that lie apart from them.
"""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable
from typing import Final

from fuse_fs.nodes import BLOCK
from gemdisk.fs_models.xfs.inode import FORK_BYTES

_ROOM: Final = BLOCK - 64  # a header begins each block
_HASH_BYTES: Final = 8
_DOTS_BYTES: Final = 32
_SHORT_HEADER_BYTES: Final = 6
INDEX_OFFSET: Final = (32 << 30) // BLOCK  # where in the folder its index begins

Changes = list[tuple[int, int]]  # blocks, each with the bytes of it that have changed


def _hash(name: bytes) -> int:
    value = 0
    for byte in name:
        value = (value << 7 & 0xFFFFFFFF | value >> 25) ^ byte
    return value


def _short_bytes(name: bytes) -> int:
    return 8 + len(name)


def _entry_bytes(name: bytes) -> int:
    return 12 + len(name) + 7 & ~7


class Folder:
    def __init__(self) -> None:
        self.short_bytes = _SHORT_HEADER_BYTES  # what it takes in the inode, while it is there
        self.data: list[int] = []
        self._index: list[int] = []  # the leaves, and before them their root if they are several
        self._used = [_DOTS_BYTES]  # of each data block
        self._first_with_room = 0
        self._places: dict[bytes, int] = {}  # which data block each name is in
        self._leaves: list[list[int]] = [[]]  # their hashes
        self._bounds: list[int] = []  # the lowest hash of each leaf but the first

    def blocks(self) -> list[int]:
        return self.data + self._index

    def way_to(self, name: bytes) -> list[int]:
        if not self._index:
            return self.data
        entry = [self.data[self._places[name]]] if name in self._places else []
        return [self._index[0], self._leaf_block(self._leaf(name)), *entry]

    def add(self, name: bytes, new_block: Callable[[list[int], bool], int]) -> Changes:
        """`new_block` takes the blocks that it is to follow, and whether it is of the index."""
        if name in self._places:
            return []
        size, place = _entry_bytes(name), self._first_with_room
        while place < len(self._used) and self._used[place] + size > _ROOM:
            place += 1
        self._used += [0] * (place == len(self._used))
        self._used[place] += size
        self._places[name] = self._first_with_room = place
        self.short_bytes += _short_bytes(name)
        leaf = self._leaf(name)
        insort(hashes := self._leaves[leaf], _hash(name))
        if not self.data and self.short_bytes <= FORK_BYTES:
            return []
        if place == len(self.data):
            self.data.append(new_block(self.data, False))
        if not self._index and self._used[0] + _HASH_BYTES * (len(hashes) + 3) > _ROOM:
            self._index.append(new_block(self.data, True))
        if len(hashes) * _HASH_BYTES > _ROOM:
            if not self._bounds:
                self._index.append(new_block(self._index, False))
            self._index.insert(leaf + 2, new_block(self._index, False))
            half = len(hashes) // 2
            self._leaves[leaf : leaf + 1] = [hashes[:half], hashes[half:]]
            self._bounds.insert(leaf, hashes[half])
        return self._changes(name, place)

    def remove(self, name: bytes) -> Changes:
        """A folder never shrinks here."""
        if (place := self._places.pop(name, None)) is None:
            return []
        self._used[place] -= _entry_bytes(name)
        self._first_with_room = min(self._first_with_room, place)
        self.short_bytes -= _short_bytes(name)
        if hashes := self._leaves[self._leaf(name)]:
            del hashes[min(bisect_left(hashes, _hash(name)), len(hashes) - 1)]
        return self._changes(name, place) if self.data else []

    def _changes(self, name: bytes, place: int) -> Changes:
        entry = (self.data[place], _entry_bytes(name))
        leaf = self._leaf_block(self._leaf(name)) if self._index else self.data[0]
        return [entry, (leaf, _HASH_BYTES)]

    def _leaf(self, name: bytes) -> int:
        return bisect_right(self._bounds, _hash(name)) if self._bounds else 0

    def _leaf_block(self, leaf: int) -> int:
        return self._index[leaf + bool(self._bounds)]
