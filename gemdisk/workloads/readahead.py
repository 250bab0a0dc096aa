"""The host's read-ahead for one open file, after Linux 2.6 before 2.6.23 (mm/readahead.c).

A sequential reader has a current window, which it is reading, and an ahead window, which is
already asked of the disk. When the reader enters the ahead window, that becomes the current one
and a new one is asked for. Windows start small and grow to the maximum. A read out of sequence
closes them. Each window is one request: the file is taken to be contiguous.

On ext2 and ext3, each 4 MiB of a file is mapped by an indirect block that lies just before it. When
read-ahead comes to one, the reader waits for that block before anything beyond it is asked for. So
its queue runs empty for a moment, which is when a scheduler that does not idle turns to another
file. The first page of each further 4 MiB stands for that block.
"""

from typing import Final

from gemdisk.workloads.spec import PAGE_SECTORS
from schedulers.base import NEVER

_MAPPED_SECTORS: Final = 1024 * PAGE_SECTORS


class ReadAhead:
    """This only decides what to ask for. The reader waits for whatever overlaps its own read."""

    def __init__(self, most: int, indirect_blocks: bool) -> None:
        self.most = most  # sectors; no read is longer
        self.mapping = False  # the last request is for an indirect block; call `mapped` after it
        self._stretch = _MAPPED_SECTORS if indirect_blocks else NEVER
        self._expected = -1  # where a sequential read would start
        self._asked_to = 0  # the end of the newest window
        self._sent_to = 0  # less than that while a window is held back
        self._mapped_to = 0
        self._window = 0  # the size of the newest window, or 0 while read-ahead is off
        self._ahead_start = -1

    def open(self, lba: int) -> None:
        """Start on a file that begins here and is not cached."""
        self._expected = self._asked_to = self._sent_to = lba
        self._mapped_to = lba + self._stretch
        self._window = 0
        self._ahead_start = -1

    def read(self, lba: int, sectors: int, file_end: int) -> list[tuple[int, int]]:
        """The requests, as (lba, sectors), that a program's read sets off."""
        requests: list[tuple[int, int]] = []
        end = lba + sectors
        in_sequence = lba == self._expected
        if not in_sequence:
            self.open(lba)
        if not in_sequence:
            self._ask(sectors, file_end, requests)
        elif not self._window:
            self._window = self._first_window(sectors)
            self._ask(self._window, file_end, requests)
            if sectors >= self.most:
                self._ask_ahead(file_end, requests)
        else:
            if self._ahead_start < 0:
                self._ask_ahead(file_end, requests)
            while end > self._ahead_start:
                self._ask_ahead(file_end, requests)
        self._expected = end
        return requests

    def mapped(self, file_end: int) -> list[tuple[int, int]]:
        """The requests that were held back for the indirect block."""
        requests: list[tuple[int, int]] = []
        self.mapping = False
        self._mapped_to += self._stretch
        self._send(file_end, requests)
        return requests

    def _first_window(self, sectors: int) -> int:
        size = PAGE_SECTORS
        while size < sectors:
            size *= 2
        if size <= self.most // 32:
            return size * 4
        return size * 2 if size <= self.most // 4 else self.most

    def _ask_ahead(self, file_end: int, requests: list[tuple[int, int]]) -> None:
        growth = 4 if self._window < self.most // 16 else 2
        self._window = min(self._window * growth, self.most)
        self._ahead_start = self._asked_to
        self._ask(self._window, file_end, requests)

    def _ask(self, sectors: int, file_end: int, requests: list[tuple[int, int]]) -> None:
        self._asked_to += sectors
        self._send(file_end, requests)

    def _send(self, file_end: int, requests: list[tuple[int, int]]) -> None:
        wanted_to = min(self._asked_to, file_end)
        limit = min(wanted_to, self._mapped_to)
        while self._sent_to < limit:
            sectors = min(limit - self._sent_to, self.most)
            requests.append((self._sent_to, sectors))
            self._sent_to += sectors
        if wanted_to > self._mapped_to and not self.mapping:
            self.mapping = True
            sectors = min(PAGE_SECTORS, file_end - self._sent_to)
            requests.append((self._sent_to, sectors))
            self._sent_to += sectors
