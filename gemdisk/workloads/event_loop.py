"""The source that runs synthetic applications: who acts next, and when the run is over."""

from collections import deque
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Final, cast

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.core.units import format_duration
from gemdisk.errors import GemdiskError
from gemdisk.workloads.source import Source
from gemdisk.workloads.spec import Limits
from schedulers.base import NEVER

MOST_WAITING: Final = 500_000
_MOST_AT_ONE_INSTANT: Final = 100_000
_LONGEST_STARVATION_NS: Final = 3600 * 10**9
_NOTABLE_BACKLOG: Final = 100

# Hears of each finished run: application, its mix entry's name, sectors, when it was due and when
# it ended. Returning true ends the simulation.
RunWatcher = Callable[[Application, str, int, int, int], bool | None]


class Actor:
    def wake(self, now: int) -> None:
        raise NotImplementedError


class Program(Actor):
    """One application. It is first woken at its start, and calls `finish` when it is done."""

    def __init__(self, events: "EventLoop", app: Application, limits: Limits) -> None:
        self.events = events
        self.app = app
        self.limits = limits
        self.counted = limits.counted
        self.ends = True  # by itself, whatever the others do
        self.start_ns = limits.start_ns
        self.began_ns = NEVER
        self.stop_ns = limits.stop_ns
        self.sectors_left = limits.sectors
        self.requests_left = limits.requests
        self.finished = False
        self.outstanding = 0
        self.served = 0
        self.unserved_since = 0
        self.barriers: list[Barrier] = []

    def begin(self, now: int) -> None:
        self.began_ns = now
        self.stop_ns = min(self.stop_ns, now + self.limits.duration_ns)

    def exhausted(self, now: int) -> bool:
        return self.sectors_left <= 0 or self.requests_left <= 0 or now >= self.stop_ns

    def send(self, issuer: "Issuer", op: str, lba: int, sectors: int, sync: bool) -> Request:
        request = Request(self.app, self.app.id + 1, op, lba, sectors, sync)
        request.issuer = issuer
        if not self.outstanding:
            self.unserved_since = self.events.now
        self.outstanding += 1
        self.events.arrived.append(request)
        return request

    def finish(self, now: int) -> None:
        self.finished = True
        if self.events.until_first:
            self.events.ended = True
        for barrier in self.barriers:
            barrier.leave(now)

    def backlog(self) -> int:
        """Arrivals that came regardless of the disk's progress and are not yet served."""
        return 0

    def fraction_done(self, now: int) -> float:
        if self.finished or now <= self.began_ns:
            return float(self.finished)
        return max(
            1.0 - self.sectors_left / self.limits.sectors,
            1.0 - self.requests_left / self.limits.requests,
            min(1.0, (now - self.began_ns) / max(1, self.stop_ns - self.began_ns)),
        )


class Issuer(Actor):
    """The part of a program that waits for a request."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def complete(self, request: Request, now: int) -> None:
        raise NotImplementedError


class Barrier:
    """A barrier holds programs back until others have finished."""

    def __init__(self, awaited: list[Program], held: list[Program]) -> None:
        self._awaited = len(awaited)
        self._held = held
        for program in awaited:
            program.barriers.append(self)

    def leave(self, now: int) -> None:
        self._awaited -= 1
        if not self._awaited:
            for program in self._held:
                program.events.wake_at(max(now, program.start_ns), program)


class EventLoop(Source):
    def __init__(self, name: str, end_ns: int, until_first: bool) -> None:
        super().__init__()
        self.name = name
        self.end_ns = end_ns
        self.until_first = until_first
        self.on_run: RunWatcher | None = None
        self.programs: list[Program] = []
        self.now = 0
        self.arrived: list[Request] = []
        self.waiting = 0  # open-loop arrivals not yet served
        self._ready: deque[Actor] = deque()
        self._later: list[tuple[int, int, Actor]] = []
        self._tickets = 0  # breaks ties, so that runs repeat
        self._at_this_instant = 0
        self._starvation_check_ns = _LONGEST_STARVATION_NS

    def wake_at(self, time: int, actor: Actor) -> None:
        if time <= self.now:
            self._ready.append(actor)
        else:
            self._tickets += 1
            heappush(self._later, (time, self._tickets, actor))

    def next_arrival(self) -> int:
        if self._ready or self.arrived:
            return self.now
        return self._later[0][0] if self._later else NEVER

    def issue(self, now: int) -> list[Request]:
        if now != self.now:
            self._move_to(now)
        later = self._later
        while later and later[0][0] <= now:
            heappop(later)[2].wake(now)
        while self._ready:
            self._ready.popleft().wake(now)
        arrived = self.arrived
        self.arrived = []
        return arrived

    def complete(self, request: Request, now: int) -> None:
        issuer = cast(Issuer, request.issuer)
        program = issuer.program
        if now != self.now:
            self._move_to(now)
        elif request.arrival_ns == now and not program.counted:
            self._check_time_passes(program)
        program.outstanding -= 1
        program.served += 1
        program.unserved_since = now
        issuer.complete(request, now)

    def fraction_done(self, now: int) -> float:
        # A sample keeps this cheap with very many applications.
        sample = self.programs[:: len(self.programs) // 64 + 1]
        fractions = [program.fraction_done(now) for program in sample]
        return max(fractions) if self.until_first else sum(fractions) / len(fractions)

    def close(self) -> None:
        """Requests cut off by the end are in no figure, so say if that hides something."""
        end = self.now if self.ended or self.end_ns >= NEVER else self.end_ns
        behind = [p for p in self.programs if p.backlog() > max(_NOTABLE_BACKLOG, p.served // 50)]
        starved = [p for p in self.programs if p.outstanding and p.unserved_since < end // 2]
        if behind:
            self.warnings.append(
                f"{_some(behind)} asked for more than the disk gave: "
                f"{sum([p.backlog() for p in behind]):,} arrivals were still waiting at the end, "
                "and are in no figure"
            )
        if starved:
            self.warnings.append(
                f"{_some(starved)} waited unserved for over half of the run, up to its end; "
                "that wait is in no figure"
            )

    def _move_to(self, now: int) -> None:
        self.now = now
        self._at_this_instant = 0
        if now >= self._starvation_check_ns:
            self._starvation_check_ns = now + _LONGEST_STARVATION_NS
            self._check_end_nears(now)

    def _check_time_passes(self, program: Program) -> None:
        if program.backlog():
            return  # an open loop is bounded by its arrivals
        self._at_this_instant += 1
        if self._at_this_instant > _MOST_AT_ONE_INSTANT + len(self.programs):
            raise GemdiskError(
                f"{self.name}: time stands still, because the disk answers {program.app.name} at "
                "once and it asks again at once; give the disk a latency, or the application a "
                "think time or a limit in bytes or requests"
            )

    def _check_end_nears(self, now: int) -> None:
        if not self.until_first or self.end_ns < NEVER:
            return
        awaited = [program for program in self.programs if program.ends]
        for program in awaited:
            if not program.outstanding or now - program.unserved_since < _LONGEST_STARVATION_NS:
                return
        raise GemdiskError(
            f"{self.name}: the run waits for {_some(awaited)} to finish, but the scheduler has "
            f"served none of that for {format_duration(_LONGEST_STARVATION_NS)}; give a duration"
        )


def _some(programs: list[Program]) -> str:
    others = len(programs) - 1
    return programs[0].app.name + (f" and {others:,} more" if others else "")
