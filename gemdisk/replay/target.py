"""The file or block device that a replay reads and writes."""

import errno
import fcntl
import mmap
import os
import random
import stat
import struct
from collections.abc import Callable
from typing import Final

from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, fallocate
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.errors import GemdiskError

CALL_BYTES: Final = 16 << 20  # a longer request takes several calls
_ALIGNMENTS: Final = (512, 1024, 2048, 4096, 8192, 16384, 32768, 65536)
_BLKDISCARD: Final = 0x1277


def holds_data(path: str) -> bool:
    """Whether the path is a device or a file with content, rather than new or empty."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        if os.path.dirname(os.path.realpath(path)) == "/dev":
            raise GemdiskError(f"there is no device {path}; check the name") from None
        return False
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISBLK(status.st_mode):
        raise GemdiskError(f"{path} is neither a file nor a block device; name one")
    return stat.S_ISBLK(status.st_mode) or status.st_size > 0


class Target:
    def __init__(self, path: str, *, writable: bool, new_size: int | None = None) -> None:
        """With `new_size`, the path must be new or empty, and becomes a file of that many bytes."""
        self.path = path
        self.is_device = os.path.exists(path) and stat.S_ISBLK(os.stat(path).st_mode)
        self._fd = self._open(writable, new_size is not None)
        try:
            if new_size is not None:
                self._grow(new_size)
            self.size = os.lseek(self._fd, 0, os.SEEK_END)
            self.alignment = self._go_direct()  # 0 if the page cache cannot be passed by
        except BaseException:
            os.close(self._fd)
            raise
        self._block = self.alignment or SECTOR_BYTES
        self._data = memoryview(b"")

    def capacity(self, limit: int | None) -> int:
        """The sectors that requests may use, within the first `limit` bytes."""
        return min(self.size, limit or self.size) // self._block * self._block // SECTOR_BYTES

    def has_holes(self) -> bool:
        try:
            return not self.is_device and os.lseek(self._fd, 0, os.SEEK_HOLE) < self.size
        except OSError:
            return False

    def new_buffer(self, sectors: int) -> memoryview:
        """Page-aligned room for requests of up to this size, once they are widened."""
        size = min(sectors * SECTOR_BYTES // self._block * self._block, CALL_BYTES)
        return memoryview(mmap.mmap(-1, size + 2 * self._block))

    def prepare_writes(self, sectors: int) -> None:
        """Make random bytes, since some drives and file systems take a short cut for zeros."""
        self._data = self.new_buffer(sectors)
        self._data[:] = random.Random(0).randbytes(len(self._data))

    def fill(self, progress: Callable[[float], None]) -> None:
        self.prepare_writes(CALL_BYTES // SECTOR_BYTES)
        for offset in range(0, self.size, CALL_BYTES):
            self._transfer(os.pwritev, self._data, offset, min(offset + CALL_BYTES, self.size))
            progress(offset / self.size)
        os.fsync(self._fd)

    def is_aligned(self, lba: int, sectors: int) -> bool:
        return not (lba | sectors) * SECTOR_BYTES % self._block

    def perform(self, op: str, lba: int, sectors: int, buffer: memoryview) -> None:
        """Issue one request, widened to whole blocks. It raises OSError if that fails."""
        start = lba * SECTOR_BYTES // self._block * self._block
        end = -(-(lba + sectors) * SECTOR_BYTES // self._block) * self._block
        if op == "read":
            self._transfer(os.preadv, buffer, start, end)
        elif op == "write":
            self._transfer(os.pwritev, self._data, start, end)
        elif op == "flush":
            os.fdatasync(self._fd)
        else:
            self._discard(start, end - start)

    def close(self) -> None:
        os.close(self._fd)

    def _open(self, writable: bool, new: bool) -> int:
        flags = os.O_RDWR if writable or new else os.O_RDONLY
        if new:
            flags |= os.O_CREAT
        elif writable and self.is_device:
            flags |= os.O_EXCL  # the kernel refuses it for a device that is mounted or claimed
        try:
            return os.open(self.path, flags, 0o666)
        except OSError as error:
            if error.errno == errno.EBUSY and self.is_device:
                raise GemdiskError(
                    f"{self.path}, or a partition of it, is mounted or in use, so it is not "
                    "written to; release it, or use --writes skip or --writes read"
                ) from None
            raise GemdiskError(
                f"cannot open {self.path}: {error.strerror}; check the path and its permissions"
            ) from None

    def _grow(self, size: int) -> None:
        if os.fstat(self._fd).st_size:
            raise GemdiskError(f"{self.path} has just been written by something else; try again")
        try:
            os.ftruncate(self._fd, size)
        except OSError as error:
            raise GemdiskError(
                f"cannot make {self.path} {size:,} bytes long: {error.strerror}; "
                "give a smaller --size, with --fit scale or --fit wrap"
            ) from None

    def _go_direct(self) -> int:
        """Turn O_DIRECT on, and find the smallest block that it accepts by trying a read."""
        flags = fcntl.fcntl(self._fd, fcntl.F_GETFL)
        probe = memoryview(mmap.mmap(-1, _ALIGNMENTS[-1]))
        for alignment in _ALIGNMENTS:
            try:
                fcntl.fcntl(self._fd, fcntl.F_SETFL, flags | os.O_DIRECT)
                os.preadv(self._fd, [probe[:alignment]], 0)
            except OSError as error:
                if error.errno == errno.EINVAL:
                    continue
            return alignment
        fcntl.fcntl(self._fd, fcntl.F_SETFL, flags)
        return 0

    def _transfer(
        self,
        call: Callable[[int, list[memoryview], int], int],
        buffer: memoryview,
        start: int,
        end: int,
    ) -> None:
        while start < end:
            moved = call(self._fd, [buffer[: end - start]], start)
            if not moved:
                raise OSError(errno.EIO, "the target has shrunk")
            start += moved

    def _discard(self, start: int, length: int) -> None:
        if self.is_device:
            fcntl.ioctl(self._fd, _BLKDISCARD, struct.pack("QQ", start, length))
        else:
            fallocate(self._fd, PUNCH_HOLE | KEEP_SIZE, start, length)
