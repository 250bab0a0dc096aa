"""The drive time to put down to a write: the recent mean for writes of its kind, whoever sent them.

The case: weighted writers on a drive with a write cache. A write's own time says little, since it
may find room at once, or wait for room that another's data holds. At one price, writers of the same
kind share sectors by weight, and together pay for the time that they take from everyone else.
"""

from typing import Final

from schedulers.base import Request

_LARGE_SCALE: Final = 7  # sequential writes of 32 KiB and more are all of one kind
_MEMORY_NS: Final = 8_000_000_000  # of drive time
_SECTOR_GUESS_NS: Final = 4000  # 128 MB/s
_SEEK_GUESS_NS: Final = 4_000_000


class _Mean:
    def __init__(self, guess_ns: int) -> None:
        self.sector_ns = float(guess_ns)
        self._time = 0.0
        self._sectors = 0.0

    def add(self, time_ns: int, sectors: int) -> None:
        self._time += time_ns
        self._sectors += sectors
        self.sector_ns = self._time / self._sectors
        if self._time > _MEMORY_NS:
            self._time /= 2
            self._sectors /= 2


class WriteCosts:
    """A kind is synchronous or not, sequential or not, and of one power of two in size."""

    def __init__(self) -> None:
        self._means: dict[tuple[bool, int], _Mean] = {}

    def cost_ns(self, request: Request, sequential: bool) -> int:
        return max(round(self._mean(request, sequential).sector_ns * request.sectors), 1)

    def observe(self, request: Request, sequential: bool, time_ns: int) -> None:
        self._mean(request, sequential).add(time_ns, request.sectors)

    def _mean(self, request: Request, sequential: bool) -> _Mean:
        scale = request.sectors.bit_length()
        kind = (request.sync, min(scale, _LARGE_SCALE) if sequential else -scale)
        mean = self._means.get(kind)
        if mean is None:
            seek_ns = 0 if sequential else _SEEK_GUESS_NS // request.sectors
            mean = self._means[kind] = _Mean(_SECTOR_GUESS_NS + seek_ns)
        return mean
