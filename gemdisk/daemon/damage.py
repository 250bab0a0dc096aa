"""Silent damage to what a read returns. The stored bytes stay as they are."""

from random import Random
from typing import Final

from fuse_fs.nodes import BLOCK, Node, block_floor

_MOST_REMEMBERED: Final = 16384  # blocks, which make 64 MiB


class Damage:
    def __init__(self, random: Random) -> None:
        self._random = random
        self._earlier: dict[tuple[Node, int], bytes] = {}  # by a block's offset, oldest first

    def remember(self, node: Node, start: int, end: int) -> None:
        """These bytes are about to be replaced, and a stale read may bring them back."""
        for at in range(block_floor(start), min(end, node.size), BLOCK)[:_MOST_REMEMBERED]:
            self._earlier.pop((node, at), None)
            self._earlier[node, at] = node.content.read(at, BLOCK)
            if len(self._earlier) > _MOST_REMEMBERED:
                del self._earlier[next(iter(self._earlier))]

    def spoil(self, how: str, node: Node, start: int, data: bytes, place: int | None) -> bytes:
        """`data` was read from `start`. The bit or block at `place` is damaged, or any if None."""
        if place is None:
            place = start + self._random.randrange(len(data))
        spoilt = bytearray(data)
        if how == "flip":
            if place - start < len(data):
                spoilt[place - start] ^= 1
            return bytes(spoilt)
        at = block_floor(place)
        block = bytes(BLOCK) if how == "zeros" else self._stale(node, at)
        low, high = max(at, start), min(at + BLOCK, start + len(data))
        spoilt[low - start : high - start] = block[low - at : high - at]
        return bytes(spoilt)

    def _stale(self, node: Node, at: int) -> bytes:
        """A block that was written only once held something of a deleted file's before."""
        earlier = self._earlier.get((node, at))
        return Random(at).randbytes(BLOCK) if earlier is None else earlier.ljust(BLOCK, b"\0")
