"""The wait for a synchronous application that the BFQ/QFQ thesis adds to SCAN-EDF and YFQ.

Section 2.3.1: when an application's last request completes, the drive is kept idle until it sends
another or T_wait has passed.

Departures: there is no wait among equal applications on flash (`sharing`), nor for an application
that waits for another (`think_times`). While weights differ, a drive that queues is given one
request at a time, as the thesis's was, or its own queue would decide the shares.
"""

from typing import Final

from schedulers.base import NEVER, Application, Device, Parameter, Request, Scheduler
from schedulers.parts.sector_queue import SectorQueue
from schedulers.parts.weights import move_count
from schedulers.waiting.sharing import DriveSharing
from schedulers.waiting.think_times import ThinkTimes

T_WAIT: Final = Parameter("t_wait", "duration", 4_000_000, "idling for a synchronous application")


class IdlingElevator(Scheduler):
    """An elevator that serves batches in C-LOOK order. A subclass forms the batches."""

    def __init__(self, device: Device, t_wait: int) -> None:
        super().__init__(device)
        self.sharing = DriveSharing(device, t_wait)
        self.in_flight = 0
        self._t_wait = t_wait
        self._position = 0
        self._idle_until = self._wake_at = 0
        self._awaited = -1
        self._weight_of: dict[int, float] = {}  # of each outstanding request
        self._weights: dict[float, int] = {}
        self._think_times = ThinkTimes(t_wait)

    def batch(self, now: int) -> SectorQueue | None:
        """The batch to serve from, or None if the next must wait for a completion."""
        raise NotImplementedError

    def add(self, request: Request, now: int) -> None:
        weight = self._weight_of[request.id] = request.app.weight
        move_count(self._weights, None, weight)
        self.sharing.arrive(request, now)
        self._think_times.arrive(request.app.id, now)
        if self._idle_until and (
            request.app.id == self._awaited or self._think_times.awaits_waker(self._awaited)
        ):
            self._idle_until = 0

    def dispatch(self, now: int) -> Request | None:
        until = NEVER if self.in_flight and len(self._weights) > 1 else self._idle_until
        if now < until or (batch := self.batch(now)) is None:
            self._wake_at = until if now < until else NEVER
            return None
        request = batch.next_in_sweep(self._position)
        batch.remove(request)
        self._position = request.lba + request.sectors
        self.in_flight += 1
        return request

    def wake_at(self) -> int:
        return self._wake_at

    def complete(self, request: Request, now: int) -> None:
        app_id, think_times = request.app.id, self._think_times
        self.in_flight -= 1
        move_count(self._weights, self._weight_of.pop(request.id), None)
        self.sharing.complete(request, now)
        think_times.complete(app_id, request.sync, now)
        if request.sync and not self.sharing.is_allowed(now) and think_times.is_idle(app_id):
            self._awaited = app_id
            self._idle_until = now + self._t_wait

    def forget(self, app: Application) -> None:
        self.sharing.forget(app)
        self._think_times.forget(app)
        if app.id == self._awaited:
            self._idle_until = 0
