"""The detector of an application that would do better with turns than in a drive that it shares.

The case: a 4 KiB reader on flash beside a program that keeps megabytes in the drive. Each small
read waits behind them all, and the reader gets a hundredth of its rate, where turns give it half.
"""

from typing import Final

from schedulers.base import NEVER, Request

_LOSS_LIMIT_NS: Final = 20_000_000
_UNEVEN: Final = 1.5  # how many times below the mean load one must be to count as crowded
_RELIEF_NS: Final = 500_000_000  # of turns for each application, before sharing is tried again
_NEWEST_WEIGHT: Final = 0.125
# A request's time in a drive that serves nobody else, until it is measured: that of a SATA SSD.
_GUESS_NS: Final = 100_000
_GUESS_SECTOR_NS: Final = 1000


class AppLoad:
    """One application's part of the load on the drive."""

    def __init__(self) -> None:
        self.sectors = 0  # outstanding
        self.completed_at = -NEVER
        self.think_ns = 0
        self.is_greedy = False  # it thinks for no longer than the drive would idle
        self.priority: tuple[float, str] | None = None  # its weight and class, while they count
        self.alone_ns = 0.0
        self.quickest_ns = NEVER
        self.lost_ns = 0.0  # by sharing, against what turns would have given it


class InterferenceDetector:
    def __init__(self) -> None:
        self._sectors = 0
        self._applications = 0
        self._victim = AppLoad()
        self._relief_until = 0

    def arrive(self, load: AppLoad, sectors: int) -> None:
        if not load.sectors:
            self._applications += 1
        load.sectors += sectors
        self._sectors += sectors

    def complete(self, load: AppLoad, request: Request, shared: bool, now: int) -> bool:
        """Hear of a completion. The result says whether somebody needs turns."""
        latency = now - request.dispatch_ns
        load.quickest_ns = min(load.quickest_ns, latency)
        if not shared or self._applications == 1:
            load.alone_ns += (latency - load.alone_ns) * (_NEWEST_WEIGHT if load.alone_ns else 1.0)
        elif self._is_outweighed(load):
            self._count_loss(load, request, latency, now)
        else:
            load.lost_ns = 0.0
        crowded = now < self._relief_until and self._is_outweighed(self._victim)
        load.sectors -= request.sectors
        self._sectors -= request.sectors
        if not load.sectors:
            self._applications -= 1
        return crowded

    def _is_outweighed(self, load: AppLoad) -> bool:
        return load.is_greedy and 0 < load.sectors * self._applications * _UNEVEN < self._sectors

    def _count_loss(self, load: AppLoad, request: Request, latency: int, now: int) -> None:
        guess_ns = min(_GUESS_NS + request.sectors * _GUESS_SECTOR_NS, load.quickest_ns)
        alone_ns = load.alone_ns or float(guess_ns)
        with_turns = (alone_ns + load.think_ns) * self._applications
        load.lost_ns = max(load.lost_ns + latency + load.think_ns - with_turns, 0.0)
        if load.lost_ns > _LOSS_LIMIT_NS:
            load.lost_ns = 0.0
            self._victim = load
            self._relief_until = now + _RELIEF_NS * self._applications
