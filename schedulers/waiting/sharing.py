"""When applications may use the drive together, with no idling and no exclusive turns.

The case: equal random readers on flash. The drive serves many requests at once and has no seeks to
save, so turns would only leave most of it unused. As in Linux's BFQ, turns come back while weights
or classes differ, since the drive's own queue knows nothing of them. They also come back while
somebody is crowded out (see `interference`).
"""

from typing import Final

from schedulers.base import Application, Device, Request
from schedulers.parts.weights import move_count
from schedulers.waiting.interference import AppLoad, InterferenceDetector

_LINGER_NS: Final = 10_000_000  # beyond the wait, so that turns outlast a gap between requests


def is_parallel(device: Device) -> bool:
    return device.queue_depth > 1 and not device.rotational


class DriveSharing:
    """The decision rests on the arrival and completion of every read and write."""

    def __init__(self, device: Device, wait_ns: int) -> None:
        self._parallel = is_parallel(device)
        self._wait_ns = wait_ns
        self._loads: dict[int, AppLoad] = {}
        self._priorities: dict[tuple[float, str], int] = {}  # how many applications have each
        self._interference = InterferenceDetector()
        self._turns_until = 0

    def is_allowed(self, now: int) -> bool:
        return self._parallel and now >= self._turns_until and len(self._priorities) < 2

    def arrive(self, request: Request, now: int) -> None:
        if not self._parallel:
            return
        app = request.app
        load = self._loads.get(app.id)
        if load is None:
            load = self._loads[app.id] = AppLoad()
        load.think_ns = 0 if load.sectors else now - load.completed_at
        # Turns can do nothing for one that pauses for longer than the wait, but make it queue.
        load.is_greedy = load.think_ns <= self._wait_ns
        priority = (app.weight, app.service_class) if load.is_greedy else None
        if priority != load.priority:
            move_count(self._priorities, load.priority, priority)
            load.priority = priority
        self._interference.arrive(load, request.sectors)

    def complete(self, request: Request, now: int) -> None:
        if not self._parallel:
            return
        load = self._loads[request.app.id]
        load.completed_at = now
        suffers = self._interference.complete(load, request, self.is_allowed(now), now)
        if suffers or len(self._priorities) > 1:
            self._turns_until = now + self._wait_ns + _LINGER_NS
        if not load.sectors:
            move_count(self._priorities, load.priority, None)
            load.priority = None

    def forget(self, app: Application) -> None:
        self._loads.pop(app.id, None)
