"""The block layer between a file system and the scheduler.

Neighbours that are sent together merge. So many requests are out at most, and those who wait for
room take turns. One flush is out at a time, and serves all who asked before it left. As on a SATA
drive or a loop device, nothing else leaves meanwhile.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Final, Protocol

from fuse_fs.host import Access
from fuse_fs.nodes import BLOCK, SECTOR
from fuse_fs.space.extents import Range
from gemdisk.fs_models.waiting import Steps, Wait

SECTORS_IN_BLOCK: Final = BLOCK // SECTOR
_MOST_REQUESTS: Final = 128
_MOST_SECTORS: Final = 2048


class Machine(Protocol):
    """What the model runs on. `fuse_fs.host.Host` explains each part."""

    capacity: int

    def now(self) -> int: ...

    def call_later(self, delay_ns: int, callback: Callable[[], None]) -> None: ...

    def kernel_thread(self, name: str, working_for: object | None = None) -> object: ...

    def submit(
        self,
        caller: object | None,
        accesses: Sequence[Access],
        done: Callable[[int], None],
        work: None = None,
        sync: bool = True,
    ) -> None: ...


class Batch(Wait):
    __slots__ = ("caller", "sent", "sync", "unsent")

    def __init__(self, caller: object | None, accesses: list[Access], sync: bool) -> None:
        super().__init__(len(accesses))
        self.caller = caller
        self.sync = sync
        self.unsent = deque(accesses)
        self.sent = Wait(len(accesses))  # ends when the last has found room


class Queue:
    def __init__(self, machine: Machine) -> None:
        self.reads_are_free = False
        self._machine = machine
        self._out = 0
        self._waiting: deque[Batch] = deque()
        self._next_flush: tuple[object | None, Wait] | None = None
        self._flushing = False
        self._feeding = False
        self._writes_after: Counter[Wait] = Counter()  # by the flush that they wait for
        self._writes_after_flush = 0  # that are out

    def send(
        self, caller: object | None, op: str, runs: Iterable[Range], sync: bool = True
    ) -> Batch:
        sectors = ((start * SECTORS_IN_BLOCK, end * SECTORS_IN_BLOCK) for start, end in runs)
        return self.send_sectors(caller, op, sectors, sync)

    def send_sectors(
        self, caller: object | None, op: str, runs: Iterable[Range], sync: bool = True
    ) -> Batch:
        if op == "read" and self.reads_are_free:
            runs = ()
        accesses = [
            (op, first, min(end - first, _MOST_SECTORS))
            for start, end in _merged(runs)
            for first in range(start, end, _MOST_SECTORS)
        ]
        batch = Batch(caller, accesses, sync)
        if accesses:
            self._waiting.append(batch)
            self._feed()
        return batch

    def flush(self, caller: object | None) -> Wait:
        self._next_flush = self._next_flush or (caller, Wait())
        wait = self._next_flush[1]
        self._feed()
        return wait

    def write_after_flush(
        self, caller: object | None, sectors: list[Range], through: bool
    ) -> Steps:
        """A write with REQ_PREFLUSH, and if it goes `through` the drive's cache, with REQ_FUA.

        No flush leaves during the write, so the one that stands in for REQ_FUA is often shared.
        """
        self._next_flush = self._next_flush or (caller, Wait())
        self._writes_after[self._next_flush[1]] += 1
        yield self.flush(caller)
        yield self.send_sectors(caller, "write", sectors)
        after = self.flush(caller) if through else Wait(0)
        self._writes_after_flush -= 1
        self._feed()
        yield after

    def _feed(self) -> None:
        if self._feeding:  # a drive with no delay answers from within `submit`
            return
        self._feeding = True
        try:
            while not self._flushing:
                if self._waiting and self._out < _MOST_REQUESTS:
                    self._send_one(self._waiting.popleft())
                elif self._next_flush and not self._writes_after_flush:
                    (caller, wait), self._next_flush = self._next_flush, None
                    self._flushing = True
                    self._machine.submit(caller, [("flush", 0, 0)], partial(self._flushed, wait))
                else:
                    return
        finally:
            self._feeding = False

    def _send_one(self, batch: Batch) -> None:
        access = batch.unsent.popleft()
        self._out += 1
        if batch.unsent:
            keeps_its_turn = self._out < _MOST_REQUESTS
            self._waiting.insert(0 if keeps_its_turn else len(self._waiting), batch)
        self._machine.submit(batch.caller, [access], partial(self._ended, batch), None, batch.sync)
        batch.sent.end_part()

    def _ended(self, batch: Batch, error: int) -> None:
        self._out -= 1
        self._feed()
        batch.end_part(error)

    def _flushed(self, wait: Wait, error: int) -> None:
        self._flushing = False
        self._writes_after_flush += self._writes_after.pop(wait, 0)
        self._feed()
        wait.end_part(error)


def _merged(runs: Iterable[Range]) -> list[Range]:
    """As in a task's plug, each can join only the one before it."""
    merged: list[Range] = []
    for start, end in runs:
        if merged and merged[-1][1] == start:
            start = merged.pop()[0]
        merged.append((start, end))
    return merged
