"""The journal, after Linux's jbd2. It does no I/O and reads no clock.

Rules:

* Every change to a block of metadata joins the one running transaction. A block that changes
  twice in a transaction is logged once.
* A transaction commits when somebody asks for it, when it is five seconds old, or when it would
  fill a quarter of the log. From then on changes join the next one.
* One transaction commits at a time. All who ask meanwhile share the next commit, which is all
  that there is to group commit.
* A commit logs its blocks, flushes the drive, writes a commit block and flushes again. A drive
  with forced writes would make one command of the last two.
* The first commit of a mount begins by marking the log as in use. Changes join it until then.
* A committed block is still owed to its home. Write-back takes it there in its own time. If the
  log would fill first, the commit begins with a checkpoint, which takes them all home.
* Data is never logged, and no commit waits for it. Order is kept because new blocks count as
  unwritten until their data is on the drive, and only then does that change join a transaction.

Theory of operation: the owner calls `join` for each change and `ask` for each commit that it wants.
Whenever `phase` is IDLE and `wants_commit`, and then each time that the drive has done a phase's
work, it calls `advance`, which moves along `_NEXT` and says what the drive must do now.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Final

from fuse_fs.space.extents import Range

COMMIT_AFTER_NS: Final = 5 * 10**9
_TAGS_IN_DESCRIPTOR: Final = 254


class Phase(Enum):
    IDLE = auto()
    OPEN_LOG = auto()
    CHECKPOINT = auto()
    FLUSH_CHECKPOINT = auto()
    MOVE_TAIL = auto()
    LOG = auto()
    FLUSH_LOG = auto()
    SEAL = auto()
    FLUSH_SEAL = auto()


_NEXT: Final = {
    Phase.IDLE: Phase.LOG,  # but OPEN_LOG the first time, and CHECKPOINT if room is short
    Phase.OPEN_LOG: Phase.LOG,
    Phase.CHECKPOINT: Phase.FLUSH_CHECKPOINT,
    Phase.FLUSH_CHECKPOINT: Phase.MOVE_TAIL,
    Phase.MOVE_TAIL: Phase.LOG,
    Phase.LOG: Phase.FLUSH_LOG,
    Phase.FLUSH_LOG: Phase.SEAL,
    Phase.SEAL: Phase.FLUSH_SEAL,
    Phase.FLUSH_SEAL: Phase.IDLE,
}
FLUSHES: Final = (Phase.FLUSH_CHECKPOINT, Phase.FLUSH_LOG, Phase.FLUSH_SEAL)
_BEFORE_FLUSH: Final = (Phase.CHECKPOINT, Phase.FLUSH_CHECKPOINT, Phase.MOVE_TAIL, Phase.LOG)


class Transaction:
    def __init__(self, number: int) -> None:
        self.number = number
        self.blocks: set[int] = set()
        self.revokes = False  # it frees metadata, whose older copies must not be replayed
        self.due_ns = 0
        self.asked_for = False

    def log_blocks(self) -> int:
        """The blocks that it takes in the log, without the commit block."""
        return len(self.blocks) + -(-len(self.blocks) // _TAGS_IN_DESCRIPTOR) + self.revokes


class Journal:
    def __init__(self, start: int, blocks: int) -> None:
        self.phase = Phase.IDLE
        self.running = Transaction(1)
        self.committed = 0  # the number of the last transaction that is durable
        self.owed: set[int] = set()  # committed, and not yet at home
        self._committing = self.running
        self._superblock = start
        self._ring = blocks - 1
        self._head = 0
        self._used = 0

    @property
    def newest(self) -> int:
        """The number of the last transaction that holds anything."""
        return self.running.number - (not self.running.blocks)

    def join(self, block: int, now: int) -> int:
        running = self.running
        if not running.blocks:
            running.due_ns = now + COMMIT_AFTER_NS
        running.blocks.add(block)
        if len(running.blocks) >= self._ring // 4:
            running.asked_for = True
        return running.number

    def revoke(self, block: int) -> None:
        self.running.revokes = True
        self.running.blocks.discard(block)
        self.owed.discard(block)

    def ask(self, number: int) -> None:
        if number == self.running.number:
            self.running.asked_for = True

    def wants_commit(self) -> bool:
        return self.phase is Phase.IDLE and self.running.asked_for

    def will_flush(self, number: int) -> bool:
        """Whether this transaction's commit also makes durable what the drive holds now."""
        if number == self.running.number:
            return True
        return number > self.committed and self.phase in _BEFORE_FLUSH

    def take_owed(self) -> list[Range]:
        """The caller takes these home, which frees the log."""
        owed, self.owed, self._used = self.owed, set(), 0
        return _runs(owed)

    def advance(self) -> list[Range]:
        """Enter the next phase, and return what it writes. One of FLUSHES writes nothing."""
        phase = _NEXT[self.phase]
        if self.phase is Phase.IDLE and not self.committed:
            phase = Phase.OPEN_LOG
        elif self.phase in (Phase.IDLE, Phase.OPEN_LOG):
            self._committing, self.running = self.running, Transaction(self.running.number + 1)
            if self._used + self._committing.log_blocks() > self._ring - self._ring // 4:
                phase = Phase.CHECKPOINT
        self.phase = phase
        if phase is Phase.CHECKPOINT:
            return self.take_owed()
        if phase in (Phase.OPEN_LOG, Phase.MOVE_TAIL):
            return [(self._superblock, self._superblock + 1)]
        if phase is Phase.LOG:
            return self._append(self._committing.log_blocks())
        if phase is Phase.SEAL:
            return self._append(1)
        if phase is Phase.IDLE:
            self.committed = self._committing.number
            self.owed |= self._committing.blocks
        return []

    def _append(self, count: int) -> list[Range]:
        self._used += count
        runs = []
        while count:
            first, length = self._superblock + 1 + self._head, min(count, self._ring - self._head)
            runs.append((first, first + length))
            self._head = (self._head + length) % self._ring
            count -= length
        return runs


def _runs(blocks: Iterable[int]) -> list[Range]:
    return [(block, block + 1) for block in sorted(blocks)]
