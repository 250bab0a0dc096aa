"""The memory that the daemon shares with the preloaded library. ``shim/shim.h`` explains it."""

import ctypes
import fcntl
import mmap
import os
import time
from contextlib import suppress
from typing import Final

from gemdisk.clocks.layout import layout
from schedulers.base import NEVER

OFFSET: Final = layout("page.offset")
FLOOR: Final = layout("page.floor")
CEILING: Final = layout("page.ceiling")
SEEN: Final = layout("page.seen")
DEADLINE: Final = layout("slot.deadline")
ISSUED: Final = layout("slot.issued")
INSIDE: Final = layout("slot.inside")
AWAITS_ANSWER: Final = layout("slot.awaits_answer")

_HAS_LEFT: Final = layout("slot.has_left")
_JOINS: Final = layout("page.joins")
_JOINED: Final = layout("page.joined")
_JOIN_RING: Final = layout("JOIN_RING")
_FIRST_SLOT: Final = layout("page.slots")
_SLOT_WORDS: Final = layout("slot")
_SLOTS: Final = layout("SLOTS")
_SLOT_PROBES: Final = layout("SLOT_PROBES")
_OWNER_DIED: Final = 1 << 30  # the kernel's mark on a robust futex

# Each virtual clock id, and the clock that it starts from: a coarse one starts from its fine one.
_CLOCKS: Final = {0: 0, 1: 1, 4: 4, 5: 0, 6: 1, 7: 7, 8: 0, 9: 7, 11: 11}


class SharedPage:
    def __init__(self, path: str, start_ns: int, *, skipping: bool, public: bool) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        if public:
            os.fchmod(self._file, 0o666)
        fcntl.flock(self._file, fcntl.LOCK_EX)  # the library tests this to see if we are alive
        os.ftruncate(self._file, 8 * layout("page"))
        memory = mmap.mmap(self._file, 0)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        self.joins_seen = 0
        self._last_thread, self._last_slot = -1, 0
        self.words = words = memoryview(memory).cast("q")
        elapsed = time.monotonic_ns() - start_ns
        origins = {clock: time.clock_gettime_ns(clock) - elapsed for clock in {*_CLOCKS.values()}}
        origins[time.CLOCK_MONOTONIC] = start_ns
        for clock, source in _CLOCKS.items():
            words[layout("page.origin") + clock] = origins[source]
        self.wall_origin_ns = origins[time.CLOCK_REALTIME]
        words[OFFSET], words[CEILING] = -start_ns, NEVER
        words[layout("page.skipping")] = skipping
        words[layout("page.version")] = layout("LAYOUT_VERSION")

    def set_time_of_day(self, wall_ns: int, time_ns: int) -> None:
        """Make it `wall_ns` at the virtual time `time_ns`. No program may be on the clock."""
        change = wall_ns - time_ns - self.wall_origin_ns
        self.wall_origin_ns += change
        for clock, source in _CLOCKS.items():
            if source in (time.CLOCK_REALTIME, time.CLOCK_TAI):
                self.words[layout("page.origin") + clock] += change

    def slot_of(self, thread: int) -> int:
        """The position of a thread's slot, or 0 if it has none."""
        slot = self._last_slot  # read once, since other threads of ours ask too
        if thread == self._last_thread and self.words[slot] == thread:
            return slot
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
        return self._entries(layout("page.notices"), layout("NOTICES"))

    def lost_tracers(self) -> list[str]:
        """The programs whose tracers ended before them."""
        entries = self._entries(layout("page.tracers"), layout("TRACERS"))
        return [name for owner, name in entries if owner & _OWNER_DIED]

    def _entries(self, start: int, count: int) -> list[tuple[int, str]]:
        words, name, size = self.words, layout("notice.name"), layout("notice")
        return [
            (words[at], os.fsdecode(words[at + name : at + size].tobytes().partition(b"\0")[0]))
            for at in range(start, start + count * size, size)
            if words[at]
        ]

    def new_processes(self) -> list[int]:
        """The processes that have loaded the library since the last call."""
        joins = self.words[_JOINS]
        first, self.joins_seen = max(self.joins_seen, joins - _JOIN_RING), joins
        return [self.words[_JOINED + join % _JOIN_RING] for join in range(first, joins)]

    def latest_processes(self) -> list[int]:
        """Those of the processes that have loaded the library that are still on record."""
        return [pid for pid in self.words[_JOINED : _JOINED + _JOIN_RING].tolist() if pid]

    def close(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path)
        os.close(self._file)
