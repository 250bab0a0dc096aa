"""Finds programs on the clock that wait by system calls of their own, which keep real time.

The library has a program traced if it sees such calls in the executable. It cannot see those of a
shared library or of generated code, so we look now and then where the run's threads are asleep.
That also finds the timeouts of io_uring, which neither the library nor the tracer can reach.
"""

import mmap
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from gemdisk.clocks.activity import name_of
from gemdisk.clocks.awaited_files import memory_of
from gemdisk.clocks.blind_spots import IF_IT_MATTERS
from gemdisk.clocks.preload import CAN_TRACE, LIBRARY_STEM
from gemdisk.clocks.shared_page import DEADLINE, SharedPage

_PAUSE_S = 0.2
_THREADS_A_ROUND = 64
_MOST_NAMED = 16
_COVERED = re.compile(rf"{LIBRARY_STEM}|/(libc|librt|libpthread|ld-musl)[.-][^/]*$")
# By x86-64's number of each timed wait, the argument that holds its timeout.
_POINTERS = {23: 4, 35: 0, 128: 2, 202: 3, 230: 2, 270: 4, 271: 2, 441: 3, 449: 3, 455: 4}
_MILLISECONDS = {7: 2, 232: 3, 281: 3}
# From <linux/io_uring.h>.
_RING_ENTER, _HAS_WAIT_ARGUMENTS, _IN_REGISTERED_MEMORY = 426, 1 << 3, 1 << 6
_TIMEOUT_OPCODES, _ENTRY_BYTES = {11, 15}, 64
_RING_ENTRIES = re.compile(rb"^(\w+)-(\w+) \S+ 10000000 .*\[io_uring\]$", re.MULTILINE)


class UnseenWaits:
    """It works in a thread of its own, since these files of /proc can wait on the mount."""

    def __init__(self, page: SharedPage, own_folders: tuple[str, ...]) -> None:
        self._page, self._own_folders = page, own_folders
        self._places: dict[str, str] = {}  # by a program's name, the file whose code waited
        self._judged: dict[int, set[int]] = {}  # by process, the addresses that it has waited at
        self._ring_users: set[str] = set()
        if CAN_TRACE:
            threading.Thread(target=self._watch, daemon=True).start()

    def warnings(self) -> dict[str, str]:
        return {
            name: f"{name} waits by system calls of its own, in {place}, so those waits last their "
            "real time while its clock does not keep it; trust the trace over its own figures, "
            "or use --time real"
            for name, place in self._places.copy().items()
        }

    def ring_warnings(self) -> list[str]:
        return [
            f"{name} gave io_uring a timeout, which keeps real time, {IF_IT_MATTERS}"
            for name in sorted(self._ring_users.copy())
        ]

    def _watch(self) -> None:
        while len(self._places) < _MOST_NAMED:
            threads, batch = self._threads(), None
            while batch is None or len(batch) == _THREADS_A_ROUND:
                time.sleep(_PAUSE_S)
                batch = list(islice(threads, _THREADS_A_ROUND))
                for process, thread in batch:
                    with suppress(OSError, ValueError):
                        self._look_at(process, thread)

    def _threads(self) -> Iterator[tuple[int, str]]:
        for process in {*self._judged, *self._page.latest_processes()}:
            try:
                threads = os.listdir(f"/proc/{process}/task")
            except OSError:
                self._judged.pop(process, None)
                continue
            self._judged.setdefault(process, set())
            if self._page.is_on_clock(process):
                yield from ((process, thread) for thread in threads)

    def _look_at(self, process: int, thread: str) -> None:
        slot = self._page.slot_of(int(thread))
        if slot and self._page.words[slot + DEADLINE]:  # the library has made this wait
            return
        with open(f"/proc/{process}/task/{thread}/syscall", "rb", buffering=0) as file:
            words = file.read(256).split()
        if len(words) != 9:  # it is running, or not in a system call
            return
        number, *arguments, _, address = (int(word, 0) for word in words)
        may_name = number == _RING_ENTER and len(self._ring_users) < _MOST_NAMED
        if may_name and _uses_ring_timeouts(process, arguments):
            self._ring_users.add(name_of(process))
        judged = self._judged.get(process, set())
        if not _has_timeout(number, arguments) or address in judged:
            return
        judged.add(address)
        with open(f"/proc/{process}/status", "rb") as status:
            if b"\nTracerPid:\t0\n" not in status.read():
                return
        path = _file_at(process, address)
        if path is not None and not _COVERED.search(path) and not self._is_sanitizer(path):
            self._places[name_of(process)] = os.path.basename(path) or "generated code"

    def _is_sanitizer(self, path: str) -> bool:
        """Its waits are for housekeeping. A file of our own disk is not read."""
        if not os.path.isabs(path) or path.startswith(self._own_folders):
            return False
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
            return data.find(b"sanitizer_common") >= 0


def _has_timeout(number: int, arguments: list[int]) -> bool:
    if number in _MILLISECONDS:
        return 0 < arguments[_MILLISECONDS[number]] % (1 << 32) < 1 << 31
    return number in _POINTERS and arguments[_POINTERS[number]] != 0


def _uses_ring_timeouts(process: int, arguments: list[int]) -> bool:
    """The call has one, or a submission has: those stay in their ring until it comes round."""
    has_own = arguments[3] & (_HAS_WAIT_ARGUMENTS | _IN_REGISTERED_MEMORY) == _HAS_WAIT_ARGUMENTS
    if has_own and any(memory_of(process, arguments[4] + 16, 8)):
        return True
    with open(f"/proc/{process}/maps", "rb") as maps:
        rings = [(int(low, 16), int(high, 16)) for low, high in _RING_ENTRIES.findall(maps.read())]
    opcodes = (memory_of(process, low, high - low)[::_ENTRY_BYTES] for low, high in rings)
    return any(_TIMEOUT_OPCODES.intersection(used) for used in opcodes)


def _file_at(process: int, address: int) -> str | None:
    with open(f"/proc/{process}/maps", errors="replace") as maps:
        for line in maps:
            span, *fields = line.rstrip("\n").split(maxsplit=5)
            start, end = (int(bound, 16) for bound in span.split("-"))
            if start <= address < end:
                return fields[4] if len(fields) > 4 else ""
    return None
