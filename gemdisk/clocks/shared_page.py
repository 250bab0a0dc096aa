"""The memory that the daemon shares with the preloaded library. ``shim/shim.h`` explains it."""

import ctypes
import fcntl
import mmap
import os
import time
from contextlib import suppress
from typing import Final

from schedulers.base import NEVER

# Positions, in 64-bit words, within `struct page` and within each `struct slot`.
OFFSET: Final = 1
FLOOR: Final = 2
CEILING: Final = 3
SEEN: Final = 24
DEADLINE: Final = 1
ISSUED: Final = 2
INSIDE: Final = 3

_HAS_LEFT: Final = 5
_VERSION: Final = 2
_SKIPPING: Final = 4
_ORIGINS: Final = 8
_JOINS: Final = 32
_JOIN_RING: Final = 1024
_NOTICE_WORDS: Final = 3
_NOTICES: Final = _JOINS + 1 + _JOIN_RING
_TRACERS: Final = _NOTICES + 64 * _NOTICE_WORDS
_TRACERS_END: Final = _TRACERS + 256 * _NOTICE_WORDS
_OWNER_DIED: Final = 1 << 30  # the kernel's mark on a robust futex
_FIRST_SLOT: Final = 2048
_SLOT_WORDS: Final = 8
_SLOTS: Final = 32768
_SLOT_PROBES: Final = 8

# Each virtual clock id, and the clock that it starts from: a coarse one starts from its fine one.
_CLOCKS: Final = {0: 0, 1: 1, 4: 4, 5: 0, 6: 1, 7: 7, 8: 0, 9: 7, 11: 11}


class SharedPage:
    def __init__(self, path: str, start_ns: int, *, skipping: bool, public: bool) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        if public:
            os.fchmod(self._file, 0o666)
        fcntl.flock(self._file, fcntl.LOCK_EX)  # the library tests this to see if we are alive
        os.ftruncate(self._file, 8 * (_FIRST_SLOT + _SLOTS * _SLOT_WORDS))
        memory = mmap.mmap(self._file, 0)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        self.joins_seen = 0
        self._last_thread, self._last_slot = -1, 0
        self.words = words = memoryview(memory).cast("q")
        elapsed = time.monotonic_ns() - start_ns
        origins = {clock: time.clock_gettime_ns(clock) - elapsed for clock in {*_CLOCKS.values()}}
        origins[time.CLOCK_MONOTONIC] = start_ns
        for clock, source in _CLOCKS.items():
            words[_ORIGINS + clock] = origins[source]
        self.wall_origin_ns = origins[time.CLOCK_REALTIME]
        words[OFFSET], words[CEILING], words[_SKIPPING] = -start_ns, NEVER, skipping
        words[0] = _VERSION

    def slot_of(self, thread: int) -> int:
        """The position of a thread's slot, or 0 if it has none."""
        if thread == self._last_thread and self.words[self._last_slot] == thread:
            return self._last_slot
        for probe in range(_SLOT_PROBES if thread else 0):
            slot = _FIRST_SLOT + (thread + probe) % _SLOTS * _SLOT_WORDS
            owner = self.words[slot]
            if owner == thread:
                self._last_thread, self._last_slot = thread, slot
                return slot
            if not owner:
                break
        return 0

    def is_on_clock(self, process: int) -> bool:
        slot = self.slot_of(process)
        return bool(slot) and not self.words[slot + _HAS_LEFT]

    def notices(self) -> list[tuple[int, str]]:
        """What the library has to tell the user: each cause, with a program's name."""
        return self._entries(_NOTICES, _TRACERS)

    def lost_tracers(self) -> list[str]:
        """The programs whose tracers ended before them."""
        entries = self._entries(_TRACERS, _TRACERS_END)
        return [name for owner, name in entries if owner & _OWNER_DIED]

    def _entries(self, start: int, end: int) -> list[tuple[int, str]]:
        words = self.words
        return [
            (words[at], os.fsdecode(words[at + 1 : at + 3].tobytes().partition(b"\0")[0]))
            for at in range(start, end, _NOTICE_WORDS)
            if words[at]
        ]

    def new_processes(self) -> list[int]:
        """The processes that have loaded the library since the last call."""
        joins = self.words[_JOINS]
        first, self.joins_seen = max(self.joins_seen, joins - _JOIN_RING), joins
        return [self.words[_JOINS + 1 + join % _JOIN_RING] for join in range(first, joins)]

    def latest_processes(self) -> list[int]:
        """Those of the processes that have loaded the library that are still on record."""
        return [pid for pid in self.words[_JOINS + 1 : _JOINS + 1 + _JOIN_RING].tolist() if pid]

    def close(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path)
        os.close(self._file)
