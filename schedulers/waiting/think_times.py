"""Whether an application that has nothing outstanding is likely to send more within a wait.

The cases: a reader that always thinks for longer than the wait, for which idling is wasted; and
write-back that sends more whenever some completes, which loses its weight unless it is waited for.

An application may also go quiet because it waits for another, which Linux's BFQ calls its waker. A
program calls fsync on a journalling file system. It sends nothing until the journal thread has
written, and that thread nothing until the program has. Idling for either delays both.
"""

from typing import Final

from schedulers.base import NEVER, Application

_LATE_RETURNS: Final = 4  # in a row, so that a program that works in bursts is still waited for
_DETECTIONS_NEEDED: Final = 2
_MOST_WAKERS: Final = 64


class _History:
    def __init__(self, app_id: int) -> None:
        self.app_id = app_id
        self.outstanding = 0
        self.completed_at = -NEVER
        self.sync = True  # its last completion
        self.prompt = False  # its last arrival came within the wait
        self.late_returns = 0
        self.follower: _History | None = None  # who first arrived in its present silence
        self.detections: dict[int, int] = {}  # how often each follower has seemed to be its waker
        self.awaits_waker = False

    def judge_follower(self, follower: "_History") -> None:
        """Its silence is over. Coming back before the follower was served proves it independent."""
        self.follower, self.awaits_waker = None, False
        if follower.completed_at <= self.completed_at:
            self.detections.pop(follower.app_id, None)
        elif not self.prompt:
            if len(self.detections) >= _MOST_WAKERS:
                del self.detections[next(iter(self.detections))]
            self.detections[follower.app_id] = self.detections.get(follower.app_id, 0) + 1


class ThinkTimes:
    """The think times learnt from every arrival and completion, flushes and discards included."""

    def __init__(self, wait_ns: int) -> None:
        self._wait_ns = wait_ns
        self._histories: dict[int, _History] = {}
        self._last: _History | None = None  # whose request completed last

    def arrive(self, app_id: int, now: int) -> None:
        history = self._histories.get(app_id)
        if history is None:
            history = self._histories[app_id] = _History(app_id)
        history.prompt = now - history.completed_at <= self._wait_ns
        history.outstanding += 1
        if history.outstanding == 1:
            self._end_silence(history, now)

    def complete(self, app_id: int, sync: bool, now: int) -> None:
        history = self._last = self._histories[app_id]
        history.outstanding -= 1
        history.completed_at = now
        history.sync = sync

    def expects_more(self, app_id: int) -> bool:
        history = self._histories[app_id]
        if history.awaits_waker:
            return False
        return history.late_returns < _LATE_RETURNS if history.sync else history.prompt

    def is_idle(self, app_id: int) -> bool:
        return not self._histories[app_id].outstanding

    def awaits_waker(self, app_id: int) -> bool:
        return self._histories[app_id].awaits_waker

    def forget(self, app: Application) -> None:
        history = self._histories.pop(app.id, None)
        if history is not None:
            history.follower = None

    def _end_silence(self, history: _History, now: int) -> None:
        history.late_returns = 0 if history.prompt else history.late_returns + 1
        if history.follower is not None:
            history.judge_follower(history.follower)
        last = self._last
        if last is None or last.outstanding or last.follower is not None:
            return
        if now - last.completed_at <= self._wait_ns:
            last.follower = history
            last.awaits_waker = last.detections.get(history.app_id, 0) >= _DETECTIONS_NEEDED
