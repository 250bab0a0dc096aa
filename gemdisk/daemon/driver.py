"""Drives the engine from a live mount: the `Host` that the file system talks to.

The engine's timeline is exact. However late we wake, events are taken in order at their own times,
and only their delivery is late. If the scheduler or the disk model fails, timing ends and the
files go on being served, so that nothing still cached in the kernel is lost.
"""

import heapq
import logging
from collections.abc import Callable, Iterator, Sequence, Sized
from itertools import count, islice
from typing import Final, cast

from fuse_fs.host import Access
from gemdisk.clocks.real import RealClock
from gemdisk.core.applications import Application
from gemdisk.core.engine import Engine
from gemdisk.core.request import Request
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.daemon.heap import Heap
from gemdisk.daemon.present import Present
from gemdisk.daemon.processes import Caller, Processes
from gemdisk.daemon.recorder import Recorder
from gemdisk.daemon.stages.call import Call, Stage
from gemdisk.daemon.workers import Workers
from gemdisk.errors import GemdiskError
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import Settings
from schedulers.base import NEVER

_TIDY_EVERY_NS: Final = 1_000_000_000
# A sweep goes in slices, so that thousands of processes hold up no delivery.
_LOOKS_IN_SLICE: Final = 16
_BETWEEN_SLICES_NS: Final = 500_000


class Driver:
    def __init__(self, live: LiveSettings, engine: Engine) -> None:
        self.capacity = live.size // SECTOR_BYTES if live.size else engine.disk.capacity
        self.engine = engine
        self.clock = RealClock()  # until `begin`
        self.workers = Workers()
        self.processes = Processes(live.group_by, live.settings.apps, self._application_idle)
        self.timing = False
        self.failure = ""  # of the scheduler or the disk model
        self.hurrying = False  # nobody is measuring any more, so nothing need wait for its time
        self.present = Present(self.clock)
        self.held_calls: Sized = ()  # that a fault delays, with no request to show for it
        self.stages: list[Stage] = []
        self.on_failure: Callable[[], None] = lambda: None
        self.recorder = Recorder(self.clock)
        self.neighbours: list[Driver] = []  # of the other disks on this clock
        self.idle_ns = 0  # for which the scheduler left the drive empty while a program waited
        self._has_limits = False  # if so, it may not be the scheduler that holds requests back
        self._limit_ns = NEVER  # which programs must not see a virtual clock pass
        self._heap = Heap()
        self._in_engine: dict[Call, None] = {}
        self._timers: list[tuple[int, int, Callable[[], None]]] = []
        self._timer_order = count()
        self._overdue: dict[Call, None] = {}  # the drive has finished, and the store has not
        self._tidy_pending = False

    def begin(self, clock: RealClock, recorder: Recorder) -> None:
        """End the untimed set-up, and start the timeline at zero."""
        self.clock, self.recorder, self.present = clock, recorder, Present(clock)
        self._timers.clear()
        self._tidy_pending = False
        self.timing = True

    def wall_ns(self) -> int:
        return self.clock.wall_ns(self.now())

    def now(self) -> int:
        return self.present.now()

    def identify(self, thread_id: int) -> Caller | None:
        caller = self.processes.identify(thread_id)
        if not self._tidy_pending:
            self._tidy_soon()
        return caller

    def kernel_thread(self, name: str, working_for: object | None = None) -> Caller:
        return self.processes.kernel_thread(name, cast(Caller | None, working_for))

    def call_later(self, delay_ns: int, callback: Callable[[], None]) -> None:
        time_ns = self.clock.now() + delay_ns
        heapq.heappush(self._timers, (time_ns, next(self._timer_order), callback))

    def probe(self, reply: Callable[[bytes], None]) -> None:
        self.submit(None, (), lambda error: reply(bytes(4096)))

    def submit(
        self,
        caller: object | None,
        accesses: Sequence[Access],
        done: Callable[[int], None],
        work: Callable[[], None] | None = None,
        sync: bool = True,
    ) -> None:
        call = Call(cast(Caller | None, caller), accesses, done, work, sync)
        for stage in self.stages:
            if not stage(call):
                return
        if self.timing and (accesses or work):
            self._start(call)
        elif work is not None:
            self.workers.start(work, done)
        else:
            done(0)

    @property
    def busy(self) -> bool:
        return bool(self._in_engine or self.workers.unfinished or self.held_calls)

    def is_only_storing(self) -> bool:
        """Whether the store is at work, and no event of the model's tells when that must end."""
        return bool(self.workers.unfinished) and not self._in_engine

    def next_event(self) -> int:
        """When `catch_up` next has something to do, or NEVER."""
        if self._overdue and self.clock.virtual:
            return NEVER  # the clock stands until the store is done
        return min(self._engine_event(), self._timers[0][0] if self._timers else NEVER)

    def catch_up(self) -> int:
        """Act on every event that is due. Returns `next_event`."""
        clock, reached_ns = self.clock, -1
        while True:
            engine_ns = self._engine_event()
            timer_ns = self._timers[0][0] if self._timers else NEVER
            due_ns = NEVER if self._overdue and clock.virtual else min(engine_ns, timer_ns)
            if clock.virtual:
                self._limit_clock(due_ns)
            if self.hurrying and self._in_engine and engine_ns < NEVER:
                self._step()
                continue
            if due_ns >= NEVER:
                return due_ns
            # A virtual clock may be set back by an answer, so its last reading proves nothing.
            if due_ns > reached_ns or clock.virtual:
                reached_ns = clock.now() + clock.lead_ns
            if due_ns > reached_ns:
                return due_ns
            if timer_ns < engine_ns:
                self.present.begin_callback(timer_ns, follows_drive=False)
                heapq.heappop(self._timers)[2]()
                self.present.end_callback()
            else:
                self._step()

    def _limit_clock(self, due_ns: int) -> None:
        if self._overdue:
            due_ns = min(call.due_ns for call in self._overdue)
        self._limit_ns = due_ns
        for other in self.neighbours:
            due_ns = min(due_ns, other._limit_ns)
        self.clock.limit(due_ns)

    def break_down(self, error: Exception) -> None:
        """Give up an engine that has raised, and answer those who wait for it."""
        if isinstance(error, GemdiskError):
            self.failure = str(error)
        else:
            logging.error("the engine failed", exc_info=error)
            self.failure = f"the scheduler or the disk model failed with {error!r}"
        self.timing = False
        self.engine = Settings(scheduler="fifo").build_engine()  # never given a request
        self.call_later(0, self._answer_stranded)  # not now: we may be within one of the calls
        self.on_failure()

    def _answer_stranded(self) -> None:
        stranded, self._in_engine = self._in_engine, {}
        for call in stranded:
            call.requests_left = 0
            if call.work:
                self._overdue[call] = None
            else:
                call.done(call.error)

    def _engine_event(self) -> int:
        try:
            return self.engine.next_event()
        except Exception as error:
            self.break_down(error)
            return NEVER

    def _note_idling(self, until_ns: int) -> None:
        """Call when the drive is empty and requests are queued, before the engine moves on."""
        if self._has_limits or self.hurrying or not self.engine.now < until_ns < NEVER:
            return
        if any(call.sync for call in self._in_engine):
            self.idle_ns += until_ns - self.engine.now

    def _step(self) -> None:
        if self.engine.queued and not self.engine.in_flight:
            self._note_idling(self._engine_event())
        try:
            completed = [] if self.failure else self.engine.step()
        except Exception as error:
            self.break_down(error)
            return
        for request in completed:
            self._completed(request)

    def model_now(self) -> int:
        """The present on the engine's timeline, which may be neither behind nor past an event."""
        return self._on_timeline(self.clock.now())

    def _on_timeline(self, time_ns: int) -> int:
        return max(self.engine.now, min(time_ns, self._engine_event()))

    def _start(self, call: Call) -> None:
        caller = call.caller or self.processes.unknown_caller()
        accesses, work, sync = call.accesses, call.work, call.sync
        call.thread = caller.thread if sync else 0
        call.process = process = caller.process
        call.due_ns = now = self._on_timeline(self.present.issue_time(call.thread))
        competitor = process.competitor
        self._has_limits = self._has_limits or competitor.app.regulated
        if accesses and self.engine.queued and not self.engine.in_flight:
            self._note_idling(now)
        try:
            for op, lba, sectors in accesses:
                self._in_engine[call] = None
                request = Request(competitor.app, process.pid, op, lba, sectors, sync)
                request.issuer = call
                if not self.failure:
                    self.engine.submit(request, now)
        except Exception as error:
            self.break_down(error)
        call.requests_left = len(accesses)
        competitor.outstanding += len(accesses)
        if work is not None:
            self.workers.start(work, lambda error: self._stored(call, error))
            if not accesses:
                self._overdue[call] = None
        if not self._tidy_pending:
            self._tidy_soon()

    def _completed(self, request: Request) -> None:
        call = cast(Call, request.issuer)
        call.requests_left -= 1
        call.error = call.error or request.error
        call.due_ns = request.complete_ns
        if call.requests_left:
            self._record(call, request, request.complete_ns, waited_for=False)
            return
        del self._in_engine[call]
        if call.work:
            call.unrecorded = request
            self._overdue[call] = None
        else:
            self._record(call, request, self._answer(call), waited_for=request.sync)

    def _stored(self, call: Call, error: int) -> None:
        call.work = None
        call.error = error or call.error
        if not call.requests_left:
            del self._overdue[call]
            delivered_ns = self._answer(call)
            if call.unrecorded is not None:
                self._record(call, call.unrecorded, delivered_ns, waited_for=call.unrecorded.sync)

    def _answer(self, call: Call) -> int:
        delivered_ns = (
            call.due_ns if self.hurrying else self.clock.deliver(call.thread, call.due_ns)
        )
        event_ns = max(call.due_ns, delivered_ns) if call.unrecorded else call.due_ns
        self.present.begin_callback(event_ns, follows_drive=bool(call.accesses))
        call.done(call.error)
        self.present.end_callback()
        return delivered_ns

    def _record(self, call: Call, request: Request, delivered_ns: int, waited_for: bool) -> None:
        request.delivered_ns = delivered_ns
        request.issuer = None
        self.recorder.add(request, waited_for and not self.hurrying)
        competitor = call.process.competitor
        competitor.outstanding -= 1
        if not competitor.members:
            self.processes.release(competitor)

    def _application_idle(self, app: Application, ended: bool) -> None:
        try:
            self.engine.forget(app)
        except Exception as error:
            self.break_down(error)
        if ended:
            self.recorder.tally.retire(app)

    def _tidy_soon(self) -> None:
        self._tidy_pending = True
        self.call_later(_TIDY_EVERY_NS, self._tidy)

    def _tidy(self) -> None:
        """Runs while there is activity, so that an idle mount never wakes."""
        self.recorder.flush()
        self._heap.trim_now_and_then()
        self._sweep(self.processes.sweep())

    def _sweep(self, looks: Iterator[None]) -> None:
        if len(list(islice(looks, _LOOKS_IN_SLICE))) == _LOOKS_IN_SLICE:
            self.call_later(_BETWEEN_SLICES_NS, lambda: self._sweep(looks))
            return
        self._tidy_pending = False
        if self.busy:
            self._tidy_soon()
