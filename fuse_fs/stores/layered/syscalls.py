"""The system calls that only the layer needs. The layouts are those of <linux/openat2.h> and
<linux/mount.h>, and the numbers are the same on all current architectures."""

import ctypes
import os
from struct import Struct
from typing import Final

_OPEN_TREE, _OPENAT2, _MOUNT_SETATTR = 428, 437, 442
_OPEN_HOW: Final = Struct("=3Q")  # flags, mode, how to resolve
_NO_MOUNTS_OR_LINKS: Final = 0x01 | 0x04
_AT_EMPTY_PATH: Final = 0x1000
_CLONE: Final = 1
_READ_ONLY: Final = Struct("=4Q").pack(1, 0, 0, 0)
_STATFS_BYTES: Final = 256

_libc = ctypes.CDLL(None, use_errno=True)


def _syscall(*arguments: int | bytes) -> int:
    result: int = _libc.syscall(*[ctypes.c_long(it) if type(it) is int else it for it in arguments])
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result


def open_in_mount(folder: int, path: bytes, flags: int) -> int:
    """Fails with EXDEV at a mount and ELOOP at a symbolic link. It needs Linux 5.6."""
    how = _OPEN_HOW.pack(flags | os.O_CLOEXEC, 0, _NO_MOUNTS_OR_LINKS)
    return _syscall(_OPENAT2, folder, path, how, len(how))


def mount_id(fd: int) -> int:
    """Unlike `fstat`, this asks nothing of the file system."""
    with open(f"/proc/self/fdinfo/{fd}", "rb", buffering=0) as facts:
        return int(facts.read().partition(b"mnt_id:")[2].split()[0])


def read_only_view(folder: int) -> int:
    """The folder on a read-only mount that nobody else sees. It needs root and Linux 5.12."""
    view = _syscall(_OPEN_TREE, folder, b"", _AT_EMPTY_PATH | _CLONE | os.O_CLOEXEC)
    try:
        _syscall(_MOUNT_SETATTR, view, b"", _AT_EMPTY_PATH, _READ_ONLY, len(_READ_ONLY))
    except OSError:
        os.close(view)
        raise
    return view


def file_system_type(fd: int) -> int:
    """Its number in <linux/magic.h>, or 0."""
    figures = ctypes.create_string_buffer(_STATFS_BYTES)
    _libc.fstatfs(fd, figures)
    return ctypes.c_ulong.from_buffer(figures).value
