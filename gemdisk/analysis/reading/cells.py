"""Many lines of CSV as columns, parsed by numpy eight bytes at a time.

Only a cell that is not plain digits, and each distinct text, reaches Python. numpy's own reader
is slower, cuts long names short, and refuses numbers as spreadsheets save them.
"""

from collections.abc import Callable
from copy import copy
from typing import NoReturn, TypeVar

import numpy as np

from gemdisk.analysis.arrays import Array, factorize
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.traces.formats.lines import is_blank, saved_whole
from gemdisk.traces.header import Header

Value = TypeVar("Value")

LARGEST = 1 << 60
_MOST_DIGITS = 18
_LONGEST_TEXT = 4096
_PADDING = b"\0" * 24  # so that the words before the first cell exist
_NEWLINE, _QUOTE, _SPACE = b'\n" '
_LAST_BYTES = np.array([(1 << 64) - (1 << 64 - 8 * count) for count in range(9)], np.uint64)
_EACH_BYTE = 0x0101010101010101
# Each joins neighbouring numbers in a word: into two digits, then four, then eight.
_JOINS = (
    (10 << 8 | 1, 8, 0x00FF00FF00FF00FF),
    (100 << 16 | 1, 16, 0x0000FFFF0000FFFF),
    (10_000 << 32 | 1, 32, 0x00000000FFFFFFFF),
)


class Cells:
    """The rows in whole `lines` of UTF-8, of which the first is line `first_line` of `source`."""

    def __init__(
        self, lines: bytes, first_line: int, header: Header, source: str, needed: int
    ) -> None:
        """A row must have its first `needed` cells."""
        self._first_line, self._header, self._source = first_line, header, source
        self._data = _PADDING + lines
        self._words: Array = np.ndarray(len(self._data) - 7, "<u8", self._data, strides=(1,))
        self._lines: Array | None = None  # of each row, if some are blank
        ends, last = self._find_ends(np.frombuffer(self._data, np.uint8))
        self.line_count = len(last)
        before = np.append(0, last[:-1])
        counts, start, end = last - before, ends[before] + 1, ends[last]
        self.last_width = int(counts[-1])
        doubtful = (counts < needed) | (counts > len(header.columns)) | (end - start < 3 * counts)
        blank = [
            row
            for row in np.flatnonzero(doubtful).tolist()
            if self._is_blank(row, self._data[start[row] : end[row]], int(counts[row]), needed)
        ]
        if blank:
            self._lines, before = np.delete(np.arange(len(last)), blank), np.delete(before, blank)
        # Cell c of a row lies between `_ends[c]` and `_ends[c + 1]`.
        self._ends: Array = ends.take(before + np.arange(needed + 1)[:, None])

    def __len__(self) -> int:
        return len(self._ends[0])

    def only(self, rows: Array) -> "Cells":
        some = copy(self)
        some._ends = self._ends[:, rows]
        some._lines = rows if self._lines is None else self._lines[rows]
        return some

    def has(self, column: str) -> bool:
        return column in self._header.columns

    def integers(self, column: str, *, optional: bool = False) -> Array:
        """An `optional` cell that is empty, or whose column is absent, is 0."""
        values = np.zeros(len(self), np.uint64)
        if not self.has(column):
            return values.view(np.int64)
        end, width = self._span(column)
        narrowest, widest = int(width.min()), int(width.max())
        wrong = np.zeros(len(self), np.uint64)
        for skip in range(0, min(widest, _MOST_DIGITS), 8):
            digits = self._words[end - (skip + 8)]
            digits ^= _EACH_BYTE * ord("0")
            if narrowest < skip + 8:
                digits &= _LAST_BYTES.take(width - skip, mode="clip")
            wrong |= digits
            wrong |= digits + _EACH_BYTE * 0x76  # a byte over 9 sets its top bit
            for factor, shift, mask in _JOINS:
                digits *= factor
                digits >>= shift
                digits &= mask
            values += digits * 10**skip if skip else digits
        wrong &= _EACH_BYTE * 0x80
        if narrowest < 1 or widest > _MOST_DIGITS:
            wrong |= (width < 1) | (width > _MOST_DIGITS)
        odd = np.flatnonzero(wrong != 0)
        if len(odd):
            convert = (lambda text: _integer(text or "0")) if optional else _integer
            values[odd] = self._convert(column, odd, convert)
        return values.view(np.int64)

    def text_keys(self, column: str) -> Array:
        """A 64-bit hash of each cell."""
        end, width = self._span(column)
        self.require(width <= _LONGEST_TEXT, f"{column} is over the limit of {_LONGEST_TEXT} bytes")
        keys: Array = self._words[end - 8] & _LAST_BYTES.take(width, mode="clip")
        for skip in range(8, int(width.max()), 8):
            rows = slice(None) if width.min() > skip else np.flatnonzero(width > skip)
            word = self._words[end[rows] - (skip + 8)]
            keys[rows] = mix(keys[rows], word & _LAST_BYTES.take(width[rows] - skip, mode="clip"))
        return keys

    def choices(self, column: str, convert: Callable[[str], Value]) -> tuple[list[Value], Array]:
        """A column's few distinct texts, each converted, and each row's index among them."""
        codes, rows = factorize(self.text_keys(column))
        return self._convert(column, rows, convert), codes

    def texts(self, column: str, rows: Array) -> list[str]:
        return self._convert(column, rows, str)

    def require(self, holds: Array, problem: str) -> None:
        if not holds.all():
            self._fail(int(holds.argmin()), problem)

    def _fail(self, row: int, problem: str) -> NoReturn:
        line = self._first_line + int(row if self._lines is None else self._lines[row])
        raise GemdiskError(f"{self._source}, line {line}: {problem}; mend or remove the line")

    def _find_ends(self, data: Array) -> tuple[Array, Array]:
        """The positions of the bytes that end cells, and which of them end lines."""
        newline, delimiter = data == _NEWLINE, data == ord(self._header.delimiter)
        if self._header.delimiter == " ":  # columns may be lined up with more
            delimiter[1:] &= (data[:-1] != _SPACE) & ~newline[:-1] & (data[:-1] != 0)
        if b'"' in self._data:
            quoted = np.logical_xor.accumulate(data == _QUOTE)
            self.require(~quoted[newline], "a quotation mark is not closed")
            delimiter &= ~quoted
        delimiter[len(_PADDING) - 1] = True
        ends = np.flatnonzero(delimiter | newline)
        return ends, np.flatnonzero(newline[ends])

    def _is_blank(self, row: int, data: bytes, count: int, needed: int) -> bool:
        line, width = data.decode(errors="replace"), len(self._header.columns)
        if is_blank(line) and (count < needed or not line.startswith(("#", "//"))):
            return True
        if count < needed or not line.endswith(self._header.delimiter * (count - width)):
            self._fail(row, f"{counted(count, 'cell')}, where the header has {width}")
        return False

    def _span(self, column: str) -> tuple[Array, Array]:
        index = self._header.columns.index(column)
        return self._ends[index + 1], self._ends[index + 1] - self._ends[index] - 1

    def _convert(self, column: str, rows: Array, convert: Callable[[str], Value]) -> list[Value]:
        index = self._header.columns.index(column)
        values: list[Value] = []
        for start, end in self._ends[index : index + 2, rows].T.tolist():
            text = self._data[start + 1 : end].decode(errors="surrogateescape").strip()
            if len(text) > 1 and text[0] == text[-1] == '"':
                text = text[1:-1].replace('""', '"').strip()
            try:
                values.append(convert(text))
            except ValueError as error:
                self._fail(rows[len(values)], f"{column}: {error}")
        return values


def mix(keys: Array, more: Array) -> Array:
    """One 64-bit hash of two."""
    keys = keys * np.uint64(0x9E3779B97F4A7C15)
    mixed: Array = (keys ^ keys >> 29) * np.uint64(0xBF58476D1CE4E5B9) + more.view(np.uint64)
    return mixed


def _integer(text: str) -> int:
    value = saved_whole(text)
    if not 0 <= value < LARGEST:
        raise ValueError(f"{text[:30]!r} is not from 0 to 2^60")
    return value
