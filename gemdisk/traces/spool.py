"""A sort by time of any number of rows, in flat memory.

Rows are sorted within a window and then spill to a temporary file. A row that comes later than
the window allows starts a new run there, and reading merges the runs, so the order is exact.
"""

import heapq
import marshal
import os
import tempfile
from collections.abc import Iterator
from itertools import chain
from operator import itemgetter
from typing import IO, Any, Final

from gemdisk.errors import GemdiskError

WINDOW_ROWS: Final = 32768
_BLOCK_ROWS: Final = 256
_LENGTH_BYTES: Final = 4

Row = tuple[Any, ...]  # plain values, the first of them a time
_time = itemgetter(0)


class Spool:
    """Rows of equal time keep the order in which they came."""

    def __init__(self, window: int = WINDOW_ROWS) -> None:
        self._window = window
        self._rows: list[Row] = []
        self._file: IO[bytes] | None = None
        self._size = 0
        self._run_starts: list[int] = []
        self._last_time = 0

    def add(self, row: Row) -> None:
        self._rows.append(row)
        if len(self._rows) >= 2 * self._window:
            self._spill()

    def __iter__(self) -> Iterator[Row]:
        self._rows.sort(key=_time)
        ends = [*self._run_starts[1:], self._size]
        spans = zip(self._run_starts, ends, strict=False)
        runs = [chain.from_iterable(self._read_blocks(*span)) for span in spans]
        if not runs or (len(runs) == 1 and self._rows[0][0] >= self._last_time):
            return chain(*runs, self._rows)
        return iter(heapq.merge(*runs, self._rows, key=_time))

    def close(self) -> None:
        self._rows = []
        self._run_starts = []
        if self._file is not None:
            self._file.close()

    def _spill(self) -> None:
        self._rows.sort(key=_time)
        early, self._rows = self._rows[: self._window], self._rows[self._window :]
        if not self._run_starts or early[0][0] < self._last_time:
            self._run_starts.append(self._size)
        self._last_time = early[-1][0]
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            for first in range(0, len(early), _BLOCK_ROWS):
                block = marshal.dumps(early[first : first + _BLOCK_ROWS])
                data = len(block).to_bytes(_LENGTH_BYTES) + block
                self._size += len(data)
                while data:
                    data = data[self._file.write(data) :]
        except OSError as error:
            raise GemdiskError(
                f"cannot keep the trace in a temporary file: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None

    def _read_blocks(self, offset: int, end: int) -> Iterator[list[Row]]:
        assert self._file is not None
        while offset < end:
            length = int.from_bytes(os.pread(self._file.fileno(), _LENGTH_BYTES, offset))
            yield marshal.loads(os.pread(self._file.fileno(), length, offset + _LENGTH_BYTES))
            offset += _LENGTH_BYTES + length
