"""Which pages of files are in memory.

As in Linux there are two lists, and what leaves the older is gone. On a mount the machine's own
cache serves hits without telling us. So it is `shown` only the newer list: a page of the older one
is asked for again, costs nothing, and moves back. What is in use therefore stays.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Final

from fuse_fs.space.extents import Range
from gemdisk.fs_models.inode import Inode

_CHUNK: Final = 16  # pages that age together


class Pages:
    def __init__(self, most: int) -> None:
        self.hide: Callable[[Inode, int, int], None] = lambda inode, start, end: None
        self._most = most
        self._newer: OrderedDict[tuple[Inode, int], int] = OrderedDict()  # with their page counts
        self._older: OrderedDict[tuple[Inode, int], int] = OrderedDict()
        self._newer_pages = 0
        self._older_pages = 0

    def missing(self, inode: Inode, start: int, end: int) -> list[Range]:
        runs: list[Range] = []
        for chunk, mask in _masks(start, end):
            mask &= ~inode.cached.get(chunk, 0)
            while mask:
                low = (mask & -mask).bit_length() - 1
                rest = mask & mask + (1 << low)
                first, last = chunk * _CHUNK + low, chunk * _CHUNK + (mask ^ rest).bit_length()
                runs.append((runs.pop()[0] if runs and runs[-1][1] == first else first, last))
                mask = rest
        return [gap for run in runs for gap in inode.dirty.gaps(*run)]

    def use(self, inode: Inode, start: int, end: int, shown: bool) -> None:
        for chunk, mask in _masks(start, end):
            self._unlist((inode, chunk))
            held = inode.cached[chunk] = inode.cached.get(chunk, 0) | mask
            self._newer[inode, chunk] = held.bit_count()
            self._newer_pages += held.bit_count()
            if shown:
                inode.shown[chunk] = inode.shown.get(chunk, 0) | mask
        while self._newer_pages > self._most // 2:
            key, count = self._newer.popitem(last=False)
            self._older[key] = count
            self._newer_pages -= count
            self._older_pages += count
            key[0].shown.pop(key[1], None)
            self.hide(key[0], key[1] * _CHUNK, (key[1] + 1) * _CHUNK)
        while self._newer_pages + self._older_pages > self._most:
            (owner, chunk), count = self._older.popitem(last=False)
            self._older_pages -= count
            del owner.cached[chunk]

    def asked_again(self, inode: Inode, start: int, end: int) -> None:
        """The machine asks for these, so it has dropped any that it had, as Linux would have."""
        for chunk, mask in _masks(start, end):
            self._drop(inode, chunk, mask & inode.shown.get(chunk, 0))

    def unshow(self, inode: Inode, start: int, end: int) -> None:
        """The machine drops these, where Linux would have kept them."""
        for chunk, mask in _masks(start, end):
            if chunk in inode.shown:
                inode.shown[chunk] &= ~mask

    def drop(self, inode: Inode, start: int, end: int) -> None:
        few = (end - start) // _CHUNK < len(inode.cached)
        for chunk in range(start // _CHUNK, -(-end // _CHUNK)) if few else list(inode.cached):
            self._drop(inode, chunk, _mask(chunk, start, end))

    def _drop(self, inode: Inode, chunk: int, mask: int) -> None:
        gone = mask & inode.cached.get(chunk, 0)
        if not gone:
            return
        key = (inode, chunk)
        inode.cached[chunk] &= ~gone
        inode.shown[chunk] = inode.shown.get(chunk, 0) & ~gone
        if key in self._newer:
            self._newer[key] -= gone.bit_count()
            self._newer_pages -= gone.bit_count()
        else:
            self._older[key] -= gone.bit_count()
            self._older_pages -= gone.bit_count()
        if not inode.cached[chunk]:
            del inode.cached[chunk], inode.shown[chunk]
            self._unlist(key)

    def _unlist(self, key: tuple[Inode, int]) -> None:
        self._newer_pages -= self._newer.pop(key, 0)
        self._older_pages -= self._older.pop(key, 0)


def _masks(start: int, end: int) -> Iterator[tuple[int, int]]:
    for chunk in range(start // _CHUNK, -(-end // _CHUNK) if start < end else 0):
        yield chunk, _mask(chunk, start, end)


def _mask(chunk: int, start: int, end: int) -> int:
    low, high = max(start - chunk * _CHUNK, 0), min(end - chunk * _CHUNK, _CHUNK)
    return (1 << high) - (1 << low) if low < high else 0
