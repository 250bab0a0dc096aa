"""Service classes: a B-WF²Q+ timeline for each, served in order of rank, as in Linux's BFQ.

The case: a backup under `ionice -c3` should use the drive only when nobody else wants it. A class
that is shut out still gets one request a second, lest it hold a lock for ever. Linux gives the idle
class five a second, and lets the real-time class starve the normal one.
"""

from typing import Final

from schedulers.base import CLASS_RANKS, IDLE_RANK, NEVER
from schedulers.budgets.queues import Queue
from schedulers.parts.timeline import Timeline

_LONGEST_SHUT_OUT_NS: Final = 1_000_000_000
# So soon after others' requests, the idle class may not fill the drive's queue ahead of their next.
_IDLE_CAUTION_NS: Final = 100_000_000


class ServiceClasses:
    def __init__(self) -> None:
        self.timelines: list[Timeline[Queue]] = [Timeline() for _ in CLASS_RANKS]
        self.waiting = 0  # queues, besides the one whose turn it is
        self._waiting = [0 for _ in CLASS_RANKS]
        self._shut_out_since = [0 for _ in CLASS_RANKS]
        self.others_served_at = -NEVER

    def activate(self, queue: Queue, weight: float, now: int) -> None:
        rank = CLASS_RANKS[queue.app.service_class]
        if rank != queue.rank:
            self.timelines[queue.rank].remove(queue)
            queue.rank = rank
        self.timelines[rank].activate(queue, queue.budget, weight)
        self._count_in(rank, now)

    def requeue(self, queue: Queue, charge: int, weight: float, now: int) -> None:
        if CLASS_RANKS[queue.app.service_class] == queue.rank:
            self.timelines[queue.rank].requeue(queue, charge, queue.budget, weight)
            self._count_in(queue.rank, now)
        else:
            self.retire(queue, charge)
            self.activate(queue, weight, now)

    def retire(self, queue: Queue, charge: int) -> None:
        self.timelines[queue.rank].retire(queue, charge)

    def account(self, queue: Queue, service: int, now: int) -> None:
        self.timelines[queue.rank].account(service)
        if queue.rank != IDLE_RANK:
            self.others_served_at = now

    def pop(self, now: int) -> Queue:
        chosen = -1
        for rank in range(IDLE_RANK + 1):
            if self._waiting[rank] and (
                chosen < 0 or now - self._shut_out_since[rank] >= _LONGEST_SHUT_OUT_NS
            ):
                chosen = rank
        self.waiting -= 1
        self._waiting[chosen] -= 1
        self._shut_out_since[chosen] = now
        return self.timelines[chosen].pop()

    def outranked(self, queue: Queue) -> bool:
        rank = queue.rank
        return rank > 0 and self._waiting[0] + (self._waiting[1] if rank == IDLE_RANK else 0) > 0

    def holds_back(self, queue: Queue, now: int) -> bool:
        """Whether a queue of the idle class must wait for the request that it has in the drive."""
        return queue.in_flight > 0 and now - self.others_served_at < _IDLE_CAUTION_NS

    def _count_in(self, rank: int, now: int) -> None:
        if not self._waiting[rank]:
            self._shut_out_since[rank] = now
        self._waiting[rank] += 1
        self.waiting += 1
