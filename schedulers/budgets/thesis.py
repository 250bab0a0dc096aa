"""`bfq:thesis=on`: charging and idling as section 2.2 of the BFQ/QFQ thesis has them.

A turn is charged its sectors, or its full B_i,max if it reaches T_max. The drive idles for T_wait
after each synchronous request. The drive's rate is taken to be that at which applications really
consume sequential budgets, think time included.
"""

from typing import Final

from schedulers.base import NEVER, Request
from schedulers.budgets.limits import BudgetLimits, RateSampler
from schedulers.budgets.queues import Queue
from schedulers.budgets.variant import Variant

_SAMPLE_NS: Final = 50_000_000
_SAMPLE_WEIGHT: Final = 0.125


class ThesisVariant(Variant):
    def __init__(self, limits: BudgetLimits, t_wait: int) -> None:
        super().__init__(limits, t_wait, counts_flushes=False)
        self._sequential = RateSampler(limits, _SAMPLE_NS, _SAMPLE_WEIGHT, _SAMPLE_WEIGHT)
        self._completed_end = -NEVER

    def serve(self, queue: Queue, request: Request, sectors: int, seeks: bool) -> None:
        if self.served:
            self.seek_balance += 1 if seeks else -1
        self.served += sectors
        if request.sync:
            queue.sync_in_flight += 1

    def complete(self, queue: Queue, request: Request, in_turn: bool, now: int) -> None:
        if request.sync:
            queue.sync_in_flight -= 1
            queue.wait_until = now + self.t_wait
        elapsed = now - self.completed_at
        if in_turn:
            if self.timing:
                self.elapsed += elapsed
                if request.lba == self._completed_end:
                    self._sequential.add(request.sectors, elapsed)
            self.timing = True
        elif queue.timed_out:
            queue.overrun_ns += elapsed
        self.completed_at = now
        self._completed_end = request.lba + request.sectors

    def is_out_of_time(self) -> bool:
        limits = self.limits
        return self.elapsed >= (limits.t_max if self.seek_balance > 0 else limits.sequential_t_max)

    def keeps_drive(self, queue: Queue, now: int) -> bool:
        if not self.t_wait or queue.requests.count:
            return False
        return queue.sync_in_flight > 0 or now < queue.wait_until

    def awaits_completion(self, queue: Queue) -> bool:
        return (queue.in_flight if queue.requests.count else queue.sync_in_flight) > 0

    def charge(self, queue: Queue, backlogged: bool, now: int) -> int:
        if not queue.timed_out:
            return self.served
        turns = 1 + queue.overrun_ns / self.elapsed
        return max(int(self.limits.budget_of(queue.app) * turns), self.served)
