"""FSFQ(D): four-tag start-time fair queuing.

Jin, Chase and Kaur, "Interposed Proportional Sharing for a Storage Service Utility", SIGMETRICS
2004, section 3.3. Each request has the tags of SFQ(D) and adjusted tags like those of Min-SFQ(D).
A flow that arrives to find the D slots taken gets the gap between the two virtual times as credit:
its requests keep the present start tag, and win ties, until the credit is spent.

Guarantee: the bound of SFQ(D), widened by the credit that either flow still holds. The paper
proves no bound of its own for FSFQ(D).

Departure: none but that of `depth_controlled`.
"""

from typing import ClassVar

from schedulers.base import Application, Device, Request
from schedulers.shared_servers.depth_controlled import DepthControlled


class FsfqD(DepthControlled):
    summary: ClassVar[str] = "SFQ(D) that makes up to a flow for finding the drive full"

    def __init__(self, device: Device, depth: int | None = None, targets: bool = False) -> None:
        super().__init__(device, depth, targets)
        self._adjusted_finish: dict[int, float] = {}

    def add(self, request: Request, now: int) -> None:
        app = request.app
        previous = self.finish.get(app.id, 0.0)  # equation 23
        if previous >= self.last_start:
            previous = self._adjusted_finish.get(app.id, 0.0)  # 24
        adjusted_start = max(self.lowest_start(), previous)
        length = request.sectors / self.controller.weight(app)
        self._adjusted_finish[app.id] = adjusted_start + length  # 25
        self.enqueue(request, max(self.last_start, adjusted_start), adjusted_start)  # 26, 27

    def end_busy_period(self) -> None:
        super().end_busy_period()
        self._adjusted_finish.clear()

    def forget(self, app: Application) -> None:
        super().forget(app)
        self._adjusted_finish.pop(app.id, None)
