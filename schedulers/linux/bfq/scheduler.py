"""Linux's ``bfq`` (Paolo Valente and others), as in Linux 6.12: `bfq` with the kernel's heuristics.

One queue at a time has the drive for a turn, as in `bfq`, and B-WF²Q+ chooses the next within each
cgroup (`tree`). Linux adds these, each in a file that opens with the case for it:

* It idles only where that adds throughput or keeps a share (`census`), and meanwhile lets others'
  requests in (`injection`, `wakers`).
* It raises the weights of programs that start or play (`raising`), unless many start (`bursts`).
* It charges write-back extra, and slow turns for their time (`charges`, `rate`).
* Processes that start together or read the same place share a queue (`cooperation`).
* A queue that is owed more, or is back in time, ends the turn of another.

Guarantee: with `low_latency=0`, backlogged cgroups share the sectors by weight if they are
sequential, and the time if they seek.

Departures: an application has one queue, where Linux has one for each thread. Any number of
requests may wait. Times are exact, not in ticks. Write-back is never raised, and Linux's preference
for metadata is missing, since requests do not say what they are for.
"""

from typing import ClassVar, Final, cast

from schedulers.base import CLASS_RANKS, IDLE_RANK, NEVER, Application, Device, Parameter, Request
from schedulers.budgets.bfq import Bfq
from schedulers.budgets.turns import Queue
from schedulers.linux import block_layer
from schedulers.linux.bfq.bursts import Bursts
from schedulers.linux.bfq.census import Census
from schedulers.linux.bfq.charges import (
    PREEMPTED,
    RAN_EMPTY,
    SPENT,
    TIMED_OUT,
    WAITED_IN_VAIN,
    Charges,
)
from schedulers.linux.bfq.cooperation import Cooperation
from schedulers.linux.bfq.injection import Injection
from schedulers.linux.bfq.queues import LinuxQueue
from schedulers.linux.bfq.raising import INTERACTIVE, Raising
from schedulers.linux.bfq.rate import PeakRate
from schedulers.linux.bfq.tree import Group, Tree
from schedulers.linux.bfq.wakers import Wakers

_MS: Final = 1_000_000
_FULL_BOOST_NS: Final = 200 * _MS
_WAITS_TO_BE_IN_TIME: Final = 3


class LinuxBfq(Bfq):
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
        super().__init__(
            device,
            max_budget or None,
            boost,
            None,
            wait,
            fifo_expire_sync,
            timeout_sync,
            False,
            1.0,
            0,
        )
        self._strict = strict_guarantees
        self._background_expire = fifo_expire_async
        self._back_sectors = 2 * back_seek_max
        self._back_penalty = back_seek_penalty
        self._largest_merge = block_layer.largest_merge(max_sectors_kb, nomerges)
        self._last_merge = block_layer.LastMerge(nomerges)
        self._rotational = device.rotational
        self._tree = Tree()
        self._census = Census(device.rotational, wait, strict_guarantees)
        self._rate = PeakRate(self.limits, device.rotational, not max_budget)
        self._charges = Charges(self.limits, self._census, device.rotational)
        self._raiser = Raising(low_latency, self._census, self._rate, wait)
        self._bursts = Bursts()
        self._injection = Injection(self._census, device.rotational)
        self._wakers = Wakers(wait)
        self._cooperation = Cooperation(self._census)
        self._asking = block_layer.Asking()
        self._queue_of: dict[int, LinuxQueue] = {}  # each outstanding request's
        self._outstanding: dict[int, int] = {}  # by application
        self._in_line: dict[LinuxQueue, None] = {}  # for a turn, the latest to join last
        self._now = 0
        self._turn_began_at = self._turn_ends_at = 0
        self._idling_since = NEVER
        self._may_jump = False  # an old request may jump the sweep once in a turn

    def largest_merge(self) -> int:
        return self._largest_merge

    def add(self, request: Request, now: int) -> None:
        self._last_merge.add(request)
        self._catch_up(now)
        queue = self._queue_of[request.id] = self._queue_for(request, now)
        thought_briefly = queue.thinks_briefly
        queue.observe(request, self._rotational, self._t_wait, now)
        if thought_briefly and not (queue.thinks_briefly or queue.undisturbed_ns):
            self._injection.start_over(queue, now)
        others = self._outstanding.get(request.app.id, 0)
        self._outstanding[request.app.id] = others + 1
        if queue.sync and not others:
            self._wakers.arrive(queue, now)
            self._injection.arrive(queue, request, queue is self._active, now)
        queue.requests.add(request)
        self._census.queued += 1
        self._asking.stir()
        if not queue.busy:
            self._wake(queue, request, now)
        elif queue is self._active:
            self._idling_since = NEVER

    def merge(self, waiting: Request, request: Request, now: int) -> bool:
        if not self._last_merge.finds(waiting, request):
            return False
        self._catch_up(now)
        queue = self._queue_of[waiting.id]
        if queue is not self._queue_for(request, now):
            return False
        return request.lba > waiting.lba or queue.requests.move_down(waiting, request.lba)

    def dispatch(self, now: int) -> Request | None:
        self._catch_up(now)
        if not self._asking.is_due(now):
            return None
        request = None
        if not (self._strict and self._census.in_drive):
            request = super().dispatch(now) or self._inject(cast(LinuxQueue, self._active), now)
        if request is None:
            self._asking.refuse(now)
        else:
            self._asking.stir()
            self._last_merge.remove(request)
        return request

    def wake_at(self) -> int:
        active, poll_at = self._active, self._asking.poll_at
        is_idling = active is not None and self._idling_since != NEVER
        return min(poll_at, cast(Queue, active).wait_until) if is_idling else poll_at

    def complete(self, request: Request, now: int) -> None:
        self._catch_up(now)
        queue, census = self._queue_of.pop(request.id), self._census
        self._injection.complete(queue, request, now)
        census.sample_depth(cast(LinuxQueue | None, self._active))
        census.in_drive -= 1
        queue.in_flight -= 1
        queue.completed_at = now
        self._outstanding[request.app.id] -= 1
        self._rate.completed(now)
        self._wakers.complete(queue, now)
        if queue is self._active:
            self._go_on_or_idle(queue, now)
        elif not queue.busy and not queue.in_flight:
            census.recount(queue)
            self._rest(queue, now)
        if not census.in_drive and not (queue is self._active and self._idling_since != NEVER):
            self._asking.stir()

    def bypass_began(self, request: Request, now: int) -> None:
        """Linux's schedulers never see a flush, so the wait for it looks like thought."""

    def bypass_ended(self, request: Request, now: int) -> None:
        pass

    def forget(self, app: Application) -> None:
        self._outstanding.pop(app.id, None)
        self._tree.forget(app)
        queue = cast(LinuxQueue | None, self._queues.pop(app.id, None))
        if queue is not None:
            self._release(queue)

    def _queue_for(self, request: Request, now: int) -> LinuxQueue:
        app = request.app
        group, rank = self._tree.group_of(app), CLASS_RANKS[app.service_class]
        if not request.sync:
            key = (rank, app.level_weight)
            if key not in group.background:
                group.background[key] = self._new_queue(app, group, False, now)
            return cast(LinuxQueue, group.background[key])
        queue = cast(LinuxQueue | None, self._queues.get(app.id))
        if queue is None:
            queue = self._queues[app.id] = self._new_queue(app, group, True, now)
            self._cooperation.created(queue)
            self._bursts.created(queue, self._census.busy > 0, now)
        elif (
            queue.group is not group or queue.rank != rank or queue.level_weight != app.level_weight
        ):
            self._release(queue)
            queue = self._queues[app.id] = self._new_queue(app, group, True, now)
        elif queue.must_split and queue.users > 1:
            own = self._new_queue(app, group, True, now)
            own.split_at, own.in_large_burst = now, queue.in_large_burst
            queue = self._move(app, queue, own)
        partner = self._cooperation.partner(
            queue, request, cast(LinuxQueue | None, self._active), now
        )
        if partner is None:
            return queue
        partner.users += 1
        return self._move(app, queue, partner)

    def _new_queue(self, app: Application, group: Group, sync: bool, now: int) -> LinuxQueue:
        return LinuxQueue(app, group, sync, 2 * self.limits.max_budget // 3, now)

    def _move(self, app: Application, old: LinuxQueue, new: LinuxQueue) -> LinuxQueue:
        self._raiser.pass_on(old, new)
        self._release(old)
        self._queues[app.id] = new
        return new

    def _release(self, queue: LinuxQueue) -> None:
        queue.users -= 1
        if not queue.users:
            queue.waker = queue.woken = queue.suspect = queue.intended = None
            self._census.set_factor(queue, 1.0)
            if queue is self._active and not queue.requests.count:
                self._end_turn(queue, RAN_EMPTY, self._now)
                self._asking.stir()

    def _wake(self, queue: LinuxQueue, request: Request, now: int) -> None:
        in_time = now - queue.completed_at <= _WAITS_TO_BE_IN_TIME * self._t_wait
        resumes = queue.may_resume and in_time and queue.budget_left() > 0
        if resumes:
            queue.budget = min(queue.budget_left(), queue.next_budget)
        else:
            queue.budget = max(queue.next_budget, self._charges.price(queue, request))
        was_raised = queue.factor > 1.0
        self._raiser.wake(queue, now)
        if queue.factor > 1.0 and not was_raised:
            queue.budget = min(queue.budget, self._charges.raised_budget())
        self._bursts.wake(queue, now)
        self._wakers.wake(queue)
        self._cooperation.wake(queue)
        queue.used = queue.busy_sectors = 0
        queue.busy_since = now
        self._census.set_busy(queue, True)
        self._tree.add(queue, queue.level_weight * queue.factor, queue.factor if resumes else 0.0)
        self._in_line[queue] = None
        active = cast(LinuxQueue | None, self._active)
        if active is not None and (
            (resumes and queue.factor >= active.factor)
            or _outranks(queue, active)
            or not self._census.should_idle(active)
        ):
            self._end_turn(active, PREEMPTED, now)

    def _catch_up(self, now: int) -> None:
        """End a wait that ran out while the drive was full, or nothing was queued."""
        self._now = now
        active = cast(LinuxQueue | None, self._active)
        if active is not None and self._idling_since != NEVER and active.wait_until <= now:
            at = active.wait_until
            self._end_turn(active, TIMED_OUT if at >= self._turn_ends_at else WAITED_IN_VAIN, at)
            self._asking.stir()

    def _go_on_or_idle(self, queue: LinuxQueue, now: int) -> None:
        is_empty = not queue.requests.count
        if is_empty and self._census.should_idle(queue):
            if not queue.in_flight:
                self._idling_since = now
                queue.wait_until = now + self._census.wait_ns(queue)
                self._asking.refuse(now)
        elif now >= self._turn_ends_at:
            self._end_turn(queue, TIMED_OUT, now)
        elif is_empty:
            self._end_turn(queue, RAN_EMPTY, now)

    def _inject(self, active: LinuxQueue, now: int) -> Request | None:
        for other in self._wakers.partners(active):
            if (request := self._affordable(other, now)) is not None:
                return self._serve_out_of_turn(other, request, now)
        if self._injection.has_room(active):
            for other in reversed(self._in_line):
                request = self._affordable(other, now)
                if request is not None and self._injection.admits(active, other, request):
                    return self._serve_out_of_turn(other, request, now)
        return None

    def _affordable(self, queue: LinuxQueue, now: int) -> Request | None:
        if not queue.requests.count:
            return None
        request = self._next_request(queue, now)
        return request if self._charges.price(queue, request) <= queue.budget_left() else None

    def _serve_out_of_turn(self, queue: LinuxQueue, request: Request, now: int) -> Request:
        self._send(queue, request, now)
        if not queue.requests.count:
            del self._in_line[queue]
            self._tree.withdraw(queue)
            self._census.set_busy(queue, False)
            queue.may_resume = False
        return request

    def _send(self, queue: LinuxQueue, request: Request, now: int) -> None:
        price = self._charges.price(queue, request)
        self._tree.charge(queue, price)
        self._rate.dispatched(request, self._census.in_drive, now)
        queue.requests.remove(request)
        queue.position = request.lba + request.sectors
        queue.first_served_at = queue.first_served_at if queue.busy_sectors else now
        queue.busy_sectors += price
        queue.raised_sectors += price
        self._enter_drive(queue, request)
        self._census.queued -= 1
        self._census.in_drive += 1

    def _end_turn(self, queue: LinuxQueue, reason: int, now: int, needed: int = 0) -> None:
        """`needed` is the price of a request that its next budget must cover."""
        ended_at = min(now, self._idling_since) if reason != PREEMPTED else now
        surcharge = self._charges.surcharge(queue, reason, ended_at - self._turn_began_at)
        self._tree.charge(queue, surcharge)
        queue.busy_sectors += surcharge
        self._active, self._idling_since = None, NEVER
        self._injection.end_probe()
        self._cooperation.end_turn(queue)
        queue.next_budget = self._charges.next_budget(queue, reason)
        stays = queue.requests.count > 0
        if stays:
            price = self._charges.price(queue, self._next_request(queue, now))
            queue.budget = max(queue.next_budget, price, needed)
        elif reason == PREEMPTED:  # it keeps its place, or whoever comes often would take its share
            stays = queue.users > 0 and self._census.idling_keeps_share(queue)
        self._tree.end_turn(queue, queue.level_weight * queue.factor, stays)
        if stays:
            self._in_line[queue] = None
        else:
            self._census.set_busy(queue, False)
            queue.may_resume = reason != TIMED_OUT and reason != SPENT
        if not queue.requests.count and not queue.in_flight:
            self._rest(queue, now)

    def _rest(self, queue: LinuxQueue, now: int) -> None:
        queue.idle_since = now
        self._raiser.rest(queue, now)

    # The steps of `Bfq.dispatch`, as Linux takes them.

    def _begin_turn(self, now: int) -> Queue:
        queue = cast(LinuxQueue, self._tree.choose(now))
        del self._in_line[queue]
        self._active, self._turn_began_at, self._may_jump = queue, now, True
        stretch = INTERACTIVE if queue.factor == INTERACTIVE else 1.0
        self._turn_ends_at = now + int(self.limits.t_max * stretch)
        self._raiser.begin_turn(queue, now)
        return queue

    def _next_request(self, queue: Queue, now: int) -> Request:
        oldest = queue.requests.oldest()
        expire_ns = self._t_fifo if oldest.sync else self._background_expire
        if self._may_jump and queue is self._active and now - oldest.arrival_ns >= expire_ns:
            return oldest
        return queue.requests.nearest(queue.position, self._back_sectors, self._back_penalty)

    def _may_go_on(self, queue: Queue, request: Request) -> bool:
        own = cast(LinuxQueue, queue)
        return (
            self._now < self._turn_ends_at
            and self._charges.price(own, request) <= own.budget_left()
        )

    def _keeps_drive(self, queue: Queue, now: int) -> bool:
        if queue.requests.count:
            return False
        is_waiting = self._idling_since != NEVER
        return is_waiting or (
            queue.in_flight > 0 and self._census.should_idle(cast(LinuxQueue, queue))
        )

    def _serve(self, queue: Queue, request: Request, now: int) -> None:
        own = cast(LinuxQueue, queue)
        self._send(own, request, now)
        self._may_jump = False
        self._raiser.review(own, now)
        if own.rank == IDLE_RANK and self._census.busy > 1:
            self._end_turn(own, SPENT, now)

    def _end_backlogged_turn(self, queue: Queue, next_request: Request, now: int) -> None:
        own, reason = cast(LinuxQueue, queue), TIMED_OUT if now >= self._turn_ends_at else SPENT
        self._end_turn(own, reason, now, self._charges.price(own, next_request))

    def _end_idle_turn(self, queue: Queue, now: int) -> None:
        self._end_turn(
            cast(LinuxQueue, queue), TIMED_OUT if now >= self._turn_ends_at else RAN_EMPTY, now
        )


def _outranks(queue: LinuxQueue, active: LinuxQueue) -> bool:
    if queue.rank < active.rank:
        return True
    if queue.group is active.group:
        return queue.level_weight * queue.factor > active.weight
    return queue.group.weight > active.group.weight
