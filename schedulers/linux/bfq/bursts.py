"""Many processes that start together, whose weights are not raised.

The case: a parallel build or `git grep`. Nobody waits for any one of its processes, and raising and
idling for each would only cost throughput.
"""

from typing import Final

from schedulers.base import NEVER
from schedulers.linux.bfq.queues import LinuxQueue

BURST_GAP_NS: Final = 180_000_000
_LARGE: Final = 8
_LONG_IDLE_NS: Final = 10_000_000_000


class Bursts:
    def __init__(self) -> None:
        self._members: list[LinuxQueue] = []
        self._joined_at = -NEVER

    def created(self, queue: LinuxQueue, drive_is_busy: bool, now: int) -> None:
        """A burst starts only on an idle drive, where throughput is all that is at stake."""
        members = self._members
        if members and (
            now - self._joined_at > BURST_GAP_NS or queue.group is not members[0].group
        ):
            members.clear()
        if drive_is_busy and not members:
            return
        self._joined_at = now
        if len(members) == _LARGE:
            members.pop()
        members.append(queue)
        if len(members) == _LARGE:
            for member in members:
                member.in_large_burst = True

    def activate(self, queue: LinuxQueue, now: int) -> None:
        if queue.idle_since > -NEVER and now - queue.idle_since > _LONG_IDLE_NS:
            queue.in_large_burst = False
