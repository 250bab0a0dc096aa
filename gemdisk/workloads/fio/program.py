"""One running fio job: a single thread that keeps its queue full, as fio's own loop does.

A job works in passes. One ends when it has used up every file, and the next starts them afresh.
`io_size` (or else `size`) and `number_ios`, times `loops`, limit all passes together.
"""

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.workloads.distributions import RandomStream
from gemdisk.workloads.event_loop import EventLoop, Issuer, Program
from gemdisk.workloads.fio.blocks import Region
from gemdisk.workloads.fio.jobs import READ, TRIM, WRITE, Job
from gemdisk.workloads.spec import Limits
from schedulers.base import NEVER

if TYPE_CHECKING:
    from gemdisk.workloads.fio.on_file_system import Calls

_OPS: Final = ("read", "write", "discard")


class FioProgram(Program):
    def __init__(
        self,
        events: EventLoop,
        app: Application,
        job: Job,
        size: int,
        regions: list[Region],
        draws: RandomStream,
        calls: "Calls | None" = None,
    ) -> None:
        """`size` is the job's, in bytes. With `calls`, a file system stands before the drive."""
        super().__init__(events, app, _limits(job, size, draws))
        self.ends_with_it: list[FioProgram] = []
        self.on_return: Callable[[bool], None] | None = None  # is told if the call was a sync
        self._job = job
        self._size = size
        self._regions = regions
        self._draws = draws
        self._issuer = _Completions(self)
        self._calls = calls
        self._depth = job.depth_if_buffered if calls and job.buffered else job.depth
        self._first_direction = job.directions[0]
        self._mixed = job.directions == (READ, WRITE)
        self._trims_first = job.directions == (TRIM, WRITE)
        self._read_share = job.read_share
        self._random = job.random
        self._random_shares = job.random_shares
        self._jump_every = job.jump_every
        self._think_ns = job.think_ns
        self._think_blocks = job.think_blocks
        self._rates = job.rates
        self._poisson = job.poisson
        self._fsync_intervals = job.fsync_intervals
        self._syncs_each_write = job.syncs_each_write
        self._unfinished: deque[Region] = deque()  # the files of this pass, in their turns
        self._passes = 0
        self._bytes_left = _bytes_in_all(job, size)
        self._pass_bytes = _pass_bytes(job, size)
        self._pass_moved = 0
        self._in_pass = False
        self._moved = 0
        self._issued = 0
        self._tries = 0  # at finding a block
        self._writes = 0
        self._due_ns = [0.0, 0.0, 0.0]  # by the rate limit, from the job's start
        self._chosen = -1  # the direction that the job is waiting to issue
        self._pause_ns = 0  # begins once the queue has drained
        self._resume_ns = 0
        self._syncs_owed: deque[tuple[Region, bool]] = deque()  # and if each is for data only
        self._flushing = False
        self._just_synced = False

    def wake(self, now: int) -> None:
        if self.began_ns >= NEVER:
            self.begin(now)
        while self.outstanding < self._depth and not self._flushing and not self.finished:
            if self._syncs_owed:
                self._sync(*self._syncs_owed.popleft())
            elif self._pauses(now):
                return
            elif not self._in_pass:
                self._go_on_or_finish(now)
            elif self._pass_is_over(now):
                if self.outstanding:
                    return
                self._end_pass()
            elif self._chosen >= 0:
                self._issue(self._chosen)
            elif self._sync_is_due():
                self._just_synced = True
                every = self._job.full_sync_every
                data_only = not every or self._writes % every > 0
                self._syncs_owed.append((self._unfinished[0], data_only))
                self._unfinished.rotate(-1)
            else:
                self._choose(now)

    def completed(self, request: Request, now: int) -> None:
        if request.op == "flush":
            self._flushing = False
        self.wake(now)

    def returned(self, was_sync: bool) -> None:
        if self.on_return is not None:
            self.on_return(was_sync)
        self.outstanding -= 1
        self.unserved_since = self.events.now
        self._flushing = self._flushing and not was_sync
        self.wake(self.events.now)

    def _sync(self, region: Region, data_only: bool) -> None:
        self._flushing = True
        if self._calls is None:
            self.send(self._issuer, "flush", 0, 0, True)
        else:
            self.outstanding += 1
            self._calls.sync(region, data_only)

    def _pauses(self, now: int) -> bool:
        if now >= self.stop_ns:
            return False
        if self._pause_ns and not self.outstanding:
            self._resume_ns = now + self._pause_ns
            self._pause_ns = 0
            self.events.wake_at(min(self._resume_ns, self.stop_ns), self)
        return self._pause_ns > 0 or now < self._resume_ns

    def _go_on_or_finish(self, now: int) -> None:
        if self._passes and (now >= self.stop_ns or not self._wants_another_pass()):
            self.finish(now)
            if self._calls is not None:
                self._calls.end()
            for other in self.ends_with_it:
                other.ends_with_it = []
                other.stop_ns = min(other.stop_ns, now)
                self.events.wake_at(now, other)
            return
        for region in self._regions:
            region.rewind()
        self._unfinished = deque(self._regions)
        self._passes += 1
        self._pass_moved = 0
        self._in_pass = True
        self._just_synced = False

    def _wants_another_pass(self) -> bool:
        job = self._job
        if not self._pass_moved:
            return False
        if job.time_based or self._passes < job.loops:
            return True
        if self.requests_left <= 0 or not (job.io_size.bytes or self._unfinished):
            return False
        left = (job.io_size.bytes or self._size) - self._moved
        return bool(left >= job.pattern.most)

    def _pass_is_over(self, now: int) -> bool:
        return self.exhausted(now) or self._pass_moved >= self._pass_bytes or not self._unfinished

    def _end_pass(self) -> None:
        self._in_pass = False
        if self._job.end_fsync and not self._just_synced:
            self._syncs_owed.extend([(region, False) for region in self._regions])

    def _sync_is_due(self) -> bool:
        """fio 3.33 asks this after a read too, so a mix can sync again before its next write."""
        if self._writes and not self._just_synced:
            for interval in self._fsync_intervals:
                if not self._writes % interval:
                    return True
        return False

    def _choose(self, now: int) -> None:
        """A direction that is ahead of its rate gives way to the other, or else waits."""
        direction = self._first_direction
        if self._trims_first and self._unfinished[0].awaits_write:
            direction = WRITE
        if self._mixed and self._draws.uniform() >= self._read_share:
            direction = WRITE
        elapsed = now - self.began_ns
        if self._due_ns[direction] > elapsed:
            both_ways = self._mixed and 0.0 < self._read_share < 1.0
            if both_ways and self._due_ns[1 - direction] < self._due_ns[direction]:
                direction = 1 - direction
            self._pause_ns = max(0, int(self._due_ns[direction]) - elapsed)
        self._chosen = direction

    def _issue(self, direction: int) -> None:
        self._chosen = -1
        region = self._unfinished.popleft()
        self._tries += 1
        if not region.awaits_write and not self._find_block(region, direction):
            return
        self._unfinished.append(region)
        region.awaits_write = self._trims_first and direction == TRIM
        length = region.length
        if self._calls is None:
            lba = region.start // SECTOR_BYTES
            sectors = _covering(region.start + length) - lba
            self.send(self._issuer, _OPS[direction], lba, sectors, True)
        else:
            self.outstanding += 1
            self._calls.transfer(region, direction == READ)
        self._just_synced = False
        self._issued += 1
        self._moved += length
        self._pass_moved += length
        self.requests_left -= 1
        if not region.awaits_write and self._bytes_left < NEVER:
            self._bytes_left -= length
            self.sectors_left = _covering(self._bytes_left)
        if direction == WRITE:
            self._writes += 1
            if self._syncs_each_write:
                self._syncs_owed.append((region, self._job.syncs_only_data))
        if self._rates[direction] > 0.0:
            self._due_ns[direction] += self._cost(direction, length) * 1e9 / self._rates[direction]
        if self._think_ns and not self._issued % self._think_blocks:
            self._pause_ns = self._think_ns

    def _find_block(self, region: Region, direction: int) -> bool:
        share = self._random_shares[direction]
        jumps = (
            share > 0.0
            and not (self._tries - 1) % self._jump_every
            and (share >= 1.0 or self._draws.uniform() < share)
        )
        return region.find_block(direction, jumps, self._random, self._draws)

    def _cost(self, direction: int, length: int) -> float:
        """The bytes charged against the rate. A Poisson process takes every block for the least."""
        if self._poisson:
            return float(self._job.pattern.sizes[direction].least * self._draws.exponential())
        return float(length)


class _Completions(Issuer):
    def __init__(self, job: FioProgram) -> None:
        super().__init__(job)
        self._job = job

    def complete(self, request: Request, now: int) -> None:
        self._job.completed(request, now)


def _limits(job: Job, size: int, draws: RandomStream) -> Limits:
    earliest, latest = job.start_ns
    start_ns = earliest + (draws.below(latest - earliest) if latest > earliest else 0)
    if job.time_based:
        return Limits(start_ns, duration_ns=job.runtime_ns)
    requests = job.number_ios * job.loops * (2 if job.directions == (TRIM, WRITE) else 1)
    return Limits(
        start_ns,
        duration_ns=job.runtime_ns or NEVER,
        sectors=_covering(_bytes_in_all(job, size)),
        requests=min(requests or NEVER, NEVER),
    )


def _bytes_in_all(job: Job, size: int) -> int:
    return NEVER if job.time_based else min((job.io_size.bytes or size) * job.loops, NEVER - 1)


def _pass_bytes(job: Job, size: int) -> int:
    """fio also ends a pass at `size`, but counts only what its engine queues, and so no trims."""
    if job.time_based or not job.queues or TRIM in job.directions:
        return NEVER
    if job.random and job.pattern.repeats and WRITE in job.directions:
        return max(size, job.io_size.bytes)
    return size


def _covering(size: int) -> int:
    return -(-size // SECTOR_BYTES)
