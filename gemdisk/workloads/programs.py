"""The applications of a workload file.

An application has workers, like threads that each make one blocking call at a time. A worker
carries out one run, call by call. In a closed loop it then starts another; in an open loop it
waits for the next arrival.
"""

from collections import deque

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.core.units import format_duration
from gemdisk.errors import GemdiskError
from gemdisk.workloads.access import Mix, SequentialRun
from gemdisk.workloads.arrivals import Arrivals
from gemdisk.workloads.distributions import Distribution, RandomStream
from gemdisk.workloads.event_loop import MOST_WAITING, EventLoop, Issuer, Program
from gemdisk.workloads.readahead import ReadAhead
from gemdisk.workloads.workload_file import ApplicationSpec
from schedulers.base import NEVER


class ClosedLoop(Program):
    def __init__(
        self,
        events: EventLoop,
        app: Application,
        spec: ApplicationSpec,
        mix: Mix,
        delays: RandomStream,
    ) -> None:
        super().__init__(events, app, spec.limits)
        self.ends = spec.ends
        self.mix = mix
        self.delays = delays
        self.depth = spec.depth
        self.think: Distribution | None = spec.think
        self.pause: Distribution | None = spec.pause
        self.fsync_every = spec.fsync_every
        self.sync = spec.sync
        self.readahead = spec.readahead
        self.indirect_blocks = spec.indirect_blocks
        self.unsynced_writes = 0
        self.working = 0

    def wake(self, now: int) -> None:
        self.begin(now)
        self.working = self.depth
        for _ in range(self.depth):
            worker = self.new_worker()
            worker.wake(now)

    def new_worker(self) -> "Worker":
        return BufferedWorker(self) if self.readahead else Worker(self)

    def run_ended(self, worker: "Worker", delay: int, now: int) -> None:
        if self.pause is not None:
            delay += self.pause.draw(self.delays)
        worker.due_ns = now + delay
        worker.rest(delay, now)

    def retire(self, worker: "Worker", now: int) -> None:
        self.working -= 1
        if not self.working:
            self.finish(now)


class OpenLoop(ClosedLoop):
    """`depth` limits the workers. Arrivals beyond it wait inside the application."""

    def __init__(
        self,
        events: EventLoop,
        app: Application,
        spec: ApplicationSpec,
        mix: Mix,
        delays: RandomStream,
        arrivals: Arrivals,
    ) -> None:
        super().__init__(events, app, spec, mix, delays)
        self._arrivals = arrivals
        self._arriving = True
        self._idle: list[Worker] = []
        self._unclaimed: deque[int] = deque()  # times of arrival

    def wake(self, now: int) -> None:
        if self.finished:
            return
        if self.began_ns >= NEVER:
            self.begin(now)
            self._arrivals.begin(now)
        else:
            for _ in range(self._arrivals.burst):
                self._arrive(now)
        time = NEVER if self.exhausted(now) else self._arrivals.next_time(self.stop_ns)
        if time < NEVER:
            self.events.wake_at(time, self)
        else:
            self._arriving = False
            self._finish_if_done(now)

    def backlog(self) -> int:
        return self.working + len(self._unclaimed)

    def run_ended(self, worker: "Worker", delay: int, now: int) -> None:
        if self._unclaimed and not self.exhausted(now):
            self.events.waiting -= 1
            worker.due_ns = self._unclaimed.popleft()
            worker.rest(delay, now)
        else:
            self.retire(worker, now)

    def retire(self, worker: "Worker", now: int) -> None:
        self.events.waiting -= 1 + len(self._unclaimed)
        self._unclaimed.clear()
        self.working -= 1
        self._idle.append(worker)
        self._finish_if_done(now)

    def _arrive(self, now: int) -> None:
        if self.exhausted(now):
            return
        self.events.waiting += 1
        if self.events.waiting > MOST_WAITING:
            raise GemdiskError(
                f"{self.events.name}: the disk is overloaded: {MOST_WAITING:,} arrivals are "
                f"waiting after {format_duration(now)}; lower the rate of {self.app.name} or of "
                "the others, or shorten the run"
            )
        if self.working >= self.depth:
            self._unclaimed.append(now)
            return
        self.working += 1
        worker = self._idle.pop() if self._idle else self.new_worker()
        worker.due_ns = now
        worker.wake(now)

    def _finish_if_done(self, now: int) -> None:
        if not self.working and not self.finished and (not self._arriving or self.exhausted(now)):
            self.finish(now)


class Worker(Issuer):
    """A worker that sends each call straight to the disk, as with O_DIRECT."""

    def __init__(self, loop: ClosedLoop) -> None:
        super().__init__(loop)
        self.loop = loop
        self.run = SequentialRun()
        self.due_ns = loop.events.now
        self._run_sectors = 0
        self._owes_flush = False

    def wake(self, now: int) -> None:
        loop = self.loop
        if loop.exhausted(now):
            loop.retire(self, now)
            return
        run = self.run
        if not run.left:
            loop.mix.choose(now).begin(run)
            self._run_sectors = run.left
        lba = run.lba
        sectors = min(run.step, run.left)
        if sectors > loop.sectors_left:
            sectors = loop.sectors_left
        run.lba += sectors
        run.left -= sectors
        loop.sectors_left -= sectors
        loop.requests_left -= 1
        if loop.fsync_every and run.op == "write":
            loop.unsynced_writes = (loop.unsynced_writes + 1) % loop.fsync_every
            self._owes_flush = not loop.unsynced_writes
        self.call(run.op, lba, sectors, now)

    def call(self, op: str, lba: int, sectors: int, now: int) -> None:
        self.loop.send(self, op, lba, sectors, self.loop.sync or op == "read")

    def complete(self, request: Request, now: int) -> None:
        self.call_returned(now)

    def call_returned(self, now: int) -> None:
        loop = self.loop
        if self._owes_flush:
            self._owes_flush = False
            loop.send(self, "flush", 0, 0, True)
            return
        delay = 0 if loop.think is None else loop.think.draw(loop.delays)
        if self.run.left:
            self.rest(delay, now)
            return
        watcher = loop.events.on_run
        if watcher is not None and watcher(
            loop.app, self.run.name, self._run_sectors, self.due_ns, now
        ):
            loop.events.ended = True
        loop.run_ended(self, delay, now)

    def rest(self, delay: int, now: int) -> None:
        loop = self.loop
        if loop.exhausted(now):
            loop.retire(self, now)
        else:
            loop.events.wake_at(min(now + delay, loop.stop_ns), self)


class BufferedWorker(Worker):
    """A worker that reads through the host's read-ahead. What has already come takes no time."""

    def __init__(self, loop: ClosedLoop) -> None:
        super().__init__(loop)
        self._readahead = ReadAhead(loop.readahead, loop.indirect_blocks)
        self._coming: list[Request] = []
        self._reading = False
        self._piece_start = 0
        self._piece_end = 0
        self._call_end = 0

    def call(self, op: str, lba: int, sectors: int, now: int) -> None:
        if op != "read":
            super().call(op, lba, sectors, now)
            return
        if self.run.opens_file:
            self.run.opens_file = False
            self._readahead.open(lba)
        self._reading = True
        self._piece_start = self._piece_end = lba
        self._call_end = lba + sectors
        self._read_on(now)

    def complete(self, request: Request, now: int) -> None:
        if request.op != "read":
            self.call_returned(now)
            return
        if self._readahead.mapping and request is self._coming[-1]:
            self._send(self._readahead.mapped(self.run.file_end))
        self._coming.remove(request)
        if self._reading:
            self._read_on(now)

    def _read_on(self, now: int) -> None:
        """A long call is served a window at a time."""
        while not self._blocked():
            if self._piece_end >= self._call_end:
                self._reading = False
                self.call_returned(now)
                return
            start = self._piece_start = self._piece_end
            self._piece_end = min(self._call_end, start + self._readahead.most)
            self._send(self._readahead.read(start, self._piece_end - start, self.run.file_end))

    def _send(self, wanted: list[tuple[int, int]]) -> None:
        for lba, sectors in wanted:
            self._coming.append(self.loop.send(self, "read", lba, sectors, True))

    def _blocked(self) -> bool:
        if self._readahead.mapping:
            return True
        for request in self._coming:
            if max(request.lba, self._piece_start) < min(
                request.lba + request.sectors, self._piece_end
            ):
                return True
        return False
