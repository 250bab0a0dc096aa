"""Which flow gets each free disk: LexAS itself, and the two baselines of its section 5.2."""

from collections import deque
from random import Random
from typing import Final

from schedulers.base import Application
from schedulers.parts.keyed_heap import KeyedHeap
from schedulers.shared_servers.lexas_matching import FlowNode, allocate

_AVERAGE_GAIN: Final = 1 / 64
_WEIGHT_STEPS: Final = 1 << 30
_KEPT_REQUESTS: Final = 16  # of credit: enough to make up on one disk for bad luck on another


class Policy:
    """A policy sees only which flow wants which disk. A flow is an application's id."""

    def want(self, app: Application, disk: int) -> None:
        """The flow now has a request for this disk, and had none."""
        raise NotImplementedError

    def choose(self, disks: list[int]) -> dict[int, int]:
        """A flow for each of these disks, all of which are wanted."""
        raise NotImplementedError

    def granted(self, flow: int, disk: int, wants_more: bool) -> float:
        """Charge a flow for a disk that `choose` gave it, and return the charge."""
        raise NotImplementedError

    def completed(self, flow: int, charged: float, service_ns: int) -> None:
        """Hear how long the disk took."""

    def forget(self, flow: int) -> None:
        """The flow has ended."""


class RoundRobin(Policy):
    def __init__(self, disks: int) -> None:
        self.wanting: list[deque[int]] = [deque() for _ in range(disks)]

    def want(self, app: Application, disk: int) -> None:
        self.wanting[disk].append(app.id)

    def choose(self, disks: list[int]) -> dict[int, int]:
        return {disk: self.wanting[disk].popleft() for disk in disks}

    def granted(self, flow: int, disk: int, wants_more: bool) -> float:
        if wants_more:
            self.wanting[disk].append(flow)
        return 0.0


class RandomFlow(RoundRobin):
    def __init__(self, disks: int, seed: int) -> None:
        super().__init__(disks)
        self._random = Random(seed)

    def choose(self, disks: list[int]) -> dict[int, int]:
        owners = {}
        for disk in disks:
            flows = self.wanting[disk]
            index = int(self._random.random() * len(flows))
            flows[index], flows[-1] = flows[-1], flows[index]
            owners[disk] = flows.pop()
        return owners


class _Account:
    def __init__(self, app: Application) -> None:
        self.app = app
        self.allocation = 0.0  # η: cumulative allocation over weight
        self.last_start = 0.0  # η before its latest grant
        self.reviewed_start = 0.0  # that, at the latest review
        self.disks: set[int] = set()  # for which it has a request
        self.granted = 0  # requests not yet completed


class Lexicographic(Policy):
    def __init__(self, disks: int, by_time: bool, idle_credit: float) -> None:
        self._by_time = by_time
        self._idle_credit = idle_credit
        self._until_review = _KEPT_REQUESTS
        self._cost = 1.0  # of a request; by time it is c*, the average service time
        self._measured = 0
        self._accounts: dict[int, _Account] = {}
        self._wanting = [KeyedHeap() for _ in range(disks)]  # by η + cost/w
        self._active = KeyedHeap()  # by η
        self._least_allocation = 0.0  # of the active flows, or of the last that was
        self._changed: set[int] = set()  # flows whose keys in `_wanting` are out of date

    def want(self, app: Application, disk: int) -> None:
        account = self._accounts.get(app.id)
        if account is None:
            account = self._accounts[app.id] = _Account(app)
        if not account.disks and not account.granted:  # section 4.3.2
            unused = max(0.0, self._least_allocation - account.allocation)
            self._charge(account, (1.0 - self._idle_credit) * unused)
            account.last_start = account.reviewed_start = account.allocation
        account.disks.add(disk)
        self._changed.add(app.id)

    def choose(self, disks: list[int]) -> dict[int, int]:
        if self._until_review <= 0 and self._idle_credit < 1.0:
            self._review()
        self._until_review -= len(disks)
        self._update_priorities()
        if len(disks) == 1:
            return {disks[0]: self._wanting[disks[0]].first()[2]}
        nodes: dict[int, FlowNode] = {}
        for disk in disks:
            # Of a disk's first d flows one gets no other disk, so no later flow can win this one.
            for flow in self._wanting[disk].least(len(disks)):
                if flow not in nodes:
                    account = self._accounts[flow]
                    step = self._cost / account.app.weight
                    nodes[flow] = FlowNode(account.allocation + step, step)
                nodes[flow].disks.append(disk)
        return allocate(nodes, len(disks))

    def granted(self, flow: int, disk: int, wants_more: bool) -> float:
        account = self._accounts[flow]
        account.granted += 1
        account.last_start = account.allocation
        self._charge(account, self._cost / account.app.weight)
        if not wants_more:
            account.disks.remove(disk)
            self._wanting[disk].discard(flow)
        return self._cost

    def completed(self, flow: int, charged: float, service_ns: int) -> None:
        account = self._accounts[flow]
        account.granted -= 1
        if self._by_time:  # section 4.1
            self._measured += 1
            self._cost += (service_ns - self._cost) * max(_AVERAGE_GAIN, 1 / self._measured)
            self._charge(account, (service_ns - charged) / account.app.weight)
        if not account.disks and not account.granted:
            self._active.discard(flow)
            if self._active.size():
                self._least_allocation = self._active.first()[0]

    def forget(self, flow: int) -> None:
        self._accounts.pop(flow, None)
        self._changed.discard(flow)

    def _review(self) -> None:
        """Take from busy flows the credit that they earned by not wanting some of the disks.

        Flows that contend for a disk stay within a request of each other, so a wider gap is share
        left unused. All flows behind a gap move up alike, and keep their standing among themselves.
        """
        accounts = [self._accounts[flow] for flow in self._active.least(self._active.size())]
        accounts.sort(key=lambda account: account.last_start)
        self._until_review = max(_KEPT_REQUESTS, len(accounts))
        allowed = _KEPT_REQUESTS * self._cost / max(account.app.weight for account in accounts)
        forfeits = [0.0] * len(accounts)
        reach = accounts[0].last_start
        for index in range(len(accounts) - 1):
            behind, ahead = accounts[index], accounts[index + 1]
            reach = max(reach, behind.allocation + self._cost / behind.app.weight)
            excess = ahead.last_start - reach - allowed
            if self._idle_credit:  # its part of an older gap has been taken already
                earlier = ahead.reviewed_start - behind.reviewed_start
                excess = min(excess, ahead.last_start - behind.last_start - earlier)
            forfeits[index] = (1.0 - self._idle_credit) * max(0.0, excess)
        total = 0.0
        for index in range(len(accounts) - 1, -1, -1):
            account = accounts[index]
            total += forfeits[index]
            account.reviewed_start = account.last_start = account.last_start + total
            if total:
                self._charge(account, total)

    def _charge(self, account: _Account, amount: float) -> None:
        flow = account.app.id
        account.allocation += amount
        self._active.put(flow, account.allocation, flow)
        self._least_allocation = self._active.first()[0]
        self._changed.add(flow)

    def _update_priorities(self) -> None:
        for flow in self._changed:
            account = self._accounts[flow]
            priority = account.allocation + self._cost / account.app.weight
            heavier_first = -int(account.app.weight * _WEIGHT_STEPS)
            for disk in account.disks:
                self._wanting[disk].put(flow, priority, heavier_first)
        self._changed.clear()
