"""Linux's ``kyber`` (Omar Sandoval), as in Linux 6.12.

Reads and writes each wait in order of arrival, and take turns in batches of 16 and 8. Each kind may
have only so many requests in the drive. When the drive itself is slower than a kind's target for
one request in ten, every kind's depth is scaled by its own 99th percentile over its own target: one
that is doing well gives up room to one that is not.

Guarantee: each kind reaches the drive in order of arrival, and never exceeds its depth. The targets
steer those depths, and are no promise.

Departures: any number of requests may wait, in one queue and not in one for each processor.
Flushes and discards are not held back.
"""

from collections import deque
from typing import ClassVar, Final

from schedulers.base import NEVER, Device, Parameter, Request, Scheduler
from schedulers.linux import block_layer

_STEPS_IN_TARGET: Final = 4  # latencies are counted in quarters of the target, up to twice it
_TIMER_NS: Final = 100_000_000
_ENOUGH_SAMPLES: Final = 500
_LONGEST_SAMPLING_NS: Final = 1_000_000_000


class _Latencies:
    def __init__(self, target_ns: int) -> None:
        self._step_ns = max(target_ns // _STEPS_IN_TARGET, 1)
        self._counts = [0] * (2 * _STEPS_IN_TARGET)
        self.samples = 0

    def add(self, latency_ns: int) -> None:
        self._counts[min(max(latency_ns - 1, 0) // self._step_ns, len(self._counts) - 1)] += 1
        self.samples += 1

    def take(self, percentile: int) -> int:
        """That percentile, in steps rounded up. Counting starts afresh."""
        steps = below = 0
        while below * 100 < self.samples * percentile:
            below += self._counts[steps]
            steps += 1
        self._counts, self.samples = [0] * len(self._counts), 0
        return steps


class _Domain:
    """A scheduling domain: the reads, or the writes."""

    def __init__(self, most_depth: int, batch: int, target_ns: int) -> None:
        self.waiting: deque[Request] = deque()
        self.batch = batch
        self.depth = self._most_depth = most_depth
        self.in_flight = 0
        self.closed_up_to = -1  # the id of the last request that is lined up, and past merging
        self._in_drive = _Latencies(target_ns)
        self._overall = _Latencies(target_ns)
        self._sampling_ends_at = NEVER  # when few samples will have to do
        self._tail = 0  # the 99th percentile in steps, until a congested drive is blamed for it

    def is_ready(self) -> bool:
        return len(self.waiting) > 0 and self.in_flight < self.depth

    def take(self) -> Request:
        if self.waiting[0].id > self.closed_up_to:
            self.closed_up_to = self.waiting[-1].id
        self.in_flight += 1
        return self.waiting.popleft()

    def complete(self, request: Request, now: int) -> None:
        self.in_flight -= 1
        self._in_drive.add(now - request.dispatch_ns)
        self._overall.add(now - request.arrival_ns)

    def finds_drive_congested(self, now: int) -> bool:
        if not self._in_drive.samples:
            return False
        self._sampling_ends_at = min(self._sampling_ends_at, now + _LONGEST_SAMPLING_NS)
        if self._in_drive.samples < _ENOUGH_SAMPLES and now < self._sampling_ends_at:
            return False
        self._sampling_ends_at = NEVER
        return self._in_drive.take(90) > _STEPS_IN_TARGET

    def adjust_depth(self, congested: bool) -> None:
        is_fresh = self._overall.samples > 0 and not self._in_drive.samples
        if is_fresh:
            self._tail = self._overall.take(99)
        if self._tail and (congested or (is_fresh and self._tail > _STEPS_IN_TARGET)):
            scaled = self.depth * self._tail // _STEPS_IN_TARGET
            self.depth = max(1, min(scaled, self._most_depth))
        if congested:
            self._tail = 0


class Kyber(Scheduler):
    summary: ClassVar[str] = "Limits the depth of reads and of writes to meet latency targets"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("read_lat_nsec", "duration", 2_000_000, "target for reads", unit="ns"),
        Parameter("write_lat_nsec", "duration", 10_000_000, "target for writes", unit="ns"),
        *block_layer.MERGING,
    )
    app_settings: ClassVar[tuple[str, ...]] = ()
    chooses_ahead: ClassVar[bool] = True

    def __init__(
        self,
        device: Device,
        read_lat_nsec: int,
        write_lat_nsec: int,
        max_sectors_kb: int,
        nomerges: str,
    ) -> None:
        super().__init__(device)
        self.reads = _Domain(256, 16, read_lat_nsec)
        self.writes = _Domain(128, 8, write_lat_nsec)
        self._largest_merge = block_layer.largest_merge(max_sectors_kb, nomerges)
        self._current = self.reads
        self._left_in_batch = self.reads.batch
        self._timer_at = NEVER

    def largest_merge(self) -> int:
        return self._largest_merge

    def add(self, request: Request, now: int) -> None:
        self._domain(request).waiting.append(request)

    def merge(self, waiting: Request, request: Request, now: int) -> bool:
        return waiting.id > self._domain(waiting).closed_up_to

    def dispatch(self, now: int) -> Request | None:
        self._run_timer(now)
        if not (self._left_in_batch and self._current.is_ready()):
            other = self.writes if self._current is self.reads else self.reads
            if other.is_ready():
                self._current = other
            self._left_in_batch = self._current.batch
            if not self._current.is_ready():
                return None
        self._left_in_batch -= 1
        return self._current.take()

    def wake_at(self) -> int:
        return self._timer_at

    def complete(self, request: Request, now: int) -> None:
        self._run_timer(now)
        self._domain(request).complete(request, now)
        self._timer_at = min(self._timer_at, now + _TIMER_NS)

    def _domain(self, request: Request) -> _Domain:
        return self.reads if request.op == "read" else self.writes

    def _run_timer(self, now: int) -> None:
        if now < self._timer_at:
            return
        domains = (self.reads, self.writes)
        verdicts = [domain.finds_drive_congested(self._timer_at) for domain in domains]
        for domain in domains:
            domain.adjust_depth(any(verdicts))
        self._timer_at = NEVER
