"""The requests that wait at a `Limiter`: their application's, then each cgroup's above."""

from collections import deque
from heapq import heappop, heappush

from gemdisk.core.applications import Application
from gemdisk.core.limits import Limiter
from gemdisk.core.request import Request
from schedulers.base import NEVER


class Throttle:
    """A request's `arrival_ns` moves on as it waits here, and `limited_ns` says by how much."""

    def __init__(self) -> None:
        # Each request waits with the limiters that are still to come.
        self._lines: dict[Limiter, deque[tuple[Request, list[Limiter]]]] = {}
        self._openings: list[tuple[int, int, Limiter]] = []
        self._planned = 0  # breaks ties
        self._passed: list[Request] = []

    def add(self, request: Request, now: int) -> None:
        self._approach(request, _limiters(request.app, request.op), now)

    def next_opening(self) -> int:
        return self._openings[0][0] if self._openings else NEVER

    def take_passed(self, now: int) -> list[Request]:
        while self._openings and self._openings[0][0] <= now:
            self._open(heappop(self._openings)[2], now)
        passed, self._passed = self._passed, []
        return passed

    def limits_changed(self, now: int) -> None:
        self._openings = []
        for limiter in self._lines:
            self._plan(limiter, now)

    def complete(self, request: Request, now: int) -> None:
        for limiter in _limiters(request.app, request.op):
            limiter.served_in(now - request.arrival_ns)
        request.arrival_ns -= request.limited_ns

    def _approach(self, request: Request, limiters: list[Limiter], now: int) -> None:
        for index, limiter in enumerate(limiters):
            line = self._lines.get(limiter)
            if line is not None:
                line.append((request, limiters[index + 1 :]))
                return
            if limiter.is_limiting():
                self._lines[limiter] = deque([(request, limiters[index + 1 :])])
                self._plan(limiter, now)
                return
        self._passed.append(request)

    def _plan(self, limiter: Limiter, at: int) -> None:
        first = self._lines[limiter][0][0]
        self._planned += 1
        at = max(at, limiter.opens_at(first.sectors, first.arrival_ns))
        heappush(self._openings, (at, self._planned, limiter))

    def _open(self, limiter: Limiter, now: int) -> None:
        line = self._lines[limiter]
        request, further = line.popleft()
        limiter.charge(request.sectors, now > request.arrival_ns, now)
        request.limited_ns += now - request.arrival_ns
        request.arrival_ns = now
        if line:
            self._plan(limiter, now)
        else:
            del self._lines[limiter]
        self._approach(request, further, now)


def _limiters(app: Application, op: str) -> list[Limiter]:
    limiters = []
    holder: Application | None = app
    while holder is not None:
        if holder.limits is not None:
            limiters.append(holder.limits.reads if op == "read" else holder.limits.writes)
        above = holder.cgroup.parent if holder.cgroup is not None else None
        holder = above.holder if above is not None else None
    return limiters
