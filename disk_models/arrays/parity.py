"""RAID 5 and 6, laid out and updated as Linux's md does it.

A row is one chunk of each member: the data, and one or two of parity, which move one member to
the left with each row. A write reads what the new parity needs, and then writes data and parity.
Writes that reach a row together, or while it is busy, are made as one, so a stream of small
writes in a deep queue becomes writes of whole rows, which need no reads.
"""

from disk_models.arrays.array import Array, Parent, complete_piece
from disk_models.arrays.bitmap import Bitmap
from disk_models.base import NEVER, DiskModel, Part, Request

Range = tuple[int, int]  # the first sector, and the end
Access = tuple[int, int, int]  # a member, and a range on it


class RowUpdate(Parent):
    """One change to a row, for all the requests that waited for it."""

    def __init__(self, row: int, wholes: list[Parent], reads: list[Access], writes: list[Access]):
        super().__init__(Part("write", 0, 0))
        self.row = row
        self.wholes = wholes
        self.steps = [("read", reads), ("write", writes)]


class BitmapWrite(Parent):
    """One write of the bitmap to every member, and the updates that wait for it."""

    def __init__(self, updates: list[RowUpdate]) -> None:
        super().__init__(Part("write", 0, 0))
        self.updates = updates
        self.steps = ["write", "flush"]


class ParityArray(Array):
    """The first `failed` members are gone, and are never sent anything."""

    def __init__(
        self, disks: list[DiskModel], chunk: int, parities: int, failed: int, bitmap: Bitmap | None
    ) -> None:
        self._data = len(disks) - parities
        self._row_sectors = chunk * self._data
        super().__init__(disks, min(disk.capacity for disk in disks) // chunk * self._row_sectors)
        self.working = self.drives[failed:]
        self._chunk = chunk
        self._parities = parities
        self._failed = failed
        self._bitmap = bitmap
        self._waiting: dict[int, list[tuple[Parent, Range]]] = {}  # by row, for each busy row too
        self._fresh: list[int] = []  # rows whose first update starts at `_fresh_at`
        self._fresh_at = NEVER
        self._unmarked: list[RowUpdate] = []
        self._marking = False

    def member_of(self, lba: int) -> int:
        row, offset = divmod(lba, self._row_sectors)
        return self._member(row, offset // self._chunk)

    def split(self, whole: Parent, now: int) -> None:
        lba, size = whole.request.lba, self._row_sectors
        end = lba + whole.request.sectors
        if whole.request.op == "discard":
            # Only whole rows can go, as the parity of a part would be left wrong.
            first = min(-(-lba // size), end // size)
            rows = end // size - first
            for member in self.working:
                self.send(whole, member, first * self._chunk, rows * self._chunk, now)
            return
        for row in range(lba // size, (end - 1) // size + 1):
            part = (max(lba - row * size, 0), min(end - row * size, size))
            if whole.request.op == "read":
                self._send_all(whole, "read", self._plan_read(row, part), now)
                continue
            whole.unfinished += 1
            if row not in self._waiting:
                self._fresh.append(row)
                self._fresh_at = now
            self._waiting.setdefault(row, []).append((whole, part))

    def next_event(self) -> int:
        return min(self._fresh_at, super().next_event())

    def advance(self, now: int) -> list[Request]:
        if self._fresh:
            rows, self._fresh, self._fresh_at = self._fresh, [], NEVER
            for row in rows:
                self._begin(row, now)
            self._mark(now)
        return super().advance(now)

    def finish(self, whole: Parent, now: int, completed: list[Request]) -> None:
        if isinstance(whole, BitmapWrite):
            self._continue_bitmap_write(whole, now)
        elif not isinstance(whole, RowUpdate):
            completed.append(whole.request)
        elif whole.steps:
            self._step(whole, now)
        else:
            completed += [one.request for one in whole.wholes if complete_piece(whole.request, one)]
            if self._waiting[whole.row]:
                self._begin(whole.row, now)
                self._mark(now)
            else:
                del self._waiting[whole.row]

    def _begin(self, row: int, now: int) -> None:
        writes, self._waiting[row] = self._waiting[row], []
        reads, written = self._plan_write(row, _joined([part for _, part in writes]))
        update = RowUpdate(row, [whole for whole, _ in writes], reads, written)
        if self._bitmap and self._bitmap.must_wait(row * self._chunk, now):
            self._unmarked.append(update)
        else:
            self._step(update, now)

    def _step(self, update: RowUpdate, now: int) -> None:
        while not update.unfinished:  # a whole row has nothing to read
            self._send_all(update, *update.steps.pop(0), now)

    def _mark(self, now: int) -> None:
        if self._unmarked and not self._marking:
            self._marking = True
            marking, self._unmarked = BitmapWrite(self._unmarked), []
            self._continue_bitmap_write(marking, now)

    def _continue_bitmap_write(self, marking: BitmapWrite, now: int) -> None:
        assert self._bitmap
        if marking.steps:
            op = marking.steps.pop(0)
            sectors = min(self._chunk, Bitmap.PAGE_SECTORS) if op == "write" else 0
            self._send_all(marking, op, [(one.index, 0, sectors) for one in self.working], now)
            return
        self._marking = False
        for update in marking.updates:
            self._bitmap.set(update.row * self._chunk, now)
            self._step(update, now)
        self._mark(now)

    def _send_all(self, whole: Parent, op: str, accesses: list[Access], now: int) -> None:
        for member, first, end in accesses:
            self.send(whole, self.drives[member], first, end - first, now, op)

    def _member(self, row: int, position: int) -> int:
        """Positions count the data chunks, and then the parities."""
        return (position + self._parities - 1 - row) % self.members

    def _on(self, row: int, positions: list[int], part: Range) -> list[Access]:
        """The same part of several chunks, on those of their members that work."""
        members = [self._member(row, position) for position in positions]
        first, end = row * self._chunk + part[0], row * self._chunk + part[1]
        return [(member, first, end) for member in members if member >= self._failed]

    def _by_chunk(self, part: Range) -> list[tuple[int, Range]]:
        size, (first, end) = self._chunk, part
        return [
            (index, (max(first - index * size, 0), min(end - index * size, size)))
            for index in range(first // size, (end - 1) // size + 1)
        ]

    def _rebuild_reads(self, row: int, part: Range) -> list[Access]:
        """Reads from which this part of any chunk of the row can be worked out."""
        return self._on(row, list(range(self.members)), part)[: self._data]

    def _plan_read(self, row: int, part: Range) -> list[Access]:
        wanted: dict[int, list[Range]] = {}
        for position, within in self._by_chunk(part):
            for member, first, end in self._on(row, [position], within) or self._rebuild_reads(
                row, within
            ):
                wanted.setdefault(member, []).append((first, end))
        return [(member, *one) for member, ranges in wanted.items() for one in _joined(ranges)]

    def _plan_write(self, row: int, parts: list[Range]) -> tuple[list[Access], list[Access]]:
        changed = [piece for part in parts for piece in self._by_chunk(part)]
        parities = list(range(self._data, self.members))
        reads: list[Access] = []
        writes = [one for position, part in changed for one in self._on(row, [position], part)]
        for part in _joined([within for _, within in changed]):
            new_parity = self._on(row, parities, part)
            if not new_parity:
                continue
            writes += new_parity
            touched = sorted({at for at, (first, end) in changed if part[0] <= first < part[1]})
            covered = {at for at, within in changed if within == part}
            others = [at for at in range(self._data) if at not in covered]
            # Either work the parity out afresh, or take the old data out of the old parity.
            ways: list[list[Access]] = []
            for positions, old_parity in ((others, []), (touched, new_parity)):
                data = self._on(row, positions, part)
                if len(data) == len(positions):
                    ways.append(data + old_parity)
            reads.extend(sorted(ways, key=len)[0] if ways else self._rebuild_reads(row, part))
        return reads, writes


def _joined(ranges: list[Range]) -> list[Range]:
    joined: list[Range] = []
    for first, end in sorted(ranges):
        if joined and first <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((first, end))
    return joined
