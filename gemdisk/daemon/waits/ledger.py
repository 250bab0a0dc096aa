"""Adds waits up by call, file and process, in memory that does not grow with their number.

Two rules keep the sums within the run:

1. A thread waits for one thing at a time, so a wait counts from the end of its thread's last.
2. While several threads wait, each is charged an equal share of the time.

A wait's beginning may be known only when it ends, so the shares are worked out in batches.
"""

from collections import defaultdict
from typing import Any, Final

from gemdisk.daemon.processes import Process
from gemdisk.daemon.waits.patterns import fold
from gemdisk.daemon.waits.rows import Row, longest_first, merge_into
from gemdisk.daemon.waits.timeline import Timeline

_BATCH: Final = 256
_MOST_THREADS: Final = 4096
_MOST_FILES: Final = 4000  # while the command runs
_MOST_PROCESSES: Final = 1000
_MOST_REPORTED: Final = 200


class Wait:
    __slots__ = ("began_ns", "call", "cause", "may_be_ahead", "path", "process", "size", "thread")

    def __init__(
        self, call: str, cause: str, path: str, size: int, thread: int, process: Process
    ) -> None:
        self.call = call
        self.cause = cause
        self.path = path
        self.size = size
        self.thread = thread
        self.process = process
        self.began_ns = 0
        self.may_be_ahead = False  # if so, the kernel may have asked before the thread did


class Ledger:
    def __init__(self, start_ns: int) -> None:
        self.last_end_ns: dict[int, int] = {}  # by thread
        self._settled_ns = start_ns
        self._open: dict[int, dict[Wait, None]] = {}  # by thread, those that are surely waited for
        self._pieces: list[tuple[int, int, Wait, bool]] = []  # and whether the wait ends with it
        self._timeline = Timeline(start_ns)
        self._calls: dict[str, Row] = defaultdict(Row)
        self._files: dict[str, Row] = defaultdict(Row)
        self._processes: dict[Process, Row] = defaultdict(Row)
        self._titles: dict[str, Row] = {}

    def begin(self, wait: Wait, now_ns: int) -> None:
        wait.began_ns = now_ns
        if not wait.may_be_ahead:
            self._open.setdefault(wait.thread, {})[wait] = None

    def is_waiting(self, thread: int) -> bool:
        return thread in self._open

    def cancel(self, wait: Wait) -> None:
        """Nobody was kept waiting after all."""
        if not wait.may_be_ahead:
            del self._open[wait.thread][wait]
            if not self._open[wait.thread]:
                del self._open[wait.thread]

    def end(self, wait: Wait, now_ns: int) -> None:
        self.cancel(wait)
        self._cut(wait, now_ns, is_last=True)
        if len(self._pieces) >= _BATCH:
            self._settle(now_ns)

    def report(self, now_ns: int) -> dict[str, Any]:
        self._settle(now_ns)
        self._name_processes()
        return {
            "calls": longest_first(self._calls),
            "files": longest_first(fold(self._files, _MOST_REPORTED)),
            "processes": longest_first(_with_others(self._titles, _MOST_REPORTED)),
            "timeline": self._timeline.describe(now_ns),
        }

    def _cut(self, wait: Wait, now_ns: int, is_last: bool) -> None:
        start_ns = max(wait.began_ns, self.last_end_ns.pop(wait.thread, 0))
        self.last_end_ns[wait.thread] = end_ns = max(now_ns, start_ns)
        self._pieces.append((start_ns, end_ns, wait, is_last))

    def _settle(self, now_ns: int) -> None:
        for waits in self._open.values():
            self._cut(next(iter(waits)), now_ns, is_last=False)
        pieces, self._pieces = self._pieces, []
        floor_ns = self._settled_ns
        spans = [(max(start, floor_ns), max(end, floor_ns)) for start, end, _, _ in pieces]
        alike: dict[tuple[str, str, str, Process], Row] = defaultdict(Row)
        for (start, end, wait, is_last), span, share in zip(
            pieces, spans, _shares(spans), strict=True
        ):
            self._timeline.add(wait.call, span[0], span[1], share)
            row = alike[wait.call, wait.cause, wait.path, wait.process]
            part = row.part(wait.cause)
            part.wait_ns += share
            row.total_ns += end - start
            if is_last:
                part.count += 1
                part.bytes += wait.size
                row.count(max(end - wait.began_ns, 0))
        for (call, _, path, process), row in alike.items():
            for whole in (self._calls[call], self._files[path], self._processes[process]):
                whole.add(row)
        self._settled_ns = max((end for _, end in spans), default=floor_ns)
        self._keep_small()

    def _keep_small(self) -> None:
        if len(self._files) > _MOST_FILES:
            self._files = defaultdict(Row, fold(self._files, _MOST_FILES // 4))
        if len(self._processes) > _MOST_PROCESSES:
            self._name_processes(keep=_MOST_PROCESSES // 2)
            self._titles = _with_others(self._titles, _MOST_PROCESSES)
        for thread in list(self.last_end_ns)[:-_MOST_THREADS]:
            del self.last_end_ns[thread]

    def _name_processes(self, keep: int = 0) -> None:
        for process in list(self._processes)[: len(self._processes) - keep]:
            merge_into(self._titles, process.title or process.name, self._processes.pop(process))


def _shares(spans: list[tuple[int, int]]) -> list[int]:
    """For each span, its part of the time that it has in common with others."""
    changes: dict[int, int] = defaultdict(int)
    for start, end in spans:
        changes[start] += 1
        changes[end] -= 1
    earned_by, earned, waiting, before = {}, 0, 0, 0
    for time_ns in sorted(changes):
        if waiting:
            earned += (time_ns - before) // waiting
        earned_by[time_ns], before = earned, time_ns
        waiting += changes[time_ns]
    return [earned_by[end] - earned_by[start] for start, end in spans]


def _with_others(rows: dict[str, Row], most: int) -> dict[str, Row]:
    kept: dict[str, Row] = {}
    for rank, name in enumerate(sorted(rows, key=lambda name: -rows[name].wait_ns), start=1):
        merge_into(kept, name if rank < most else "(others)", rows[name])
    return kept
