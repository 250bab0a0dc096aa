"""The state machine that joins a scheduler to a disk model. It does no I/O and reads no clock.

A driver repeats two calls: `submit` for each arrival, and `step` when `next_event` is due.

Rules:

* Time never goes back. A driver steps through all earlier events before it submits.
* `submit` only queues, so requests that arrive together are all seen before one is chosen.
* A step completes requests and then refills the drive. A program that answers a completion at
  once therefore arrives just after that choice, as on a real system.
* Flushes and discards pass the scheduler by, which only hears of them, and take the drive's next
  free slot. After a discard the scheduler is asked first, or a run of them would starve everyone.
* A read or write passes its application's limits (`throttle`), may be joined to one that waits
  (`merging`), and only then is the scheduler's. Its caller gets it back as it was submitted.
* A scheduler that `chooses_ahead` is asked for one more request while the drive is full.
"""

from collections import deque
from typing import cast

from disk_models.base import DiskModel
from gemdisk.core.applications import Application
from gemdisk.core.cgroups import HierarchicalWeights
from gemdisk.core.merging import Merging
from gemdisk.core.request import Request
from gemdisk.core.throttle import Throttle
from gemdisk.errors import GemdiskError
from schedulers.base import NEVER, Scheduler


class Engine:
    def __init__(self, scheduler: Scheduler, disk: DiskModel) -> None:
        self.scheduler = scheduler
        self.disk = disk
        self.now = 0
        self.queued = 0  # every outstanding request that is not counted in flight
        self.in_flight = 0  # the drive's commands
        self.unscheduled_outstanding = 0  # flushes and discards, queued or in flight
        self.most_outstanding = 0
        self.most_in_flight = 0
        self._submitted = 0
        self._generation = 0  # counts scheduler changes
        self._dispatch_at = NEVER
        self._unscheduled: deque[Request] = deque()
        self._after_discard = False
        self._held: dict[int, Request] = {}  # in the scheduler, by id
        self._largest_merge = scheduler.largest_merge()
        self._chooses_ahead = scheduler.chooses_ahead
        self._chosen_ahead: Request | None = None
        self._merging = Merging()
        self._throttle = Throttle()
        self._cgroup_weights = HierarchicalWeights()
        self._opening_at = NEVER  # when a limit next lets a request through
        self._alters_requests = False  # some request has been merged or has met a limit

    def submit(self, request: Request, now: int) -> None:
        self.now = now
        request.arrival_ns = now
        request.id = self._submitted
        self._submitted += 1
        if request.op == "read" or request.op == "write":
            if request.app.regulated:
                self._regulate(request, now)
            else:
                self._admit(request, now)
        else:
            self._unscheduled.append(request)
            self.unscheduled_outstanding += 1
            request.scheduled_by = ~self._generation
            self.scheduler.bypass_began(request, now)
        self.queued += 1
        if self.queued + self.in_flight > self.most_outstanding:
            self.most_outstanding = self.queued + self.in_flight
        if self.in_flight < self.disk.queue_depth or self._chooses_ahead:
            self._dispatch_at = now

    def next_event(self) -> int:
        """When `step` is next due, or NEVER."""
        return min(self._dispatch_at, self.disk.next_event())

    def step(self) -> list[Request]:
        """Move to `next_event`, and return the requests that complete then."""
        disk_at = self.disk.next_event()
        now = self.now = min(self._dispatch_at, disk_at)
        completed = cast(list[Request], self.disk.advance(now)) if disk_at == now else []
        for request in completed:
            request.complete_ns = now
            self.in_flight -= 1
            if request.scheduled_by == self._generation:
                self.scheduler.complete(request, now)
            elif request.scheduled_by < 0:
                self.unscheduled_outstanding -= 1
                if request.scheduled_by == ~self._generation:
                    self.scheduler.bypass_ended(request, now)
        if self._alters_requests:
            completed = self._restore(completed, now)
            if self._opening_at <= now:
                self._admit_passed(now)
        if completed or self._dispatch_at == now:
            self._fill_drive(now)
        return completed

    def limits_changed(self, now: int) -> None:
        """Let requests that are held back go by their applications' new limits."""
        if self._opening_at < NEVER:
            self.now = now
            self._throttle.limits_changed(now)
            self._opening_at = self._throttle.next_opening()
            self._dispatch_at = min(self._dispatch_at, self._opening_at)

    def replace_scheduler(self, scheduler: Scheduler, now: int) -> None:
        """Hand every queued request to another scheduler, in order of arrival."""
        self.now = now
        self.scheduler = scheduler
        self._generation += 1
        self._largest_merge = scheduler.largest_merge()
        self._chooses_ahead, self._chosen_ahead = scheduler.chooses_ahead, None
        self._merging.close_all()
        for request in self._held.values():
            scheduler.add(request, now)
        self._dispatch_at = now

    def forget(self, app: Application) -> None:
        self.scheduler.forget(app)

    def _regulate(self, request: Request, now: int) -> None:
        self._alters_requests = True
        if request.app.cgroup is not None:
            self._cgroup_weights.arrive(request.app, self.scheduler.walks_cgroups, now)
        self._submitted -= 1  # it is numbered when the scheduler gets it
        self._throttle.add(request, now)
        self._admit_passed(now)
        self._dispatch_at = min(self._dispatch_at, self._opening_at)

    def _admit_passed(self, now: int) -> None:
        for request in self._throttle.take_passed(now):
            request.id = self._submitted
            self._submitted += 1
            self._admit(request, now)
        self._opening_at = self._throttle.next_opening()

    def _admit(self, request: Request, now: int) -> None:
        largest = self._largest_merge
        if largest and self._merging.join(request, self.scheduler, largest, now):
            self._alters_requests = True
        else:
            self._held[request.id] = request
            self.scheduler.add(request, now)

    def _restore(self, completed: list[Request], now: int) -> list[Request]:
        restored = []
        for whole in completed:
            joined = self._merging.take_apart(whole)
            self.queued -= len(joined)
            restored.append(whole)
            restored += joined
        for request in restored:
            if request.app.regulated and (request.op == "read" or request.op == "write"):
                self._throttle.complete(request, now)
        return restored

    def _fill_drive(self, now: int) -> None:
        self._dispatch_at = self._opening_at
        while (self._held or self._unscheduled) and self.in_flight < self.disk.queue_depth:
            asks = not self._unscheduled or (self._after_discard and len(self._held) > 0)
            chosen = (self._chosen_ahead or self.scheduler.dispatch(now)) if asks else None
            if chosen is not None:
                request = cast(Request, chosen)
                try:
                    del self._held[request.id]
                except KeyError:
                    raise self._broken("dispatched a request twice") from None
                request.scheduled_by = self._generation
                if self._largest_merge or self._chooses_ahead:
                    self._merging.close(request)
                    self._chosen_ahead = None
            elif self._unscheduled:
                request = self._unscheduled.popleft()
            else:
                self._wait_for_scheduler(now)
                return
            self._after_discard = request.op == "discard"
            request.dispatch_ns = now
            self.queued -= 1
            self.in_flight += 1
            if self.in_flight > self.most_in_flight:
                self.most_in_flight = self.in_flight
            self.disk.submit(request, now)
        if self._chooses_ahead and self._held and not (self._chosen_ahead or self._unscheduled):
            self._choose_ahead(now)

    def _choose_ahead(self, now: int) -> None:
        self._chosen_ahead = cast(Request | None, self.scheduler.dispatch(now))
        if self._chosen_ahead is None:
            self._wait_for_scheduler(now)
        else:
            self._merging.close(self._chosen_ahead)

    def _wait_for_scheduler(self, now: int) -> None:
        wake_at = self.scheduler.wake_at()
        self._dispatch_at = min(wake_at, self._opening_at)
        if wake_at <= now:
            raise self._broken("dispatched nothing and asked to be woken in the past")
        if wake_at >= NEVER and not self.in_flight:
            raise self._broken("holds requests for an idle drive and names no time to wake it")

    def _broken(self, what: str) -> GemdiskError:
        name = type(self.scheduler).__name__
        return GemdiskError(f"scheduler {name} {what}; test it with 'gemdisk check'")
