"""YFQ (Bruno and others, 1999), as section 2.3.2 of the BFQ/QFQ thesis describes and extends it.

Requests are stamped with their expected service time. Those with the smallest finish tags form a
batch, which is served in C-LOOK order before the next is formed. Virtual time is the largest start
tag put in a batch so far.

Guarantee: two applications that stay backlogged are charged in proportion to their weights, to
within one request of each and a batch. A synchronous application gets at most one request a batch,
whatever its weight, which is the weakness that the thesis shows.

The thesis leaves the estimate of latency open. Here a request that does not continue its
application's last one costs `seek_cost` sectors more. Among equal applications on flash, a batch
does not wait for the last to leave the drive.
"""

from heapq import heappop, heappush
from typing import ClassVar

from schedulers.base import Application, Device, Parameter, Request
from schedulers.elevators.idling import T_WAIT, IdlingElevator
from schedulers.parts.sector_queue import SectorQueue


class _Reservation:
    def __init__(self) -> None:
        self.finish = 0.0
        self.position = -1


class Yfq(IdlingElevator):
    summary: ClassVar[str] = "Weighted shares of estimated time, in sorted batches"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("batch", "count", 4, "BT_size, the requests in a batch", 1),
        Parameter("seek_cost", "sectors", 1024, "a seek and half a turn, as sectors of transfer"),
        Parameter("overlap", "flag", True, "start a batch while the last has one request left"),
        T_WAIT,
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(
        self, device: Device, batch: int, seek_cost: int, overlap: bool, t_wait: int
    ) -> None:
        super().__init__(device, t_wait)
        self._batch_size = batch
        self._seek_cost = seek_cost
        self._overlap = 1 if overlap else 0
        self._reservations: dict[int, _Reservation] = {}
        self._virtual_time = 0.0
        self._waiting: list[tuple[float, int, float, Request]] = []
        self._batch = SectorQueue()

    def add(self, request: Request, now: int) -> None:
        app = request.app
        reservation = self._reservations.get(app.id)
        if reservation is None:
            reservation = self._reservations[app.id] = _Reservation()
        cost = request.sectors + (0 if request.lba == reservation.position else self._seek_cost)
        start = max(self._virtual_time, reservation.finish)
        reservation.finish = start + cost / app.weight
        reservation.position = request.lba + request.sectors
        heappush(self._waiting, (reservation.finish, request.id, start, request))
        super().add(request, now)

    def batch(self, now: int) -> SectorQueue | None:
        if self._batch.count:
            return self._batch
        if self.in_flight > self._overlap and not self.sharing.is_allowed(now):
            return None
        while self._waiting and self._batch.count < self._batch_size:
            _, _, start, request = heappop(self._waiting)
            self._virtual_time = max(self._virtual_time, start)
            self._batch.add(request)
        return self._batch

    def forget(self, app: Application) -> None:
        self._reservations.pop(app.id, None)
        super().forget(app)
