"""Quick Fair Queueing: chapter 3 of the BFQ/QFQ thesis. WF²Q+ on rounded timestamps, in O(1).

A flow belongs to group i, where 2^i is the power of two at or above L_k / weight. A group sorts its
flows in buckets 2^i wide. The groups are kept in four bit masks, by whether they are Eligible or
Ineligible and Ready or Blocked, and the next request is always in the lowest group of ER.

Guarantee (theorem 3.1): while flow k of group i has a request queued, it falls behind its share φ
of the sectors by at most 3 φ σ_i + 2 φ L_max, where σ_i = 2^i with weights that sum to 1.

Where the printed pseudocode and the proofs differ, this follows the proofs: `make_eligible` takes
the highest changed bit, a group's timestamps are rounded after a dequeue too, an idle scheduler
jumps to the new flow's start, and a newly blocked group is back-shifted by equation 47.

Departures: weights are arbitrary, so virtual time advances by service over the sum of the weights
of the flows that are backlogged or still ahead. A flow whose weight changes, or that sends a
request above its L_k, moves to its new group as if it had just arrived.
"""

from collections import deque
from math import ceil
from typing import ClassVar, Final

from schedulers.base import Application, Device, Parameter, Request
from schedulers.fair_queueing.packet import DEPTH, PacketScheduler
from schedulers.parts.weights import WeightSum

_ONE: Final = float(1 << 30)  # timestamps are fixed point: this is one sector at weight 1


def _lowest(mask: int) -> int:
    return (mask & -mask).bit_length() - 1


class _Flow:
    # Compact, since with many flows most of a decision's time is spent in cache misses.
    __slots__ = ("app", "finish", "group", "largest", "lingering", "requests", "weight")

    def __init__(self, app: Application, largest: int, group: "_Group") -> None:
        self.app = app
        self.requests: deque[Request] = deque()
        self.largest = largest  # L_k
        self.group = group
        self.weight = 0.0  # as counted in the sum
        self.finish = 0
        self.lingering = False


class _Group:
    def __init__(self, index: int) -> None:
        self.index = index
        self.bit = 1 << index
        self.start = 0
        self.finish = 0
        self.buckets: dict[int, deque[_Flow]] = {}  # by rounded start time
        self.occupied = 0  # bit n stands for the bucket n slots after `start`

    def move_to(self, start: int) -> None:
        self.start = start
        self.finish = start + 2 * self.bit

    def insert(self, flow: _Flow, rounded_start: int) -> None:
        bucket = self.buckets.get(rounded_start)
        if bucket is None:
            bucket = self.buckets[rounded_start] = deque()
            self.occupied |= 1 << ((rounded_start - self.start) >> self.index)
        bucket.append(flow)


class Qfq(PacketScheduler):
    summary: ClassVar[str] = "Quick Fair Queueing: nearly WF²Q+, in constant time"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("max_request", "sectors", 256, "L_k; it grows if a flow sends more", 1),
        DEPTH,
    )

    def __init__(self, device: Device, max_request: int, depth: int) -> None:
        super().__init__(device, depth)
        self.virtual_time = 0
        self.groups: dict[int, _Group] = {}
        self._max_request = max_request
        self._er = self._eb = self._ir = self._ib = 0
        self._flows: dict[int, _Flow] = {}
        self._weights = WeightSum()
        self._lingering: deque[_Flow] = deque()  # went idle, and may still count in the sum

    def add(self, request: Request, now: int) -> None:
        app = request.app
        flow = self._flows.get(app.id)
        if flow is None:
            group = self._group_for(self._max_request, app.weight)
            flow = self._flows[app.id] = _Flow(app, self._max_request, group)
        flow.requests.append(request)
        if len(flow.requests) == 1:
            self._activate(flow)

    def dequeue(self) -> Request:
        group = self.groups[_lowest(self._er)]
        bucket = group.buckets[group.start]
        flow = bucket.popleft()
        request = flow.requests.popleft()
        before = self.virtual_time
        self.virtual_time += int(request.sectors * _ONE / self._weights.total)
        regroup = False
        if not flow.requests:
            self._linger(flow)
        elif flow.app.weight == flow.weight and flow.requests[0].sectors <= flow.largest:
            self._stamp(flow, flow.finish)
        else:
            regroup = True
        if not bucket:
            self._leave_head_bucket(group)
        self._update_eligibility(before)
        if regroup:
            self._activate(flow)
        if self._lingering:
            # A flow starts lingering at most once a dequeue, so two looks keep up in O(1).
            self._inspect_lingering()
            self._inspect_lingering()
        return request

    def forget(self, app: Application) -> None:
        self._flows.pop(app.id, None)

    def _activate(self, flow: _Flow) -> None:
        """Enqueue a flow that was not backlogged, as figure 3 does."""
        if flow.app.weight != flow.weight or flow.requests[0].sectors > flow.largest:
            self._choose_group(flow)
        group = flow.group
        if (self._er | self._eb) & group.bit:
            self._stamp(flow, max(self.virtual_time, flow.finish))
            return
        blocker = self._first_ready_above(group)
        start = self.virtual_time if blocker is None else min(self.virtual_time, blocker.finish)
        start = max(start, flow.finish)
        rounded = start & -group.bit
        if not group.occupied or rounded < group.start:
            if group.occupied:
                group.occupied <<= (group.start - rounded) >> group.index
            elif not self._er:
                self.virtual_time = max(self.virtual_time, rounded)
            group.move_to(rounded)
            self._ir &= ~group.bit
            self._ib &= ~group.bit
            self._classify(group)
        self._stamp(flow, start)

    def _choose_group(self, flow: _Flow) -> None:
        weight = flow.app.weight
        self._weights.replace(flow.weight, weight)
        flow.weight = weight
        flow.largest = max(flow.largest, flow.requests[0].sectors)
        group = self._group_for(flow.largest, weight)
        if group.index < flow.group.index:
            # Theorem B.1 needs a start within a slot of virtual time, and the slots just shrank.
            flow.finish = min(flow.finish, self.virtual_time)
        flow.group = group

    def _group_for(self, largest: int, weight: float) -> _Group:
        index = (ceil(largest * _ONE / weight) - 1).bit_length()
        group = self.groups.get(index)
        if group is None:
            group = self.groups[index] = _Group(index)
        return group

    def _stamp(self, flow: _Flow, start: int) -> None:
        flow.finish = start + ceil(flow.requests[0].sectors * _ONE / flow.weight)
        flow.group.insert(flow, start & -flow.group.bit)

    def _leave_head_bucket(self, group: _Group) -> None:
        del group.buckets[group.start]
        group.occupied &= ~1
        old_finish = group.finish
        self._er &= ~group.bit
        if group.occupied:
            slots = _lowest(group.occupied)
            group.occupied >>= slots
            group.move_to(group.start + (slots << group.index))
            self._classify(group)
        blocker = self._first_ready_above(group)
        if blocker is None or blocker.finish > old_finish:  # theorem B.6
            lower = group.bit - 1
            self._er |= self._eb & lower
            self._ir |= self._ib & lower
            self._eb &= ~lower
            self._ib &= ~lower

    def _classify(self, group: _Group) -> None:
        """Figure 2: put a group that is in no set into its own."""
        blocker = self._first_ready_above(group)
        ready = blocker is None or blocker.finish >= group.finish
        if group.start <= self.virtual_time:
            if ready:
                self._er |= group.bit
            else:
                self._eb |= group.bit
        elif ready:
            self._ir |= group.bit
        else:
            self._ib |= group.bit

    def _first_ready_above(self, group: _Group) -> _Group | None:
        above = self._er & -(group.bit << 1)
        return self.groups[_lowest(above)] if above else None

    def _update_eligibility(self, before: int) -> None:
        ineligible = self._ir | self._ib
        if not ineligible:
            return
        if not self._er:
            self.virtual_time = max(self.virtual_time, self.groups[_lowest(ineligible)].start)
        crossed = (1 << (before ^ self.virtual_time).bit_length()) - 1  # figure 5
        self._er |= self._ir & crossed
        self._eb |= self._ib & crossed
        self._ir &= ~crossed
        self._ib &= ~crossed

    def _linger(self, flow: _Flow) -> None:
        if not flow.lingering:
            flow.lingering = True
            self._lingering.append(flow)

    def _inspect_lingering(self) -> None:
        if not self._lingering:
            return
        flow = self._lingering.popleft()
        if flow.requests:
            flow.lingering = False
        elif flow.finish > self.virtual_time and self._er:
            self._lingering.append(flow)
        else:
            flow.lingering = False
            self._weights.replace(flow.weight, 0.0)
            flow.weight = 0.0
