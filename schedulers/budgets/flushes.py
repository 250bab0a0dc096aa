"""Whose data a flush had to write out.

The case: a small committer beside a background writer. The writer fills the drive's cache at no
cost, and the committer's next flush waits for it all, which would use up every one of its turns.
"""

from schedulers.budgets.queues import Queue


class UnflushedWrites:
    """The sectors sent since the last flush by the latest writer, and the largest before it."""

    def __init__(self) -> None:
        self._last: Queue | None = None
        self._last_sectors = 0
        self._earlier: Queue | None = None
        self._earlier_sectors = 0

    def written(self, queue: Queue, sectors: int) -> None:
        if queue is not self._last:
            if self._last_sectors > self._earlier_sectors:  # keep the one with more to answer for
                self._earlier, self._earlier_sectors = self._last, self._last_sectors
            self._last, self._last_sectors = queue, 0
        self._last_sectors += sectors

    def flushed(self, flusher: Queue, time_ns: int) -> int:
        """Charge other writers for their part of a flush, and return that time."""
        total = self._last_sectors + self._earlier_sectors
        passed_on = 0
        writers = ((self._last, self._last_sectors), (self._earlier, self._earlier_sectors))
        for writer, sectors in writers:
            if writer is not None and writer is not flusher:
                part = int(time_ns * (sectors / total))
                writer.owe(part)
                passed_on += part
        self._last = self._earlier = None
        self._last_sectors = self._earlier_sectors = 0
        return passed_on
