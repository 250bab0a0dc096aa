"""A request joins a waiting one that it touches, so that the drive gets one command for both.

The one that waited grows to cover the other while the scheduler and the drive have it. When it
completes, each is its caller's own again, with the outcome of the whole.
"""

from gemdisk.core.request import Request
from schedulers.base import Scheduler


class _Merge:
    def __init__(self, first: Request) -> None:
        self.lba = first.lba
        self.sectors = first.sectors
        self.joined: list[Request] = []


class Merging:
    def __init__(self) -> None:
        self._by_start: dict[tuple[str, int], Request] = {}
        self._by_end: dict[tuple[str, int], Request] = {}
        self._merges: dict[int, _Merge] = {}  # by the id of the one that waited
        self._completed = 0

    def join(self, request: Request, scheduler: Scheduler, largest: int, now: int) -> bool:
        """Merge a request, and say whether it was. If not, later ones may be merged with it."""
        behind = self._by_end.get((request.op, request.lba))
        ahead = self._by_start.get((request.op, request.lba + request.sectors))
        for waiting in (behind, ahead):
            if (
                waiting is not None
                and waiting.sectors + request.sectors <= largest
                and _are_alike(waiting, request)
                and scheduler.merge(waiting, request, now)
            ):
                self._grow(waiting, request)
                return True
        self._list(request)
        return False

    def close(self, request: Request) -> None:
        """Nothing more may join it."""
        start, end = (request.op, request.lba), (request.op, request.lba + request.sectors)
        if self._by_start.get(start) is request:
            del self._by_start[start]
        if self._by_end.get(end) is request:
            del self._by_end[end]

    def close_all(self) -> None:
        self._by_start.clear()
        self._by_end.clear()

    def take_apart(self, whole: Request) -> list[Request]:
        """The requests that were joined to one that has completed."""
        merge = self._merges.pop(whole.id, None)
        if merge is None:
            return []
        self._completed += 1
        whole.lba, whole.sectors, whole.merge = merge.lba, merge.sectors, self._completed
        for part in merge.joined:
            part.merge = whole.merge
            part.dispatch_ns, part.complete_ns = whole.dispatch_ns, whole.complete_ns
            part.seek_ns, part.rotation_ns = whole.seek_ns, whole.rotation_ns
            part.transfer_ns, part.error, part.fault = whole.transfer_ns, whole.error, whole.fault
        return merge.joined

    def _grow(self, waiting: Request, request: Request) -> None:
        merge = self._merges.get(waiting.id)
        if merge is None:
            merge = self._merges[waiting.id] = _Merge(waiting)
        merge.joined.append(request)
        self.close(waiting)
        waiting.lba = min(waiting.lba, request.lba)
        waiting.sectors += request.sectors
        self._list(waiting)

    def _list(self, request: Request) -> None:
        self._by_start[request.op, request.lba] = request
        self._by_end[request.op, request.lba + request.sectors] = request


def _are_alike(waiting: Request, request: Request) -> bool:
    one, other = waiting.app, request.app
    return waiting.sync == request.sync and (
        one is other
        or (
            one.service_class == other.service_class
            and one.level_weight == other.level_weight
            and one.cgroup is other.cgroup
        )
    )
