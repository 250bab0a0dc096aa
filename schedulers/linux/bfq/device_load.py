"""Who is competing, and so whether the drive should idle for a queue that has run empty.

The cases: a sequential reader on a rotating drive, for which idling saves two seeks; and a reader
that is owed more than the others, which it can only get if it keeps the drive between its requests.
Among equals on a drive that queues, idling would only leave the drive unused.
"""

from typing import Final

from schedulers.base import CLASS_RANKS, IDLE_RANK
from schedulers.linux.bfq.queues import LinuxQueue
from schedulers.parts.weights import move_count

_SEEKY_WAIT_NS: Final = 2_000_000
_RAISED_WAIT_NS: Final = 20_000_000
_MANY_IN_DRIVE: Final = 4  # others' requests in the drive that would delay a raised queue
_DEEP: Final = 3  # more requests than this at once show that a drive queues
_DEPTH_SAMPLES: Final = 32


class DeviceLoad:
    def __init__(self, rotational: bool, slice_idle: int, strict: bool) -> None:
        self.busy = 0
        self.raised = 0  # of the busy queues
        self.queued = 0
        self.in_drive = 0
        self.most_in_drive = 0
        self.has_command_queue = True  # taken to, until it has been seen not to
        self._rotational = rotational
        self._slice_idle = slice_idle
        self._strict = strict
        self._busy_in_class = [0 for _ in CLASS_RANKS]
        self._weights: dict[float, int] = {}  # of the pending queues that are not raised
        self._pending_groups = 0
        self._depth_samples = 0
        self._has_queued = False

    def set_busy(self, queue: LinuxQueue, busy: bool) -> None:
        change = 1 if busy else -1
        queue.busy = busy
        self.busy += change
        self.raised += change if queue.factor > 1.0 else 0
        self._busy_in_class[queue.rank] += change
        self.recount(queue)

    def set_factor(self, queue: LinuxQueue, factor: float) -> None:
        if queue.busy:
            self.raised += int(factor > 1.0) - int(queue.factor > 1.0)
        queue.factor = factor
        self.recount(queue)

    def recount(self, queue: LinuxQueue) -> None:
        """A queue is pending while it is busy or has requests in the drive."""
        pending = queue.busy or queue.in_flight > 0
        if pending != queue.is_pending:
            queue.is_pending = pending
            before = queue.group.pending
            queue.group.pending += 1 if pending else -1
            self._pending_groups += int(queue.group.pending > 0) - int(before > 0)
        weight = queue.level_weight if pending and queue.factor == 1.0 else 0.0
        if weight != queue.counted_weight:
            move_count(self._weights, queue.counted_weight or None, weight or None)
            queue.counted_weight = weight

    def sample_depth(self, in_service: LinuxQueue | None) -> None:
        """Only a load that could have filled the drive says anything of its depth."""
        self.most_in_drive = max(self.most_in_drive, self.in_drive)
        if self._has_queued or self.in_drive + self.queued <= _DEEP:
            return
        own = _DEEP
        if in_service is not None and in_service.thinks_briefly:
            own = in_service.in_flight + in_service.requests.count
        if max(own, self.in_drive) < _DEEP:
            return
        self._depth_samples += 1
        if self._depth_samples > _DEPTH_SAMPLES:
            self.has_command_queue = self._has_queued = self.most_in_drive > _DEEP
            self._depth_samples = self.most_in_drive = 0

    def is_parallel_flash(self) -> bool:
        return self.has_command_queue and not self._rotational

    def is_asymmetric(self, queue: LinuxQueue) -> bool:
        """Whether this queue could lose what it is owed if all shared the drive at once."""
        return (
            self._pending_groups > 1
            or max(self._busy_in_class) < self.busy
            or (len(self._weights) > 1 and queue.counted_weight != min(self._weights))
        )

    def idling_adds_throughput(self, queue: LinuxQueue) -> bool:
        if self.raised or self.is_parallel_flash():
            return False
        streams = queue.thinks_briefly and queue.is_io_bound and not queue.is_seeky()
        return streams or (self._rotational and not self.has_command_queue)

    def idling_keeps_share(self, queue: LinuxQueue) -> bool:
        outnumbered = self.raised < self.busy or self.in_drive >= queue.in_flight + _MANY_IN_DRIVE
        return self.busy == 1 or (queue.factor > 1.0 and outnumbered) or self.is_asymmetric(queue)

    def should_idle(self, queue: LinuxQueue) -> bool:
        if not queue.processes or self._strict:
            return queue.processes > 0
        if not self._slice_idle or not queue.sync or queue.rank == IDLE_RANK:
            return False
        return self.idling_keeps_share(queue) or self.idling_adds_throughput(queue)

    def wait_ns(self, queue: LinuxQueue) -> int:
        if queue.factor > 1.0:
            return max(self._slice_idle, _RAISED_WAIT_NS)
        if queue.is_seeky() and not self.is_asymmetric(queue):
            return min(self._slice_idle, _SEEKY_WAIT_NS)
        return self._slice_idle
