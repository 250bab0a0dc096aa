"""Linux's ``mq-deadline`` (Jens Axboe; its classes are Bart Van Assche's), as in Linux 6.12.

Reads and writes are served in batches, each in ascending order of address. A batch starts at the
oldest request if that has expired, and otherwise where its direction's sweep left off. Reads are
preferred, but only `writes_starved` batches in a row. Each class has its own queues, and gets
nothing while a higher one has a request waiting or in the drive, until `prio_aging_expire`.

Guarantee: within a class, once the oldest read has expired, it waits for at most the rest of the
current batch, one batch of writes and the request chosen ahead. A class that is shut out is served
once its requests age.

Departures: any number of requests may wait. Looking for an aged request disturbs nothing here,
whereas in Linux it can restart the running batch. Flushes and discards are not held back.
"""

from typing import ClassVar

from schedulers.base import CLASS_RANKS, Device, Parameter, Request, Scheduler
from schedulers.linux import block_layer
from schedulers.parts.sector_queue import AgedQueue


class _Sweep(AgedQueue):
    """One class's reads, or its writes."""

    def __init__(self, expire_ns: int) -> None:
        super().__init__()
        self.position = 0
        self._expire_ns = expire_ns

    def batch_start(self, now: int) -> Request:
        oldest = self.oldest()
        if now - oldest.arrival_ns >= self._expire_ns:
            return oldest
        return self.first_from(self.position) or oldest


class _Class:
    def __init__(self, read_expire: int, write_expire: int) -> None:
        self.reads = _Sweep(read_expire)
        self.writes = _Sweep(write_expire)
        self.outstanding = 0

    def sweep(self, op: str) -> _Sweep:
        return self.reads if op == "read" else self.writes

    def oldest(self) -> Request | None:
        read = self.reads.oldest() if self.reads.count else None
        write = self.writes.oldest() if self.writes.count else None
        return read if write is None or (read is not None and read.id < write.id) else write


class MqDeadline(Scheduler):
    summary: ClassVar[str] = "Sorted batches with expiry times and classes; Linux's usual default"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("read_expire", "duration", 500_000_000, "age at which a read is due", unit="ms"),
        Parameter("write_expire", "duration", 5_000_000_000, "the same for a write", unit="ms"),
        Parameter("fifo_batch", "count", 16, "requests in a batch"),
        Parameter("writes_starved", "count", 2, "read batches that may pass waiting writes"),
        Parameter("front_merges", "flag", True, "also merge a request with one that follows it"),
        Parameter(
            "prio_aging_expire",
            "duration",
            10_000_000_000,
            "age at which a request passes higher classes",
            unit="ms",
        ),
        *block_layer.MERGING,
    )
    app_settings: ClassVar[tuple[str, ...]] = ("class",)
    chooses_ahead: ClassVar[bool] = True

    def __init__(
        self,
        device: Device,
        read_expire: int,
        write_expire: int,
        fifo_batch: int,
        writes_starved: int,
        front_merges: bool,
        prio_aging_expire: int,
        max_sectors_kb: int,
        nomerges: str,
    ) -> None:
        super().__init__(device)
        self._fifo_batch = fifo_batch
        self._writes_starved = writes_starved
        self._front_merges = front_merges
        self._aging_ns = prio_aging_expire
        self._largest_merge = block_layer.largest_merge(max_sectors_kb, nomerges)
        self._last_merge = block_layer.LastMerge(nomerges)
        self._classes = [_Class(read_expire, write_expire) for _ in CLASS_RANKS]
        self._class_of: dict[int, _Class] = {}  # a request keeps the class that it came with
        self._runner = block_layer.QueueRunner()
        self._op = "write"  # of the running batch
        self._left_in_batch = 0
        self._starved = 0

    def largest_merge(self) -> int:
        return self._largest_merge

    def add(self, request: Request, now: int) -> None:
        self._last_merge.add(request)
        own = self._class_of[request.id] = self._classes[CLASS_RANKS[request.app.service_class]]
        own.outstanding += 1
        self._runner.kick()
        own.sweep(request.op).add(request)

    def merge(self, waiting: Request, request: Request, now: int) -> bool:
        if not self._last_merge.finds(waiting, request):
            return False
        if request.lba > waiting.lba:
            return True
        sweep = self._class_of[waiting.id].sweep(waiting.op)
        return self._front_merges and sweep.move_down(waiting, request.lba)

    def dispatch(self, now: int) -> Request | None:
        if not self._runner.is_due(now):
            return None
        self._runner.kick()
        highest, *lower = [each for each in self._classes if each.outstanding]
        for each in lower:
            oldest = each.oldest()
            if oldest is not None and now - oldest.arrival_ns >= self._aging_ns:
                return self._take(oldest)
        if not (highest.reads.count or highest.writes.count):
            self._runner.delay(now)
            return None
        sweep = highest.sweep(self._op)
        onward = sweep.first_from(sweep.position) if self._left_in_batch > 0 else None
        request = onward or self._start_batch(highest, now)
        self._left_in_batch -= 1
        return self._take(request)

    def wake_at(self) -> int:
        return self._runner.poll_at

    def complete(self, request: Request, now: int) -> None:
        self._class_of.pop(request.id).outstanding -= 1

    def _start_batch(self, own: _Class, now: int) -> Request:
        if own.reads.count and not (own.writes.count and self._starved >= self._writes_starved):
            self._op = "read"
            self._starved += 1 if own.writes.count else 0
        else:
            self._op, self._starved = "write", 0
        self._left_in_batch = self._fifo_batch
        return own.sweep(self._op).batch_start(now)

    def _take(self, request: Request) -> Request:
        sweep = self._class_of[request.id].sweep(request.op)
        sweep.remove(request)
        self._last_merge.remove(request)
        sweep.position = request.lba
        return request
