"""`bfq` by default: a slow turn is charged for its time, as in Linux's BFQ.

The case: a reader beside programs that seek, think or flush. Their turns end by idling, long before
T_max, and the thesis charges those only their few sectors, so they hold the drive for nothing.

Here a turn costs the sectors that the drive could have moved meanwhile at its peak rate. A turn
that streams is charged just what it moved, so that readers of fast and slow zones still share
sectors. It streams if it is made of large reads that follow each other and keep the drive busy.
Write-back and large sequential writes count at their mean time (`write_costs`), and a flush
is shared among those whose data it wrote (`flushes`).

The peak rate also sets B_max. The thesis averages the rates that applications achieve, so a reader
that thinks between small sequential reads shrinks everybody's budget until the drive does little
but seek. Here any turn may raise the estimate, and only one that streams may lower it.
"""

from typing import Final

from schedulers.base import Application, Request
from schedulers.budgets.classes import ServiceClasses
from schedulers.budgets.flushes import UnflushedWrites
from schedulers.budgets.limits import BudgetLimits, RateSampler
from schedulers.budgets.queues import Queue
from schedulers.budgets.raising import WeightRaising
from schedulers.budgets.variant import Variant
from schedulers.parts.write_costs import WriteCosts
from schedulers.waiting.sharing import DriveSharing
from schedulers.waiting.think_times import ThinkTimes

_LARGE_SECTORS: Final = 128  # below this, the cost of a command and not the zone sets the rate
_SEEKY_RUN: Final = 3  # a turn is seeky with fewer requests than this between seeks
# The most that a streaming turn spends idling and flushing: of its time, and for each request.
_MOST_WASTE: Final = 0.3
_MOST_WASTE_NS: Final = 900_000
_SLOWEST_ZONE: Final = 0.4  # as a part of the peak rate
_SAMPLE_NS: Final = 20_000_000
_RISE: Final = 0.5
_FALL: Final = 0.125


class TimedVariant(Variant):
    def __init__(
        self,
        limits: BudgetLimits,
        t_wait: int,
        classes: ServiceClasses,
        raising: WeightRaising,
        sharing: DriveSharing,
    ) -> None:
        super().__init__(limits, t_wait, counts_flushes=True)
        self._classes = classes
        self._raising = raising
        self._sharing = sharing
        self._think_times = ThinkTimes(t_wait)
        self._streaming = RateSampler(limits, _SAMPLE_NS, _RISE, _FALL)
        self._faster = RateSampler(limits, _SAMPLE_NS, _RISE, _FALL)
        self._write_costs = WriteCosts()
        self._unflushed = UnflushedWrites()
        self._priced: dict[int, bool] = {}  # such writes in the drive, and whether each follows on
        self._first_ns = 0  # until the first completion, if that is not a priced write
        self._timed_requests = 0  # completed in `elapsed`
        self._timed_sectors = 0
        self._wasted_ns = 0  # of `elapsed`
        self._repriced_ns = 0  # what its writes cost, less what they took of `elapsed`
        self._size_balance = 0  # its sectors, less what as many large requests would hold
        self._writes = False

    def arrive(self, app_id: int, now: int) -> None:
        self._think_times.arrive(app_id, now)

    def begin(self, queue: Queue, now: int) -> None:
        super().begin(queue, now)
        self._first_ns = self._wasted_ns = self._repriced_ns = 0
        self._timed_requests = self._timed_sectors = self._size_balance = 0
        self._writes = False
        if not queue.in_flight:
            self.completed_at = now

    def serve(self, queue: Queue, request: Request, sectors: int, seeks: bool) -> None:
        self.seek_balance += _SEEKY_RUN if seeks else -1
        self.served += sectors
        self._size_balance += sectors - _LARGE_SECTORS
        if request.op == "write":
            self._writes = True
            if not request.sync or (sectors >= _LARGE_SECTORS and not seeks):
                self._priced[request.id] = not seeks

    def complete(self, queue: Queue, request: Request, in_turn: bool, now: int) -> None:
        """The drive's time since the last completion goes to the owner of this one."""
        queue.wait_until = now + self.t_wait
        self._think_times.complete(queue.app_id, request.sync, now)
        elapsed = now - self.completed_at
        busy = min(elapsed, now - request.dispatch_ns)
        self.completed_at = now
        op = request.op
        if op == "write":
            self._unflushed.written(queue, request.sectors)
        elif op == "flush":
            passed_on = self._unflushed.flushed(queue, busy)
            elapsed, busy = elapsed - passed_on, busy - passed_on
        cost = busy
        sequential = self._priced.pop(request.id, None) if op == "write" else None
        if sequential is not None:
            self._write_costs.observe(request, sequential, busy)
            cost = self._write_costs.cost_ns(request, sequential)
        if not in_turn:
            queue.owe(cost)
        elif self.timing:
            self._time(op, request.sectors, elapsed, busy)
            self._repriced_ns += cost - busy
        else:
            self.timing = True
            if sequential is None:
                self._first_ns = elapsed
            else:
                self._repriced_ns += cost

    def is_out_of_time(self) -> bool:
        limits = self.limits
        if self.elapsed < limits.t_max:
            return False
        if self.seek_balance > 0 or self.elapsed >= limits.sequential_t_max:
            return True
        return self.elapsed >= limits.slow_t_max and not self._streams()

    def keeps_drive(self, queue: Queue, now: int) -> bool:
        if not self.t_wait:
            return False
        if self._sharing.is_allowed(now) and not self._raising.is_raised(queue, now):
            return False
        if queue.in_flight:
            return self._classes.waiting > 0 and not self._classes.outranked(queue)
        return (
            not queue.requests.count
            and now < queue.wait_until
            and self._think_times.expects_more(queue.app_id)
            and not self._classes.outranked(queue)
        )

    def charge(self, queue: Queue, backlogged: bool, now: int) -> int:
        streams = self._streams()
        if streams:
            self._streaming.add(self._timed_sectors, self.elapsed)
        elif self._timed_sectors > self.limits.rate * self.elapsed:
            self._faster.add(self._timed_sectors, self.elapsed)
        time = float(self.elapsed)
        if not backlogged or self.seek_balance > 0:
            time += self._first_ns + max(min(now, queue.wait_until) - self.completed_at, 0)
        elif streams:
            time *= _SLOWEST_ZONE
        time += self._repriced_ns + queue.overrun_ns
        return max(self.served, int(time * self.limits.rate))

    def forget(self, app: Application) -> None:
        self._think_times.forget(app)

    def _time(self, op: str, sectors: int, elapsed: int, busy: int) -> None:
        self.elapsed += elapsed
        if op == "read" or op == "write":
            self._timed_requests += 1
            self._timed_sectors += sectors
            self._wasted_ns += elapsed - busy
        else:
            self._wasted_ns += elapsed

    def _streams(self) -> bool:
        return (
            self.seek_balance <= 0
            and self._size_balance >= 0
            and not self._writes
            and self._wasted_ns <= self.elapsed * _MOST_WASTE
            and self._wasted_ns <= self._timed_requests * _MOST_WASTE_NS
        )
