"""The dirty pages of a real system, as ranges only: the bytes are in the store already.

A buffered write only marks its range. Ranges merge, and go to the drive in the writer's name
after a delay, once there are many, or on fsync. Past a limit a writer waits for its own file's
write-back, so the scheduler decides how writers share the drive.
"""

from collections import deque
from collections.abc import Iterable
from typing import Final

from fuse_fs.host import Access, Done, Host
from fuse_fs.nodes import SECTOR, Node
from fuse_fs.space.extents import END, Range, RangeSet
from gemdisk.fs_models.dirty import DirtyFile
from gemdisk.fs_models.waiting import Wait, all_of

DELAY_NS: Final = 5 * 10**9
BACKGROUND_BYTES: Final = 16 << 20
LIMIT_BYTES: Final = 64 << 20
MAX_REQUEST_BYTES: Final = 1 << 20
_BATCHES_IN_FLIGHT: Final = 4  # for each file
_RANGES_IN_BATCH: Final = 32


def accesses(operation: str, node: Node, ranges: Iterable[Range]) -> list[Access]:
    """The requests for ranges of a file, widened to whole sectors. Holes need none."""
    found = []
    for start, end in ranges:
        for low, high, place in node.extents.pieces(start & -SECTOR, (end + SECTOR - 1) & -SECTOR):
            while high - low > MAX_REQUEST_BYTES:
                found.append((operation, place // SECTOR, MAX_REQUEST_BYTES // SECTOR))
                low += MAX_REQUEST_BYTES
                place += MAX_REQUEST_BYTES
            found.append((operation, place // SECTOR, (high - low) // SECTOR))
    return found


class _File(DirtyFile):
    def __init__(self, node: Node) -> None:
        super().__init__()
        self.node = node
        self.pumping = False
        self.cleaned = 0
        self.throttled: deque[tuple[int, Done]] = deque()  # each until `cleaned` is that much


class WriteBack:
    def __init__(self, host: Host) -> None:
        self._host = host
        self.files: dict[Node, _File] = {}
        self._resting: dict[Node, _File] = {}  # those whose write-back has not begun
        self._dirty = 0
        self._writing = 0
        self._timer_set = False

    @property
    def dirty_bytes(self) -> int:
        return self._dirty + self._writing

    def absorb(self, node: Node, writer: object | None, start: int, end: int, done: Done) -> None:
        """Mark a range dirty, and call `done` when the writer may go on."""
        file = self.files.get(node)
        if file is None:
            file = self.files[node] = _File(node)
        if not file.dirty.total:
            self._resting[node] = file
        file.writer = writer
        added = file.dirty.cover(start, end)
        self._dirty += added
        if added and self._dirty + self._writing > LIMIT_BYTES:
            owed = file.throttled[-1][0] if file.throttled else file.cleaned
            file.throttled.append((owed + added, done))
            self._start_all()
            return
        done(0)
        if self._dirty > BACKGROUND_BYTES:
            self._start_all()
        elif not self._timer_set:
            self._timer_set = True
            self._host.call_later(DELAY_NS, self._expire)

    def drop(self, node: Node, start: int, end: int) -> None:
        """Data that is deleted before its write-back never reaches the drive."""
        if file := self.files.get(node):
            self._take(file, start, end)
            self._settle(file)

    def clean(
        self, node: Node, caller: object | None, start: int, end: int, sync: bool = True
    ) -> Wait:
        """Write a range's dirty parts now, and wait for them and for those already on their way."""
        file = self.files.get(node)
        if file is None:
            return Wait(0)
        if ranges := self._take(file, start, end):
            self._send(file, ranges, caller or file.writer, sync)
        return all_of(*file.batches(start, end))

    def clean_all(self) -> Wait:
        return all_of(*[self.clean(node, None, 0, END, sync=False) for node in list(self.files)])

    def _expire(self) -> None:
        self._timer_set = False
        self._start_all()

    def _start_all(self) -> None:
        resting, self._resting = self._resting, {}
        for file in resting.values():
            self._pump(file)

    def _pump(self, file: _File) -> None:
        if file.pumping:  # a drive with no delay answers from within `submit`
            return
        file.pumping = True
        while file.dirty.total and len(file.writing) < _BATCHES_IN_FLIGHT:
            ranges = file.sweep(MAX_REQUEST_BYTES, _RANGES_IN_BATCH)
            self._send(file, self._take(file, ranges[0][0], file.cursor), file.writer, sync=False)
        file.pumping = False

    def _take(self, file: _File, start: int, end: int) -> list[Range]:
        taken = file.take(start, end)
        self._dirty -= sum(high - low for low, high in taken)
        return taken

    def _send(self, file: _File, ranges: list[Range], caller: object | None, sync: bool) -> None:
        batch = Wait()
        sent = file.writing[batch] = RangeSet((low, high, low) for low, high in ranges)
        self._writing += sent.total

        def written(error: int) -> None:
            del file.writing[batch]
            self._writing -= sent.total
            file.cleaned += sent.total
            if error:
                file.node.write_error = error
            if file.node not in self._resting:
                self._pump(file)
            self._settle(file)
            batch.end_part()

        self._host.submit(caller, accesses("write", file.node, ranges), written, None, sync)

    def _settle(self, file: _File) -> None:
        """Let throttled writers go on, and forget a file that is clean."""
        clean = not file.dirty.total and not file.writing
        if clean and self.files.get(file.node) is file:
            del self.files[file.node]
            self._resting.pop(file.node, None)
        relieved = clean or self._dirty + self._writing <= LIMIT_BYTES
        while file.throttled and (relieved or file.throttled[0][0] <= file.cleaned):
            file.throttled.popleft()[1](0)
