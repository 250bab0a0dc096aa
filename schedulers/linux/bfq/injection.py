"""How many of others' requests may be slipped in while the drive idles for a queue.

The case: a weighted reader on flash, for which the drive must idle, uses little of it. So others
are let in, as many as leave its own requests under one and a half times their undisturbed time.
"""

from typing import Final

from schedulers.base import Request
from schedulers.linux.bfq.device_load import DeviceLoad
from schedulers.linux.bfq.queues import SMALL_ON_FLASH, LinuxQueue

_TOLERATED: Final = 1.5
_RELEARN_NS: Final = 1_000_000_000
_SETTLE_NS: Final = 10_000_000


class Injection:
    def __init__(self, load: DeviceLoad, rotational: bool) -> None:
        self._load = load
        self._rotational = rotational
        self._probe: Request | None = None  # the request that is being timed
        self._disturbed = False

    def arrive(self, queue: LinuxQueue, request: Request, in_turn: bool, now: int) -> None:
        """Hear of a request whose process has no other outstanding."""
        if now - queue.inject_lowered_at >= _RELEARN_NS:
            self.reset_limit(queue, now)
        if in_turn and now - queue.inject_lowered_at >= _SETTLE_NS:
            if not self._load.in_drive:
                self._probe, self._disturbed = request, False
            elif queue.undisturbed_ns and self._disturbed:
                self._probe = request

    def reset_limit(self, queue: LinuxQueue, now: int) -> None:
        """One that thinks for long may be waiting for another's request, so one is let in."""
        queue.undisturbed_ns, queue.inject_lowered_at = 0, now
        queue.inject_limit = 0 if queue.thinks_briefly else 1
        self._probe = None

    def has_room(self, in_service: LinuxQueue) -> bool:
        load = self._load
        if load.in_drive >= in_service.inject_limit or load.idling_adds_throughput(in_service):
            return False
        return not _bars_injection(in_service) or load.raised > 1

    def admits(self, in_service: LinuxQueue, other: LinuxQueue, request: Request) -> bool:
        """On flash a large request delays others for long, so it goes only into an empty drive."""
        is_large = not self._rotational and request.sectors >= SMALL_ON_FLASH
        if (is_large and self._load.in_drive) or (
            _bars_injection(in_service) and other.factor == 1.0
        ):
            return False
        self._disturbed = True
        return True

    def complete(self, queue: LinuxQueue, request: Request, now: int) -> None:
        if request is not self._probe:
            return
        took, usual = now - request.arrival_ns, queue.undisturbed_ns
        if usual and self._disturbed:
            if took < usual * _TOLERATED:
                queue.inject_limit += 1 if queue.inject_limit <= self._load.most_in_drive else 0
            elif queue.inject_limit:
                queue.inject_limit -= 1
                queue.inject_lowered_at = now
        is_alone = self._load.in_drive == 1
        if took < usual or (is_alone and not (usual and self._disturbed)):
            queue.undisturbed_ns = took
            queue.inject_limit = max(queue.inject_limit, 0 if usual else 1)
        self.end_probe()

    def end_probe(self) -> None:
        self._probe, self._disturbed = None, False


def _bars_injection(queue: LinuxQueue) -> bool:
    return queue.factor > 1.0 and queue.thinks_briefly
