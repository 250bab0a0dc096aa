"""Dirty pages and their write-back, with the default settings of Linux's /proc/sys/vm.

A dirty page gets its place only when it is written back (delayed allocation). The flusher looks
every five seconds for files that have been dirty for thirty, and runs at once when a tenth of
memory is dirty. Linux holds writers to the drive's pace midway between 15% and 20%, and so do we.
"""

from collections import OrderedDict, deque
from collections.abc import Iterable
from functools import partial
from typing import Final, Protocol

from fuse_fs.space.extents import END, Range, RangeSet
from gemdisk.fs_models.inode import Inode
from gemdisk.fs_models.queue import Machine, Queue
from gemdisk.fs_models.waiting import Steps, Wait, all_of, run

FLUSHER_THREAD: Final = "kworker"
_LOOK_EVERY_NS: Final = 5 * 10**9
_EXPIRE_NS: Final = 30 * 10**9
_MOST_IN_BATCH: Final = 2048  # pages that are placed at once
_RANGES_IN_BATCH: Final = 256
_TURN: Final = 16384  # pages of one file before the next has its turn: about 0.5 s of a drive

_Piece = tuple[Inode, int, int]


class Owner(Protocol):
    """The file system whose pages these are. `file_system.FileSystem` explains each part."""

    def wait(self, caller: object | None) -> Steps: ...

    def place(self, inode: Inode, start: int, end: int) -> None: ...

    def settle(self, inode: Inode, start: int, end: int) -> None: ...

    def write_old_metadata(self, expired_ns: int) -> None: ...

    def has_metadata_to_write(self) -> bool: ...


class Flusher:
    def __init__(self, machine: Machine, queue: Queue, owner: Owner, memory: int) -> None:
        self._machine = machine
        self._queue = queue
        self._owner = owner
        self._background = memory // 10
        self._limit = memory * 7 // 40
        self._batch = max(min(_MOST_IN_BATCH, self._limit // 8), 1)
        self._since_ns: OrderedDict[Inode, int] = OrderedDict()  # dirty files, oldest first
        self._dirty = 0
        self._writing: dict[Wait, int] = {}
        self._written = 0  # pages on their way
        self._throttled: deque[tuple[int, Wait]] = deque()
        self._credit = 0  # pages cleaned that no waiting writer has yet been let off
        self._running = False
        self._timer_set = False

    @property
    def is_throttling(self) -> bool:
        return bool(self._throttled)

    def absorb(self, inode: Inode, writer: object | None, start: int, end: int) -> Steps:
        added = inode.dirty.cover(start, end)
        inode.writer = writer
        if not added:
            return
        self._dirty += added
        if inode not in self._since_ns:
            self._since_ns[inode] = self._machine.now()
            self.set_timer()
        if self._dirty > self._background:
            self._wake()
        if self._dirty + self._written > self._limit:
            self._throttled.append((added, wait := Wait()))
            self._wake()
            yield wait

    def discard(self, inode: Inode, start: int, end: int) -> None:
        self._take(inode, start, end)
        self._relieve(0)

    def start(self, inode: Inode, caller: object | None, start: int, end: int, sync: bool) -> Steps:
        """Send a range's dirty pages, and wait only until they have all found room."""
        pieces = [(inode, low, high) for low, high, _ in inode.dirty.pieces(start, end)]
        return self._send_all(pieces, caller, sync)

    def wait_for(self, inode: Inode, start: int, end: int) -> Steps:
        return map(all_of, inode.batches(start, end))

    def clean(self, inode: Inode, caller: object | None, start: int = 0, end: int = END) -> Steps:
        yield from self.start(inode, caller, start, end, sync=True)
        yield from self.wait_for(inode, start, end)

    def start_all(self) -> Steps:
        return self._write_back(list(self._since_ns), END)

    def wait_for_all(self) -> Steps:
        return map(all_of, list(self._writing))

    def _take(self, inode: Inode, start: int, end: int) -> list[Range]:
        taken = inode.take(start, end)
        self._dirty -= sum(high - low for low, high in taken)
        if not inode.dirty:
            self._since_ns.pop(inode, None)
        return taken

    def _write_back(self, inodes: Iterable[Inode], most: int) -> Steps:
        """Write up to `most` pages of each file, in the flusher's name."""
        by_thread: dict[object, list[_Piece]] = {}
        for inode in inodes:
            thread = self._machine.kernel_thread(FLUSHER_THREAD, inode.writer)
            if most == END:
                inode.cursor = 0
            pieces = by_thread.setdefault(thread, [])
            pieces += [(inode, low, high) for low, high in inode.sweep(most)]
        for thread, pieces in by_thread.items():
            yield from self._send_all(pieces, thread, sync=False)

    def _send_all(self, pieces: list[_Piece], caller: object | None, sync: bool) -> Steps:
        batch: list[_Piece] = []
        pages = 0
        for inode, start, end in pieces:
            for first in range(start, end, self._batch):
                for low, high in self._take(inode, first, min(first + self._batch, end)):
                    batch.append((inode, low, high))
                    pages += high - low
                if pages >= self._batch or len(batch) >= _RANGES_IN_BATCH:
                    yield from self._send(batch, pages, caller, sync)
                    batch, pages = [], 0
        if batch:
            yield from self._send(batch, pages, caller, sync)

    def _send(self, pieces: list[_Piece], pages: int, caller: object | None, sync: bool) -> Steps:
        wait = Wait()
        self._writing[wait] = pages
        self._written += pages
        runs = []
        # A page that is on its way must arrive before it leaves again.
        earlier = [one for inode, start, end in pieces for one in self.wait_for(inode, start, end)]
        for inode, start, end in pieces:
            inode.writing.setdefault(wait, RangeSet()).cover(start, end)
            self._owner.place(inode, start, end)
            runs += [(at, at + high - low) for low, high, at in inode.extents.pieces(start, end)]
        yield from self._owner.wait(caller)
        yield from earlier
        batch = self._queue.send(caller, "write", runs, sync)
        batch.then(partial(self._sent, pieces, wait, caller))
        yield batch.sent

    def _sent(self, pieces: list[_Piece], wait: Wait, caller: object | None, error: int) -> None:
        for inode, start, end in pieces:
            inode.writing.pop(wait, None)
            inode.error = inode.error or error
            self._owner.settle(inode, start, end)
        run(self._owner.wait(caller))
        pages = self._writing.pop(wait)
        self._written -= pages
        wait.end_part()
        self._relieve(pages)

    def _relieve(self, cleaned: int) -> None:
        """Each waiting writer goes on when as much has been cleaned as it dirtied."""
        self._credit += cleaned
        while self._throttled:
            pages, wait = self._throttled[0]
            if pages > self._credit and self._dirty + self._written > self._limit:
                return
            self._credit = max(self._credit - pages, 0)
            self._throttled.popleft()
            wait.end_part()
        self._credit = 0

    def _wake(self) -> None:
        if not self._running:
            self._running = True
            run(self._work_off_excess())

    def _work_off_excess(self) -> Steps:
        while self._dirty > self._background or (self._throttled and self._dirty):
            inode = next(iter(self._since_ns))
            self._since_ns.move_to_end(inode)
            oldest, pages = [inode], inode.dirty.total
            for other in self._since_ns:  # small files go together, so that they can merge
                if pages >= self._batch or other is inode:
                    break
                oldest.append(other)
                pages += other.dirty.total
            yield from self._write_back(oldest, _TURN)
        self._running = False

    def set_timer(self) -> None:
        if not self._timer_set:
            self._timer_set = True
            self._machine.call_later(_LOOK_EVERY_NS, lambda: run(self._work_off_old()))

    def _work_off_old(self) -> Steps:
        expired_ns = self._machine.now() - _EXPIRE_NS
        self._owner.write_old_metadata(expired_ns)
        old = [inode for inode, since_ns in self._since_ns.items() if since_ns <= expired_ns]
        for inode in old:
            self._since_ns[inode] = self._machine.now()
        yield from self._write_back(old, END)
        self._timer_set = False
        if self._since_ns or self._owner.has_metadata_to_write():
            self.set_timer()
