"""Since when a thread has been held up, where the kernel's request does not tell.

The kernel reads ahead of a program, which may compute or sleep meanwhile. It also keeps a call
from us while another holds the file's lock.
"""

import os
import re
from typing import Final

from gemdisk.clocks.activity import processor_use
from gemdisk.clocks.real import RealClock
from gemdisk.clocks.shared_page import INSIDE, ISSUED
from gemdisk.clocks.stealing import StealingClock

_FOR_A_PAGE: Final = re.compile(rb"folio|page|filemap|fuse|request_wait|io_schedule")
_RUNNING: Final = b"0"
_MOST_THREADS: Final = 1024
_MOST_OPEN: Final = 32


class Blocking:
    def __init__(self, clock: RealClock) -> None:
        self._page = clock.page if isinstance(clock, StealingClock) else None
        self._seen: dict[int, tuple[int, int]] = {}  # by thread: its processor time, and when
        self._wchan_files: dict[int, int] = {}  # by thread
        self._names_places = False  # some kernels say of every thread that it is running

    def call_began_ns(self, thread: int) -> int:
        """When the thread's present call began, if the clock library has marked it, or 0."""
        page = self._page
        slot = page.slot_of(thread) if page else 0
        return page.words[slot + ISSUED] if page and slot and page.words[slot + INSIDE] else 0

    def for_page_since_ns(self, thread: int, now_ns: int) -> int:
        """Ask just before a read is answered. It gives `now_ns` if the thread is not waiting."""
        place = self._place_of_sleep(thread)
        if place != _RUNNING:
            self._names_places = True
            if not _FOR_A_PAGE.search(place):
                return now_ns
        if began_ns := self.call_began_ns(thread):
            return began_ns
        use, before = processor_use(thread), self._seen.pop(thread, None)
        if use:
            if len(self._seen) > _MOST_THREADS:
                self._seen.clear()
            self._seen[thread] = (use[0], now_ns)
        if place == _RUNNING and self._names_places:
            return now_ns
        return before[1] + use[0] - before[0] if use and before else 0

    def _place_of_sleep(self, thread: int) -> bytes:
        """Opening the file costs several times what reading it does, so a few stay open."""
        files = self._wchan_files
        try:
            if thread not in files:
                if len(files) >= _MOST_OPEN:
                    os.close(files.pop(next(iter(files))))
                files[thread] = os.open(f"/proc/{thread}/wchan", os.O_RDONLY)
            return os.pread(files[thread], 64, 0)
        except OSError:
            if thread in files:
                os.close(files.pop(thread))
            return _RUNNING
