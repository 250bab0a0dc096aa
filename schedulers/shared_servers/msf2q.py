"""MSF²Q: worst-case fair queuing over N servers.

Blanquer and Özden, "Fair Queuing for Aggregated Multiple Links", SIGCOMM 2001, with the bounds that
Mace et al. quote in "2DFQ", SIGCOMM 2016, section 1. A flow may take a free server if it has had
less service than under GPS, counting the part done of its running requests; or exactly as much,
while it holds fewer servers than its GPS rate would fill. Of those flows, the one whose request
finishes first under GPS goes. A server idles if no flow may take it. A request costs its sectors.

Guarantee: on N servers of equal, constant rate, no application falls more than N times the largest
request behind GPS, or gets more than N times its own largest request ahead.

Departures: the servers' rate is measured (see `pooled_gps`). Where that misjudges a drive, the
fluid is moved on rather than let every server idle.
"""

from collections import deque
from math import ceil
from typing import ClassVar, Final

from schedulers.base import NEVER, Device, Request, Scheduler
from schedulers.parts.keyed_heap import KeyedHeap
from schedulers.parts.pooled_gps import PooledGps

_ROUNDING: Final = 1e-12


class _Flow:
    def __init__(self, id: int) -> None:
        self.id = id
        self.weight = 1.0
        self.queue: deque[tuple[float, float, Request]] = deque()  # S, F, request
        self.running: dict[int, Request] = {}


class Msf2q(Scheduler):
    summary: ClassVar[str] = "WF2Q for parallel servers; nobody gets far ahead or behind"
    app_settings: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._gps = PooledGps(device.queue_depth)
        self._now = 0
        self._queued = 0
        self._flows: dict[int, _Flow] = {}
        # Flows that hold a server are few, and are tested one by one. The rest wait in heaps.
        self._serving: dict[int, _Flow] = {}
        self._ahead = KeyedHeap()  # by start tag
        self._behind = KeyedHeap()  # by finish tag

    def add(self, request: Request, now: int) -> None:
        app = request.app
        start, finish = self._gps.arrive(request, now)
        flow = self._flows.get(app.id)
        if flow is None:
            flow = self._flows[app.id] = _Flow(app.id)
            self._ahead.put(app.id, start, request.id)
        flow.weight = app.weight
        flow.queue.append((start, finish, request))
        self._queued += 1

    def dispatch(self, now: int) -> Request | None:
        self._now = now
        self._gps.catch_up(now)
        if not self._serving and not self._behind.size() and self._ahead.size():
            self._gps.skip_to(self._ahead.first()[0])
        self._admit()
        best = self._behind.first() if self._behind.size() else (0.0, 0, -1)
        for flow in self._serving.values():
            if flow.queue:
                candidate = (flow.queue[0][1], flow.queue[0][2].id, flow.id)
                if (best[2] < 0 or candidate < best) and self._may_take_another(flow):
                    best = candidate
        self._gps.waits_for_room = False  # unless `_start` leaves others queued
        return self._start(self._flows[best[2]]) if best[2] >= 0 else None

    def wake_at(self) -> int:
        """The time at which GPS catches up with a waiting flow, or changes its speed."""
        gps = self._gps
        speed = gps.speed()
        if speed <= 0:
            return NEVER
        target = gps.steady_until()
        if self._ahead.size():
            target = min(target, self._ahead.first()[0])
        delay = (target - gps.virtual_time) / speed
        for flow in self._serving.values():
            closing = speed - len(flow.running) * gps.meter.rate / flow.weight
            if flow.queue and closing > speed * 1e-9:
                delay = min(delay, self._lead(flow) / closing)
        delay = max(0.0, delay) + gps.stalled_for() / speed
        return min(NEVER, self._now + max(1, ceil(delay - 1e-3)))

    def complete(self, request: Request, now: int) -> None:
        self._gps.completed(request, now)
        flow = self._flows[request.app.id]
        del flow.running[request.id]
        if flow.running:
            return
        del self._serving[flow.id]
        if flow.queue:
            self._ahead.put(flow.id, flow.queue[0][0], flow.queue[0][2].id)
        else:
            del self._flows[flow.id]

    def _tolerance(self) -> float:
        """Virtual times this close are equal: wake-ups come only in whole nanoseconds."""
        return self._gps.speed() + self._gps.virtual_time * _ROUNDING

    def _admit(self) -> None:
        limit = self._gps.virtual_time + self._tolerance()
        while self._ahead.size() and self._ahead.first()[0] <= limit:
            _, order, flow = self._ahead.first()
            self._ahead.discard(flow)
            self._behind.put(flow, self._flows[flow].queue[0][1], order)

    def _lead(self, flow: _Flow) -> float:
        """How far its service is ahead of GPS, in virtual time."""
        unserved = 0.0
        for request in flow.running.values():
            done = (self._now - request.dispatch_ns) * self._gps.meter.rate
            unserved += max(0.0, request.sectors - done)
        return flow.queue[0][0] - unserved / flow.weight - self._gps.virtual_time

    def _may_take_another(self, flow: _Flow) -> bool:
        if flow.queue[0][0] <= self._gps.virtual_time:
            return True
        lead, tolerance = self._lead(flow), self._tolerance()
        if abs(lead) > tolerance:
            return lead < 0
        fair_servers = self._gps.servers * flow.weight / max(flow.weight, self._gps.total_weight())
        return len(flow.running) < fair_servers - 1e-9

    def _start(self, flow: _Flow) -> Request:
        request = flow.queue.popleft()[2]
        self._queued -= 1
        self._behind.discard(flow.id)
        self._serving[flow.id] = flow
        flow.running[request.id] = request
        self._gps.started(request, self._queued > 0)
        return request
