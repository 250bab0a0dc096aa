"""`low_latency`: a simple form of the weight raising of Linux's BFQ.

The case: a program that starts beside busy readers has little to read, and a user waiting for it.
"""

from typing import Final

from schedulers.budgets.queues import Queue

_REST_NS: Final = 2_000_000_000  # how long an application must rest to be raised again
_MOST_SECTORS: Final = 120_000


class WeightRaising:
    def __init__(self, factor: float, duration: int) -> None:
        self._factor = factor
        self._duration = duration

    def raise_if_starting(self, queue: Queue, now: int) -> None:
        if not queue.in_flight and now - queue.completed_at >= _REST_NS:
            queue.raised_until = now + self._duration
            queue.raised_sectors = 0

    def is_raised(self, queue: Queue, now: int) -> bool:
        return now < queue.raised_until and queue.raised_sectors < _MOST_SECTORS

    def weight(self, queue: Queue, now: int) -> float:
        return queue.app.weight * (self._factor if self.is_raised(queue, now) else 1.0)
