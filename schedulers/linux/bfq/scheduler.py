"""Linux's ``bfq`` (Paolo Valente and others), as in Linux 6.12: `bfq` with the kernel's heuristics.

One queue at a time has the drive for a turn, as in `bfq`, and B-WF²Q+ chooses the next within each
cgroup (`tree`). Linux adds these, each in a file that opens with the case for it:

* It idles only where that adds throughput or keeps a share (`device_load`), and meanwhile lets
  others' requests in (`injection`, `wakers`).
* It raises the weights of programs that start or play (`raising`), unless many start (`bursts`).
* It charges write-back extra, and slow turns for their time (`charges`, `rate`).
* Processes that start together or read the same place share a queue (`cooperation`).
* A queue that is owed more, or is back in time, ends the turn of another.

Linux's schedulers never see a flush, so the wait for one looks like thought.

Guarantee: with `low_latency=0`, backlogged cgroups share the sectors by weight if they are
sequential, and the time if they seek.

Departures: an application has one queue, where Linux has one for each thread. Any number of
requests may wait. Times are exact, not in ticks. Write-back is never raised, and Linux's preference
for metadata is missing, since requests do not say what they are for.
"""

from typing import ClassVar, Final, cast

from schedulers.base import CLASS_RANKS, IDLE_RANK, NEVER, Application, Device, Parameter, Request
from schedulers.budgets.core import BfqCore
from schedulers.budgets.limits import BudgetLimits
from schedulers.linux import block_layer
from schedulers.linux.bfq.bursts import Bursts
from schedulers.linux.bfq.charges import (
    BUDGET_EXHAUSTED,
    BUDGET_TIMEOUT,
    NO_MORE_REQUESTS,
    PREEMPTED,
    TOO_IDLE,
    Charges,
)
from schedulers.linux.bfq.cooperation import Cooperation
from schedulers.linux.bfq.device_load import DeviceLoad
from schedulers.linux.bfq.injection import Injection
from schedulers.linux.bfq.queues import LinuxQueue
from schedulers.linux.bfq.raising import INTERACTIVE, WeightRaising
from schedulers.linux.bfq.rate import PeakRate
from schedulers.linux.bfq.tree import Group, GroupTree
from schedulers.linux.bfq.wakers import Wakers

_MS: Final = 1_000_000
_FULL_BOOST_NS: Final = 200 * _MS
_WAITS_TO_BE_IN_TIME: Final = 3


class LinuxBfq(BfqCore[LinuxQueue]):
    summary: ClassVar[str] = "BFQ as Linux has it: weights, cgroups and a quick start for programs"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("low_latency", "flag", True, "raise programs that start, and players"),
        Parameter("slice_idle", "duration", 8 * _MS, "idling for an empty queue", unit="ms"),
        Parameter("slice_idle_us", "duration", None, "the same; it overrides that", unit="us"),
        Parameter("timeout_sync", "duration", 125 * _MS, "longest turn", 1, unit="ms"),
        Parameter("max_budget", "sectors", 0, "B_max; 0 is what the drive moves in a turn"),
        Parameter("strict_guarantees", "flag", False, "always idle, and send one at a time"),
        Parameter("fifo_expire_sync", "duration", 125 * _MS, "age that jumps a sweep", unit="ms"),
        Parameter("fifo_expire_async", "duration", 250 * _MS, "the same for write-back", unit="ms"),
        Parameter("back_seek_max", "count", 16384, "how far a sweep may turn back, in KiB"),
        Parameter("back_seek_penalty", "count", 2, "how many times as far that counts", 1),
        *block_layer.MERGING,
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight", "class")
    walks_cgroups: ClassVar[bool] = True
    chooses_ahead: ClassVar[bool] = True

    def __init__(
        self,
        device: Device,
        low_latency: bool,
        slice_idle: int,
        slice_idle_us: int | None,
        timeout_sync: int,
        max_budget: int,
        strict_guarantees: bool,
        fifo_expire_sync: int,
        fifo_expire_async: int,
        back_seek_max: int,
        back_seek_penalty: int,
        max_sectors_kb: int,
        nomerges: str,
    ) -> None:
        wait = slice_idle if slice_idle_us is None else slice_idle_us
        wait = max(wait, 8 * _MS) if strict_guarantees else wait
        boost = timeout_sync / _FULL_BOOST_NS
        limits = BudgetLimits(device.rotational, max_budget or None, boost, timeout_sync)
        super().__init__(device, limits)
        self._slice_idle = wait
        self._sync_expire = fifo_expire_sync
        self._strict = strict_guarantees
        self._background_expire = fifo_expire_async
        self._back_sectors = 2 * back_seek_max
        self._back_penalty = back_seek_penalty
        self._largest_merge = block_layer.largest_merge(max_sectors_kb, nomerges)
        self._last_merge = block_layer.LastMerge(nomerges)
        self._rotational = device.rotational
        self._tree = GroupTree()
        self._load = DeviceLoad(device.rotational, wait, strict_guarantees)
        self._rate = PeakRate(self.limits, device.rotational, not max_budget)
        self._charges = Charges(self.limits, self._load, device.rotational)
        self._raising = WeightRaising(low_latency, self._load, self._rate, wait)
        self._bursts = Bursts()
        self._injection = Injection(self._load, device.rotational)
        self._wakers = Wakers(wait)
        self._cooperation = Cooperation(self._load)
        self._runner = block_layer.QueueRunner()
        self._queue_of: dict[int, LinuxQueue] = {}  # each outstanding request's
        self._outstanding: dict[int, int] = {}  # by application
        self._backlogged: dict[LinuxQueue, None] = {}  # for a turn, the latest to join last
        self._now = 0
        self._turn_began_at = self._turn_ends_at = 0
        self._idling_since = NEVER
        self._may_jump = False  # an old request may jump the sweep once in a turn

    def largest_merge(self) -> int:
        return self._largest_merge

    def add(self, request: Request, now: int) -> None:
        self._last_merge.add(request)
        self._check_idle_timer(now)
        queue = self._queue_of[request.id] = self._queue_for(request, now)
        thought_briefly = queue.thinks_briefly
        queue.observe(request, self._rotational, self._slice_idle, now)
        if thought_briefly and not (queue.thinks_briefly or queue.undisturbed_ns):
            self._injection.reset_limit(queue, now)
        others = self._outstanding.get(request.app.id, 0)
        self._outstanding[request.app.id] = others + 1
        if queue.sync and not others:
            self._wakers.arrive(queue, now)
            self._injection.arrive(queue, request, queue is self.in_service, now)
        queue.requests.add(request)
        self._load.queued += 1
        self._runner.kick()
        if not queue.busy:
            self._activate(queue, request, now)
        elif queue is self.in_service:
            self._idling_since = NEVER

    def merge(self, waiting: Request, request: Request, now: int) -> bool:
        if not self._last_merge.finds(waiting, request):
            return False
        self._check_idle_timer(now)
        queue = self._queue_of[waiting.id]
        if queue is not self._queue_for(request, now):
            return False
        return request.lba > waiting.lba or queue.requests.move_down(waiting, request.lba)

    def dispatch(self, now: int) -> Request | None:
        self._check_idle_timer(now)
        if not self._runner.is_due(now):
            return None
        request = None
        if not (self._strict and self._load.in_drive):
            request = self.dispatch_in_turn(now) or self._inject(now)
        if request is None:
            self._runner.delay(now)
        else:
            self._runner.kick()
            self._last_merge.remove(request)
        return request

    def wake_at(self) -> int:
        queue, poll_at = self.in_service, self._runner.poll_at
        return min(poll_at, queue.wait_until) if queue and self._idling_since != NEVER else poll_at

    def complete(self, request: Request, now: int) -> None:
        self._check_idle_timer(now)
        queue, load = self._queue_of.pop(request.id), self._load
        self._injection.complete(queue, request, now)
        load.sample_depth(self.in_service)
        load.in_drive -= 1
        queue.in_flight -= 1
        queue.completed_at = now
        self._outstanding[request.app.id] -= 1
        self._rate.completed(now)
        self._wakers.complete(queue, now)
        if queue is self.in_service:
            self._go_on_or_idle(queue, now)
        elif not queue.busy and not queue.in_flight:
            load.recount(queue)
            self._note_idle(queue, now)
        if not load.in_drive and not (queue is self.in_service and self._idling_since != NEVER):
            self._runner.kick()

    def forget(self, app: Application) -> None:
        self._outstanding.pop(app.id, None)
        self._tree.forget(app)
        queue = self.queues.pop(app.id, None)
        if queue is not None:
            self._release(queue)

    def select_queue(self, now: int) -> LinuxQueue:
        queue = cast(LinuxQueue, self._tree.choose(now))
        del self._backlogged[queue]
        self.in_service, self._turn_began_at, self._may_jump = queue, now, True
        stretch = INTERACTIVE if queue.factor == INTERACTIVE else 1.0
        self._turn_ends_at = now + int(self.limits.t_max * stretch)
        self._raising.begin_turn(queue, now)
        return queue

    def next_request(self, queue: LinuxQueue, now: int) -> Request:
        oldest = queue.requests.oldest()
        expire_ns = self._sync_expire if oldest.sync else self._background_expire
        if self._may_jump and queue is self.in_service and now - oldest.arrival_ns >= expire_ns:
            return oldest
        return queue.requests.nearest(queue.position, self._back_sectors, self._back_penalty)

    def fits_turn(self, queue: LinuxQueue, request: Request, now: int) -> bool:
        in_time = now < self._turn_ends_at
        return in_time and self._charges.price(queue, request) <= queue.budget_left()

    def serve(self, queue: LinuxQueue, request: Request, now: int) -> Request | None:
        self._send(queue, request, now)
        self._may_jump = False
        self._raising.review(queue, now)
        if queue.rank == IDLE_RANK and self._load.busy > 1:
            self._end_turn(queue, BUDGET_EXHAUSTED, now)
        return request

    def keeps_drive(self, queue: LinuxQueue, now: int) -> bool:
        if queue.requests.count:
            return False
        is_idling = self._idling_since != NEVER
        return is_idling or (queue.in_flight > 0 and self._load.should_idle(queue))

    def expire(self, queue: LinuxQueue, unserved: Request | None, now: int) -> None:
        reason = NO_MORE_REQUESTS if unserved is None else BUDGET_EXHAUSTED
        needed = 0 if unserved is None else self._charges.price(queue, unserved)
        self._end_turn(queue, BUDGET_TIMEOUT if now >= self._turn_ends_at else reason, now, needed)

    def _queue_for(self, request: Request, now: int) -> LinuxQueue:
        app = request.app
        group, rank = self._tree.group_of(app), CLASS_RANKS[app.service_class]
        if not request.sync:
            key = (rank, app.level_weight)
            if key not in group.background:
                group.background[key] = self._new_queue(app, group, False, now)
            return cast(LinuxQueue, group.background[key])
        queue = self.queues.get(app.id)
        if queue is None:
            queue = self.queues[app.id] = self._new_queue(app, group, True, now)
            self._cooperation.created(queue)
            self._bursts.created(queue, self._load.busy > 0, now)
        elif (
            queue.group is not group or queue.rank != rank or queue.level_weight != app.level_weight
        ):
            self._release(queue)
            queue = self.queues[app.id] = self._new_queue(app, group, True, now)
        elif queue.must_split and queue.processes > 1:
            own = self._new_queue(app, group, True, now)
            own.split_at, own.in_large_burst = now, queue.in_large_burst
            queue = self._move(app, queue, own)
        partner = self._cooperation.partner(queue, request, self.in_service, now)
        if partner is None:
            return queue
        partner.processes += 1
        return self._move(app, queue, partner)

    def _new_queue(self, app: Application, group: Group, sync: bool, now: int) -> LinuxQueue:
        return LinuxQueue(app, group, sync, 2 * self.limits.max_budget // 3, now)

    def _move(self, app: Application, old: LinuxQueue, new: LinuxQueue) -> LinuxQueue:
        self._raising.pass_on(old, new)
        self._release(old)
        self.queues[app.id] = new
        return new

    def _release(self, queue: LinuxQueue) -> None:
        queue.processes -= 1
        if not queue.processes:
            queue.waker = queue.woken = queue.tentative_waker = queue.merge_target = None
            self._load.set_factor(queue, 1.0)
            if queue is self.in_service and not queue.requests.count:
                self._end_turn(queue, NO_MORE_REQUESTS, self._now)
                self._runner.kick()

    def _activate(self, queue: LinuxQueue, request: Request, now: int) -> None:
        in_time = now - queue.completed_at <= _WAITS_TO_BE_IN_TIME * self._slice_idle
        resumes = queue.may_resume and in_time and queue.budget_left() > 0
        if resumes:
            queue.budget = min(queue.budget_left(), queue.next_budget)
        else:
            queue.budget = max(queue.next_budget, self._charges.price(queue, request))
        was_raised = queue.factor > 1.0
        self._raising.activate(queue, now)
        if queue.factor > 1.0 and not was_raised:
            queue.budget = min(queue.budget, self._charges.raised_budget())
        self._bursts.activate(queue, now)
        self._wakers.activate(queue)
        self._cooperation.activate(queue)
        queue.used = queue.busy_sectors = 0
        queue.busy_since = now
        self._load.set_busy(queue, True)
        self._tree.add(queue, queue.level_weight * queue.factor, queue.factor if resumes else 0.0)
        self._backlogged[queue] = None
        in_service = self.in_service
        if in_service is not None and (
            (resumes and queue.factor >= in_service.factor)
            or _outranks(queue, in_service)
            or not self._load.should_idle(in_service)
        ):
            self._end_turn(in_service, PREEMPTED, now)

    def _check_idle_timer(self, now: int) -> None:
        """End a wait that ran out while the drive was full, or nothing was queued."""
        self._now = now
        in_service = self.in_service
        if in_service is not None and self._idling_since != NEVER and in_service.wait_until <= now:
            at = in_service.wait_until
            self._end_turn(in_service, BUDGET_TIMEOUT if at >= self._turn_ends_at else TOO_IDLE, at)
            self._runner.kick()

    def _go_on_or_idle(self, queue: LinuxQueue, now: int) -> None:
        is_empty = not queue.requests.count
        if is_empty and self._load.should_idle(queue):
            if not queue.in_flight:
                self._idling_since = now
                queue.wait_until = now + self._load.wait_ns(queue)
                self._runner.delay(now)
        elif now >= self._turn_ends_at:
            self._end_turn(queue, BUDGET_TIMEOUT, now)
        elif is_empty:
            self._end_turn(queue, NO_MORE_REQUESTS, now)

    def _inject(self, now: int) -> Request | None:
        in_service = cast(LinuxQueue, self.in_service)
        for other in self._wakers.partners(in_service):
            if (request := self._next_within_budget(other, now)) is not None:
                return self._serve_out_of_turn(other, request, now)
        if self._injection.has_room(in_service):
            for other in reversed(self._backlogged):
                request = self._next_within_budget(other, now)
                if request is not None and self._injection.admits(in_service, other, request):
                    return self._serve_out_of_turn(other, request, now)
        return None

    def _next_within_budget(self, queue: LinuxQueue, now: int) -> Request | None:
        if not queue.requests.count:
            return None
        request = self.next_request(queue, now)
        return request if self._charges.price(queue, request) <= queue.budget_left() else None

    def _serve_out_of_turn(self, queue: LinuxQueue, request: Request, now: int) -> Request:
        self._send(queue, request, now)
        if not queue.requests.count:
            del self._backlogged[queue]
            self._tree.withdraw(queue)
            self._load.set_busy(queue, False)
            queue.may_resume = False
        return request

    def _send(self, queue: LinuxQueue, request: Request, now: int) -> None:
        price = self._charges.price(queue, request)
        self._tree.charge(queue, price)
        self._rate.dispatched(request, self._load.in_drive, now)
        queue.requests.remove(request)
        queue.position = request.lba + request.sectors
        queue.first_served_at = queue.first_served_at if queue.busy_sectors else now
        queue.busy_sectors += price
        queue.raised_sectors += price
        queue.in_flight += 1
        self._load.queued -= 1
        self._load.in_drive += 1

    def _end_turn(self, queue: LinuxQueue, reason: int, now: int, needed: int = 0) -> None:
        """`needed` is the price of a request that its next budget must cover."""
        ended_at = min(now, self._idling_since) if reason != PREEMPTED else now
        surcharge = self._charges.surcharge(queue, reason, ended_at - self._turn_began_at)
        self._tree.charge(queue, surcharge)
        queue.busy_sectors += surcharge
        self.in_service, self._idling_since = None, NEVER
        self._injection.end_probe()
        self._cooperation.end_turn(queue)
        queue.next_budget = self._charges.next_budget(queue, reason)
        stays = queue.requests.count > 0
        if stays:
            price = self._charges.price(queue, self.next_request(queue, now))
            queue.budget = max(queue.next_budget, price, needed)
        elif reason == PREEMPTED:  # it keeps its place, or whoever comes often would take its share
            stays = queue.processes > 0 and self._load.idling_keeps_share(queue)
        self._tree.end_turn(queue, queue.level_weight * queue.factor, stays)
        if stays:
            self._backlogged[queue] = None
        else:
            self._load.set_busy(queue, False)
            queue.may_resume = reason != BUDGET_TIMEOUT and reason != BUDGET_EXHAUSTED
        if not queue.requests.count and not queue.in_flight:
            self._note_idle(queue, now)

    def _note_idle(self, queue: LinuxQueue, now: int) -> None:
        queue.idle_since = now
        self._raising.note_idle(queue, now)


def _outranks(queue: LinuxQueue, in_service: LinuxQueue) -> bool:
    if queue.rank < in_service.rank:
        return True
    if queue.group is in_service.group:
        return queue.level_weight * queue.factor > in_service.weight
    return queue.group.weight > in_service.group.weight
