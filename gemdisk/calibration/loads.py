"""A steady load such as one fio job makes, what was measured under it, and what a model gives."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil
from random import Random
from statistics import fmean

from disk_models.base import DiskModel, Part
from gemdisk.core.units import SECTOR_BYTES

MOST_DEPTH = 65536
_LEAST_ROUNDS = 8  # of the whole queue
_LEAST_REQUESTS = 48
_FULL_EFFORT_BYTES = 1 << 17  # larger requests are slower to simulate, so there are fewer
_LARGEST_BLOCK = 4 << 20


@dataclass(frozen=True)
class Load:
    reads: float  # the share of the requests that read
    sequential: bool
    block_bytes: int
    depth: int  # requests outstanding, of all jobs together
    jobs: int = 1  # each is a stream of its own
    span_bytes: int | None = None  # from the start of the drive; None for all of it
    writes_per_flush: int = 0  # 0 never flushes
    # The rest says how a load that flushes does so.
    sync: str = "fdatasync"  # or "fsync"; "sync" and "dsync" are the flags of open
    buffered: bool = False
    like: str | None = None  # the file system that it went through; None on the bare drive
    preallocated: bool = True
    overwritten: float = 0.0  # the share of the writes that went to blocks written before

    @property
    def syncs_in_the_write(self) -> bool:
        return self.sync in ("sync", "dsync")

    @property
    def rw(self) -> str:
        """As fio names it."""
        name = {1.0: "read", 0.0: "write"}.get(self.reads, "rw")
        return name if self.sequential else f"rand{name}"


@dataclass(frozen=True)
class Measurement:
    load: Load
    iops: float
    p99_us: float | None = None  # if the load flushes, of the call that does so
    is_peak: bool = False  # the drive's best rate, at a depth that had to be assumed

    @property
    def latency_us(self) -> float:
        """By Little's law, so it includes the host's time between requests."""
        return self.load.depth * 1e6 / self.iops

    @property
    def sync_tail(self) -> float | None:
        """The sync's p99 over the time between syncs, unless the writes take most of that."""
        if not (self.p99_us and self.load.writes_per_flush):
            return None
        ratio = self.p99_us / (self.latency_us * self.load.writes_per_flush)
        return ratio if ratio > 0.5 else None

    @property
    def mb_s(self) -> float:
        return self.iops * self.load.block_bytes / 1e6


@dataclass(frozen=True)
class Prediction:
    iops: float
    p99_us: float


def predict(disk: DiskModel, load: Load, requests: int, seed: int = 0) -> Prediction:
    """Keeps the load on an unused model. The first third fills its buffers, and is not counted."""
    depth = load.depth if load.writes_per_flush else min(load.depth, disk.queue_depth)
    if load.block_bytes > _LARGEST_BLOCK:  # a kernel would split it too
        pieces = load.block_bytes / _LARGEST_BLOCK
        split = replace(load, block_bytes=_LARGEST_BLOCK, depth=min(depth * ceil(pieces), 16))
        iops = predict(disk, split, requests, seed).iops / pieces
        return Prediction(iops, load.depth * 1e6 / iops)
    count = max(request_count(load, requests), _LEAST_ROUNDS * depth)
    warm_up = count // 3
    latencies = []
    ends: list[int] = []
    for op, began, ended in _completions(disk, load, depth, seed):
        if (op == "flush") == bool(load.writes_per_flush) and len(ends) >= warm_up:
            latencies.append(ended - began)
        if op != "flush":
            ends.append(ended)
        if len(ends) == count:
            break
    # Completions come in clumps, so each end of the window is the mean of many.
    edge = (count - warm_up) // 4
    elapsed = fmean(ends[-edge:]) - fmean(ends[warm_up : warm_up + edge])
    iops = (count - edge - warm_up) * 1e9 / max(elapsed, 1.0)
    queued_ns = (load.depth - depth) * 1e9 / iops  # outside the drive
    return Prediction(iops, (percentile_99(latencies or [1]) + queued_ns) / 1e3)


def request_count(load: Load, requests: int) -> int:
    return max(min(requests, requests * _FULL_EFFORT_BYTES // load.block_bytes), _LEAST_REQUESTS)


def percentile_99(times_ns: Sequence[int]) -> int:
    return max(1, sorted(times_ns)[len(times_ns) * 99 // 100])


def _completions(
    disk: DiskModel, load: Load, depth: int, seed: int
) -> Iterator[tuple[str, int, int]]:
    """Each request's operation, and when the call that made it began and ended."""
    one_call = load.buffered or load.syncs_in_the_write  # makes both the write and the flush
    last_began: dict[Iterator[Part], int] = {}
    ready = deque((caller, 0) for caller in _callers(disk, load, depth, seed))
    inside: dict[object, tuple[Iterator[Part], int]] = {}
    now = 0
    while True:
        while ready and len(inside) < disk.queue_depth:
            caller, began = ready.popleft()
            part = next(caller)
            inside[part] = caller, began
            disk.submit(part, now)
        now = disk.next_event()
        for done in disk.advance(now):
            caller, began = inside.pop(done)
            ready.append((caller, now))
            yield done.op, last_began[caller] if one_call and done.op == "flush" else began, now
            last_began[caller] = began


def _callers(disk: DiskModel, load: Load, depth: int, seed: int) -> list[Iterator[Part]]:
    """One for each place in the queue. Those of one job share its position."""
    random = Random(seed)
    sectors = min(-(-load.block_bytes // SECTOR_BYTES), disk.capacity)
    span = min(disk.capacity, (load.span_bytes or 0) // SECTOR_BYTES or disk.capacity)
    blocks = max(1, span // sectors)
    positions = [blocks * job // load.jobs for job in range(load.jobs)]

    def calls(job: int) -> Iterator[Part]:
        writes = 0
        while True:
            block = positions[job] % blocks if load.sequential else random.randrange(blocks)
            positions[job] += 1
            op = "read" if random.random() < load.reads else "write"
            yield Part(op, block * sectors, sectors)
            writes += op == "write"
            if writes == load.writes_per_flush > 0:
                writes = 0
                yield Part("flush", 0, 0)

    return [calls(index % load.jobs) for index in range(depth)]
