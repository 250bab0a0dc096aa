"""What Linux's block layer does around each of today's schedulers."""

from typing import Final

from schedulers.base import Parameter, Request

TICK_NS: Final = 4_000_000  # of a 250 Hz kernel, as Debian builds it
_SECTORS_PER_KIB: Final = 2

MERGING: Final[tuple[Parameter, ...]] = (
    Parameter("max_sectors_kb", "count", 1280, "the drive's largest request, in KiB", 4, 1 << 22),
    Parameter(
        "nomerges", "choice", "0", "1 tries only simple merges, and 2 none", choices=("0", "1", "2")
    ),
)


def largest_merge(max_sectors_kb: int, nomerges: str) -> int:
    return max_sectors_kb * _SECTORS_PER_KIB if nomerges != "2" else 0


class LastMerge:
    """Under `nomerges=1` an elevator looks nothing up, and tries only `q->last_merge`.

    That is one waiting request and, once it has left, the next to arrive. Requests that a program
    submits together still merge, because they meet in its plug before the elevator.
    """

    def __init__(self, nomerges: str) -> None:
        self._looks_up = nomerges != "1"
        self._request: Request | None = None

    def add(self, request: Request) -> None:
        if self._request is None:
            self._request = request

    def remove(self, request: Request) -> None:
        if request is self._request:
            self._request = None

    def finds(self, waiting: Request, request: Request) -> bool:
        plugged = waiting.app is request.app and waiting.arrival_ns == request.arrival_ns
        return self._looks_up or plugged or waiting is self._request


class QueueRunner:
    """The rule for when Linux asks again, after a scheduler has held its requests back.

    It does so on an arrival, and within two ticks, but not on a completion. So a program that
    answers its completion at once is back before those that it keeps waiting get a chance.
    """

    def __init__(self) -> None:
        self.poll_at = 0
        self._delayed = False

    def is_due(self, now: int) -> bool:
        return not self._delayed or now >= self.poll_at

    def delay(self, now: int) -> None:
        self._delayed = True
        if self.poll_at <= now:
            self.poll_at = (now // TICK_NS + 2) * TICK_NS

    def kick(self) -> None:
        self._delayed = False
