"""Budget Fair Queueing: chapter 2 of the BFQ/QFQ thesis.

One application at a time has the drive, for a turn. The turn ends when its budget of sectors is
spent, when it has sent nothing for T_wait, or after T_max. `thesis` says what it is charged.
B-WF²Q+ chooses whose turn is next, in O(log N). `core` has figure 3, and `timeline` figure 4.

Guarantee (theorem 2.1): over any interval in which application i is quasi-backlogged and is not
overcharged, it falls behind its share of the sectors by at most B_max + B_i,max + L_max.

Departures:

* T_wait counts from a completion, as the text defines it; figure 3 counts from the dispatch.
* A budget is never smaller than the request that it is for, even one above B_max.
* T_max does not count a turn's first request, which pays for the seek from another application.
  When it is automatic, a sequential turn is allowed longer (see `limits`).
* Classes (`classes`) and `low_latency` (`raising`) are not in the thesis.

The thesis's drive takes one request at a time, and its applications are greedy. These additions
keep the shares on other drives and mixes, and the parameter `thesis` leaves them out:

* A slow turn is charged for its time, at the peak rate (`timed`).
* A turn lasts until its requests have left the drive, flushes and write-back included. Otherwise
  the drive's own queue would decide the shares.
* The drive idles only for an application that is likely to send more (`think_times`).
* On flash, equal applications need no turns (`sharing`, `interference`, `direct_issue`).
"""

from typing import ClassVar, Final

from schedulers.base import IDLE_RANK, NEVER, Application, Device, Parameter, Request
from schedulers.budgets.classes import ServiceClasses
from schedulers.budgets.core import BfqCore
from schedulers.budgets.direct_issue import DirectIssue
from schedulers.budgets.limits import BudgetLimits
from schedulers.budgets.queues import Queue
from schedulers.budgets.raising import WeightRaising
from schedulers.budgets.thesis import ThesisVariant
from schedulers.budgets.timed import TimedVariant
from schedulers.budgets.variant import Variant
from schedulers.waiting.sharing import DriveSharing

_STEPS_TO_MAX_BUDGET: Final = 8
_NEAR_SECTORS: Final = 1024  # a gap this small, such as file system metadata, is not a seek


class Bfq(BfqCore[Queue]):
    summary: ClassVar[str] = "Budget Fair Queueing: weighted shares of sectors, in exclusive turns"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("max_budget", "sectors", None, "B_max; by default set by boost", 1),
        Parameter("boost", "number", 0.5, "B_max as a fraction of 200 ms of transfer", 0, 1),
        Parameter("budget_step", "sectors", None, "growth of a spent budget; B_max / 8", 1),
        Parameter("t_wait", "duration", 4_000_000, "idling for a synchronous application"),
        Parameter("t_fifo", "duration", 100_000_000, "age at which a request jumps the sweep"),
        Parameter("t_max", "duration", None, "longest turn; 4/3 of the time B_max takes", 1),
        Parameter("low_latency", "flag", False, "raise the weight of an application that starts"),
        Parameter("raise_factor", "number", 30.0, "by how much low_latency raises it", 1, 1e6),
        Parameter("raise_time", "duration", 3_000_000_000, "for how long, at most"),
        Parameter("thesis", "flag", False, "charge and idle exactly as the thesis does"),
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight", "class", "max_budget")

    def __init__(
        self,
        device: Device,
        max_budget: int | None,
        boost: float,
        budget_step: int | None,
        t_wait: int,
        t_fifo: int,
        t_max: int | None,
        low_latency: bool,
        raise_factor: float,
        raise_time: int,
        thesis: bool = False,
    ) -> None:
        limits = BudgetLimits(device.rotational, max_budget, boost, t_max)
        super().__init__(device, limits)
        self.classes = ServiceClasses()
        self._budget_step = budget_step or 0
        self._t_fifo = t_fifo
        self._raising = WeightRaising(raise_factor, raise_time if low_latency else 0)
        self._sharing = DriveSharing(device, t_wait)
        self._variant: Variant
        if thesis:
            self._variant, direct_depth = ThesisVariant(limits, t_wait), 0
        else:
            self._variant = TimedVariant(limits, t_wait, self.classes, self._raising, self._sharing)
            direct_depth = 0 if low_latency else device.queue_depth
        self._direct = DirectIssue(direct_depth, self._sharing, self.classes)

    def add(self, request: Request, now: int) -> None:
        self._sharing.arrive(request, now)
        if self._direct.arrive(request, self.in_service, now):
            return
        queue = self._arrive(request, now)
        queue.requests.add(request)
        if queue.requests.count == 1 and queue is not self.in_service:
            if request.sync:
                self._raising.raise_if_starting(queue, now)
            queue.budget = max(min(queue.budget, self.limits.budget_of(queue.app)), request.sectors)
            self.classes.activate(queue, self._raising.weight(queue, now), now)

    def dispatch(self, now: int) -> Request | None:
        return self._direct.ready.popleft() if self._direct.ready else self.dispatch_in_turn(now)

    def wake_at(self) -> int:
        queue = self.in_service
        return NEVER if not queue or self._variant.awaits_completion(queue) else queue.wait_until

    def complete(self, request: Request, now: int) -> None:
        self._sharing.complete(request, now)
        if not self._direct.complete(request):
            self._leave_drive(request, now)

    def bypass_began(self, request: Request, now: int) -> None:
        if self._variant.counts_flushes:
            self._arrive(request, now).in_flight += 1

    def bypass_ended(self, request: Request, now: int) -> None:
        if self._variant.counts_flushes:
            self._leave_drive(request, now)

    def forget(self, app: Application) -> None:
        queue = self.queues.pop(app.id, None)
        if queue is not None and queue is self.in_service:
            self.expire(queue, None, queue.completed_at)
        self._variant.forget(app)
        self._sharing.forget(app)

    def select_queue(self, now: int) -> Queue:
        queue = self.in_service = self.classes.pop(now)
        self._variant.begin(queue, now)
        return queue

    def next_request(self, queue: Queue, now: int) -> Request:
        oldest = queue.requests.oldest()
        if queue.requests.count == 1 or now - oldest.arrival_ns >= self._t_fifo:
            return oldest
        return queue.requests.next_in_sweep(queue.position)

    def fits_turn(self, queue: Queue, request: Request, now: int) -> bool:
        variant = self._variant
        if variant.served + request.sectors > queue.budget or variant.is_out_of_time():
            return False
        return not (variant.served and self.classes.outranked(queue))

    def serve(self, queue: Queue, request: Request, now: int) -> Request | None:
        if queue.rank == IDLE_RANK and self.classes.holds_back(queue, now):
            return None
        lba, sectors = request.lba, request.sectors
        queue.requests.remove(request)
        self._variant.serve(queue, request, sectors, abs(lba - queue.position) > _NEAR_SECTORS)
        queue.position = lba + sectors
        queue.raised_sectors += sectors
        queue.in_flight += 1
        self.classes.account(queue, sectors, now)
        return request

    def keeps_drive(self, queue: Queue, now: int) -> bool:
        return self._variant.keeps_drive(queue, now)

    def expire(self, queue: Queue, unserved: Request | None, now: int) -> None:
        variant = self._variant
        self.in_service = None
        queue.timed_out = variant.is_out_of_time()
        charge = variant.charge(queue, queue.requests.count > 0, now)
        self.classes.account(queue, charge - variant.served, now)
        queue.overrun_ns = 0
        if unserved is None:
            queue.budget = variant.served
            self.classes.retire(queue, charge)
            return
        largest = self.limits.budget_of(queue.app)
        if queue.timed_out:
            queue.budget = largest
        elif variant.served:
            queue.budget += self._budget_step or max(largest // _STEPS_TO_MAX_BUDGET, 1)
        queue.budget = max(min(queue.budget, largest), unserved.sectors)
        self.classes.requeue(queue, charge, self._raising.weight(queue, now), now)

    def _arrive(self, request: Request, now: int) -> Queue:
        idle = self.in_service
        if idle and not (idle.requests.count or idle.in_flight) and now > idle.wait_until:
            self.expire(idle, None, now)
        app_id = request.app.id
        self._variant.arrive(app_id, now)
        queue = self.queues.get(app_id)
        if queue is None:
            queue = self.queues[app_id] = Queue(request.app, self.limits.max_budget)
        return queue

    def _leave_drive(self, request: Request, now: int) -> None:
        queue = self.queues[request.app.id]
        queue.in_flight -= 1
        queue.completed_at = now
        self._variant.complete(queue, request, queue is self.in_service, now)
