"""A queue whose requests come only once another's have completed.

The case: a program calls fsync, and sends nothing more until the journal thread has written. Idling
for either would stall both, so the other's requests are let in at once, whatever the inject limit.
"""

from typing import Final

from schedulers.linux.bfq.queues import LinuxQueue

_SOON_NS: Final = 4_000_000
_DETECTIONS_NEEDED: Final = 3
_WINDOW_IN_WAITS: Final = 128


class Wakers:
    def __init__(self, slice_idle: int) -> None:
        self._window_ns = _WINDOW_IN_WAITS * slice_idle
        self._last: LinuxQueue | None = None
        self._completed_at = 0

    def complete(self, queue: LinuxQueue, now: int) -> None:
        self._last = queue if queue.processes == 1 else None
        self._completed_at = now

    def arrive(self, queue: LinuxQueue, now: int) -> None:
        """Hear of a request whose process has no other outstanding."""
        last = self._last
        if last is None or last is queue or queue.thinks_briefly:
            return
        if now - self._completed_at >= _SOON_NS:
            return
        if last is not queue.tentative_waker or now - queue.tentative_since > self._window_ns:
            queue.tentative_waker, queue.tentative_since, queue.waker_detections = last, now, 0
        queue.waker_detections += 1
        if queue.waker_detections == _DETECTIONS_NEEDED:
            queue.waker, queue.tentative_waker = last, None

    def activate(self, queue: LinuxQueue) -> None:
        if queue.waker is not None:
            queue.waker.woken = queue

    def partners(self, queue: LinuxQueue) -> list[LinuxQueue]:
        woken = queue.woken
        found = [] if queue.waker is None else [queue.waker]
        return [*found, woken] if woken is not None and woken.waker is queue else found
