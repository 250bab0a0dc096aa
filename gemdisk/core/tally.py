"""Running totals for each application, kept as requests complete."""

from collections import deque
from typing import Final

from gemdisk.core.applications import Application
from gemdisk.core.histogram import Histogram
from gemdisk.core.request import Request

# Past these, ended applications are pooled by name and then together, so memory stays flat.
_MOST_ENDED: Final = 256
_MOST_POOLS: Final = 256


class Totals:
    def __init__(self, app: Application, pid: int) -> None:
        self.app = app
        self.pid = pid
        self.latency = Histogram()
        self.read_sectors = 0
        self.written_sectors = 0
        self.flushes = 0
        self.errors = 0
        self.faults = 0
        self.queue_ns = 0
        self.seek_ns = 0
        self.rotation_ns = 0
        self.transfer_ns = 0
        self.first_arrival_ns = 0
        self.last_complete_ns = 0

    def add(self, request: Request) -> None:
        if request.arrival_ns < self.first_arrival_ns or not self.latency.count:
            self.first_arrival_ns = request.arrival_ns
        self.last_complete_ns = request.complete_ns
        self.latency.add(request.complete_ns - request.arrival_ns)
        if request.error:
            self.errors += 1
        elif request.op == "read":
            self.read_sectors += request.sectors
        elif request.op == "write":
            self.written_sectors += request.sectors
        elif request.op == "flush":
            self.flushes += 1
        if request.fault:
            self.faults += 1
        self.queue_ns += request.dispatch_ns - request.arrival_ns
        self.seek_ns += request.seek_ns
        self.rotation_ns += request.rotation_ns
        self.transfer_ns += request.transfer_ns

    def merge(self, other: "Totals") -> None:
        if other.first_arrival_ns < self.first_arrival_ns or not self.latency.count:
            self.first_arrival_ns = other.first_arrival_ns
        self.last_complete_ns = max(self.last_complete_ns, other.last_complete_ns)
        self.latency.merge(other.latency)
        self.read_sectors += other.read_sectors
        self.written_sectors += other.written_sectors
        self.flushes += other.flushes
        self.errors += other.errors
        self.faults += other.faults
        self.queue_ns += other.queue_ns
        self.seek_ns += other.seek_ns
        self.rotation_ns += other.rotation_ns
        self.transfer_ns += other.transfer_ns


class Tally:
    def __init__(self) -> None:
        self._by_id: dict[int, Totals] = {}
        self._ended: deque[int] = deque()
        self._pools: dict[str, Totals] = {}

    def add(self, request: Request) -> None:
        totals = self._by_id.get(request.app.id)
        if totals is None:
            totals = self._by_id[request.app.id] = Totals(request.app, request.pid)
        totals.add(request)

    def retire(self, app: Application) -> None:
        """Note that an application will issue nothing more."""
        if app.id in self._by_id:
            self._ended.append(app.id)
        if len(self._ended) > _MOST_ENDED:
            oldest = self._by_id.pop(self._ended.popleft())
            name = f"{oldest.app.name} (ended)"
            if name not in self._pools and len(self._pools) >= _MOST_POOLS:
                name = "others (ended)"
            if name not in self._pools:
                self._pools[name] = Totals(Application(oldest.app.id, name), 0)
            self._pools[name].merge(oldest)

    def totals(self) -> list[Totals]:
        """Each application's totals, in order of appearance."""
        return sorted([*self._by_id.values(), *self._pools.values()], key=lambda one: one.app.id)
