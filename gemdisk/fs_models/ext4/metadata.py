"""The way of changed blocks of metadata through the journal to their homes."""

from collections.abc import Callable, Container, Iterable
from typing import Final

from fuse_fs.space.extents import Range
from gemdisk.fs_models.ext4.journal import COMMIT_AFTER_NS, FLUSHES, Journal, Phase
from gemdisk.fs_models.ext4.layout import Layout
from gemdisk.fs_models.metadata_cache import MetadataCache
from gemdisk.fs_models.queue import Machine, Queue
from gemdisk.fs_models.waiting import Steps, Wait, run

JOURNAL_THREAD: Final = "jbd2"
_WAKING_NS: Final = 20_000


class Metadata(MetadataCache):
    def __init__(self, machine: Machine, queue: Queue, layout: Layout) -> None:
        super().__init__(queue)
        self.journal = Journal(layout.journal_start, layout.journal_blocks)
        self.owed_since_ns = 0
        self.on_owed: Callable[[], None] = lambda: None
        self._machine = machine
        self._commits: dict[int, Wait] = {}
        self._timer_set = False

    def change(self, block: int, new: bool = False) -> int:
        """Returns the number of the transaction. A `new` block need not be read."""
        if self._unseen:
            return 0
        if new:
            self._cached.add(block)
        self.need(block)
        self._set_timer(COMMIT_AFTER_NS)
        return self.journal.join(block, self._machine.now())

    def after_commit(self, number: int) -> Wait:
        if number <= self.journal.committed:
            return Wait(0)
        return self._commits.setdefault(number, Wait())

    def commit(self, number: int) -> Wait:
        wait = self.after_commit(number)
        self.journal.ask(number)
        self._begin_due_commit()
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

    def _not_at_home(self) -> Iterable[Container[int]]:
        return self.journal.running.blocks, self.journal.owed

    def _begin_due_commit(self) -> None:
        if self.journal.wants_commit():
            run(self._commit())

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
