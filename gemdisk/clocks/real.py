"""Real time: the model's timeline is the monotonic clock, and we answer as punctually as we can."""

import time
from select import select
from typing import Final

from mypy_extensions import mypyc_attr

from gemdisk.core.summary import OutsideWait
from schedulers.base import NEVER

# A sleep overshoots, so it ends early by a margin that follows recent overshoots, and we spin.
_LEAST_SPIN_NS: Final = 60_000
_MOST_SPIN_NS: Final = 600_000
_SPIN_RISE_NS: Final = 40_000
_SPIN_FALL_NS: Final = 1_000  # so about one sleep in forty overshoots its margin
# After a wait this long, cores and caches have gone cold, and everything takes longer.
_COLD_AFTER_NS: Final = 3_000_000
_MOST_ANSWERING_NS: Final = 120_000
_ANSWERING_STEP_NS: Final = 2_000
# A program that came straight back last time is worth staying awake for.
_LINGER_NS: Final = 200_000


class _HeadStart:
    """How early to act on an event, so that the program has its answer on time."""

    def __init__(self, path_ns: int) -> None:
        self.path_ns = path_ns  # from a program's call to us, plus from our answer back to it
        self.answering_ns = 0  # our own part; it moves towards the median of what it has been

    def learn(self, was_late: bool) -> None:
        step = _ANSWERING_STEP_NS if was_late else -_ANSWERING_STEP_NS
        self.answering_ns = min(max(self.answering_ns + step, 0), _MOST_ANSWERING_NS)


@mypyc_attr(allow_interpreted_subclasses=True)
class RealClock:
    """The real clock, and the base of the virtual ones. Times count from the start of the run."""

    virtual = False

    def __init__(self) -> None:
        self.path_delay_ns = 0
        self.lead_ns = 0  # how long before an event is due we act on it
        self.skipped_ns = 0
        self._warm = self._cold = self._head_start = _HeadStart(0)
        self._woke_for_ns = NEVER
        self._spin_ns = _MOST_SPIN_NS // 2
        self._lingers = False
        self._start_ns = time.monotonic_ns()

    def now(self) -> int:
        return time.monotonic_ns() - self._start_ns

    def real_elapsed(self) -> int:
        return time.monotonic_ns() - self._start_ns

    def wall_ns(self, time_ns: int) -> int:
        """The time of day for a file's stamp, in a call that was made at `time_ns`."""
        return time.time_ns()

    def not_before(self, time_ns: int) -> int:
        """The earliest time from this one on to which the clock can still be set."""
        return time_ns

    def set_path_delay(self, warm_ns: int, cold_ns: int) -> None:
        self.path_delay_ns = warm_ns
        self._warm, self._cold = _HeadStart(warm_ns), _HeadStart(cold_ns)
        self._use(self._warm)

    def limit(self, time_ns: int) -> None:
        """Hear of the next event, which programs should not see the clock pass."""

    def issue_time(self, thread: int, received_ns: int) -> int:
        """The time on the model's timeline for a request that has just reached us."""
        return received_ns

    def deliver(self, thread: int, due_ns: int) -> int:
        """Hear that we are about to answer a thread. Returns the time that the answer bears."""
        now = self.now()
        if due_ns == self._woke_for_ns:
            self._woke_for_ns = NEVER
            self._head_start.learn(self.lateness(now, due_ns) > 0)
        return now

    def lateness(self, delivered_ns: int, due_ns: int) -> int:
        """How late the program will find the answer just delivered to be."""
        return delivered_ns + self._head_start.path_ns - due_ns

    def watch(self, process: int, must_follow: bool) -> None:
        """Hear of a process of the run, and whether it stops skipping if it keeps real time."""

    def outside_waits(self) -> list[OutsideWait]:
        """Only a clock that skips looks for these."""
        return []

    def wait(self, files: list[int], until_ns: int, disk_busy: bool) -> list[int]:
        """Return once some of `files` are readable, or an event at `until_ns` is to be acted on."""
        start = self.now()
        self._use(self._cold if until_ns - start >= _COLD_AFTER_NS else self._warm)
        target = until_ns - self.lead_ns
        ready = self._spin(files, min(start + _LINGER_NS, target)) if self._lingers else []
        ready = ready or self._sleep(files, target) or self._spin(files, target)
        self._lingers = not ready or self.now() - start < 2 * _LINGER_NS
        if ready:
            self._use(self._warm)
        else:
            self._woke_for_ns = until_ns
        return ready

    def close(self) -> None:
        pass

    def _use(self, head_start: _HeadStart) -> None:
        self._head_start = head_start
        self.lead_ns = head_start.path_ns + head_start.answering_ns

    def _sleep(self, files: list[int], target: int) -> list[int]:
        if target + self.lead_ns >= NEVER:
            return select(files, (), ())[0]
        sleep_ns = target - self._spin_ns - self.now()
        if sleep_ns <= 0:
            return []
        if ready := select(files, (), (), sleep_ns / 1e9)[0]:
            return ready
        change = _SPIN_RISE_NS if self.now() > target else -_SPIN_FALL_NS
        self._spin_ns = min(max(self._spin_ns + change, _LEAST_SPIN_NS), _MOST_SPIN_NS)
        return []

    def _spin(self, files: list[int], target: int) -> list[int]:
        while self.now() < target:
            if ready := select(files, (), (), 0)[0]:
                return ready
        return []
