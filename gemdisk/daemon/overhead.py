"""Takes our own time out of a virtual clock, for the calls that do not wait for the drive.

Such a call ends its usual cost after it began. The clock library marks when most calls begin. For
the rest (stdio, page faults, programs without the library), the thread's processor time tells how
long it has worked since our last answer.
"""

from typing import Final

from gemdisk.clocks.activity import processor_use
from gemdisk.clocks.stealing import StealingClock
from gemdisk.daemon.driver import Driver
from gemdisk.fs_models.usual_costs import usual_cost_ns

_ROUND_TRIP_NS: Final = 15_000  # of a caller's processor time, spent in FUSE and in waking up
_MOST_THREADS: Final = 1024


class Overhead:
    """A `fuse_fs.host.CallWatcher`."""

    def __init__(self, driver: Driver, clock: StealingClock) -> None:
        self._driver = driver
        self._clock = clock
        self._owed_ns = 0  # of costs that would have carried the clock past an event
        self._use: tuple[int, int] | None = None  # of the thread whose unmarked call we handle
        self._answered: dict[int, tuple[int, int, int]] = {}  # by thread: its use, and when

    def arrived(self, thread: int) -> None:
        present = self._driver.present
        issued_ns = present.issue_time(thread)
        before = self._answered.pop(thread, None)
        self._use = processor_use(thread) if thread and not self._clock.marks(thread) else None
        if before and self._use:
            (used_ns, turns), (used_before_ns, turns_before, answered_ns) = self._use, before
            worked_until = answered_ns + max(used_ns - used_before_ns - _ROUND_TRIP_NS, 0)
            if turns == turns_before + 1 or worked_until > issued_ns:  # or else it slept
                issued_ns = min(worked_until, self._clock.ceiling_ns)
        present.date_request(issued_ns)

    def answering(self, thread: int, operation: str, size: int) -> None:
        driver = self._driver
        if driver.hurrying or not thread:
            return
        due_ns = driver.now()
        if not driver.present.follows_drive:
            end_ns = due_ns + usual_cost_ns(operation, size) + self._owed_ns
            due_ns = max(min(end_ns, min(self._clock.ceiling_ns, driver.next_event())), due_ns)
            self._owed_ns = end_ns - due_ns
        answered_ns = self._clock.deliver(thread, due_ns)
        if self._use and driver.present.is_dated:
            if len(self._answered) > _MOST_THREADS:
                self._answered.clear()
            self._answered[thread] = (*self._use, answered_ns)
