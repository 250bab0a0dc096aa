"""pClock: one token bucket for each application, in front of earliest deadline first.

Gulati, Merchant and Varman, SIGMETRICS 2007, as described in Wang, "Nested QoS: Providing Flexible
SLAs in Shared Storage Systems", thesis, sections 2.2.2 and 3.1.3. A request's start tag is the
first time at which it would have fitted its envelope (σ, ρ), and its finish tag is δ later. When
every start tag lies in the future the drive has capacity to spare, and the tags are pulled back to
the present, so nobody is later starved for having used it.

Guarantee: on a server with the capacity that the envelopes need, an application that stays inside
its own meets every deadline. One that bursts delays its own later requests too.

Departures: we move the clock forward instead of every tag back, which takes constant time and
also forgives applications that are idle just then. Only the strictest level of an agreement counts.
An application with no promise gets its weight in requests a second, due within a second.
"""

from heapq import heappop, heappush
from typing import ClassVar

from schedulers.base import Application, Device, Request
from schedulers.deadlines.token_buckets import SECOND, EnvelopeScheduler


class Pclock(EnvelopeScheduler):
    summary: ClassVar[str] = "Deadlines within one token bucket; a burst delays what follows it"

    def __init__(self, device: Device, rate: float, deadline: int) -> None:
        super().__init__(device, rate, deadline)
        self._ahead = 0  # how far our clock has been moved past the real one
        self._full_at: dict[int, int] = {}  # when each application's bucket is full again
        self._by_finish: list[tuple[int, int, Request]] = []
        self._by_start: list[tuple[int, int]] = []  # may still list dispatched requests
        self._queued: set[int] = set()

    def add(self, request: Request, now: int) -> None:
        app = request.app
        levels = self.levels_of(app)
        burst, rate, deadline = levels[0] if levels else (1.0, app.weight, SECOND)
        self._synchronize(now)
        arrival = request.arrival_ns + self._ahead
        token_ns = max(1, int(SECOND / rate))
        full_at = max(arrival, self._full_at.get(app.id, 0))
        start = max(arrival, full_at - int((burst - 1.0) * token_ns))
        self._full_at[app.id] = full_at + token_ns
        heappush(self._by_finish, (start + deadline, request.id, request))
        heappush(self._by_start, (start, request.id))
        self._queued.add(request.id)

    def dispatch(self, now: int) -> Request | None:
        if not self._by_finish:
            return None
        self._synchronize(now)
        request = heappop(self._by_finish)[2]
        self._queued.remove(request.id)
        by_start = self._by_start
        while by_start and by_start[0][1] not in self._queued:
            heappop(by_start)
        return request

    def forget(self, app: Application) -> None:
        self._full_at.pop(app.id, None)

    def _synchronize(self, now: int) -> None:
        if self._by_start:
            self._ahead = max(self._ahead, self._by_start[0][0] - now)
