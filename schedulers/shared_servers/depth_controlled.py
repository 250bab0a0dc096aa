"""What SFQ(D), Min-SFQ(D) and FSFQ(D) share: start-tag order, with at most D requests in the drive.

Jin, Chase and Kaur, "Interposed Proportional Sharing for a Storage Service Utility", SIGMETRICS
2004, section 3. A request costs its sectors. Tags are given on arrival, so a new weight applies
from the next request on. `response_targets` has section 5.4.

Departure: when a busy period ends the paper moves virtual time to the largest finish tag, which
makes all flows equal. We restart every tag from zero, which does the same and keeps floats small.
"""

from bisect import bisect_left, insort
from heapq import heappop, heappush
from typing import ClassVar

from schedulers.base import Application, Device, Parameter, Request, Scheduler
from schedulers.parts.response_targets import TARGETS, TargetController


class DepthControlled(Scheduler):
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter(
            "depth",
            "count",
            None,
            "D, the most requests in the drive at once; by default all that it accepts",
            minimum=1,
        ),
        TARGETS,
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, device: Device, depth: int | None = None, targets: bool = False) -> None:
        super().__init__(device)
        depth = min(depth or device.queue_depth, device.queue_depth)
        self.controller = TargetController(depth, targets)
        self._queue: list[tuple[float, float, int, Request]] = []
        self._start_of: dict[int, float] = {}  # of requests in the drive, by id
        self._starts_in_drive: list[float] = []  # the same, sorted
        self.last_start = 0.0  # of the request dispatched last
        self.finish: dict[int, float] = {}  # of each application's last request

    def honours_setting(self, name: str) -> bool:
        return name in self.app_settings or (name == "deadline" and self.controller.to_targets)

    def lowest_start(self) -> float:
        """The lowest start tag of any outstanding request, queued or in the drive."""
        if not self._queue:
            return self._starts_in_drive[0] if self._starts_in_drive else 0.0
        if not self._starts_in_drive:
            return self._queue[0][0]
        return min(self._queue[0][0], self._starts_in_drive[0])

    def enqueue(self, request: Request, start: float, tie_breaker: float) -> None:
        self.finish[request.app.id] = start + request.sectors / self.controller.weight(request.app)
        heappush(self._queue, (start, tie_breaker, request.id, request))

    def dispatch(self, now: int) -> Request | None:
        if not self._queue or len(self._start_of) >= self.controller.depth:
            return None
        start, _, _, request = heappop(self._queue)
        self.last_start = self._start_of[request.id] = start
        insort(self._starts_in_drive, start)
        return request

    def complete(self, request: Request, now: int) -> None:
        self.controller.completed(request, now)
        start = self._start_of.pop(request.id)
        del self._starts_in_drive[bisect_left(self._starts_in_drive, start)]
        if not self._queue and not self._start_of:
            self.end_busy_period()

    def end_busy_period(self) -> None:
        self.last_start = 0.0
        self.finish.clear()

    def forget(self, app: Application) -> None:
        self.finish.pop(app.id, None)
