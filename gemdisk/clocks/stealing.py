"""Stolen time: programs' clocks never pass an event that we have not yet delivered.

The clock runs as usual but has a ceiling, the model's next event. If the store or we are late,
programs see it stand there. When we answer a thread, the clock is set to the model's completion
time and held until that thread is running again, which hides the way back too. The library makes
sure that nobody who has already read a later time sees the clock go back.

On a busy machine, the thread last answered may wait longer for a core than a scheduler idles for
it. So while it is on its way back or in again, the clock stays held and the next event waits.
"""

from collections.abc import Callable
from select import select
from time import monotonic_ns
from typing import Final

from gemdisk.clocks.activity import is_runnable
from gemdisk.clocks.real import RealClock
from gemdisk.clocks.shared_page import (
    AWAITS_ANSWER,
    CEILING,
    FLOOR,
    INSIDE,
    ISSUED,
    OFFSET,
    SEEN,
    SharedPage,
)
from schedulers.base import NEVER

# A thread restarts the clock when it leaves its I/O call. After this we look whether it stays in.
_LOOK_AFTER_NS: Final = 2_000_000
_LONGEST_HOLD_NS: Final = 100_000_000
# A call that has lasted longer than this before reaching us was working, not travelling.
_LONGEST_WAY_IN_NS: Final = 20_000_000
_SHORTEST_SLEEP_NS: Final = 20_000


class StealingClock(RealClock):
    virtual = True

    def __init__(self, page_path: str, *, public: bool, skipping: bool = False) -> None:
        super().__init__()
        self.page = SharedPage(page_path, self._start_ns, skipping=skipping, public=public)
        self._words = self.page.words
        # Whether work is in the store or the kernel, where no thread of the run shows it.
        self.is_storing: Callable[[], bool] = lambda: False
        self._in_kernel: Callable[[], bool] = lambda: False
        self._awaited = 0  # the thread last answered, until its next request
        self._holding_for = 0  # the same, until it restarts the clock
        self._look_at_ns = 0  # real time

    def heed_kernel(self, in_transit: Callable[[], bool]) -> None:
        self._in_kernel = in_transit

    def waited_for(self) -> list[str]:
        """The programs that kept real time, and so kept time from being skipped."""
        return []

    def now(self) -> int:
        words = self._words
        return self.not_before(min(monotonic_ns() + words[OFFSET], words[CEILING]))

    def wall_ns(self, time_ns: int) -> int:
        self._words[FLOOR] = stamp = self.not_before(time_ns)
        return self.page.wall_origin_ns + stamp

    def not_before(self, time_ns: int) -> int:
        return max(time_ns, max(self._words[FLOOR], self._words[SEEN]))  # mypyc inlines pairs

    def set_path_delay(self, warm_ns: int, cold_ns: int) -> None:
        self.path_delay_ns = warm_ns

    @property
    def ceiling_ns(self) -> int:
        return self._words[CEILING]

    def limit(self, time_ns: int) -> None:
        words = self._words
        ceiling = words[CEILING]
        if time_ns > ceiling:
            standing = ceiling - monotonic_ns()
            if words[OFFSET] > standing:
                words[OFFSET] = standing
        words[CEILING] = time_ns

    def issue_time(self, thread: int, received_ns: int) -> int:
        if thread == self._awaited:
            self._awaited = 0
        slot = self.page.slot_of(thread)
        issued = self._words[slot + ISSUED] if slot else 0
        if issued and received_ns - issued < _LONGEST_WAY_IN_NS:
            return min(issued, received_ns)
        return received_ns - self.path_delay_ns // 2

    def marks(self, thread: int) -> bool:
        """Whether the library has noted when the thread's present call began."""
        slot = self.page.slot_of(thread)
        return bool(slot and self._words[slot + ISSUED])

    def deliver(self, thread: int, due_ns: int) -> int:
        words, slot = self._words, self.page.slot_of(thread)
        if slot and words[slot + INSIDE]:
            hold_ns = _LONGEST_HOLD_NS
            words[slot + AWAITS_ANSWER] = 0
            self._awaited = self._holding_for = thread
            self._look_at_ns = monotonic_ns() + _LOOK_AFTER_NS
        elif not thread or (slot and words[slot + ISSUED]):
            hold_ns = 0  # nobody is waiting: write-back, or asynchronous I/O of a running thread
        else:
            hold_ns = self.path_delay_ns // 2
        stamp = self.not_before(due_ns)
        words[FLOOR] = stamp
        words[OFFSET] = min(words[OFFSET], stamp - monotonic_ns() - hold_ns)
        return stamp

    def wait(self, files: list[int], until_ns: int, disk_busy: bool) -> list[int]:
        return self._wait_until(files, until_ns, disk_busy) or self._let_arrive(files)

    def _wait_until(self, files: list[int], until_ns: int, disk_busy: bool) -> list[int]:
        while (left_ns := until_ns - self.now()) > 0:
            pause_ns = max(min(left_ns, self._tend_hold()), _SHORTEST_SLEEP_NS)
            endless = until_ns >= NEVER and not self._holding_for
            if ready := select(files, (), (), None if endless else pause_ns / 1e9)[0]:
                return ready
        return []

    def _tend_hold(self) -> int:
        """Restart a clock held for a thread that is not coming. Returns how soon to look again."""
        if not self._holding_for:
            return NEVER
        words, real_ns = self._words, monotonic_ns()
        if real_ns < self._look_at_ns:
            return self._look_at_ns - real_ns
        if real_ns + words[OFFSET] < words[FLOOR]:
            if self._is_on_its_way(self._holding_for):
                self._look_at_ns = real_ns + _LOOK_AFTER_NS
                return _LOOK_AFTER_NS
            words[OFFSET] = max(words[OFFSET], words[FLOOR] - real_ns)
        self._holding_for = 0
        return NEVER

    def _let_arrive(self, files: list[int]) -> list[int]:
        """The clock stands at an event: wait for a call that was made before it."""
        thread, self._awaited = self._awaited, 0
        slot = self.page.slot_of(thread)
        if not slot:
            return []
        issued, give_up = self._words[slot + ISSUED], monotonic_ns() + _LONGEST_HOLD_NS
        while self._is_on_its_way(thread) and monotonic_ns() < give_up:
            if self._words[slot + ISSUED] != issued:
                break
            if ready := select(files, (), (), _SHORTEST_SLEEP_NS / 1e9)[0]:
                return ready
        return select(files, (), (), 0)[0]

    def _is_on_its_way(self, thread: int) -> bool:
        slot = self.page.slot_of(thread)
        if not (slot and self._words[slot + INSIDE]):
            return False
        return self.is_storing() or self._in_kernel() or is_runnable(thread) or self._in_kernel()

    def close(self) -> None:
        self.limit(NEVER)
        self.page.close()
