"""LexAS: lexicographic allocation of the disks of an array.

Gulati and Varman, "Lexicographic QoS Scheduling for Parallel I/O", SPAA 2005. A request can be
served by only one disk, so flows contend disk by disk. Each step gives one request to every disk
that has room, choosing the flows by `lexas_matching`; a flow that is shut out of some disks is made
up for it on the others. This file holds the paper's flow queues and disk queues.

Guarantee (Lemmas 3 and 5): no wanted disk stays idle, and each step leaves the weighted cumulative
allocations lexicographically least. The ratio of two backlogged flows' allocations is bounded
(Theorem 2), though no policy can bound their difference (Theorem 1).

Departures: with feedback a request is charged the average service time when chosen and corrected
on completion, so requests in the disk queues count. Service time is the time since the disk took
the request or finished another. A request belongs to the disk that holds its first sector.
Section 4.3.2 takes unused credit only from a flow that was idle, so one that kept to a few disks
could later starve the rest. The text on Figure 8 has equal rates as soon as a skew ends. We give
that result: a flow keeps a few requests' worth of credit, and loses the remainder.
"""

from collections import deque
from typing import ClassVar, Final

from schedulers.base import Application, Device, Parameter, Request, Scheduler
from schedulers.shared_servers.lexas_policies import Lexicographic, Policy, RandomFlow, RoundRobin

_PAPERS_DEPTH: Final = 5  # one in service and a disk queue of four, section 5.2


class _Disk:
    def __init__(self) -> None:
        self.flow_queues: dict[int, deque[Request]] = {}
        self.queue: deque[Request] = deque()  # chosen, and waiting for room in the drive
        self.released = 0
        self.last_completion = 0


class Lexas(Scheduler):
    summary: ClassVar[str] = "Weighted shares of an array whose disks are wanted unevenly"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter(
            "algorithm",
            "choice",
            "lexas",
            "The paper's algorithm, or one of its baselines, which ignore weights",
            choices=("lexas", "round-robin", "random"),
        ),
        Parameter(
            "cost",
            "choice",
            "requests",
            "Share out requests, or measured service time",
            choices=("requests", "time"),
        ),
        Parameter(
            "idle_credit",
            "number",
            0.0,
            "The part of an unused share that is kept: 0 is the paper's DUaL, 1 its FWS",
            maximum=1,
        ),
        Parameter(
            "depth",
            "count",
            None,
            "Requests chosen for a disk at once; by default its depth, in an array at least 5",
            minimum=1,
        ),
        Parameter("seed", "count", 0, "Of the random baseline"),
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(
        self,
        device: Device,
        algorithm: str,
        cost: str,
        idle_credit: float,
        depth: int | None,
        seed: int,
    ) -> None:
        super().__init__(device)
        members = device.members
        self._slots = -(-device.queue_depth // members)  # each disk's part of the drive's queue
        if depth is None:
            depth = self._slots if members == 1 else max(self._slots, _PAPERS_DEPTH)
        self._depth = depth
        self._weighs = algorithm == "lexas"
        self._policy: Policy
        if algorithm == "round-robin":
            self._policy = RoundRobin(members)
        elif algorithm == "random":
            self._policy = RandomFlow(members, seed)
        else:
            self._policy = Lexicographic(members, cost == "time", idle_credit)
        self._disks = [_Disk() for _ in range(members)]
        self._to_check: set[int] = set()  # disks that may have both room and a request
        self._released: deque[Request] = deque()
        self._charged: dict[int, float] = {}  # by request id

    def honours_setting(self, name: str) -> bool:
        return self._weighs and name in self.app_settings

    def add(self, request: Request, now: int) -> None:
        index = self.device.member_of(request.lba)
        flow_queues = self._disks[index].flow_queues
        queue = flow_queues.get(request.app.id)
        if queue is None:
            queue = flow_queues[request.app.id] = deque()
            self._policy.want(request.app, index)
        queue.append(request)
        self._to_check.add(index)

    def dispatch(self, now: int) -> Request | None:
        if self._to_check:
            open_disks = self._with_room(sorted(self._to_check))
            self._to_check.clear()
            while open_disks:
                self._step(open_disks)
                open_disks = self._with_room(open_disks)
        return self._released.popleft() if self._released else None

    def complete(self, request: Request, now: int) -> None:
        index = self.device.member_of(request.lba)
        disk = self._disks[index]
        service_ns = now - max(request.dispatch_ns, disk.last_completion)
        disk.last_completion = now
        self._policy.completed(request.app.id, self._charged.pop(request.id), service_ns)
        disk.released -= 1
        self._release(disk)
        self._to_check.add(index)

    def forget(self, app: Application) -> None:
        self._policy.forget(app.id)

    def _with_room(self, indices: list[int]) -> list[int]:
        found = []
        for index in indices:
            disk = self._disks[index]
            if disk.flow_queues and disk.released + len(disk.queue) < self._depth:
                found.append(index)
        return found

    def _step(self, indices: list[int]) -> None:
        owners = self._policy.choose(indices)
        for index in indices:
            disk = self._disks[index]
            flow = owners[index]
            queue = disk.flow_queues[flow]
            request = queue.popleft()
            if not queue:
                del disk.flow_queues[flow]
            self._charged[request.id] = self._policy.granted(flow, index, len(queue) > 0)
            disk.queue.append(request)
            self._release(disk)

    def _release(self, disk: _Disk) -> None:
        if disk.queue and disk.released < self._slots:
            disk.released += 1
            self._released.append(disk.queue.popleft())
