"""Learns from inotify what a check has changed, so that only that need be put back."""

import ctypes
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Final

# A write through a mapping raises no event, but closing the file that was opened for it does.
_MODIFY_ATTRIB_CLOSE_WRITE: Final = 0x0E
_MOVE_CREATE_DELETE: Final = 0xFC0
_DONT_FOLLOW: Final = 1 << 25
_EVENTS: Final = _MODIFY_ATTRIB_CLOSE_WRITE | _MOVE_CREATE_DELETE | _DONT_FOLLOW
_OVERFLOW: Final = 0x4000
_EVENT: Final = struct.Struct("iI4xI")
_libc: Final = ctypes.CDLL(None)


class Inotify:
    def __init__(self) -> None:
        self._fd: int = _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self._nodes: dict[int, int] = {}
        self._watches: dict[int, int] = {}
        self._blind = self._fd < 0  # the user's allowance of watches has run out

    def watch(self, path: bytes, node: int) -> None:
        if not self._blind:
            watch = _libc.inotify_add_watch(self._fd, path, _EVENTS)
            self._blind = watch < 0
            self._nodes.pop(self._watches.get(node, -1), None)
            self._nodes[watch], self._watches[node] = node, watch

    def changes(self) -> set[tuple[int, bytes]] | None:
        """Since the last call: each node, with a name in it or none. None if we cannot tell."""
        events = list(self._read())
        if self._blind or any(mask & _OVERFLOW for _, mask, _ in events):
            return None
        return {(self._nodes[watch], name) for watch, _, name in events if watch in self._nodes}

    def _read(self) -> Iterator[tuple[int, int, bytes]]:
        with suppress(BlockingIOError):
            while self._fd >= 0:
                events, at = os.read(self._fd, 1 << 16), 0
                while at < len(events):
                    watch, mask, length = _EVENT.unpack_from(events, at)
                    at += _EVENT.size + length
                    yield watch, mask, events[at - length : at].rstrip(b"\0")

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
