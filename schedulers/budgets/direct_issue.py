"""Requests that go to the drive outside any turn, because there is nothing to decide.

The case: equal readers on flash whose queue has room (see `sharing`). A turn for each request gives
the same order, but its upkeep slows a live mount, which such a drive already outruns.
"""

from collections import deque

from schedulers.base import Request
from schedulers.budgets.classes import ServiceClasses
from schedulers.budgets.queues import Queue
from schedulers.waiting.sharing import DriveSharing


class DirectIssue:
    def __init__(self, queue_depth: int, sharing: DriveSharing, classes: ServiceClasses) -> None:
        self.ready: deque[Request] = deque()
        self._room = queue_depth
        self._sharing = sharing
        self._classes = classes
        self._taken: set[int] = set()

    def arrive(self, request: Request, in_service: Queue | None, now: int) -> bool:
        """Hear of any read or write. The result says whether it is issued directly."""
        self._room -= 1
        if self._room < 0 or self._classes.waiting or (in_service and in_service.requests.count):
            return False
        if not self._sharing.is_allowed(now) or request.app.service_class != "normal":
            return False
        self._taken.add(request.id)
        self.ready.append(request)
        self._classes.others_served_at = now
        return True

    def complete(self, request: Request) -> bool:
        """Hear of any completion. The result says whether the request was issued directly."""
        self._room += 1
        if not self._taken or request.id not in self._taken:
            return False
        self._taken.remove(request.id)
        return True
