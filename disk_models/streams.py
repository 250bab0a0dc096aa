"""The difference between sequential requests and scattered ones."""

from typing import Final

MOST_STREAMS: Final = 32


class Streams:
    """A detector of requests that go on where a recent one ended."""

    def __init__(self) -> None:
        self._lengths: dict[int, int] = {}  # by the sector after the stream's end

    def follow(self, lba: int, sectors: int) -> int:
        """The sectors that came in order before this request, or 0 if it starts a stream."""
        length = self._lengths.pop(lba, 0)
        if len(self._lengths) >= MOST_STREAMS:
            del self._lengths[next(iter(self._lengths))]
        self._lengths[lba + sectors] = length + sectors
        return length
