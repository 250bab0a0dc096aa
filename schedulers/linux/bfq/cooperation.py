"""Processes that work together, and are given one queue.

The cases: QEMU's threads, or `dump`'s processes, read one region in turns; each alone skips,
and together they are sequential. And processes that start together are taken for one job, for
which separate turns would only add idling: at once on flash, and elsewhere after 600 ms, unless
idling for them is paying by then.
"""

from collections import deque
from typing import Final, cast

from schedulers.base import IDLE_RANK, Request
from schedulers.linux.bfq.bursts import BURST_GAP_NS
from schedulers.linux.bfq.device_load import DeviceLoad
from schedulers.linux.bfq.queues import LinuxQueue

_CLOSE_SECTORS: Final = 8192
_YOUNG_NS: Final = 100_000_000  # of being busy; cooperators show themselves at once
_BATCH_NS: Final = 600_000_000
_MOST_CANDIDATES: Final = 8


class Cooperation:
    def __init__(self, load: DeviceLoad) -> None:
        self._load = load
        self._woken: deque[LinuxQueue] = deque(maxlen=_MOST_CANDIDATES)

    def created(self, queue: LinuxQueue) -> None:
        first = cast(LinuxQueue | None, queue.group.first_of_batch)
        age = 0 if first is None else queue.created_at - first.created_at
        if first is None or not first.processes or age > _BATCH_NS or not _are_peers(first, queue):
            queue.group.first_of_batch = queue
        elif age <= BURST_GAP_NS:
            queue.merge_target = first

    def activate(self, queue: LinuxQueue) -> None:
        if queue not in self._woken:
            self._woken.append(queue)

    def partner(
        self, queue: LinuxQueue, request: Request, in_service: LinuxQueue | None, now: int
    ) -> LinuxQueue | None:
        """The queue that this request's process should use from now on, if not its own."""
        load, merge_target = self._load, queue.merge_target
        is_flash = load.is_parallel_flash()
        if merge_target is not None and (is_flash or now - queue.created_at > _BATCH_NS):
            queue.merge_target = None
            if not merge_target.processes or load.idling_adds_throughput(queue):
                return None
            merge_target.is_stably_merged = True
            return merge_target
        if is_flash or load.busy == 1 or not _may_cooperate(queue, now):
            return None
        for other in self._woken:
            if other is in_service or other.requests.count:
                place = other.position if other is in_service else other.asked_up_to
                is_close = other is not queue and abs(request.lba - place) <= _CLOSE_SECTORS
                if is_close and _are_peers(queue, other) and _may_cooperate(other, now):
                    return other
        return None

    def end_turn(self, queue: LinuxQueue) -> None:
        queue.must_split = queue.processes > 1 and queue.is_seeky() and not queue.is_stably_merged


def _are_peers(one: LinuxQueue, other: LinuxQueue) -> bool:
    same_priority = one.rank == other.rank and one.level_weight == other.level_weight
    return same_priority and one.group is other.group


def _may_cooperate(queue: LinuxQueue, now: int) -> bool:
    is_young = not queue.busy_sectors or now - queue.first_served_at <= _YOUNG_NS
    is_sequential = queue.sync and not queue.is_seeky()
    return is_young and is_sequential and queue.processes > 0 and queue.rank != IDLE_RANK
