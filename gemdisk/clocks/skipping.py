"""Fast time: stolen time that also jumps ahead whenever the whole run is waiting."""

import time
from collections.abc import Callable
from select import select
from typing import Final

from gemdisk.clocks.activity import (
    BUSY_SINCE,
    DUE,
    NEEDS_INSPECTION,
    OFF_CLOCK,
    OUTSIDE,
    SEVERAL_READY,
    SKIPPED,
    SLEEPER,
    Activity,
    name_of,
)
from gemdisk.clocks.stealing import StealingClock
from gemdisk.core.summary import OutsideWait

# While something is busy we look again after a quarter of the time that it has been so.
_SHORTEST_PAUSE_NS: Final = 25_000
_LONGEST_PAUSE_NS: Final = 25_000_000
_WORTH_TELLING_NS: Final = 200_000_000  # of waiting for a program that keeps real time
_MOST_NAMED: Final = 16


class SkippingClock(StealingClock):
    def __init__(self, page_path: str, *, public: bool, awaits_outside: bool = False) -> None:
        super().__init__(page_path, public=public, skipping=True)
        self._activity = Activity(self.page, awaits_outside)
        self._awaits_outside = awaits_outside
        self._watch = self._activity.words
        self._held_up_ns: dict[str, int] = {}  # by the name of a program that keeps real time

    def watch(self, process: int, must_follow: bool) -> None:
        self._activity.add(process, must_follow)

    def heed_kernel(self, in_transit: Callable[[], bool]) -> None:
        super().heed_kernel(in_transit)
        self._activity.ask_kernel(in_transit)

    def waited_for(self) -> list[str]:
        return [name for name, held_ns in self._held_up_ns.items() if held_ns > _WORTH_TELLING_NS]

    def outside_waits(self) -> list[OutsideWait]:
        return self._activity.outside_waits()

    def _wait_until(self, files: list[int], until_ns: int, disk_busy: bool) -> list[int]:
        watch, roused, may_jump = self._watch, bool(self._awaited), not self.is_storing()
        watch[BUSY_SINCE] = time.monotonic_ns()
        while True:
            outcome = self._activity.skip(files, until_ns, disk_busy, may_jump, roused)
            if watch[SKIPPED] != self.skipped_ns:
                self.skipped_ns = watch[SKIPPED]
                self._awaited = self._holding_for = 0  # nobody is on the way
            if outcome >= 0:
                return [outcome]
            if outcome == DUE:
                return []
            looks_again = outcome == SEVERAL_READY
            if outcome == NEEDS_INSPECTION:
                self._activity.inspect()
                looks_again = not (watch[OUTSIDE] and self._awaits_outside)
            elif watch[OUTSIDE]:
                self._activity.doubt_outside_waits()
            pause_ns = 0 if looks_again else self._pause_ns(until_ns)
            if ready := select(files, (), (), pause_ns / 1e9)[0]:
                return ready
            roused = False

    def _pause_ns(self, until_ns: int) -> int:
        watch = self._watch
        pause_ns = min((time.monotonic_ns() - watch[BUSY_SINCE]) // 4, _LONGEST_PAUSE_NS)
        pause_ns = min(pause_ns, min(until_ns, watch[SLEEPER]) - self.now(), self._tend_hold())
        pause_ns = max(pause_ns, _SHORTEST_PAUSE_NS)
        if watch[OFF_CLOCK] and len(self._held_up_ns) < _MOST_NAMED:
            name = name_of(watch[OFF_CLOCK])
            self._held_up_ns[name] = self._held_up_ns.get(name, 0) + pause_ns
        return pause_ns
