"""The second dimension of 2DFQ: which thread takes which flow. A thread is a slot in the drive.

Mace et al., SIGCOMM 2016, section 4. A request with start tag S and length l in virtual time is
eligible on thread i of n from S - (i/n) l. Each flow is filed under the lowest thread on which it
is eligible, and moves down at most n times, so a choice costs O(n log flows) amortised.
"""

from heapq import heappop, heappush
from math import ceil, inf
from typing import Final

from schedulers.parts.keyed_heap import KeyedHeap

# Tags that are equal on paper differ in their last bits, having been summed differently.
_ROUNDING: Final = 1 + 1e-12


class _Head:
    def __init__(self, start: float, length: float, order: int, thread: int) -> None:
        self.start = start
        self.length = length
        self.order = order
        self.lowest_thread = thread


class Pool:
    """A pool chooses a flow for a free thread."""

    def __init__(self) -> None:
        self.horizon = 0.0  # the virtual time up to which flows have been made eligible

    def has_work(self) -> bool:
        raise NotImplementedError

    def offer(self, flow: int, start: float, length: float, request_id: int) -> None:
        """Name a flow's first queued request, in place of any named before."""
        raise NotImplementedError

    def assign(self, virtual_time: float) -> int:
        """The eligible flow that would finish first. If there is none, time moves on."""
        raise NotImplementedError

    def release(self, request_id: int) -> None:
        """The request has left its thread."""


class UniformPool(Pool):
    """On every thread, a request is eligible from `lead` before its start tag."""

    def __init__(self, lead: float) -> None:
        super().__init__()
        self._lead = lead
        self._finish: dict[int, float] = {}
        self._waiting = KeyedHeap()  # by when it is eligible
        self._eligible = KeyedHeap()  # by finish tag

    def has_work(self) -> bool:
        return len(self._finish) > 0

    def offer(self, flow: int, start: float, length: float, request_id: int) -> None:
        self._finish[flow] = start + length
        self._eligible.discard(flow)
        self._waiting.put(flow, start - self._lead, request_id)

    def assign(self, virtual_time: float) -> int:
        self.horizon = max(self.horizon, virtual_time)
        if not self._eligible.size():
            self.horizon = max(self.horizon, self._waiting.first()[0])
        while self._waiting.size() and self._waiting.first()[0] <= self.horizon * _ROUNDING:
            _, order, flow = self._waiting.first()
            self._waiting.discard(flow)
            self._eligible.put(flow, self._finish[flow], order)
        flow = self._eligible.first()[2]
        self._eligible.discard(flow)
        del self._finish[flow]
        return flow


class ThreadPool(Pool):
    def __init__(self, threads: int) -> None:
        super().__init__()
        self._threads = threads
        self._free = list(range(threads))
        self._thread_of: dict[int, int] = {}  # by request id
        self._heads: dict[int, _Head] = {}
        self._eligible: dict[int, KeyedHeap] = {}  # by lowest thread, then by finish tag
        self._next_move = KeyedHeap()

    def has_work(self) -> bool:
        return len(self._heads) > 0

    def offer(self, flow: int, start: float, length: float, request_id: int) -> None:
        head = self._heads.get(flow)
        if head is not None:
            self._remove(flow, head)
        head = self._heads[flow] = _Head(start, length, request_id, self._threads)
        self._insert(flow, head, self._threads)

    def assign(self, virtual_time: float) -> int:
        """Give the lowest free thread the eligible flow that would finish first; return the flow.

        No thread idles: if nothing is eligible on it, time moves on until something is.
        """
        thread = heappop(self._free)
        self._move_until(virtual_time)
        while (flow := self._first_to_finish(thread)) < 0:
            self._move_until(self._next_chance(thread))
        head = self._heads.pop(flow)
        self._remove(flow, head)
        self._next_move.discard(flow)
        self._thread_of[head.order] = thread
        return flow

    def release(self, request_id: int) -> None:
        heappush(self._free, self._thread_of.pop(request_id))

    def _first_to_finish(self, thread: int) -> int:
        best = (0.0, 0, -1)
        for lowest_thread, flows in self._eligible.items():
            if lowest_thread <= thread:
                first = flows.first()
                if best[2] < 0 or first < best:
                    best = first
        return best[2]

    def _next_chance(self, thread: int) -> float:
        """A time no later than the first at which a flow is eligible on this thread."""
        next_move = self._next_move.first()[0]
        if len(self._heads) > self._threads:
            return next_move
        # With few flows and many threads, asking each flow beats moving them thread by thread.
        first = inf
        for head in self._heads.values():
            first = min(first, head.start - thread * (head.length / self._threads))
        return max(first, next_move)

    def _move_until(self, virtual_time: float) -> None:
        self.horizon = max(self.horizon, virtual_time)
        limit = self.horizon * _ROUNDING
        while self._next_move.size():
            due, _, flow = self._next_move.first()
            if due > limit:
                return
            head = self._heads[flow]
            self._remove(flow, head)
            self._insert(flow, head, head.lowest_thread - 1)

    def _insert(self, flow: int, head: _Head, at_most: int) -> None:
        stagger = head.length / self._threads
        thread = max(0, min(at_most, ceil((head.start - self.horizon * _ROUNDING) / stagger)))
        head.lowest_thread = thread
        if thread < self._threads:
            flows = self._eligible.get(thread)
            if flows is None:
                flows = self._eligible[thread] = KeyedHeap()
            flows.put(flow, head.start + head.length, head.order)
        if thread:
            self._next_move.put(flow, head.start - (thread - 1) * stagger, head.order)
        else:
            self._next_move.discard(flow)

    def _remove(self, flow: int, head: _Head) -> None:
        flows = self._eligible.get(head.lowest_thread)
        if flows is not None:
            flows.discard(flow)
            if not flows.size():
                del self._eligible[head.lowest_thread]
