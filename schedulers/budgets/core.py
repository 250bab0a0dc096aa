"""The loop that every variant of BFQ runs: figure 3 of the BFQ/QFQ thesis.

At most one queue is in service. It keeps the drive for a turn, while its budget and its time last
and while the drive idles for it. The queue then expires, and B-WF²Q+ selects the next. `bfq` and
`linux-bfq` each fill in the steps.
"""

from typing import Generic, TypeVar

from schedulers.base import Device, Request, Scheduler
from schedulers.budgets.limits import BudgetLimits
from schedulers.budgets.queues import Queue

AnyQueue = TypeVar("AnyQueue", bound=Queue)


class BfqCore(Scheduler, Generic[AnyQueue]):
    def __init__(self, device: Device, limits: BudgetLimits) -> None:
        super().__init__(device)
        self.limits = limits
        self.queues: dict[int, AnyQueue] = {}  # by application
        self.in_service: AnyQueue | None = None

    def dispatch_in_turn(self, now: int) -> Request | None:
        """The next request of the queue in service, or None while the drive is kept for it."""
        while True:
            queue = self.in_service or self.select_queue(now)
            request = self.next_request(queue, now) if queue.requests.count else None
            if request is not None and self.fits_turn(queue, request, now):
                return self.serve(queue, request, now)
            if self.keeps_drive(queue, now):
                return None
            self.expire(queue, request, now)

    def select_queue(self, now: int) -> AnyQueue:
        """Begin the next turn, and put its queue in service."""
        raise NotImplementedError

    def next_request(self, queue: AnyQueue, now: int) -> Request:
        """The request that a backlogged queue would send next."""
        raise NotImplementedError

    def fits_turn(self, queue: AnyQueue, request: Request, now: int) -> bool:
        """Whether the turn has the budget and the time for this request."""
        raise NotImplementedError

    def serve(self, queue: AnyQueue, request: Request, now: int) -> Request | None:
        """Take the request from its queue and charge for it, or hold it back and return None."""
        raise NotImplementedError

    def keeps_drive(self, queue: AnyQueue, now: int) -> bool:
        """Whether a turn goes on although it has nothing to dispatch, or may dispatch no more."""
        raise NotImplementedError

    def expire(self, queue: AnyQueue, unserved: Request | None, now: int) -> None:
        """End the turn. The queue's next budget must cover the request that did not fit, if any."""
        raise NotImplementedError
