"""2DFQ: two-dimensional fair queuing, for requests of known cost on parallel servers.

Mace, Bodik, Musuvathi, Fonseca and Varadarajan, "2DFQ: Two-Dimensional Fair Queueing for
Multi-Tenant Cloud Services", SIGCOMM 2016, section 4. It is WF²Q with eligibility staggered over
the threads (see `thread_pool`), which sorts large requests onto low threads and small ones onto
high threads. So large requests do not take every server at once. A request costs its sectors.

Guarantee (Theorem 1): on N servers of equal, constant rate, no application falls more than N times
the largest request behind GPS. No server idles while a request waits.

Departures: the stagger is (i/n) l/φ where the paper, whose weights are all 1, has (i/n) l; only the
ratios of weights should matter. The servers' rate is measured (see `pooled_gps`).
"""

from collections import deque
from typing import ClassVar

from schedulers.base import Device, Request, Scheduler
from schedulers.parts.pooled_gps import PooledGps
from schedulers.shared_servers.thread_pool import ThreadPool


class TwoDfq(Scheduler):
    summary: ClassVar[str] = "Fair queuing that keeps large and small requests on separate servers"
    app_settings: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._gps = PooledGps(device.queue_depth)
        self._pool = ThreadPool(device.queue_depth)
        self._queues: dict[int, deque[tuple[float, float, Request]]] = {}  # S, l/φ, request

    def add(self, request: Request, now: int) -> None:
        app = request.app
        start, _ = self._gps.arrive(request, now)
        length = request.sectors / app.weight
        queue = self._queues.get(app.id)
        if queue is None:
            queue = self._queues[app.id] = deque()
            self._pool.offer(app.id, start, length, request.id)
        queue.append((start, length, request))

    def dispatch(self, now: int) -> Request | None:
        if not self._pool.has_work():
            return None
        self._gps.catch_up(now)
        flow = self._pool.assign(self._gps.virtual_time)
        queue = self._queues[flow]
        request = queue.popleft()[2]
        if queue:
            start, length, following = queue[0]
            self._pool.offer(flow, start, length, following.id)
        else:
            del self._queues[flow]
        self._gps.started(request, self._pool.has_work())
        return request

    def complete(self, request: Request, now: int) -> None:
        self._pool.release(request.id)
        self._gps.completed(request, now)
