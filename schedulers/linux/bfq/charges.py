"""What a turn costs, and the budget that the queue gets next.

The cases: write-back fills the drive's cache at no apparent cost and slows the reads that follow,
so it pays three times its sectors. A seeky reader moves little in a turn, so it pays for its time.
"""

from typing import Final

from schedulers.base import Request
from schedulers.budgets.limits import BudgetLimits
from schedulers.linux.bfq.device_load import DeviceLoad
from schedulers.linux.bfq.queues import LinuxQueue

# Why a turn ended.
BUDGET_EXHAUSTED: Final = 0
BUDGET_TIMEOUT: Final = 1
TOO_IDLE: Final = 2
NO_MORE_REQUESTS: Final = 3
PREEMPTED: Final = 4

_BACKGROUND_PRICE: Final = 3
_SMALLEST_PART: Final = 32  # of B_max, for a budget
_FULL_PRICE_NS: Final = 125_000_000  # the time that costs B_max
_TOO_SHORT_TO_TIME_NS: Final = 1_000_000
_LONG_ENOUGH_TO_JUDGE_NS: Final = 20_000_000
_SEEK_NS: Final = 8_000_000
_FLASH_SEEK_NS: Final = 2_000_000


class Charges:
    def __init__(self, limits: BudgetLimits, load: DeviceLoad, rotational: bool) -> None:
        self._limits = limits
        self._load = load
        self._shortest_ns = _SEEK_NS if rotational else _FLASH_SEEK_NS

    def price(self, queue: LinuxQueue, request: Request) -> int:
        if queue.sync or self._load.is_asymmetric(queue):
            return request.sectors
        return request.sectors * _BACKGROUND_PRICE

    def surcharge(self, queue: LinuxQueue, reason: int, elapsed: int) -> int:
        """What a slow turn pays beyond its sectors."""
        if not queue.sync or queue.factor > 1.0:
            return 0
        largest = self._limits.max_budget
        is_slow = (
            queue.used < largest // 2 if elapsed > _LONG_ENOUGH_TO_JUDGE_NS else queue.is_seeky()
        )
        if not is_slow and not (
            reason == BUDGET_TIMEOUT and queue.budget_left() >= queue.budget // 3
        ):
            return 0
        elapsed = self._shortest_ns if elapsed < _TOO_SHORT_TO_TIME_NS else elapsed
        return max(largest * min(elapsed, _FULL_PRICE_NS) // _FULL_PRICE_NS - queue.used, 0)

    def raised_budget(self) -> int:
        """A raised queue's budget is small, so it finishes early in virtual time and goes soon."""
        return max(2 * self._limits.max_budget // _SMALLEST_PART, 1)

    def next_budget(self, queue: LinuxQueue, reason: int) -> int:
        largest, budget = self._limits.max_budget, queue.next_budget
        smallest = max(largest // _SMALLEST_PART, 1)
        if not queue.sync:
            budget = largest
        elif queue.factor > 1.0:
            budget = self.raised_budget()
        elif reason == BUDGET_EXHAUSTED:
            budget *= 4
        elif reason == BUDGET_TIMEOUT:
            budget *= 2
        elif reason == TOO_IDLE:
            budget = max(budget - 4 * smallest, smallest)
        elif reason == NO_MORE_REQUESTS:
            budget = max(queue.used, smallest)
        return min(budget, largest)
