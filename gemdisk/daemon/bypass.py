"""Notices other processes that use a folder store directly, and so go round the emulated disk.

fanotify says whether an event was our own, which inotify does not, and from Linux 5.13 it needs no
privilege. The events wait in the kernel until the end, so the daemon's loop does no work for them.
"""

import ctypes
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from struct import Struct
from typing import Final

from fuse_fs.names import STORE_FOLDER_NAME

_MOST_FOLDERS: Final = 500  # Each takes one of the user's marks, of which there may be only 8,192.
_MOST_ENTRIES: Final = 20_000
_INIT_FLAGS: Final = 0x1 | 0x2 | 0xC00  # FAN_CLOEXEC, FAN_NONBLOCK and FAN_REPORT_DFID_NAME
_MARK_ADD: Final = 0x1
_CLOSE_WRITE: Final = 0x8
_OPEN: Final = 0x20
_CREATE: Final = 0x100
_OPEN_EXEC: Final = 0x1000
_ON_CHILD: Final = 0x0800_0000
_ON_FOLDER: Final = 0x4000_0000
_EVENTS: Final = _CLOSE_WRITE | _OPEN | _CREATE | _OPEN_EXEC | _ON_CHILD | _ON_FOLDER
_EVENT: Final = Struct("=I2xHQ4xi")  # its length, that of this part, the mask and the pid
_BEFORE_HANDLE: Final = 12  # a record's header and the file system's id
_HANDLE: Final = Struct("=Ii")  # the length of what follows, and its type
_LONGEST_HANDLE: Final = 128
_AT_FDCWD: Final = -100
_AT_HANDLE_FID: Final = 0x200

_libc = ctypes.CDLL(None)


class BypassWatch:
    """Where the kernel or the store's file system has no fanotify, it sees nothing."""

    def __init__(self, store: str) -> None:
        self._store = os.fsencode(store)
        self._folders: dict[bytes, bytes] = {}  # paths by file handle
        self._fd: int = _libc.fanotify_init(_INIT_FLAGS, os.O_RDONLY)
        for folder in islice(_folders(self._store), _MOST_FOLDERS) if self._fd >= 0 else ():
            mask = ctypes.c_uint64(_EVENTS)
            if _libc.fanotify_mark(self._fd, _MARK_ADD, mask, _AT_FDCWD, folder) == 0:
                self._folders[_handle_of(folder)] = folder

    def end(self) -> dict[str, list[str]]:
        """The paths that others have written, and those of the files that they have only read."""
        masks: dict[bytes, int] = {}
        if self._fd >= 0:
            for path, mask in self._events():
                masks[path] = masks.get(path, 0) | mask
            os.close(self._fd)
            self._fd = -1
        found: dict[str, list[str]] = {"written": [], "read": []}
        for path, mask in masks.items():
            if mask & (_CLOSE_WRITE | _CREATE):
                found["written"].append(os.fsdecode(path))
            elif not mask & (_ON_FOLDER | _OPEN_EXEC):
                found["read"].append(os.fsdecode(path))
        return found

    def _events(self) -> Iterator[tuple[bytes, int]]:
        with suppress(OSError):  # The queue is empty.
            while events := os.read(self._fd, 1 << 16):
                at = 0
                while at < len(events):
                    length, fixed, mask, pid = _EVENT.unpack_from(events, at)
                    record = events[at + fixed + _BEFORE_HANDLE : at + length]
                    at += length
                    if record and pid != os.getpid():
                        end = _HANDLE.size + _HANDLE.unpack_from(record)[0]
                        if folder := self._folders.get(record[:end]):
                            yield os.path.join(folder, record[end:].partition(b"\0")[0]), mask


def _folders(root: bytes) -> Iterator[bytes]:
    """The shallowest come first."""
    waiting, allowance = deque([root]), _MOST_ENTRIES
    while waiting:
        yield (folder := waiting.popleft())
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in islice(entries, allowance):
                allowance -= 1
                is_ours = entry.name == os.fsencode(STORE_FOLDER_NAME)
                if entry.is_dir(follow_symlinks=False) and not is_ours:
                    waiting.append(entry.path)


def _handle_of(path: bytes) -> bytes:
    for flags in (_AT_HANDLE_FID, 0):  # Linux before 6.5 refuses the flag, and overlayfs needs it.
        handle = ctypes.create_string_buffer(_HANDLE.size + _LONGEST_HANDLE)
        _HANDLE.pack_into(handle, 0, _LONGEST_HANDLE, 0)
        mount_id = ctypes.byref(ctypes.c_int())
        if _libc.name_to_handle_at(_AT_FDCWD, path, handle, mount_id, flags) == 0:
            return handle.raw[: _HANDLE.size + _HANDLE.unpack_from(handle)[0]]
    return b""
