"""A folder's entries. One block holds them until it is full, and then a tree by their hashes."""

from bisect import bisect_right
from collections.abc import Callable
from hashlib import blake2s
from typing import Final

from fuse_fs.nodes import BLOCK

Hash = Callable[[bytes], bytes]

_ROOM: Final = BLOCK - 12  # a checksum ends each block


def seeded_hash(seed: int) -> Hash:
    """This is as far from the order of creation as ext4's hash, which each mkfs seeds anew."""
    prefix = b"%d/" % seed
    return lambda name: blake2s(prefix + name, digest_size=8).digest()


def _entry_bytes(name: bytes) -> int:
    return 8 + (len(name) + 3 & ~3)


class _Leaf:
    def __init__(self, block: int, names: list[bytes]) -> None:
        self.block = block
        self.names = set(names)
        self.used = sum(map(_entry_bytes, names))


class Folder:
    def __init__(self, block: int, name_hash: Hash) -> None:
        self._hash = name_hash
        self._first = block
        self._leaves = [_Leaf(block, [b".", b".."])]
        self._bounds: list[bytes] = []  # the lowest hash of each leaf but the first

    def blocks(self) -> list[int]:
        """The folder's blocks, in the order in which a listing reads them."""
        return [self._first, *(leaf.block for leaf in self._leaves if self._bounds)]

    def way_to(self, name: bytes) -> tuple[int, int]:
        return self._first, self._leaves[self._index(name)].block

    def add(self, name: bytes, new_block: Callable[[], int]) -> list[int]:
        """Returns the blocks that change."""
        index = self._index(name)
        leaf = self._leaves[index]
        if name not in leaf.names:
            leaf.names.add(name)
            leaf.used += _entry_bytes(name)
        if leaf.used <= _ROOM:
            return [leaf.block]
        names = sorted(leaf.names, key=self._hash)
        half = len(names) // 2
        lower = _Leaf(leaf.block if self._bounds else new_block(), names[:half])
        upper = _Leaf(new_block(), names[half:])
        self._leaves[index : index + 1] = [lower, upper]
        self._bounds.insert(index, self._hash(names[half]))
        return [self._first, lower.block, upper.block]

    def remove(self, name: bytes) -> int:
        """Returns the block that changes. A folder never shrinks."""
        leaf = self._leaves[self._index(name)]
        if name in leaf.names:
            leaf.names.remove(name)
            leaf.used -= _entry_bytes(name)
        return leaf.block

    def _index(self, name: bytes) -> int:
        return bisect_right(self._bounds, self._hash(name)) if self._bounds else 0
