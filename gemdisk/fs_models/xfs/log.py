"""The log, and the way of changed metadata through it to its home.

Rules:

* A change puts its item, an inode or a block, on the committed item list (CIL). An item is there
  once, however often it changes. Of a block, all that has changed since it was last at home is
  logged again.
* A push makes a checkpoint of the whole list, and copies it into the log's buffers. That happens
  when a sync needs an item on it, when it would fill an eighth of the log, and every 30 seconds.
  So checkpoints become durable in order.
* There are eight buffers of 32 KiB. One is written when it is full, or when it is forced. A sync
  first lets the buffer before end its write, and all who come meanwhile share the next.
* A flush comes before a buffer that begins or ends a checkpoint, and one that ends a checkpoint is
  written through the drive's cache. Without forced writes, as here, that takes a second flush.
* Only the caller that forced a buffer knows that the drive was flushed. Any other flushes again.
* Items go home every 30 seconds, or when three quarters of the log are in use. No sync takes them.
"""

from collections import deque
from collections.abc import Iterable
from typing import Final

from fuse_fs.nodes import BLOCK, SECTOR
from fuse_fs.space.extents import Range
from gemdisk.fs_models.flusher import FLUSHER_THREAD
from gemdisk.fs_models.metadata_cache import MetadataCache
from gemdisk.fs_models.queue import SECTORS_IN_BLOCK, Machine, Queue
from gemdisk.fs_models.waiting import Steps, Wait, all_of, run
from gemdisk.fs_models.xfs.layout import Layout

HOME_THREAD: Final = "xfsaild"
CHUNK: Final = 128  # a block's changes are logged in pieces of this many bytes

_BUFFERS: Final = 8
_BUFFER_BYTES: Final = 32 * 1024 - SECTOR  # a header comes first
_CHECKPOINT_BYTES: Final = 52  # its start, header and commit record
_BLOCK_ITEM_BYTES: Final = 48
_LARGEST_LIST: Final = 32 << 20
_WORK_EVERY_NS: Final = 30 * 10**9
_WAKING_NS: Final = 20_000  # a worker makes the push, and changes made meanwhile join it


class _Buffer:
    def __init__(self) -> None:
        self.used = 0
        self.flushes_first = False
        self.ends_a_long_checkpoint = False  # so the buffers before it must arrive first
        self.checkpoints: dict[int, set[int]] = {}  # that end in it, with their items' blocks
        self.done = Wait()  # it and all before it are on the drive


class Log(MetadataCache):
    def __init__(self, machine: Machine, queue: Queue, layout: Layout) -> None:
        super().__init__(queue)
        self.sequence = 1  # of the checkpoint that the list will become
        self._machine = machine
        self._start = layout.log_start * SECTORS_IN_BLOCK
        self._sectors = layout.log_blocks * SECTORS_IN_BLOCK
        self._head = 0
        self._used = 0  # sectors whose items are not yet at home
        self._items: dict[object, int] = {}  # the list, with the bytes of each
        self._list_bytes = 0
        self._list_blocks: set[int] = set()
        self._changed_bytes: dict[int, int] = {}  # by block, since it was last at home
        self._owed: set[int] = set()  # in the log, and not yet at home
        self._active = _Buffer()
        self._sent: deque[Wait] = deque([Wait(0)], maxlen=_BUFFERS)
        self._ends_in: dict[int, _Buffer] = {}  # checkpoints that are not yet durable
        self._commits: dict[int, Wait] = {}
        self._timer_set = False

    def change(self, block: int, size: int = 0, new: bool = False) -> None:
        """`size` more of its bytes have changed, beside its header. A `new` one is not read."""
        if self._unseen:
            return
        if new:
            self._cached.add(block)
        self.need(block)
        changed = self._changed_bytes[block] = min(self._changed_bytes.get(block, 0) + size, BLOCK)
        self.add(block, _BLOCK_ITEM_BYTES + min(CHUNK + changed, BLOCK), (block,))

    def add(self, item: object, size: int, home: Iterable[int]) -> int:
        """Put an item on the list, and return the number of its checkpoint."""
        if self._unseen:
            return 0
        self._list_bytes += size - self._items.get(item, 0)
        self._items[item] = size
        self._list_blocks.update(home)
        self._set_timer()
        return self.sequence

    def create(self, blocks: range) -> None:
        """These are filled in memory, and only that fact is logged."""
        if not self._unseen:
            self._cached.update(blocks)
            self.add(blocks, _BLOCK_ITEM_BYTES, blocks)

    def cancel(self, block: int) -> None:
        """It has been freed, so it must not be written home."""
        self._changed_bytes.pop(block, None)
        if block in self._items:
            self.add(block, _BLOCK_ITEM_BYTES, ())
        for blocks in self._not_at_home():
            blocks.discard(block)

    def after_commit(self) -> Wait:
        """Ends when all the changes so far are durable."""
        return self._commits.setdefault(self.sequence, Wait())

    def force(self, caller: object | None, sequence: int, flushes: bool = False) -> Steps:
        """Make a checkpoint durable, and with `flushes` also the data that the drive has now."""
        if sequence == self.sequence:
            self._machine.call_later(_WAKING_NS, (awake := Wait()).end_part)
            yield awake
            if sequence == self.sequence:
                self._push()
        if buffer := self._ends_in.get(sequence):
            if buffer is self._active:
                yield all_of(self._sent[-1])
            if buffer is self._active:
                self._send(caller)
                flushes = False
            yield buffer.done
        if flushes:
            yield self._queue.flush(caller)

    def force_all(self, caller: object | None) -> Steps:
        if self._items:
            self._push()
        if self._active.used:
            self._send(caller)
        if self._sent[-1].parts or self._ends_in:
            yield self._sent[-1]

    def write_home(self) -> Wait:
        owed = self._take_owed()
        thread = self._machine.kernel_thread(HOME_THREAD)
        return self._queue.send(thread, "write", [(one, one + 1) for one in owed], sync=False)

    def forget(self, block: int | None = None) -> None:
        """To make all cold, what is in the log counts as having gone home meanwhile."""
        if block is None:
            self._take_owed()
        super().forget(block)

    def _take_owed(self) -> list[int]:
        owed, self._owed, self._used = sorted(self._owed), set(), 0
        for block in owed:
            self._changed_bytes.pop(block, None)
        return owed

    def _not_at_home(self) -> list[set[int]]:
        on_the_way = [buffer.checkpoints[number] for number, buffer in self._ends_in.items()]
        return [self._list_blocks, self._owed, *on_the_way]

    def _begin_due_commit(self) -> None:
        if self._list_bytes > min(self._sectors * SECTOR // 8, _LARGEST_LIST):
            self._push()

    def _push(self) -> None:
        left, blocks, number = (
            self._list_bytes + _CHECKPOINT_BYTES,
            self._list_blocks,
            self.sequence,
        )
        self._items, self._list_bytes, self._list_blocks = {}, 0, set()
        self.sequence += 1
        first = self._active
        first.flushes_first = True
        while left > _BUFFER_BYTES - self._active.used:
            left -= _BUFFER_BYTES - self._active.used
            self._active.used = _BUFFER_BYTES
            self._send(self._machine.kernel_thread(FLUSHER_THREAD))
        last = self._ends_in[number] = self._active
        last.used += left
        last.checkpoints[number] = blocks
        last.flushes_first = True
        last.ends_a_long_checkpoint |= last is not first

    def _send(self, caller: object | None) -> None:
        buffer, self._active = self._active, _Buffer()
        previous = self._sent[-1]
        ring_has_room = len(self._sent) < _BUFFERS
        turn = (
            previous if buffer.ends_a_long_checkpoint else None if ring_has_room else self._sent[0]
        )
        self._sent.append(buffer.done)
        runs = self._append(1 + -(-buffer.used // SECTOR))
        steps = self._write(buffer, caller, runs, turn, previous)
        run(steps, lambda error: self._written(buffer, error))

    def _write(
        self,
        buffer: _Buffer,
        caller: object | None,
        runs: list[Range],
        turn: Wait | None,
        previous: Wait,
    ) -> Steps:
        if turn:
            yield all_of(turn)
        if buffer.flushes_first:
            yield from self._queue.write_after_flush(caller, runs, through=bool(buffer.checkpoints))
        else:
            yield self._queue.send_sectors(caller, "write", runs)
        yield all_of(previous)

    def _written(self, buffer: _Buffer, error: int) -> None:
        for number, blocks in buffer.checkpoints.items():
            del self._ends_in[number]
            self._owed |= blocks
            self._set_timer()
            if committed := self._commits.pop(number, None):
                committed.end_part()
        if self._owed and self._used > self._sectors * 3 // 4:
            self.write_home()
        buffer.done.end_part(error)

    def _append(self, count: int) -> list[Range]:
        self._used += count
        runs = []
        while count:
            length = min(count, self._sectors - self._head)
            runs.append((self._start + self._head, self._start + self._head + length))
            self._head = (self._head + length) % self._sectors
            count -= length
        return runs

    def _set_timer(self) -> None:
        if not self._timer_set:
            self._timer_set = True
            self._machine.call_later(_WORK_EVERY_NS, lambda: run(self._work()))

    def _work(self) -> Steps:
        yield from self.force_all(self._machine.kernel_thread(FLUSHER_THREAD))
        self.write_home()
        self._timer_set = False
        if self._items or self._ends_in:
            self._set_timer()
