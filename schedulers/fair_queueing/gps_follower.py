"""What WFQ and WF²Q share: a GPS server that keeps pace with the drive.

On a link, GPS advances by each request's sectors as it is dispatched. With several requests in the
drive that would run ahead by all of them, so there GPS follows the clock, at the servers' joint
rate (see `pooled_gps`). Those are the WFQ and WF²Q of Mace et al., "2DFQ", SIGCOMM 2016, figure 5.
"""

from schedulers.base import Device, Request
from schedulers.fair_queueing.packet import PacketScheduler
from schedulers.parts.gps import Gps
from schedulers.parts.pooled_gps import PooledGps


class GpsFollower(PacketScheduler):
    def __init__(self, device: Device, depth: int) -> None:
        super().__init__(device, depth)
        self.pooled = PooledGps(self.servers) if self.servers > 1 else None
        self.gps = self.pooled or Gps()
        self._queued = 0

    def enqueue(self, request: Request, start: float, finish: float) -> None:
        """Queue a request that has these virtual times."""
        raise NotImplementedError

    def add(self, request: Request, now: int) -> None:
        self._queued += 1
        if self.pooled:
            self.enqueue(request, *self.pooled.arrive(request, now))
        else:
            self.enqueue(request, *self.gps.stamp(request.app, request.sectors))

    def dispatch(self, now: int) -> Request | None:
        if self.pooled:
            self.pooled.catch_up(now)
        request = super().dispatch(now)
        if request is None:
            return None
        self._queued -= 1
        if self.pooled:
            self.pooled.started(request, self._queued > 0)
        elif self._queued:
            self.gps.advance(request.sectors)
        else:
            self.gps.restart()
        return request

    def complete(self, request: Request, now: int) -> None:
        super().complete(request, now)
        if self.pooled:
            self.pooled.completed(request, now)
