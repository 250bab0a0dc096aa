"""Runs one scenario through the engine, and raises at the first broken rule."""

import heapq
from collections.abc import Callable
from itertools import count

from disk_models.base import NEVER, DiskModel
from gemdisk.conformance.scenarios import Client, Scenario
from gemdisk.core.engine import Engine
from gemdisk.core.request import Request
from gemdisk.core.units import format_duration
from gemdisk.errors import GemdiskError
from schedulers.base import Scheduler

_MOST_FRUITLESS_STEPS = 200_000


class ScenarioRun:
    def __init__(
        self,
        scenario: Scenario,
        disk: DiskModel,
        make_scheduler: Callable[[DiskModel], Scheduler],
        seed: int,
    ) -> None:
        self.history: list[tuple[int, ...]] = []  # equal between runs of a deterministic part
        self.idle_ns = 0  # for which the drive stood empty while requests waited
        self.now = 0
        self._scenario = scenario
        self._disk = disk
        self._make_scheduler = make_scheduler
        self._engine = Engine(make_scheduler(disk), disk)
        self._clients = [Client(n, scenario, disk.capacity, seed) for n in range(scenario.apps)]
        self._arrivals: list[tuple[int, int, Client]] = []
        self._order = count()
        self._outstanding: dict[Request, tuple[object, ...]] = {}

    def finish(self) -> None:
        for client in self._clients:
            for _ in range(self._scenario.depth):
                self._plan(client)
        fruitless = 0
        while self._arrivals or self._outstanding:
            fruitless = 0 if self._step() else fruitless + 1
            if fruitless > _MOST_FRUITLESS_STEPS:
                holder = "the disk model" if self._engine.in_flight else "the scheduler"
                raise GemdiskError(
                    f"{holder} was woken {_MOST_FRUITLESS_STEPS} times and served nothing; "
                    f"{len(self._outstanding)} requests are lost"
                )

    def _step(self) -> bool:
        """Whether a request arrived or completed."""
        engine = self._engine
        self._check_next_event()
        arrival_at = self._arrivals[0][0] if self._arrivals else NEVER
        event_at = engine.next_event()
        at = min(arrival_at, event_at)
        if engine.queued and not engine.in_flight:
            self.idle_ns += at - self.now
        self.now = at
        if arrival_at < event_at:
            self._submit(heapq.heappop(self._arrivals)[2].next_request())
            return True
        completed = self._engine_step()
        for request in completed:
            self._complete(request)
        return bool(completed)

    def _engine_step(self) -> list[Request]:
        try:
            return self._engine.step()
        except (AttributeError, TypeError) as error:
            raise GemdiskError(f"the engine was handed something it cannot use: {error}") from None

    def _check_next_event(self) -> None:
        due = self._disk.next_event()
        if due < self.now:
            late = format_duration(self.now - due)
            raise GemdiskError(f"time goes back: the disk model's next event is {late} in the past")
        if due != self._disk.next_event():
            raise GemdiskError("next_event() gave two answers in a row; it must change nothing")
        if due >= NEVER and self._engine.in_flight:
            raise GemdiskError("a request is lost: the disk model holds it and names no event")

    def _plan(self, client: Client) -> None:
        if client.unsent:
            client.unsent -= 1
            at = self.now + client.pause_ns()
            heapq.heappush(self._arrivals, (at, next(self._order), client))

    def _submit(self, request: Request) -> None:
        if not 0 <= self._disk.member_of(request.lba) < self._disk.members:
            raise GemdiskError(f"member_of({request.lba}) is not the index of a member")
        self._outstanding[request] = (*_identity(request), self.now)
        self._engine.submit(request, self.now)

    def _complete(self, request: Request) -> None:
        submitted = self._outstanding.pop(request, None)
        if submitted is None:
            raise GemdiskError("a request completed twice, or was never submitted")
        if submitted != (*_identity(request), request.arrival_ns):
            raise GemdiskError("a request's app, op, lba, sectors or arrival changed; leave them")
        parts = (request.seek_ns, request.rotation_ns, request.transfer_ns)
        if any(type(part) is not int or part < 0 for part in parts):
            raise GemdiskError(f"seek, rotation and transfer are {parts}; give ints of 0 or more")
        if sum(parts) > self.now - request.dispatch_ns:
            raise GemdiskError(
                f"seek, rotation and transfer add up to {sum(parts)} ns, "
                f"but the request took only {self.now - request.dispatch_ns} ns"
            )
        self.history.append((request.id, request.dispatch_ns, self.now, request.error, *parts))
        self._follow_up(self._clients[request.app.id])

    def _follow_up(self, client: Client) -> None:
        client.unfinished -= 1
        self._plan(client)
        if not client.unfinished:
            self._engine.forget(client.app)
        scenario = self._scenario
        if scenario.handover and len(self.history) == scenario.apps * scenario.requests // 2:
            self._engine.replace_scheduler(self._make_scheduler(self._disk), self.now)


def _identity(request: Request) -> tuple[object, ...]:
    return request.app, request.op, request.lba, request.sectors, request.sync
