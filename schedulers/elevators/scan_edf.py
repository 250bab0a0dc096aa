"""SCAN-EDF (Reddy and Wyllie, 1993) as a bandwidth server: section 2.3.1 of the BFQ/QFQ thesis.

A request's deadline is its application's relative deadline after its arrival, or after the deadline
of the one before if that is later. Deadlines are rounded up to a multiple of the granularity.

Guarantee: the earliest rounded deadline goes first, and equal ones go in C-LOOK order. While the
drive meets the deadlines, backlogged applications are served in inverse proportion to theirs.

An application with no deadline of its own gets `deadline` divided by its weight, which is how the
thesis's experiments express weights.
"""

from heapq import heappop, heappush
from typing import ClassVar

from schedulers.base import Application, Device, Parameter, Request
from schedulers.elevators.idling import T_WAIT, IdlingElevator
from schedulers.parts.sector_queue import SectorQueue


class ScanEdf(IdlingElevator):
    summary: ClassVar[str] = "Earliest deadline first, with an elevator among near deadlines"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("deadline", "duration", 20_000_000, "for weight 1, if none is set", 1),
        Parameter("granularity", "duration", 80_000_000, "Δ, to which deadlines round up", 1),
        T_WAIT,
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight", "deadline")

    def __init__(self, device: Device, deadline: int, granularity: int, t_wait: int) -> None:
        super().__init__(device, t_wait)
        self._deadline = deadline
        self._granularity = granularity
        self._last_deadlines: dict[int, int] = {}
        self._slots: list[int] = []  # a heap of the rounded deadlines, in units of Δ
        self._queues: dict[int, SectorQueue] = {}  # by slot

    def add(self, request: Request, now: int) -> None:
        app = request.app
        relative = app.deadline_ns or max(round(self._deadline / app.weight), 1)
        deadline = max(request.arrival_ns, self._last_deadlines.get(app.id, 0)) + relative
        self._last_deadlines[app.id] = deadline
        slot = -(-deadline // self._granularity)
        queue = self._queues.get(slot)
        if queue is None:
            queue = self._queues[slot] = SectorQueue()
            heappush(self._slots, slot)
        queue.add(request)
        super().add(request, now)

    def batch(self, now: int) -> SectorQueue | None:
        queue = self._queues[self._slots[0]]
        if queue.count == 1:  # its last request is about to leave
            del self._queues[heappop(self._slots)]
        return queue

    def forget(self, app: Application) -> None:
        self._last_deadlines.pop(app.id, None)
        super().forget(app)
