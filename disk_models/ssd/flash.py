"""The dies and their channels: page reads, and the programs and erases that empty the buffer.

Consecutive pages lie on consecutive dies. A die does one thing at a time. A read waits for the
program or erase in progress, and goes ahead of those not yet begun.
"""

from collections import deque
from heapq import heappop, heappush
from typing import TYPE_CHECKING

from disk_models.base import NEVER, SECTOR_BYTES
from disk_models.ssd.slc import SlcCache

if TYPE_CHECKING:
    from disk_models.ssd.spec import SsdSpec


class Die:
    def __init__(self, index: int, channel: int) -> None:
        self.index = index
        self.channel = channel
        self.free_at = 0
        self.first_sector = NEVER  # the place in the stream of writes of what it is programming
        self.sectors = 0
        self.copies_owed = 0.0  # in sectors
        self.programs_since_erase = 0


class Flash:
    def __init__(self, spec: "SsdSpec", slc: SlcCache | None) -> None:
        self.page_sectors = spec.page_sectors
        self.buffered = 0  # sectors accepted and not yet programmed
        self.accepted = 0  # sectors ever accepted
        self.erasing = False  # whether each block must be erased before it is written
        self._unit = self.page_sectors * spec.planes  # a die programs a page in each plane at once
        self._pages_per_block = spec.pages_per_block
        self._read_ns = round(spec.read_us * 1e3)
        self._program_ns = round(spec.program_us * 1e3)
        self._erase_ns = round(spec.erase_ms * 1e6)
        self._ns_per_sector = SECTOR_BYTES * 1e3 / spec.channel_mb_s
        self._slc = slc
        dies = range(spec.channels * spec.dies_per_channel)
        self._dies = [Die(index, index % spec.channels) for index in dies]
        for die in self._dies:  # a drive in use has its dies at different points of their blocks
            die.programs_since_erase = die.index * spec.pages_per_block // len(self._dies)
        self._channel_free_at = [0] * spec.channels
        self._idle = deque(self._dies)
        self._working: list[tuple[int, int]] = []  # a heap of (end, die)
        self._issued = 0  # sectors ever handed to a die
        self._urgent = 0  # up to here, a part of a page is programmed rather than kept
        self._copies_owed = 0.0  # for the sectors not yet handed to a die

    def read(self, page: int, sectors: int, now: int) -> int:
        """When this much of a page has reached the controller."""
        die = self._dies[page % len(self._dies)]
        start = max(now, die.free_at)
        move_ns = int(sectors * self._ns_per_sector)
        die.free_at = max(start + move_ns, self._use_channel(die, move_ns, now)) + self._read_ns
        return die.free_at

    def accept(self, sectors: int, copies: float, now: int) -> None:
        """Take written sectors, for which cleaning must copy `copies` others."""
        self.buffered += sectors
        self.accepted += sectors
        self._copies_owed += copies
        self._start_programs(now)

    def flush_buffer(self, now: int) -> None:
        """Program all that has been accepted, without waiting for whole pages."""
        self._urgent = self.accepted
        self._start_programs(now)

    def has_programmed(self, mark: int) -> bool:
        """Whether all that had been accepted when `accepted` was `mark` is on flash."""
        if self._issued < mark:
            return False
        for _, index in self._working:  # noqa: SIM110 (no generator on the per-request path)
            if self._dies[index].first_sector < mark:
                return False
        return True

    def next_event(self) -> int:
        return self._working[0][0] if self._working else NEVER

    def advance(self, now: int) -> None:
        while self._working and self._working[0][0] <= now:
            die = self._dies[heappop(self._working)[1]]
            self.buffered -= die.sectors
            die.sectors = 0
            die.first_sector = NEVER
            self._clean_or_rest(die, now)
        self._start_programs(now)

    def _clean_or_rest(self, die: Die, now: int) -> None:
        if die.programs_since_erase >= self._pages_per_block:
            die.programs_since_erase = 0
            self._occupy(die, max(now, die.free_at) + self._erase_ns)
        elif die.copies_owed >= self._unit:
            die.copies_owed -= self._unit
            # Out to the controller and back.
            self._program(die, 2 * self._unit, self._read_ns + self._program_ns, now)
        else:
            self._idle.append(die)

    def _start_programs(self, now: int) -> None:
        while self._idle:
            waiting = self.accepted - self._issued
            if waiting < self._unit and self._issued >= self._urgent:
                return
            die = self._idle.popleft()
            die.first_sector = self._issued
            die.sectors = min(waiting, self._unit)
            self._issued += die.sectors
            copies = self._copies_owed * die.sectors / waiting
            self._copies_owed -= copies
            if self._slc is not None and self._slc.takes(die.sectors, now):
                # The copies are made when the cache is emptied, in idle time.
                self._program(die, die.sectors, self._slc.program_ns, now)
            else:
                die.copies_owed += copies
                self._program(die, die.sectors, self._program_ns, now)

    def _program(self, die: Die, moved_sectors: int, work_ns: int, now: int) -> None:
        move_ns = int(moved_sectors * self._ns_per_sector)
        loaded = max(max(now, die.free_at) + move_ns, self._use_channel(die, move_ns, now))
        if self.erasing:
            die.programs_since_erase += 1
        self._occupy(die, loaded + work_ns)

    def _occupy(self, die: Die, until: int) -> None:
        die.free_at = until
        heappush(self._working, (until, die.index))

    def _use_channel(self, die: Die, move_ns: int, now: int) -> int:
        # Booked from now, not from when the die is ready: a busy die must not block its channel.
        done = max(now, self._channel_free_at[die.channel]) + move_ns
        self._channel_free_at[die.channel] = done
        return done
