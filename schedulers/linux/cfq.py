"""Completely Fair Queuing: section 2.3.3 of the BFQ/QFQ thesis, and Linux 2.6.21's cfq-iosched.c.

Applications take the drive in round robin, each for a slice of time, idling between synchronous
requests. A slice counts from its first completion, and what it overruns comes off the next.
An application's write-back has a queue of its own, with shorter slices. The realtime class goes
before the normal one, and the idle class runs only once the drive has been left alone for 100 ms.

Guarantee: equal drive time, not equal sectors. Within its class an application waits for one slice
and two requests of each of the others, so its delay grows with their number.

Departures: requests are not merged. Weights stand in for Linux's eight priorities: a slice is
scaled by the weight over the mean weight of the busy queues. `quantum` bounds a queue's requests in
the drive while others wait; that kernel bounded how many it moved at a time. It also sorted each
round by last service, and stopped idling for seeky applications on a drive with a deep queue.

To keep the shares on today's drives:

* Write-back is not pooled, and its slice is measured by `write_costs`, not by 16 merged requests.
* A slice takes in its application's flushes, and the next begins once the drive is empty.
* As in later kernels, there is no idling among equal applications on flash (`sharing`), or for one
  that waits for the journal (`think_times`).
"""

from collections import deque
from typing import ClassVar, Final

from schedulers.base import (
    CLASS_RANKS,
    IDLE_RANK,
    NEVER,
    Application,
    Device,
    Parameter,
    Request,
    Scheduler,
)
from schedulers.parts.sector_queue import AgedQueue
from schedulers.parts.weights import WeightSum
from schedulers.parts.write_costs import WriteCosts
from schedulers.waiting.io_context import CfqIoContext
from schedulers.waiting.sharing import DriveSharing
from schedulers.waiting.think_times import ThinkTimes

_IDLE_GRACE_NS: Final = 100_000_000
_BACK_LIMIT: Final = 32_768
_BACK_PENALTY: Final = 2
_SEEKY_SECTORS: Final = 128 * 1024
_SEEKY_IDLE_NS: Final = 2_000_000
_SYNC_EXPIRE_NS: Final = 125_000_000
_ASYNC_EXPIRE_NS: Final = 250_000_000


class _Queue:
    def __init__(self, app: Application, sync: bool, longest_think: int) -> None:
        self.app = app
        self.sync = sync
        self.requests = AgedQueue()
        self.context = CfqIoContext(longest_think)
        self.rank = 0
        self.weight = 0.0  # as counted among the busy queues; 0 while it is not one
        self.in_flight = 0
        self.wait_until = 0
        self.overrun_ns = 0  # of its last slice
        self.position = -1  # where its last write-back ended


class Cfq(Scheduler):
    summary: ClassVar[str] = "Linux's round robin of time slices, with service classes"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("slice_sync", "duration", 100_000_000, "an application's time slice", 1),
        Parameter("slice_async", "duration", 40_000_000, "write-back's time slice", 1),
        Parameter("slice_idle", "duration", 8_000_000, "longest wait for the next request"),
        Parameter("quantum", "count", 4, "a queue's requests in the drive while others wait", 1),
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight", "class")

    def __init__(
        self, device: Device, slice_sync: int, slice_async: int, slice_idle: int, quantum: int
    ) -> None:
        super().__init__(device)
        self._slice_sync = slice_sync
        self._slice_async = slice_async
        self._slice_idle = slice_idle
        self._quantum = quantum
        self._sync_queues: dict[int, _Queue] = {}
        self._async_queues: dict[int, _Queue] = {}
        self._write_costs = WriteCosts()
        self._think_times = ThinkTimes(min(slice_idle, _SEEKY_IDLE_NS))
        self._sharing = DriveSharing(device, slice_idle)
        self._rounds: list[deque[_Queue]] = [deque() for _ in CLASS_RANKS]
        self._busy = 0
        self._busy_weights = WeightSum()
        self._in_drive: dict[int, bool] = {}  # for each request, whether it is sequential
        self._completed_at = 0
        self._grace_until = 0
        self._position = 0
        self._active: _Queue | None = None
        self._last: _Queue | None = None  # whose slice began last
        self._rival_due_by = 0  # the holder before it may be just about to rejoin the round
        self._slice_start = NEVER
        self._slice_requests = 0
        self._written_ns = 0  # the price of this slice's write-back
        self._checked_expiry = False

    def add(self, request: Request, now: int) -> None:
        queue = self._arrive(request, now)
        self._sharing.arrive(request, now)
        if request.sync:
            queue.context.arrive(request, now)
        queue.requests.add(request)
        if not queue.weight:
            self._busy += 1
            self._join_round(queue)

    def dispatch(self, now: int) -> Request | None:
        shared = self._sharing.is_allowed(now)
        queue = self._active
        if queue is not None and self._slice_is_over(queue, shared, now):
            self._end_slice(queue)
        queue = self._active or self._begin_slice(shared, now)
        if queue is None or not queue.requests.count:
            return None
        others_wait = self._busy > 1 or now < self._rival_due_by
        if queue.in_flight >= self._quantum and others_wait and not shared:
            return None
        request = self._next_request(queue, now)
        queue.requests.remove(request)
        queue.in_flight += 1
        sequential = self._in_drive[request.id] = request.lba == queue.position
        queue.position = self._position = request.lba + request.sectors
        self._slice_requests += 1
        if not queue.sync:
            self._written_ns += self._write_costs.cost_ns(request, sequential)
        if queue.rank != IDLE_RANK:
            self._grace_until = NEVER
        return request

    def wake_at(self) -> int:
        queue = self._active
        if queue is None:
            return NEVER if self._in_drive else self._grace_until
        return NEVER if queue.in_flight else min(queue.wait_until, self._slice_end(queue))

    def complete(self, request: Request, now: int) -> None:
        self._sharing.complete(request, now)
        queue = self._queue_for(request)
        sequential = self._in_drive.pop(request.id)
        if queue.sync:
            queue.context.complete(now)
        else:
            self._write_costs.observe(request, sequential, self._drive_time(request, now))
        self._leave_drive(queue, request, now)
        if self._grace_until == NEVER and not self._in_drive:
            self._grace_until = now + _IDLE_GRACE_NS

    def bypass_began(self, request: Request, now: int) -> None:
        self._arrive(request, now).in_flight += 1

    def bypass_ended(self, request: Request, now: int) -> None:
        queue = self._queue_for(request)
        queue.context.flush_ended(now)
        self._leave_drive(queue, request, now)

    def forget(self, app: Application) -> None:
        for queues in (self._sync_queues, self._async_queues):
            queue = queues.pop(app.id, None)
            if queue is not None and queue is self._active:
                self._end_slice(queue)
        self._think_times.forget(app)
        self._sharing.forget(app)

    def _arrive(self, request: Request, now: int) -> _Queue:
        active = self._active
        if active and not (active.requests.count or active.in_flight) and now > active.wait_until:
            self._end_slice(active)
        self._think_times.arrive(request.app.id, now)
        return self._queue_for(request)

    def _queue_for(self, request: Request) -> _Queue:
        app = request.app
        queues = self._sync_queues if request.sync else self._async_queues
        queue = queues.get(app.id)
        if queue is None:
            queue = queues[app.id] = _Queue(app, request.sync, 2 * self._slice_idle)
        return queue

    def _drive_time(self, request: Request, now: int) -> int:
        return now - max(self._completed_at, request.dispatch_ns)

    def _leave_drive(self, queue: _Queue, request: Request, now: int) -> None:
        queue.in_flight -= 1
        if queue.sync and queue is not self._active and not self._sharing.is_allowed(now):
            owed_ns = queue.overrun_ns + self._drive_time(request, now)
            queue.overrun_ns = min(owed_ns, self._slice_sync)
        self._completed_at = now
        self._think_times.complete(request.app.id, request.sync, now)
        queue.wait_until = now + self._idle_ns(queue)
        if queue is self._active:
            self._check_slice(queue, now)

    def _idle_ns(self, queue: _Queue) -> int:
        context = queue.context
        if queue.rank == IDLE_RANK or context.think_ns > self._slice_idle:
            return 0
        if not queue.sync and not self._think_times.expects_more(queue.app.id):
            return 0
        if not queue.sync or context.seek_sectors > _SEEKY_SECTORS:
            return min(self._slice_idle, _SEEKY_IDLE_NS)
        return self._slice_idle

    def _next_request(self, queue: _Queue, now: int) -> Request:
        if not self._checked_expiry:
            oldest = queue.requests.oldest()
            if now - oldest.arrival_ns >= (_SYNC_EXPIRE_NS if queue.sync else _ASYNC_EXPIRE_NS):
                self._checked_expiry = True  # once a slice, or a backlog would undo the elevator
                return oldest
        return queue.requests.nearest(self._position, _BACK_LIMIT, _BACK_PENALTY)

    def _check_slice(self, queue: _Queue, now: int) -> None:
        if self._slice_start == NEVER:
            self._slice_start = now - queue.overrun_ns
            queue.overrun_ns = 0
        overrun_ns = now - self._slice_end(queue)
        if overrun_ns >= 0:
            if queue.sync:
                queue.overrun_ns = overrun_ns
            self._end_slice(queue)

    def _slice_ns(self, queue: _Queue) -> int:
        # Worked out afresh, since the last holder often rejoins the round just after it begins.
        scale = queue.weight * self._busy / self._busy_weights.total
        return max(round((self._slice_sync if queue.sync else self._slice_async) * scale), 1)

    def _slice_end(self, queue: _Queue) -> int:
        if queue.sync:
            return self._slice_start + self._slice_ns(queue)
        # Write-back is priced, and the clock only stops it where the prices are far out.
        return self._slice_start + max(2 * self._slice_ns(queue), self._slice_sync)

    def _slice_is_over(self, queue: _Queue, shared: bool, now: int) -> bool:
        if not self._slice_requests:
            return False
        if queue.rank == IDLE_RANK or (queue.rank and self._rounds[0]):
            return True
        if now >= self._slice_end(queue):
            return True
        if queue.requests.count:
            return not queue.sync and self._written_ns >= self._slice_ns(queue)
        if shared or self._think_times.awaits_waker(queue.app.id):
            return True
        if queue.in_flight:
            return not (self._idle_ns(queue) if queue.sync else self._slice_idle)
        return now >= queue.wait_until

    def _begin_slice(self, shared: bool, now: int) -> _Queue | None:
        if self._slice_idle and not shared and self._must_drain():
            return None
        waiting = self._rounds[0] or self._rounds[1]
        if not waiting:
            if now < self._grace_until:
                return None
            waiting = self._rounds[IDLE_RANK]
        last = self._last
        queue = self._active = self._last = self._take_next(waiting)
        self._rival_due_by = 0 if last is None or last is queue else last.wait_until
        self._slice_start, self._slice_requests, self._checked_expiry = NEVER, 0, False
        if not queue.sync:
            self._written_ns, queue.overrun_ns = queue.overrun_ns, 0
        return queue

    def _must_drain(self) -> bool:
        """Requests left in the drive would be mixed with the next slice's, and spoil it."""
        last = self._last
        if last is None or not self._in_drive:
            return False
        alone = (
            self._busy == 1 and last.requests.count > 0 and last.in_flight >= len(self._in_drive)
        )
        return not alone

    def _take_next(self, waiting: deque[_Queue]) -> _Queue:
        """Write-back that has overspent by a whole slice sits a round out, if others can go."""
        for _ in range(len(waiting) - 1):
            queue = waiting[0]
            if queue.sync or queue.overrun_ns < self._slice_ns(queue):
                break
            queue.overrun_ns -= self._slice_ns(queue)
            waiting.rotate(-1)
        return waiting.popleft()

    def _end_slice(self, queue: _Queue) -> None:
        self._active = None
        if not queue.sync and self._busy > 1:
            queue.overrun_ns = max(self._written_ns - self._slice_ns(queue), 0)
        if queue.requests.count:
            self._join_round(queue)
        else:
            self._busy -= 1
            self._busy_weights.replace(queue.weight, 0.0)
            queue.weight = 0.0

    def _join_round(self, queue: _Queue) -> None:
        self._busy_weights.replace(queue.weight, queue.app.weight)
        queue.weight = queue.app.weight
        queue.rank = CLASS_RANKS[queue.app.service_class]
        self._rounds[queue.rank].append(queue)
