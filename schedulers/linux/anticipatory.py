"""Anticipatory scheduling, as in Linux 2.6.20 (Axboe and Piggin, block/as-iosched.c).

An elevator that serves synchronous requests ("reads") and background write-back ("writes") in
alternate timed batches. After a read it leaves the drive idle for a moment, if the same application
is likely to send a request nearer than the best one queued.

Guarantee: the drive idles for at most `antic_expire` after a completion. Once every `read_expire`
the oldest read is served if it has expired, and likewise for writes. Shares are not controlled.

Departures: requests are not merged, a write batch is bounded by time alone, and Linux's statistics
on how new processes behave are left out, so a newcomer is always waited for. Nobody is waited for
on flash, which has no seeks to save, or while it waits for another application (`think_times`).
"""

from typing import ClassVar, Final

from schedulers.base import NEVER, Application, Device, Parameter, Request, Scheduler
from schedulers.parts.sector_queue import AgedQueue
from schedulers.waiting.io_context import IoContext
from schedulers.waiting.sharing import is_parallel
from schedulers.waiting.think_times import ThinkTimes

_BACK_LIMIT: Final = 1 << 20
_BACK_PENALTY: Final = 2
_CLOSE_SECTORS: Final = 8192
_LONGEST_THINK_NS: Final = 20_000_000


class _Direction:
    def __init__(self, expire: int, batch_ns: int) -> None:
        self.queue = AgedQueue()
        self.expire = expire
        self.batch_ns = batch_ns
        self.position = 0
        self.checked_at = 0

    def take_expired(self, now: int) -> Request | None:
        """Look only once an expiry period, or a backlog of old requests would undo the sweep."""
        if now - self.checked_at < self.expire:
            return None
        self.checked_at = now
        oldest = self.queue.oldest()
        return oldest if now - oldest.arrival_ns >= self.expire else None


class Anticipatory(Scheduler):
    summary: ClassVar[str] = "Linux's elevator that waits for a reader's next request"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("antic_expire", "duration", 6_000_000, "longest wait for the next read"),
        Parameter("read_expire", "duration", 125_000_000, "age at which a read jumps the sweep"),
        Parameter("write_expire", "duration", 250_000_000, "the same for write-back"),
        Parameter("read_batch", "duration", 500_000_000, "time for reads while writes wait", 1),
        Parameter("write_batch", "duration", 125_000_000, "time for writes while reads wait", 1),
    )
    app_settings: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        device: Device,
        antic_expire: int,
        read_expire: int,
        write_expire: int,
        read_batch: int,
        write_batch: int,
    ) -> None:
        super().__init__(device)
        self._antic_expire = 0 if is_parallel(device) else antic_expire
        self._think_times = ThinkTimes(antic_expire)
        self._reads = _Direction(read_expire, read_batch)
        self._writes = _Direction(write_expire, write_batch)
        self._current = self._reads
        self._batch_end = NEVER  # set once the other direction is waiting
        self._in_flight = 0
        self._draining = False  # the directions never share the drive
        self._contexts: dict[int, IoContext] = {}
        self._last_reader: IoContext | None = None
        self._last_reader_id = -1
        self._last_in_flight = 0  # how many of the requests in the drive are surely its own
        self._wait_until = 0

    def add(self, request: Request, now: int) -> None:
        if not request.sync:
            self._writes.queue.add(request)
            return
        context = self._contexts.get(request.app.id)
        if context is None:
            context = self._contexts[request.app.id] = IoContext(_LONGEST_THINK_NS)
        context.arrive(request, now)
        self._think_times.arrive(request.app.id, now)
        self._reads.queue.add(request)

    def dispatch(self, now: int) -> Request | None:
        other = self._writes if self._current is self._reads else self._reads
        if not other.queue.count:
            self._batch_end = NEVER
        elif self._batch_end == NEVER and not self._draining:
            self._batch_end = now + self._current.batch_ns
        if now < self._batch_end and self._current.queue.count:
            return self._continue_batch(now)
        if now < self._batch_end and self._anticipates(None, now):
            return None
        self._current, self._batch_end = other, NEVER
        self._last_reader = None
        self._draining = True
        return self._continue_batch(now)

    def wake_at(self) -> int:
        return NEVER if self._in_flight else min(self._wait_until, self._batch_end)

    def complete(self, request: Request, now: int) -> None:
        self._in_flight -= 1
        if request.sync:
            context = self._contexts[request.app.id]
            context.complete(now)
            self._think_times.complete(request.app.id, request.sync, now)
            if context is self._last_reader:
                self._last_in_flight = max(self._last_in_flight - 1, 0)
                self._wait_until = now + self._antic_expire

    def forget(self, app: Application) -> None:
        self._think_times.forget(app)
        if self._contexts.pop(app.id, None) is self._last_reader:
            self._last_reader = None

    def _continue_batch(self, now: int) -> Request | None:
        if self._draining and self._in_flight:
            return None
        self._draining = False
        current = self._current
        request = current.take_expired(now)
        if request is None:
            request = current.queue.nearest(current.position, _BACK_LIMIT, _BACK_PENALTY)
            if self._anticipates(request, now):
                return None
        current.queue.remove(request)
        current.position = request.lba + request.sectors
        self._in_flight += 1
        if request.sync:
            reader = self._contexts[request.app.id]
            self._last_in_flight = self._last_in_flight + 1 if reader is self._last_reader else 1
            self._last_reader, self._last_reader_id = reader, request.app.id
        return request

    def _anticipates(self, candidate: Request | None, now: int) -> bool:
        """Is the last reader's next request likely to come soon, and to beat this candidate?"""
        reader = self._last_reader
        if reader is None or reader.outstanding > self._last_in_flight:
            return False
        if reader.think_ns >= self._antic_expire:
            return False
        if not reader.outstanding and now >= self._wait_until:
            return False
        if self._think_times.awaits_waker(self._last_reader_id):
            return False
        if candidate is None:
            return True
        distance = candidate.lba - self._reads.position
        close = -_CLOSE_SECTORS // 2 <= distance <= _CLOSE_SECTORS
        return not close and abs(distance) >= reader.seek_sectors
