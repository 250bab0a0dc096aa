"""An application's recent think times and seeks, which tell whether it is worth waiting for."""

from typing import Final

from schedulers.base import Request

_NEWEST_WEIGHT: Final = 0.125
_ODD_SEEK_SECTORS: Final = 128 * 1024


class IoContext:
    """Running means over its synchronous requests. A newcomer is taken to be quick and local."""

    def __init__(self, longest_think: int) -> None:
        self.think_ns = 0.0
        self.seek_sectors = 0.0
        self.outstanding = 0
        self._longest_think = longest_think  # so that one long pause is soon forgotten
        self._position = -1
        self._completed_at = 0

    def arrive(self, request: Request, now: int) -> None:
        if self._position < 0:
            self._completed_at = now
        else:
            think = min(self._think(now), self._longest_think)
            self.think_ns += (think - self.think_ns) * _NEWEST_WEIGHT
            seek = self._seek(request)
            self.seek_sectors += (seek - self.seek_sectors) * _NEWEST_WEIGHT
        self._position = request.lba + request.sectors
        self.outstanding += 1

    def complete(self, now: int) -> None:
        self.outstanding -= 1
        self._completed_at = now

    def flush_ended(self, now: int) -> None:
        """Its flush has ended, and waiting for that was not thought."""
        self._completed_at = now

    def _think(self, now: int) -> int:
        return 0 if self.outstanding else now - self._completed_at

    def _seek(self, request: Request) -> float:
        return abs(request.lba - self._position)


class CfqIoContext(IoContext):
    """CFQ also counts time spent waiting as thought, and makes little of one odd seek."""

    def _think(self, now: int) -> int:
        return now - self._completed_at

    def _seek(self, request: Request) -> float:
        return min(super()._seek(request), 4 * self.seek_sectors + _ODD_SEEK_SECTORS)
