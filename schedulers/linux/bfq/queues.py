"""What Linux's BFQ remembers of a queue, and the patterns that it reads from its requests."""

from typing import Final

from schedulers.base import CLASS_RANKS, IDLE_RANK, NEVER, Application, Request
from schedulers.linux.bfq.tree import Entity, Group

_SEEK_SECTORS: Final = 800
SMALL_ON_FLASH: Final = 64  # sectors; a larger request is as good as sequential there
_HISTORY: Final = 32  # requests
_MOST_SEEKS: Final = 19  # of those, in a queue that is not seeky
_THINK_MEMORY: Final = 0.875
_LEAST_THINK_SAMPLES: Final = 2.5  # after fading; the third sample passes it
_PAUSE_WINDOW_NS: Final = 200_000_000
_MOST_PAUSED: Final = 0.2  # of its time, for a queue that is bound by I/O


def is_seek(request: Request, position: int, rotational: bool) -> bool:
    far = position > 0 and abs(request.lba - position) > _SEEK_SECTORS
    return far and (rotational or request.sectors < SMALL_ON_FLASH)


class LinuxQueue(Entity):
    """A process's synchronous requests, several cooperating ones', or a group's write-back."""

    def __init__(self, app: Application, group: Group, sync: bool, budget: int, now: int) -> None:
        super().__init__(app, budget, group, CLASS_RANKS[app.service_class])
        self.group = group
        self.sync = sync
        self.level_weight = app.level_weight
        self.created_at = self.completed_at = now
        self.busy = False  # on the tree or in its turn, even if it has no request
        self.busy_since = now
        self.busy_sectors = 0  # served since then
        self.first_served_at = now  # since then
        self.idle_since = -NEVER
        self.next_budget = budget
        self.may_resume = False  # its last turn ended early, for no fault of its own
        self.counted_weight = 0.0  # see `device_load`
        self.is_pending = False
        # See `raising`, `bursts`, `injection`, `wakers` and `cooperation`.
        self.factor = 1.0  # by which its weight is raised; Linux's `wr_coeff`
        self.interactive_until = 0
        self.real_time_from = now
        self.in_large_burst = False
        self.inject_limit = 0
        self.inject_lowered_at = now
        self.undisturbed_ns = 0
        self.waker: LinuxQueue | None = None
        self.woken: LinuxQueue | None = None
        self.tentative_waker: LinuxQueue | None = None
        self.tentative_since = 0
        self.waker_detections = 0
        self.processes = 1
        self.is_stably_merged = False
        self.must_split = False
        self.split_at = -NEVER
        self.merge_target: LinuxQueue | None = None
        # Its pattern of seeks and think times.
        self.thinks_briefly = sync and self.rank != IDLE_RANK
        self.is_io_bound = True
        self.asked_up_to = 0
        self._seeks = 1  # a bit for each recent request
        self._seek_count = 1
        self._think_ns = 0.0
        self._think_samples = 0.0
        self._watched_since = now
        self._paused_ns = 0

    def is_seeky(self) -> bool:
        return self._seek_count > _MOST_SEEKS

    def only_seeks(self) -> bool:
        return self._seek_count == _HISTORY

    def observe(self, request: Request, rotational: bool, slice_idle: int, now: int) -> None:
        seek = 1 if is_seek(request, self.asked_up_to, rotational) else 0
        self._seek_count += seek - (self._seeks >> (_HISTORY - 1))
        self._seeks = (self._seeks << 1 | seek) & ((1 << _HISTORY) - 1)
        self.asked_up_to = request.lba + request.sectors
        if not self.in_flight and not self.requests.count:
            self._paused_ns += now - self.completed_at
            if not self.busy:  # a pause that the drive waited through is not held against it
                self._note_thought(min(now - self.completed_at, 2 * slice_idle), slice_idle)
        watched_ns = now - self._watched_since
        self.is_io_bound = self._paused_ns <= watched_ns * _MOST_PAUSED
        if watched_ns > _PAUSE_WINDOW_NS:
            self._watched_since += watched_ns // 2
            self._paused_ns //= 2

    def _note_thought(self, think_ns: int, slice_idle: int) -> None:
        self._think_ns = self._think_ns * _THINK_MEMORY + think_ns
        self._think_samples = self._think_samples * _THINK_MEMORY + 1
        if self.sync and self.rank != IDLE_RANK and self._think_samples > _LEAST_THINK_SAMPLES:
            self.thinks_briefly = self._think_ns / self._think_samples <= slice_idle / 2
