"""Blocks of metadata: which are in memory, and their way through the journal to their homes.

An operation makes all its changes at once, naming each block that it looks at with `need` or
`change`. Its caller then waits, through `fetch`, for those that were cold.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final

from fuse_fs.space.extents import Range
from gemdisk.fs_models.ext4.journal import COMMIT_AFTER_NS, FLUSHES, Journal, Phase
from gemdisk.fs_models.ext4.layout import Layout
from gemdisk.fs_models.queue import Machine, Queue
from gemdisk.fs_models.waiting import Steps, Wait, run

JOURNAL_THREAD: Final = "jbd2"
_WAKING_NS: Final = 20_000


class Metadata:
    def __init__(self, machine: Machine, queue: Queue, layout: Layout) -> None:
        self.journal = Journal(layout.journal_start, layout.journal_blocks)
        self.owed_since_ns = 0
        self.on_owed: Callable[[], None] = lambda: None
        self._machine = machine
        self._queue = queue
        self._cached: set[int] = set()
        self._pinned: set[int] = set()
        self._reading: dict[int, Wait] = {}
        self._cold: list[tuple[list[int], Wait]] = []  # what the present operation waits for
        self._commits: dict[int, Wait] = {}
        self._timer_set = False
        self._unseen = False

    @contextmanager
    def in_the_past(self) -> Iterator[None]:
        """What is done here was done before the mount: it costs nothing, and stays cold."""
        self._unseen = True
        try:
            yield
        finally:
            self._unseen = False

    def pin(self, block: int) -> None:
        """Mounting has read it, and it stays."""
        self._pinned.add(block)
        self._cached.add(block)

    def need(self, block: int, along_with: range = range(0)) -> None:
        if self._unseen:
            return
        if block in self._reading:
            self._cold.append(([], self._reading[block]))
        elif block not in self._cached:
            # ext4 asks for the neighbours first, so the block itself often misses its turn.
            blocks, wait = [*sorted({*along_with} - self._cached - {block}), block], Wait()
            self._cached.update(blocks)
            self._reading |= dict.fromkeys(blocks, wait)
            self._cold.append((blocks, wait))

    def change(self, block: int, new: bool = False) -> int:
        """Returns the number of the transaction. A `new` block need not be read."""
        if self._unseen:
            return 0
        if new:
            self._cached.add(block)
        self.need(block)
        self._set_timer(COMMIT_AFTER_NS)
        return self.journal.join(block, self._machine.now())

    def forget(self, block: int | None = None) -> None:
        """Drop one block from memory, or all. Those that are not yet at home stay."""
        kept = (self.journal.running.blocks, self.journal.owed, self._pinned)
        for each in list(self._cached) if block is None else [block]:
            if not any(each in blocks for blocks in kept):
                self._cached.discard(each)

    def fetch(self, caller: object | None) -> Steps:
        """Read the cold blocks one by one, since each tells where the next is."""
        cold, self._cold = self._cold, []
        if self.journal.wants_commit():
            run(self._commit())
        for blocks, wait in cold:
            if blocks:
                batch = self._queue.send(caller, "read", [(one, one + 1) for one in blocks])
                yield batch
                for block in blocks:
                    self._reading.pop(block, None)
                if batch.error:
                    self._cached.difference_update(blocks)
                wait.end_part(batch.error)
            yield wait

    def after_commit(self, number: int) -> Wait:
        if number <= self.journal.committed:
            return Wait(0)
        return self._commits.setdefault(number, Wait())

    def commit(self, number: int) -> Wait:
        wait = self.after_commit(number)
        self.journal.ask(number)
        if self.journal.wants_commit():
            run(self._commit())
        return wait

    def wake_journal(self, number: int) -> Wait:
        """Its thread takes a moment to start, and changes made meanwhile join the transaction."""
        if number != self.journal.running.number or self.journal.phase is not Phase.IDLE:
            return Wait(0)
        self._machine.call_later(_WAKING_NS, (awake := Wait()).end_part)
        return awake

    def make_durable(self, caller: object | None, number: int) -> Steps:
        """Commit a transaction, and see that data which the drive has now is flushed too."""
        flushes = self.journal.will_flush(number)
        yield self.commit(number)
        if not flushes:
            yield self._queue.flush(caller)

    def write_home(self, caller: object | None, sync: bool = False) -> Wait:
        return self._queue.send(caller, "write", self.journal.take_owed(), sync)

    def _commit(self) -> Steps:
        journal, thread = self.journal, self._machine.kernel_thread(JOURNAL_THREAD)
        while journal.wants_commit():
            error, runs = 0, journal.advance()
            while journal.phase is not Phase.IDLE:
                yield (wait := self._work(thread, runs))
                error = error or wait.error
                if not journal.owed:
                    self.owed_since_ns = self._machine.now()
                runs = journal.advance()
            self.on_owed()
            if waiting := self._commits.pop(journal.committed, None):
                waiting.end_part(error)

    def _work(self, thread: object, runs: list[Range]) -> Wait:
        if self.journal.phase in FLUSHES:
            return self._queue.flush(thread)
        return self._queue.send(thread, "write", runs)

    def _set_timer(self, delay_ns: int) -> None:
        if not self._timer_set:
            self._timer_set = True
            self._machine.call_later(delay_ns, self._timer_rang)

    def _timer_rang(self) -> None:
        self._timer_set = False
        running = self.journal.running
        if running.blocks:
            if (left_ns := running.due_ns - self._machine.now()) > 0:
                self._set_timer(left_ns)
            else:
                self.commit(running.number)
