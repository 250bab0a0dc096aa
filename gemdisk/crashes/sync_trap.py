"""Holds each of a command's syncs for a moment, to learn what FUSE does not pass on.

A mount hears nothing of `sync` and `syncfs`, nor of the range of an `msync`, nor of a store into a
mapping until the page is written back. A seccomp filter hands these calls to us first. It needs no
root, and reaches static and Go programs too. The layouts are those of <linux/seccomp.h> and
<linux/filter.h>.
"""

import ctypes
import fcntl
import os
import platform
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Final, NamedTuple

_GENERIC: Final = {81: "sync", 267: "syncfs", 82: "fsync", 83: "fsync", 227: "msync"}
_ARCHITECTURE, _SECCOMP, _CALLS = {
    "x86_64": (
        0xC000003E,
        317,
        {162: "sync", 306: "syncfs", 74: "fsync", 75: "fsync", 26: "msync"},
    ),
    "aarch64": (0xC00000B7, 277, _GENERIC),
    "riscv64": (0xC00000F3, 277, _GENERIC),
}.get(platform.machine(), (0, 0, {}))

_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_SET_FILTER: Final = 1
_NEW_LISTENER_AT_FULL_SPEED: Final = 8 | 4  # without the second, some kernels slow the program
_DEAF_TO_SIGNALS: Final = 32  # once we have taken the call; since Linux 5.19
_PR_SET_NO_NEW_PRIVS: Final = 38
_RECEIVE, _SEND = 0xC0502100, 0xC0182101
_NOTICE: Final = struct.Struct("=QI4xi12xQQ32x")  # its id, the thread, the call, two arguments
_ANSWER: Final = struct.Struct("=QqiI")
_CARRY_ON: Final = 1
_libc: Final = ctypes.CDLL(None)


class TrappedSync(NamedTuple):
    thread: int
    syncs_all: bool  # of the mount
    mapped: list[tuple[int, int, int]]  # for an msync: each inode, and its bytes' start and end


class SyncTrap:
    def __init__(self) -> None:
        self.fd = -1  # readable when a call waits; stays -1 where the trap cannot be set
        self._ours, self._theirs = socket.socketpair()

    def set(self) -> None:
        """This is for the command's `preexec_fn`."""
        if not _CALLS:
            return
        steps = [
            (_LOAD, 0, 0, 4),
            (_JUMP_IF_EQUAL, 0, len(_CALLS) + 1, _ARCHITECTURE),
            (_LOAD, 0, 0, 0),
            *((_JUMP_IF_EQUAL, len(_CALLS) - at, 0, call) for at, call in enumerate(_CALLS)),
            (_RETURN, 0, 0, _ALLOW),
            (_RETURN, 0, 0, _NOTIFY),
        ]
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *it) for it in steps))
        program = struct.pack("HP", len(steps), ctypes.addressof(code))
        if (listener := _install(program)) < 0:  # only root may do without this
            _libc.prctl(_PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
            listener = _install(program)
        if listener >= 0:
            socket.send_fds(self._theirs, [b"."], [listener])

    def listen(self) -> None:
        """Once the command has started."""
        self._theirs.close()
        self._ours.setblocking(False)
        with suppress(BlockingIOError, IndexError):
            self.fd = socket.recv_fds(self._ours, 1, 1)[1][0]

    def answer(self, folder: str, before: Callable[[TrappedSync], None]) -> None:
        """Let one waiting call go on, once `before` knows what it asks of the mount on `folder`."""
        notice = bytearray(_NOTICE.size)
        with suppress(FileNotFoundError):  # the caller has been killed
            fcntl.ioctl(self.fd, _RECEIVE, notice)
            notice_id, thread, number, first, second = _NOTICE.unpack(notice)
            call = _CALLS[number]
            syncs_all = call == "sync" or (call == "syncfs" and _lies_in(thread, first, folder))
            mapped = _mapped(thread, first, first + second, folder) if call == "msync" else []
            before(TrappedSync(thread, syncs_all, mapped))
            fcntl.ioctl(self.fd, _SEND, _ANSWER.pack(notice_id, 0, 0, _CARRY_ON))

    def close(self) -> None:
        self._ours.close()
        self._theirs.close()
        if self.fd >= 0:
            os.close(self.fd)


def _install(program: bytes) -> int:
    for flags in (_NEW_LISTENER_AT_FULL_SPEED | _DEAF_TO_SIGNALS, _NEW_LISTENER_AT_FULL_SPEED):
        listener: int = _libc.syscall(*map(ctypes.c_long, (_SECCOMP, _SET_FILTER, flags)), program)
        if listener >= 0:
            break
    return listener


def _lies_in(thread: int, file: int, folder: str) -> bool:
    try:
        return (os.readlink(f"/proc/{thread}/fd/{file & 0xFFFFFFFF}") + "/").startswith(
            folder + "/"
        )
    except OSError as error:
        return isinstance(error, PermissionError)  # in doubt, raise no false alarm


def _mapped(thread: int, start: int, end: int, folder: str) -> list[tuple[int, int, int]]:
    found = []
    end += -end % os.sysconf("SC_PAGESIZE")
    with suppress(OSError), open(f"/proc/{thread}/maps", "rb") as maps:
        for line in maps:
            if os.fsencode(folder + "/") in line:
                addresses, _, offset, _, inode, _ = line.split(maxsplit=5)
                low, high = (int(address, 16) for address in addresses.split(b"-"))
                shift = int(offset, 16) - low
                if low < end and start < high:
                    found.append((int(inode), max(low, start) + shift, min(high, end) + shift))
    return found
