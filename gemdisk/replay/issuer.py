"""The threads that issue a trace's requests on time.

One thread at a time leads: it waits until the next request is due, gives up the lead and makes
the call itself, so no hand-over lies between the wake-up and the call. Times are measured from
the start of the run, so a late request never delays those after it.
"""

import os
import threading
import time
from collections.abc import Callable
from typing import Final, NamedTuple

from gemdisk.replay.target import Target
from gemdisk.traces.records import Record
from gemdisk.workloads.playback.pacing import Pacer

MOST_THREADS: Final = 1024
_FIRST_THREADS: Final = 8
_SPIN_NS: Final = 100_000  # a sleep overshoots by about this much, so the rest is spent awake
_POLL_SECONDS: Final = 0.1


class Issued(NamedTuple):
    record: Record
    due_ns: int
    issued_ns: int
    returned_ns: int
    error: OSError | None


class Issuer:
    def __init__(
        self, pacer: Pacer, target: Target, largest: int, report: Callable[[Issued], None]
    ) -> None:
        """`report` is called for one request at a time."""
        self.most_in_flight = 0
        self.interrupted = False
        self._pacer = pacer
        self._target = target
        self._largest = largest
        self._report = report
        self._lead = threading.Lock()
        self._changed = threading.Condition(threading.Lock())  # guards the pacer and the counts
        self._threads: list[threading.Thread] = []
        self._most_threads = min(pacer.depth, MOST_THREADS)
        self._stopped = False
        self._failure: BaseException | None = None
        self._start_ns = 0

    def run(self, tick: Callable[[], None]) -> None:
        """Issue every request. After Ctrl-C this returns once the calls in flight have returned."""
        try:
            with self._lead:
                for _ in range(self._most_threads if self._pacer.closed else _FIRST_THREADS):
                    self._add_thread()
                self._start_ns = time.monotonic_ns()
            self._join(tick)
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            self._stop()
            self._join(tick)
        if self._failure is not None:
            raise self._failure

    def _join(self, tick: Callable[[], None]) -> None:
        for thread in self._threads:  # the list may grow meanwhile
            while thread.is_alive():
                thread.join(_POLL_SECONDS)
                tick()

    def _stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _add_thread(self) -> None:
        thread = threading.Thread(target=self._work, daemon=True)
        try:
            thread.start()
        except RuntimeError:  # the system allows no more; lateness will show it
            if not self._threads:
                raise
            self._most_threads = len(self._threads)
        else:
            self._threads.append(thread)

    def _now(self) -> int:
        return time.monotonic_ns() - self._start_ns

    def _work(self) -> None:
        try:
            buffer = self._target.new_buffer(self._largest)
            while (turn := self._take_turn()) is not None:
                self._issue(*turn, buffer)
        except BaseException as failure:
            self._failure = failure
            self._stop()

    def _take_turn(self) -> tuple[Record, int] | None:
        pacer = self._pacer
        with self._lead:
            with self._changed:
                while True:
                    if self._stopped or pacer.exhausted:
                        return None
                    remaining = pacer.due - self._now()
                    if remaining <= _SPIN_NS:
                        break
                    self._changed.wait(min((remaining - _SPIN_NS) / 1e9, 60))
                due, record = pacer.due, pacer.take()
                busy = pacer.outstanding
                self.most_in_flight = max(self.most_in_flight, busy)
            if len(self._threads) <= busy < self._most_threads:
                self._add_thread()
            while self._now() < due:
                _let_others_run()
        return record, due

    def _issue(self, record: Record, due: int, buffer: memoryview) -> None:
        error = None
        issued = self._now()
        try:
            self._target.perform(record.op, record.lba, record.sectors, buffer)
        except OSError as failure:
            error = failure
        returned = self._now()
        with self._changed:
            self._report(Issued(record, due, issued, returned, error))
            self._pacer.completed(returned)
            if self._pacer.closed:
                self._changed.notify()


def _let_others_run() -> None:
    """A system call that drops the interpreter's lock, so returning calls are timed promptly."""
    os.access("", os.F_OK)
