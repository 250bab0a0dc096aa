"""Bytes kept on our own heap, for when `ulimit -f` forbids a large memory file."""

import os
from bisect import bisect_left
from collections.abc import Iterator
from typing import Final

from fuse_fs.space.extents import END
from fuse_fs.stores.content import Content
from fuse_fs.stores.headroom import Headroom

_PAGE: Final = 4096
_PAGE_COST: Final = _PAGE + 200  # with its object and its entry in the table
_ZEROS: Final = bytes(_PAGE)


class HeapContent(Content):
    def __init__(self, largest: int, headroom: Headroom) -> None:
        self.largest = largest
        self._headroom = headroom
        self._pages: dict[int, bytes] = {}  # by number
        self._in_order: list[int] | None = None  # their numbers, sorted when a seek needs that

    def read_at_once(self, offset: int, size: int) -> bytes:
        parts = _parts(offset, offset + size)
        return b"".join([self._pages.get(page, _ZEROS)[low:high] for page, low, high in parts])

    def write(self, offset: int, data: bytes | memoryview) -> int:
        parts = list(_parts(offset, offset + len(data)))
        if new := sum(page not in self._pages for page, _, _ in parts):
            if not self._headroom.spend(new * _PAGE_COST):
                raise self._headroom.refusal()
            self._in_order = None
        for page, low, high in parts:
            start = page * _PAGE - offset
            self._patch(page, low, high, data[start + low : start + high])
        return len(data)

    def _patch(self, page: int, low: int, high: int, data: bytes | memoryview) -> None:
        old = self._pages.get(page, _ZEROS)
        self._pages[page] = b"".join((old[:low], data, old[high:]))

    def punch(self, start: int, end: int) -> None:
        touched = range(start // _PAGE, -(-end // _PAGE)) if start < end else range(0)
        fewer = touched if len(touched) < len(self._pages) else self._pages
        for page in [page for page in fewer if page in touched and page in self._pages]:
            low, high = max(start - page * _PAGE, 0), min(end - page * _PAGE, _PAGE)
            if high - low < _PAGE:
                self._patch(page, low, high, _ZEROS[low:high])
            else:
                del self._pages[page]
                self._in_order = None

    def seek(self, offset: int, whence: int) -> int:
        page = offset // _PAGE
        if whence == os.SEEK_HOLE:
            while page in self._pages:
                page += 1
        elif page not in self._pages:
            self._in_order = numbers = self._in_order or sorted(self._pages)
            if (index := bisect_left(numbers, page)) == len(numbers):
                return END
            page = numbers[index]
        return max(offset, page * _PAGE)


def _parts(start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Each page that a range touches, with where the range starts and ends within it."""
    while start < end:
        page, low = divmod(start, _PAGE)
        high = min(low + end - start, _PAGE)
        yield page, low, high
        start += high - low
