"""Where an array's sectors lie on its members."""

from bisect import bisect_right
from itertools import accumulate

from disk_models.arrays.array import Array, Member, Parent
from disk_models.base import DiskModel


class Stripe(Array):
    """RAID 0: chunks go round the members. Each gives as many chunks as the smallest has."""

    def __init__(self, disks: list[DiskModel], chunk_sectors: int) -> None:
        rows = min(disk.capacity for disk in disks) // chunk_sectors
        super().__init__(disks, rows * chunk_sectors * len(disks))
        self._chunk = chunk_sectors

    def member_of(self, lba: int) -> int:
        return lba // self._chunk % self.members

    def split(self, whole: Parent, now: int) -> None:
        lba = whole.request.lba
        end = lba + whole.request.sectors
        first_chunk = lba // self._chunk
        chunks = (end - 1) // self._chunk - first_chunk + 1
        # A member's chunks of one request are neighbours on it, so they make one piece.
        for offset in range(min(chunks, self.members)):
            index = (first_chunk + offset) % self.members
            start = self._held_below(index, lba)
            self.send(whole, self.drives[index], start, self._held_below(index, end) - start, now)

    def _held_below(self, index: int, lba: int) -> int:
        """How many of the array's sectors below `lba` this member holds."""
        row = self._chunk * self.members
        return lba // row * self._chunk + min(self._chunk, max(0, lba % row - index * self._chunk))


class Mirror(Array):
    """RAID 1: a write goes to every member, and a read to one.

    Every member holds every sector, so a scheduler sees a single drive with a deeper queue.
    """

    def __init__(self, disks: list[DiskModel]) -> None:
        super().__init__(disks, min(disk.capacity for disk in disks))
        self.members = 1

    def split(self, whole: Parent, now: int) -> None:
        request = whole.request
        if request.op == "read":
            self.send(whole, self._reader(request.lba), request.lba, request.sectors, now)
        else:
            for member in self.drives:
                self.send(whole, member, request.lba, request.sectors, now)

    def _reader(self, lba: int) -> Member:
        """The rotating member that is streaming there, else the least busy, else the nearest."""
        best = self.drives[0]
        best_cost = (-1, 0)
        for member in self.drives:
            if lba and member.last_end == lba and member.disk.rotational:
                return member
            cost = (member.in_flight + len(member.waiting), abs(member.last_end - lba))
            if best_cost[0] < 0 or cost < best_cost:
                best, best_cost = member, cost
        return best


class Concatenation(Array):
    """An array whose members lie one after another."""

    def __init__(self, disks: list[DiskModel]) -> None:
        starts = list(accumulate([disk.capacity for disk in disks], initial=0))
        super().__init__(disks, starts[-1])
        self._starts = starts

    def member_of(self, lba: int) -> int:
        return min(bisect_right(self._starts, lba), self.members) - 1

    def split(self, whole: Parent, now: int) -> None:
        lba = whole.request.lba
        end = lba + whole.request.sectors
        for index in range(self.member_of(lba), self.member_of(end - 1) + 1):
            sectors = min(end, self._starts[index + 1]) - lba
            self.send(whole, self.drives[index], lba - self._starts[index], sectors, now)
            lba += sectors
