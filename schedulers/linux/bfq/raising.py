"""Weight raising, for programs that start or wake, and for those that play audio or video.

The cases: a program that starts beside busy readers has little to read, and a user waiting for it;
it counts 30 times for a few seconds or 60 MB. A player reads a little at a steady pace, and must
never be late; while it stays under 3.6 MB/s and really pauses, it counts 3000 times.
"""

from typing import Final

from schedulers.linux.bfq.device_load import DeviceLoad
from schedulers.linux.bfq.queues import LinuxQueue
from schedulers.linux.bfq.rate import PeakRate
from schedulers.linux.block_layer import TICK_NS

INTERACTIVE: Final = 30.0
REAL_TIME: Final = 3000.0
REST_NS: Final = 2_000_000_000  # after which a program counts as starting again
_MOST_SECTORS: Final = 120_000
_REAL_TIME_NS: Final = 300_000_000
_REAL_TIME_SECTOR_NS: Final = 1_000_000_000 // 7000
_LEAST_PAUSE_NS: Final = 4 * TICK_NS  # beyond the idling


class WeightRaising:
    def __init__(self, enabled: bool, load: DeviceLoad, rate: PeakRate, slice_idle: int) -> None:
        self._enabled = enabled
        self._load = load
        self._rate = rate
        self._pause_ns = slice_idle + _LEAST_PAUSE_NS

    def activate(self, queue: LinuxQueue, now: int) -> None:
        """An idle queue has a request again."""
        if not self._enabled or now - queue.split_at < REST_NS:
            return
        is_raised = queue.factor > 1.0
        is_own = queue.sync and (queue.processes == 1 or queue.is_stably_merged)
        if queue.in_large_burst:
            self._load.set_factor(queue, 1.0)
        elif queue.in_flight or queue.level_weight != 1.0 or not (is_raised or is_own):
            return  # whoever has set a priority has said what they want
        elif now - queue.idle_since > REST_NS:
            queue.raised_sectors = queue.raised_sectors if is_raised else 0
            queue.raised_until = queue.interactive_until = now + self._rate.start_up_ns()
            self._load.set_factor(queue, INTERACTIVE)
        elif now > queue.real_time_from and not queue.only_seeks():
            queue.interactive_until = queue.interactive_until if is_raised else 0
            queue.raised_until = now + _REAL_TIME_NS
            self._load.set_factor(queue, REAL_TIME)

    def begin_turn(self, queue: LinuxQueue, now: int) -> None:
        if queue.factor == REAL_TIME:  # its wait for the turn does not count
            queue.raised_until = min(
                queue.raised_until + now - queue.busy_since, now + _REAL_TIME_NS
            )

    def review(self, queue: LinuxQueue, now: int) -> None:
        """End a raising that has run out. This follows each request of a turn."""
        if queue.factor == REAL_TIME and (now > queue.raised_until or queue.only_seeks()):
            queue.raised_until = queue.interactive_until
            self._load.set_factor(queue, INTERACTIVE if now < queue.raised_until else 1.0)
        if queue.factor == INTERACTIVE and (
            now > queue.raised_until or queue.raised_sectors > _MOST_SECTORS or queue.in_large_burst
        ):
            queue.real_time_from = now
            self._load.set_factor(queue, 1.0)

    def note_idle(self, queue: LinuxQueue, now: int) -> None:
        """A queue has nothing left. If it is back too soon for its service, it is greedy."""
        paced = queue.busy_since + queue.busy_sectors * _REAL_TIME_SECTOR_NS
        queue.real_time_from = max(queue.real_time_from, paced, now + self._pause_ns)

    def pass_on(self, old: LinuxQueue, new: LinuxQueue) -> None:
        """A process takes its raised weight with it to another queue."""
        if old.factor > 1.0 and new.factor == 1.0:
            new.raised_until, new.interactive_until = old.raised_until, old.interactive_until
            self._load.set_factor(new, old.factor)
