"""The bytes of a file in the layer: what was written to it, and the rest from its original.

The layer notes which ranges still come from the original, to the byte. So a write copies nothing.
"""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fuse_fs.nodes import block_ceiling, block_floor, refusal
from fuse_fs.space.extents import END, RangeSet
from fuse_fs.stores.content import Content, FileContent, stored_ranges
from fuse_fs.stores.layered.originals import Originals, open_to_read


class Original:
    """One version of something in the real folder."""

    __slots__ = ("_file", "ctime", "inode", "is_pinned", "mtime", "originals", "path", "size")

    def __init__(self, originals: Originals, path: bytes, status: os.stat_result) -> None:
        self.originals = originals
        self.path = path
        self.inode = originals.inode(status)
        self.size, self.mtime, self.ctime = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        self.is_pinned = False  # whether the layer has changes that rest on this version
        self._file: FileContent | None = None

    def matches(self, status: os.stat_result, strictly: bool = True) -> bool:
        """Only the change time shows a rewrite that put the old times back, as `cp -p` does."""
        found = (self.originals.inode(status), status.st_size, status.st_mtime_ns)
        same_ctime = status.st_ctime_ns == self.ctime
        return found == (self.inode, self.size, self.mtime) and (same_ctime or not strictly)

    def open(self) -> None:
        self._file = self._file or self._opened()

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def _opened(self) -> FileContent:
        try:
            with self.originals.reach(self.path) as handle:
                if self.matches(os.fstat(handle)):
                    return FileContent(open_to_read(handle))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EXDEV):
                raise
        raise refusal(errno.ESTALE)

    @contextmanager
    def reading(self) -> Iterator[Content]:
        """Fails with ESTALE, at the latest on leaving, unless all that was read is this version.

        A file that is only being read may be renamed or replaced meanwhile, as editors do.
        """
        kept = self._file
        file = kept or self._opened()
        try:
            yield file
            if not self.matches(os.fstat(file.fd), strictly=self.is_pinned):
                raise refusal(errno.ESTALE)
        finally:
            if not kept:
                file.close()


class LayeredContent(Content):
    """The loop and the workers may call it at the same time."""

    def __init__(self, written: Content) -> None:
        self.written = written
        self.largest = written.largest
        self.is_placed = True  # whether the allocator has heard of the original's data
        self._lock = threading.Lock()
        self._original: Original | None = None
        self._inherited = RangeSet()  # `written` reads as zeros there

    def rest_on(self, original: Original) -> None:
        """Start afresh from an original. Nothing may have been written yet."""
        ranges = [(0, original.size)]  # if it cannot be read, its reads will say why
        with suppress(OSError):
            with original.reading() as file:
                found = list(stored_ranges(file, 0, original.size))
            ranges = found
        self._original, self.is_placed = original, False
        self._inherited = RangeSet((start, end, start) for start, end in ranges if start < end)

    def rests_on(self, original: Original) -> bool:
        return self._original is original

    @property
    def needs_original(self) -> bool:
        return bool(self._inherited.total)

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        if not self.is_placed:
            yield from [(start, end) for start, end, _ in self._inherited]
            self.is_placed = True

    def read_at_once(self, offset: int, size: int) -> bytes | None:
        return self._read(offset, size, wait=False)

    def read(self, offset: int, size: int) -> bytes:
        return self._read(offset, size, wait=True) or b""

    def _read(self, offset: int, size: int, wait: bool) -> bytes | None:
        if not self._lock.acquire(blocking=wait):
            return None
        try:
            original = self._original if self._inherited.total else None
            pieces = self._inherited.pieces(offset, offset + size) if original else []
            all_inherited = pieces == [(offset, offset + size, offset)]
            ours = b"" if all_inherited else _fetch(self.written, offset, size, wait)
        finally:
            self._lock.release()
        if original is None or ours is None:
            return ours
        start, end = (pieces[0][0], pieces[-1][1]) if pieces else (offset, offset)
        try:
            with original.reading() as file:
                theirs = _fetch(file, start, end - start, wait) if pieces else b""
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            original.originals.note_changed(original.path)
            raise refusal(errno.EIO) from None
        if theirs is None or all_inherited:
            return theirs
        joined = bytearray(ours)
        for low, high, _ in pieces:
            joined[low - offset : high - offset] = theirs[low - start : high - start]
        return bytes(joined)

    def write(self, offset: int, data: bytes | memoryview) -> int:
        with self._lock:
            count = self.written.write(offset, data)
            if self._inherited.total:
                self._inherited.remove(offset, offset + count)
            self.may_block = self.written.may_block
        return count

    def punch(self, start: int, end: int) -> None:
        with self._lock:
            self.written.punch(start, end)
            self._inherited.remove(start, end)
            self.may_block = self.written.may_block

    def seek(self, offset: int, whence: int) -> int:
        with self._lock:
            if whence == os.SEEK_DATA:
                written = self.written.seek(offset, whence)
                return min(self._next_inherited(offset)[0], END if written is None else written)
            while True:
                offset = self.written.seek(offset, whence) or offset
                start, end = self._next_inherited(offset)
                if start > offset:
                    return offset
                offset = end

    def _next_inherited(self, offset: int) -> tuple[int, int]:
        """In whole blocks, as holes are, but starting no earlier than `offset`."""
        start, end, _ = next(self._inherited.following(block_floor(offset)), (END, END, END))
        return max(offset, block_floor(start)), block_ceiling(end)


def _fetch(content: Content, offset: int, size: int, wait: bool) -> bytes | None:
    return content.read(offset, size) if wait else content.read_at_once(offset, size)
