"""Nested QoS: nested token buckets in front of earliest deadline first.

Wang, "Nested QoS: Providing Flexible SLAs in Shared Storage Systems", thesis, section 3.2. Each
arrival passes inwards through its application's buckets, and takes the deadline of the innermost
that still has a token. A burst therefore moves to a looser class and leaves later requests alone.

Guarantee (Lemmas 1 and 3): on a server with the capacity that the agreements need, every request
inside an envelope meets that level's deadline, whatever else it or any other application sends.
The lemmas assume preemption; a drive needs room for one more request within each deadline.

Departure: the thesis does not say how requests outside every envelope are served. They, and those
of applications with no promise, share by weight under SFQ(D) whatever capacity is left.
"""

from heapq import heappop, heappush
from typing import ClassVar

from schedulers.base import Application, Device, Request
from schedulers.deadlines.token_buckets import EnvelopeScheduler, NestedBuckets
from schedulers.shared_servers.sfq_d import SfqD


class NestedQos(EnvelopeScheduler):
    summary: ClassVar[str] = "Graded deadlines from nested token buckets; bursts harm nobody else"

    def __init__(self, device: Device, rate: float, deadline: int) -> None:
        super().__init__(device, rate, deadline)
        self._buckets: dict[int, NestedBuckets] = {}
        self._promised: list[tuple[int, int, Request]] = []  # by finish tag
        self._spare = SfqD(device)
        self._spare_ids: set[int] = set()

    def add(self, request: Request, now: int) -> None:
        app = request.app
        levels = self.levels_of(app)
        buckets = self._buckets.get(app.id)
        if buckets is None or buckets.levels != levels:
            buckets = self._buckets[app.id] = NestedBuckets(levels, request.arrival_ns)
        level = buckets.classify(request.arrival_ns)
        if level < len(levels):
            heappush(self._promised, (request.arrival_ns + levels[level][2], request.id, request))
        else:
            self._spare_ids.add(request.id)
            self._spare.add(request, now)

    def dispatch(self, now: int) -> Request | None:
        if self._promised:
            return heappop(self._promised)[2]
        return self._spare.dispatch(now)

    def complete(self, request: Request, now: int) -> None:
        if request.id in self._spare_ids:
            self._spare_ids.remove(request.id)
            self._spare.complete(request, now)

    def forget(self, app: Application) -> None:
        self._buckets.pop(app.id, None)
        self._spare.forget(app)
