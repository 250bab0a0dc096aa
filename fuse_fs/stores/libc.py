"""System calls that Python's os module lacks, always or in builds made for an old C library.

conda-forge's builds are such, though the kernel and the library that they run on have the calls.
"""

import ctypes
import errno
import fcntl
import os
import platform
from struct import Struct
from typing import Final

KEEP_SIZE: Final = 0x01
PUNCH_HOLE: Final = 0x02
ZERO_RANGE: Final = 0x10

_AT_EMPTY_PATH: Final = 0x1000
_STATX_BIRTH: Final = 0x800
_STATX: Final = Struct("=I76xqI164x")  # which fields are known; the birth time
_FLAGS: Final = Struct("=I")
_IOVEC: Final = Struct("PN")
_MFD_CLOEXEC: Final = 1
_RWF_NOWAIT: Final = 8
_SYS_PIDFD_OPEN: Final = 434  # glibc has had a function for it only since 2.36

# FS_IOC_GETFLAGS and FS_IOC_SETFLAGS. Some architectures swap the bits for the direction.
_SWAPPED: Final = platform.machine().startswith(("ppc", "mips", "sparc", "alpha", "parisc"))
_LONG: Final = ctypes.sizeof(ctypes.c_long) << 16
_GET_FLAGS: Final = 1 << (30 if _SWAPPED else 31) | _LONG | 0x6601
_SET_FLAGS: Final = 1 << (31 if _SWAPPED else 30) | _LONG | 0x6602

_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_preadv2 = getattr(_libc, "preadv64v2", None)


def _check(result: int) -> int:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result


def memfd_create(name: str) -> int:
    return _check(_libc.memfd_create(name.encode(), _MFD_CLOEXEC))


def pidfd_open(pid: int) -> int:
    return _check(_libc.syscall(*map(ctypes.c_long, (_SYS_PIDFD_OPEN, pid, 0))))


def read_cached(fd: int, offset: int, size: int) -> bytes | None:
    """The bytes, or None unless the kernel can tell that it has them all at hand."""
    if not _preadv2 or not size:
        return None
    buffer = bytearray(size)
    vector = _IOVEC.pack(ctypes.addressof(ctypes.c_char.from_buffer(buffer)), size)
    count = _preadv2(fd, vector, 1, ctypes.c_int64(offset), _RWF_NOWAIT)
    return bytes(buffer) if count == size else None


def fallocate(fd: int, mode: int, offset: int, length: int) -> None:
    _check(_fallocate(fd, mode, offset, length))


def rename(folder: int, name: bytes, new_folder: int, new_name: bytes, flags: int) -> None:
    if not flags:
        os.rename(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder)
    elif hasattr(_libc, "renameat2"):
        _check(_libc.renameat2(folder, name, new_folder, new_name, flags))
    else:
        raise OSError(errno.EINVAL, "this C library has no renameat2")


def birth_time(fd: int) -> int | None:
    """The time in nanoseconds, or None if the file system or the C library cannot tell."""
    status = ctypes.create_string_buffer(_STATX.size)
    if not hasattr(_libc, "statx") or _libc.statx(fd, b"", _AT_EMPTY_PATH, _STATX_BIRTH, status):
        return None
    known, seconds, nanoseconds = _STATX.unpack(status.raw)
    return seconds * 10**9 + nanoseconds if known & _STATX_BIRTH else None


def get_flags(fd: int) -> int:
    """The flags that lsattr shows. A file system that keeps none has none set."""
    try:
        return int(_FLAGS.unpack_from(fcntl.ioctl(fd, _GET_FLAGS, bytes(8)))[0])
    except OSError:
        return 0


def set_flags(fd: int, flags: int) -> None:
    fcntl.ioctl(fd, _SET_FLAGS, _FLAGS.pack(flags).ljust(8, b"\0"))
