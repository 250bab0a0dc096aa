"""The fluid reference on N parallel servers of rate r: GPS at the rate Nr.

The papers know r. We measure it from completed requests, and keep the fluid's unfinished work equal
to the servers', less what they lost by idling. That is exactly GPS at Nr on servers of constant
rate, from the first completion on. On any other drive both terms are worked out afresh from the
latest r, so a wrong guess is taken back and the fluid never drifts away from the drive.
"""

from math import inf

from schedulers.base import Request
from schedulers.parts.gps import Gps
from schedulers.parts.server_meter import ServerMeter


class PooledGps(Gps):
    def __init__(self, servers: int) -> None:
        super().__init__()
        self.servers = servers
        self.meter = ServerMeter()
        # A request waits only for room. Servers that seem idle then hold flushes or discards.
        self.waits_for_room = False
        self._outstanding = 0.0  # sectors that have arrived and not completed
        self._fluid_left = 0.0
        self._idle_ns = 0.0  # summed over the servers; by this the fluid is ahead

    def arrive(self, request: Request, now: int) -> tuple[float, float]:
        self.catch_up(now)
        self.waits_for_room = True
        app, cost = request.app, request.sectors
        backlog = self._backlogs.get(app.id)
        if backlog is not None:  # earlier requests keep their tags, at the new weight
            self._fluid_left += (app.weight - backlog.weight) * (backlog.finish - self.virtual_time)
        self._outstanding += cost
        self._fluid_left += cost
        return self.stamp(app, cost)

    def skip_to(self, virtual_time: float) -> None:
        while self._departures and self.virtual_time < virtual_time:
            step = min(virtual_time, self._departures[0][0])
            self._fluid_left -= (step - self.virtual_time) * self._weights.total
            super().skip_to(step)
        super().skip_to(virtual_time)

    def catch_up(self, now: int) -> None:
        if now > self.meter.now:
            self._pass_time(now)
            self._settle()

    def started(self, request: Request, others_wait: bool) -> None:
        self.meter.started(request)
        self.waits_for_room = others_wait

    def completed(self, request: Request, now: int) -> None:
        self._pass_time(now)
        self.meter.completed(request)
        self._outstanding -= request.sectors
        self._settle()

    def total_weight(self) -> float:
        return self._weights.total

    def speed(self) -> float:
        """How fast virtual time passes, per nanosecond, while idle servers stay so."""
        if not self._departures:
            return 0.0
        working = self.servers if self.meter.unserved() else self.servers - self.meter.busy
        return working * self.meter.rate / self._weights.total

    def steady_until(self) -> float:
        """A virtual time before which no backlog ends, and so `speed` does not rise."""
        return self._departures[0][0] if self._departures else self.virtual_time

    def stalled_for(self) -> float:
        """The virtual time that a guess too high has cost, to be made up before it moves again."""
        excess = self._servers_left() - self._idle_ns * self.meter.rate - self._fluid_left
        return max(0.0, excess) / self._weights.total if self._departures else 0.0

    def _pass_time(self, now: int) -> None:
        if self._outstanding and not self.waits_for_room:
            self._idle_ns += (self.servers - self.meter.busy) * (now - self.meter.now)
        self.meter.pass_time(now)

    def _servers_left(self) -> float:
        return self._outstanding - self.meter.part_done()

    def _settle(self) -> None:
        servers_left = self._servers_left()
        due_left = servers_left - self._idle_ns * self.meter.rate
        if due_left <= 0:
            self._idle_ns = servers_left / self.meter.rate if self.meter.rate else 0.0
            self.advance(inf)
        elif due_left < self._fluid_left:
            self.advance(self._fluid_left - due_left)
            self._fluid_left = due_left
        if not self._departures:
            self._fluid_left = 0.0
