"""What a disk model is, and what it needs from outside.

A model is a state machine. It is told the time and never reads a clock, sleeps or does I/O.
Time is integer nanoseconds and addresses are 512-byte sectors.
"""

from heapq import heappop, heappush
from typing import Final, Protocol

from mypy_extensions import mypyc_attr

NEVER: Final = 1 << 61
SECTOR_BYTES: Final = 512


class DiskError(ValueError):
    """A disk description that cannot be used. The message names the place and the fix."""


class Request(Protocol):
    """One command. The model fills in the last five fields."""

    op: str  # "read", "write", "discard", or "flush" with no sectors
    lba: int
    sectors: int
    seek_ns: int
    rotation_ns: int
    transfer_ns: int
    error: int  # an errno, or 0
    fault: str  # which injected faults it met, or ""


@mypyc_attr(allow_interpreted_subclasses=True)
class Part:
    """A request that one model makes of another."""

    def __init__(self, op: str, lba: int, sectors: int) -> None:
        self.op = op
        self.lba = lba
        self.sectors = sectors
        self.seek_ns = 0
        self.rotation_ns = 0
        self.transfer_ns = 0
        self.error = 0
        self.fault = ""


@mypyc_attr(allow_interpreted_subclasses=True)
class DiskModel:
    """Base class of every drive and array."""

    def __init__(self, capacity: int, queue_depth: int = 1, rotational: bool = False) -> None:
        self.capacity = capacity
        self.queue_depth = queue_depth
        self.rotational = rotational
        self.members = 1

    def member_of(self, lba: int) -> int:
        """The index of the array member that holds this sector."""
        return 0

    def credits_ran_out_at(self) -> int:
        """When a lack of burst credits first held a request back, or NEVER."""
        return NEVER

    def submit(self, request: Request, now: int) -> None:
        """Accept a request that lies within the capacity. At most `queue_depth` are held."""
        raise NotImplementedError

    def next_event(self) -> int:
        """When `advance` must next be called, or NEVER. Never before the last `now`."""
        raise NotImplementedError

    def advance(self, now: int) -> list[Request]:
        """The requests that complete at `now`, if any. It is called when `next_event` is due."""
        raise NotImplementedError


@mypyc_attr(allow_interpreted_subclasses=True)
class SerialModel(DiskModel):
    """A drive that serves one request at a time. A subclass only says how long each takes."""

    def __init__(self, capacity: int, rotational: bool = False) -> None:
        super().__init__(capacity, 1, rotational)
        self._serving: list[Request] = []
        self._done_at = NEVER

    def service_ns(self, request: Request, now: int) -> int:
        """The time that this request takes if it starts now."""
        raise NotImplementedError

    def submit(self, request: Request, now: int) -> None:
        self._serving = [request]
        self._done_at = now + self.service_ns(request, now)

    def next_event(self) -> int:
        return self._done_at

    def advance(self, now: int) -> list[Request]:
        self._done_at = NEVER
        return self._serving


@mypyc_attr(allow_interpreted_subclasses=True)
class ParallelModel(DiskModel):
    """A drive that knows, as it accepts each request, when that one will complete."""

    def __init__(self, capacity: int, queue_depth: int, rotational: bool = False) -> None:
        super().__init__(capacity, queue_depth, rotational)
        self._accepted = 0  # breaks ties in order of arrival
        self._serving: list[tuple[int, int, Request]] = []

    def done_at(self, request: Request, now: int) -> int:
        raise NotImplementedError

    def held(self) -> int:
        return len(self._serving)

    def submit(self, request: Request, now: int) -> None:
        self._accepted += 1
        heappush(self._serving, (self.done_at(request, now), self._accepted, request))

    def next_event(self) -> int:
        return self._serving[0][0] if self._serving else NEVER

    def advance(self, now: int) -> list[Request]:
        completed = []
        while self._serving and self._serving[0][0] <= now:
            completed.append(heappop(self._serving)[2])
        return completed
