"""Linux's estimate of the drive's peak rate, which sets B_max and how long a start-up may take.

The case: the same defaults must suit a memory card and an SSD. The estimate starts from a reference
drive and moves slowly, on seconds of mostly sequential service, so a short run depends on it.
"""

from typing import Final

from schedulers.base import NEVER, Request
from schedulers.budgets.limits import BudgetLimits
from schedulers.linux.bfq.queues import is_seek

# A reference drive's sectors a nanosecond, and how long a large program takes to start from it.
_ROTATING_RATE: Final = 2.136e-4
_ROTATING_START_UP_NS: Final = 7_000_000_000
_FLASH_RATE: Final = 5.035e-4
_FLASH_START_UP_NS: Final = 2_500_000_000
_FIRST_GUESS: Final = 2 / 3  # of the reference
_FIRST_BUDGET: Final = 16384
_SHORTEST_START_UP_NS: Final = 3_000_000_000
_LONGEST_START_UP_NS: Final = 25_000_000_000
_SAMPLE_NS: Final = 1_000_000_000
_SHORTEST_SAMPLE_NS: Final = 300_000_000
_FEWEST_REQUESTS: Final = 32
_PROMPT_NS: Final = 2_000_000
_LONG_IDLE_NS: Final = 100_000_000
_SLOWEST_SECTOR_NS: Final = 1_024_000


class PeakRate:
    def __init__(self, limits: BudgetLimits, rotational: bool, is_automatic: bool) -> None:
        self._limits = limits
        self._rotational = rotational
        rate = _ROTATING_RATE if rotational else _FLASH_RATE
        start_up_ns = _ROTATING_START_UP_NS if rotational else _FLASH_START_UP_NS
        self._start_up_sectors = rate * start_up_ns
        limits.set_rate(rate * _FIRST_GUESS)
        if is_automatic:
            limits.max_budget = _FIRST_BUDGET
        self._requests = self._sequential = self._sectors = self._largest = 0
        self._began_at = self._dispatched_at = self._position = 0
        self._completed_at = -NEVER

    def start_up_ns(self) -> int:
        needed = int(self._start_up_sectors / self._limits.rate)
        return max(_SHORTEST_START_UP_NS, min(needed, _LONGEST_START_UP_NS))

    def dispatched(self, request: Request, in_drive: int, now: int) -> None:
        if self._requests and not in_drive and now - self._dispatched_at > _LONG_IDLE_NS:
            self._end_sample()
        if not self._requests:
            self._began_at = now
        elif in_drive or now - self._completed_at < _PROMPT_NS:
            self._sequential += 0 if is_seek(request, self._position, self._rotational) else 1
        self._requests += 1
        self._sectors += request.sectors
        self._largest = max(self._largest, request.sectors)
        self._position, self._dispatched_at = request.lba + request.sectors, now
        if now - self._began_at >= _SAMPLE_NS:
            self._end_sample()

    def completed(self, now: int) -> None:
        if now - self._completed_at > max(_PROMPT_NS, self._largest * _SLOWEST_SECTOR_NS):
            self._end_sample()
        self._completed_at = now

    def _end_sample(self) -> None:
        """A sample counts for more, the longer and the more sequential it is."""
        elapsed = max(self._dispatched_at, self._completed_at) - self._began_at
        if self._requests >= _FEWEST_REQUESTS and elapsed >= _SHORTEST_SAMPLE_NS:
            rate, seen = self._limits.rate, self._sectors / elapsed
            if seen > rate or 4 * self._sequential >= 3 * self._requests:
                trust = min(9 * self._sequential // self._requests * elapsed // _SAMPLE_NS, 8)
                self._limits.set_rate(rate + (seen - rate) / (10 - trust))
        self._requests = self._sequential = self._sectors = self._largest = 0
