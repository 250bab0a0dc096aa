"""The bytes of one file or image: nowhere, in memory, or in a backing file."""

import errno
import os
import resource
from collections.abc import Iterator
from typing import Final

from fuse_fs.space.extents import END
from fuse_fs.stores.headroom import Headroom
from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, fallocate, memfd_create, read_cached

_PAGE: Final = 4096


def _punch(fd: int, start: int, end: int) -> None:
    if start < end:
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, start, end - start)


def _seek(fd: int, offset: int, whence: int) -> int:
    try:
        return os.lseek(fd, offset, whence)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return END if whence == os.SEEK_DATA else offset


class Content:
    """Keeps nothing, and reads as zeros."""

    may_block = False  # if so, `read`, `write` and `sync` belong on another thread
    largest = (1 << 63) - _PAGE

    def read_at_once(self, offset: int, size: int) -> bytes | None:
        """The bytes, or None if fetching them could block."""
        return bytes(size)

    def read(self, offset: int, size: int) -> bytes:
        return self.read_at_once(offset, size) or b""

    def write(self, offset: int, data: bytes | memoryview) -> int:
        """How many bytes were stored. Fewer than given means that space ran out."""
        return len(data)

    def punch(self, start: int, end: int) -> None:
        """Make a range read as zeros."""

    def resize(self, size: int) -> None:
        self.punch(size, self.largest)

    def extend(self, size: int) -> None:
        """Grow, which even an append-only file may."""

    def seek(self, offset: int, whence: int) -> int | None:
        """The next data (END if none) or hole. None if it cannot tell them apart."""
        return None

    def sync(self) -> None:
        """Make the bytes outlast a power cut, if they can."""

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        """Ranges that may have been filled without our knowledge."""
        return iter(())

    def close(self) -> None:
        """Release what holds the bytes."""


def stored_ranges(content: Content, start: int = 0, end: int = END) -> Iterator[tuple[int, int]]:
    """The parts of a range that are not holes."""
    while (found := content.seek(start, os.SEEK_DATA)) is not None and found < end:
        start = min(end, content.seek(found, os.SEEK_HOLE) or END)
        yield found, start
        if start == end:
            return


class MemoryContent(Content):
    """A stretch of an anonymous memory file, which the kernel keeps sparse and can swap."""

    def __init__(self, fd: int, base: int, largest: int, headroom: Headroom) -> None:
        self.fd = fd
        self.base = base
        self.largest = largest
        self._headroom = headroom

    def read_at_once(self, offset: int, size: int) -> bytes:
        return os.pread(self.fd, size, self.base + offset)

    def write(self, offset: int, data: bytes | memoryview) -> int:
        start = self.base + offset
        if not self._headroom.spend(len(data) + _PAGE) and not self._held(start, len(data)):
            raise self._headroom.refusal()
        return os.pwrite(self.fd, data, start)

    def _held(self, start: int, size: int) -> bool:
        """Whether a range has its pages already, so that writing over it takes no more."""
        try:
            pages = range(start & -_PAGE, start + size, _PAGE)
            return all(os.lseek(self.fd, page, os.SEEK_DATA) == page for page in pages)
        except OSError:
            return False

    def punch(self, start: int, end: int) -> None:
        _punch(self.fd, self.base + start, self.base + min(end, self.largest))

    def seek(self, offset: int, whence: int) -> int:
        found = _seek(self.fd, self.base + offset, whence) - self.base
        return found if found < self.largest else END


def file_size_limit() -> int:
    """That of `ulimit -f`. It binds memory files too, however sparse."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return 1 << 63 if limit == resource.RLIM_INFINITY else limit


def memory_file(size: int) -> int:
    fd = memfd_create("gemdisk-store")
    os.ftruncate(fd, size)
    return fd


class FileContent(Content):
    may_block = True

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def read_at_once(self, offset: int, size: int) -> bytes | None:
        return read_cached(self.fd, offset, size)

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self.fd, size, offset)

    def write(self, offset: int, data: bytes | memoryview) -> int:
        return os.pwrite(self.fd, data, offset)

    def punch(self, start: int, end: int) -> None:
        _punch(self.fd, start, end)

    def resize(self, size: int) -> None:
        os.ftruncate(self.fd, size)

    def extend(self, size: int) -> None:
        try:
            self.resize(size)
        except PermissionError:
            fallocate(self.fd, 0, size - 1, 1)

    def seek(self, offset: int, whence: int) -> int:
        return _seek(self.fd, offset, whence)

    def sync(self) -> None:
        if (fd := self.fd) >= 0:  # a power cut closes a file under its waiting sync
            os.fsync(fd)

    def data_ranges(self) -> Iterator[tuple[int, int]]:
        return stored_ranges(self)

    def close(self) -> None:
        fd, self.fd = self.fd, -1  # late work must fail, not reach another file
        if fd >= 0:
            os.close(fd)
