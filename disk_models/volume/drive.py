"""Requests pass each limit in turn, in order of arrival, and then cross the network together.

The machine's limits come first, so a backlog at one volume takes nothing from the others.
A write is durable when it completes, so a flush has nothing to wait for.
"""

from collections.abc import Callable
from dataclasses import dataclass

from disk_models.base import NEVER, ParallelModel, Request
from disk_models.streams import Streams
from disk_models.tail import Tail
from disk_models.volume.limit import Limit, Limits, Machine


@dataclass(kw_only=True)
class Direction:
    """What differs between reads and writes."""

    latency_ns: float
    seek_ns: float  # added unless the request continues a stream
    request_cost: float  # in reads: a write costs half where twice as many are allowed
    sector_cost: float


class Volume(ParallelModel):
    def __init__(
        self,
        capacity: int,
        queue_depth: int,
        *,
        limits: Limits,
        machine: Machine | None,
        reads: Direction,
        writes: Direction,
        piece_sectors: int,
        merges: bool,
        ns_per_sector: float,
        flush_ns: int,
        tail: Tail,
    ) -> None:
        super().__init__(capacity, queue_depth)
        self.limits = limits
        self.machine = machine
        # Stalls set a drive's time back, so drives that share a machine are told the run's too.
        self.run_time: Callable[[], int] | None = None
        self.reads = reads
        self.writes = writes
        self.estimated = False  # whether no measurement stands behind its latencies
        self.monthly_usd: float | None = None
        self.price_date = ""
        self.held_ns: dict[str, int] = {}  # by limit; no moment is counted twice
        self._held_until = 0
        self._ran_out_at = NEVER
        self._piece_sectors = piece_sectors
        self._merges = merges
        self._ns_per_sector = ns_per_sector
        self._flush_ns = flush_ns
        self._tail = tail
        self._streams = {"read": Streams(), "write": Streams()}

    def credits_ran_out_at(self) -> int:
        return self._ran_out_at

    def done_at(self, request: Request, now: int) -> int:
        if request.op == "flush":
            return now + self._flush_ns
        if request.op == "discard":
            return now + int(self.writes.latency_ns)
        direction = self.reads if request.op == "read" else self.writes
        streamed = self._streams[request.op].follow(request.lba, request.sectors)
        pieces = self._pieces(streamed if self._merges else 0, request.sectors)
        own = self.limits
        apart = request.op == "write" and own.written_sectors is not None
        start = now
        if self.machine is not None:
            start = self._pass_machine(self.machine, pieces, request.sectors, apart, now)
        start = self._pass(own.requests, pieces * direction.request_cost, start, "iops", "credits")
        sectors = own.written_sectors if apart else own.sectors
        cost = request.sectors * direction.sector_cost
        start = self._pass(sectors, cost, start, "throughput", "credits")
        request.transfer_ns = int(request.sectors * self._ns_per_sector)
        latency_ns = direction.latency_ns + (0.0 if streamed else direction.seek_ns)
        return start + int(latency_ns * self._tail.draw()) + request.transfer_ns

    def _pass_machine(
        self, machine: Machine, pieces: int, sectors: int, apart: bool, now: int
    ) -> int:
        # The disks of a live run take turns, so one may come a little after a later request.
        arrival = max(machine.latest_arrival, now if self.run_time is None else self.run_time())
        machine.latest_arrival = arrival
        shared, ahead_ns = machine.limits, arrival - now
        now = self._pass(shared.requests, pieces, now, "machine_iops", "machine_credits", ahead_ns)
        limit = shared.written_sectors if apart else shared.sectors
        return self._pass(limit, sectors, now, "machine_throughput", "machine_credits", ahead_ns)

    def _pass(
        self,
        limit: Limit | None,
        tokens: float,
        now: int,
        name: str,
        credits_name: str,
        ahead_ns: int = 0,
    ) -> int:
        """When the limit lets a request through. The limit's time is `ahead_ns` past ours."""
        if limit is None:
            return now
        start = limit.admit(tokens, now + ahead_ns) - ahead_ns
        held_from = max(now, self._held_until)
        if limit.lacked_credits:
            name = credits_name
            self._ran_out_at = min(self._ran_out_at, held_from, start)
        if start > held_from:
            self.held_ns[name] = self.held_ns.get(name, 0) + start - held_from
            self._held_until = start
        return start

    def _pieces(self, before: int, sectors: int) -> int:
        """How many pieces these sectors begin, after `before` sectors that are paid for."""
        size = self._piece_sectors
        return (before + sectors - 1) // size - (before - 1) // size
