"""SEEK_DATA and SEEK_HOLE.

A write through a shared mapping stays in the kernel's cache for a while, and we are not told. But
its page must first have been read from us. So where the store has a hole that was read while the
file could be mapped for writing, we look at the kernel's copy. That evicts nothing and costs the
drive nothing. When there is too much to look at we report data, which lseek always allows.
"""

import errno
import os
from typing import Final

from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import BLOCK, Node, block_ceiling, block_floor
from fuse_fs.space.extents import END, RangeSet

_MOST_RANGES: Final = 16384  # for each file
_MOST_LOOKS: Final = 4096  # for each call
_ZEROS: Final = bytes(BLOCK)


class Mappable:
    """A file that is open for both reading and writing, as a shared writable mapping needs."""

    def __init__(self) -> None:
        self.handles = 0
        self.cached: RangeSet | None = RangeSet()  # None once we have lost track

    def note_cached(self, start: int, end: int) -> None:
        if self.cached is not None:
            self.cached.cover(block_floor(start), block_ceiling(end))
            if len(self.cached) > _MOST_RANGES:
                self.cached = None


class Seek:
    """One call, which `go_on` answers at once or after some looks at the kernel's cache."""

    def __init__(
        self, call: Call, node: Node, mappable: Mappable, offset: int, whence: int
    ) -> None:
        self._call = call
        self._node = node
        self._mappable = mappable
        self._offset = offset  # what we seek does not lie before this
        self._wants_data = whence == os.SEEK_DATA
        self._looks = 0

    def go_on(self) -> None:
        if self._looks == _MOST_LOOKS:
            self._mappable.cached = None
        cached = self._mappable.cached
        if cached is None:
            self._answer(self._offset if self._wants_data else END)
            return
        if self._wants_data:
            stored = min(_stored_data(self._node, self._offset), self._node.size)
            start = max(self._offset, next(cached.following(self._offset), (END,))[0])
            in_doubt = start < stored
        else:
            start = stored = _stored_hole(self._node, self._offset)
            in_doubt = start < self._node.size and bool(cached.pieces(start, start + 1))
        if not in_doubt:
            self._answer(stored)
            return
        self._offset = start
        self._looks += 1
        call = self._call
        call.channel.look_at_pages(
            call.id,
            self._node.id,
            block_floor(start),
            lambda pages: call.then(self._seen, pages)(0),
        )

    def _seen(self, pages: bytes) -> None:
        """`pages` ends before the first page that is not cached."""
        start = block_floor(self._offset)
        pages = pages or _ZEROS
        # A page may have been written out and evicted meanwhile, so the store has its say again.
        for at in range(0, len(pages), BLOCK):
            offset = max(self._offset, start + at)
            written = not _ZEROS.startswith(pages[at : at + BLOCK])
            if self._wants_data and written:
                self._answer(min(offset, _stored_data(self._node, self._offset)))
                return
            if not self._wants_data and not written and _stored_data(self._node, offset) > offset:
                self._answer(offset)
                return
        end = block_ceiling(start + len(pages))
        if self._wants_data and (stored := _stored_data(self._node, self._offset)) < end:
            self._answer(stored)
            return
        self._offset = end
        self.go_on()

    def _answer(self, offset: int) -> None:
        if self._wants_data and offset >= self._node.size:
            self._call.finish(errno.ENXIO)
        else:
            self._call.position(min(offset, self._node.size))


def _stored_data(node: Node, offset: int) -> int:
    found = node.content.seek(offset, os.SEEK_DATA)
    if found is None:
        return max(offset, next(node.extents.following(offset), (END,))[0])
    return found


def _stored_hole(node: Node, offset: int) -> int:
    found = node.content.seek(offset, os.SEEK_HOLE)
    if found is not None:
        return found
    for start, end, _ in node.extents.following(offset):
        if start > offset:
            break
        offset = end
    return offset
