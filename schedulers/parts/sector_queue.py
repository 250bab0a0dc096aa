"""Queued requests in order of address, for the policies that sweep the disk."""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from typing import Final

from schedulers.base import Request

# Short runs keep an insertion cheap even when an overloaded drive has a million requests waiting.
_LONGEST_RUN: Final = 1024
# With many applications, a short queue is cheaper to search than to index: fewer cache misses.
_LONGEST_UNINDEXED: Final = 4


class SectorQueue:
    """Requests for one address leave in the order in which they came."""

    def __init__(self) -> None:
        self.count = 0
        # Sorted runs, none empty unless it is the only one. Fence i lies between runs i and i + 1.
        self._lbas: list[list[int]] = [[]]
        self._requests: list[list[Request]] = [[]]
        self._fences: list[int] = []

    def add(self, request: Request) -> None:
        lba = request.lba
        run = bisect_right(self._fences, lba) if self._fences else 0
        lbas = self._lbas[run]
        if lbas:
            index = bisect_right(lbas, lba)
            lbas.insert(index, lba)
            self._requests[run].insert(index, request)
        else:
            lbas.append(lba)
            self._requests[run].append(request)
        self.count += 1
        if len(lbas) > _LONGEST_RUN:
            self._split(run)

    def remove(self, request: Request) -> None:
        """Take out a request that is the oldest for its address, as every look-up returns."""
        self.count -= 1
        run = index = 0
        if self.count:
            run, index = self._locate(request.lba)
        lbas = self._lbas[run]
        lbas.pop(index)
        self._requests[run].pop(index)
        if not lbas and self._fences:
            del self._lbas[run], self._requests[run], self._fences[max(run - 1, 0)]

    def move_down(self, request: Request, lba: int) -> bool:
        """File a request under the lower address that it is about to get, if none lies between."""
        run, index = self._locate(lba)
        if self._requests[run][index] is not request or (run and lba < self._fences[run - 1]):
            return False
        self._lbas[run][index] = lba
        return True

    def first_from(self, lba: int) -> Request | None:
        """The nearest request at or above an address."""
        run, index = self._locate(lba)
        requests = self._requests[run]
        return requests[index] if index < len(requests) else None

    def last_before(self, lba: int) -> Request | None:
        """The nearest request below an address."""
        run, index = self._locate(lba)
        if index:
            return self.first_from(self._lbas[run][index - 1])
        return self.first_from(self._lbas[run - 1][-1]) if run else None

    def next_in_sweep(self, position: int) -> Request:
        """C-LOOK's choice from a queue that is not empty: upwards, then round to the lowest."""
        ahead = self.first_from(position) if self.count > 1 else None
        return self._requests[0][0] if ahead is None else ahead

    def nearest(self, position: int, back_limit: int, back_penalty: int) -> Request:
        """The sweep's next request, or one up to a limit behind if that is the shorter way."""
        onward = self.next_in_sweep(position)
        behind = self.last_before(position) if self.count > 1 else None
        if behind is None or position - behind.lba > back_limit:
            return onward
        if 0 <= onward.lba - position <= (position - behind.lba) * back_penalty:
            return onward
        return behind

    def _locate(self, lba: int) -> tuple[int, int]:
        run = bisect_left(self._fences, lba) if self._fences else 0
        index: int = bisect_left(self._lbas[run], lba)
        if index == len(self._lbas[run]) and run < len(self._fences):
            return run + 1, 0
        return run, index

    def _split(self, run: int) -> None:
        half = _LONGEST_RUN // 2
        lbas, requests = self._lbas[run], self._requests[run]
        self._fences.insert(run, lbas[half])
        self._lbas[run : run + 1] = [lbas[:half], lbas[half:]]
        self._requests[run : run + 1] = [requests[:half], requests[half:]]


class AgedQueue(SectorQueue):
    """A sector queue that also knows which request has waited longest."""

    def __init__(self) -> None:
        super().__init__()
        self._by_age: OrderedDict[int, Request] | None = None

    def add(self, request: Request) -> None:
        super().add(request)
        if self._by_age is not None:
            self._by_age[request.id] = request
        elif self.count > _LONGEST_UNINDEXED:
            self._by_age = OrderedDict(sorted([(each.id, each) for each in self._requests[0]]))

    def remove(self, request: Request) -> None:
        super().remove(request)
        if not self.count:
            self._by_age = None
        elif self._by_age is not None:
            del self._by_age[request.id]

    def oldest(self) -> Request:
        """The oldest request of a queue that is not empty."""
        if self._by_age is not None:
            return self._by_age[next(iter(self._by_age))]
        requests = self._requests[0]
        oldest = requests[0]
        for index in range(1, self.count):
            if requests[index].id < oldest.id:
                oldest = requests[index]
        return oldest
