"""What the readers of text formats share: the loop over lines, and numbers as people save them."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

from gemdisk.core.units import SECTOR_BYTES
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.traces.records import Trace
from gemdisk.traces.streams import InputStream

_FILLER: Final = ' \t,;|"\0\xa0\ufeff'
_NUMBER: Final = re.compile(r"(?<![\w.])\d[\d.]*(?![\w-])")
_MOST_TITLE_LINES: Final = 100
_FEW_BAD_LINES: Final = 4
_MOST_BAD_SHARE: Final = 0.1
# Not 12.000, which may mean twelve thousand.
_SAVED_WHOLE: Final = re.compile(r"\d{1,30}\.0{0,2}|\d\.\d{1,30}[eE]\+?\d\d?")
_GROUPED: Final = re.compile(r"\d{1,3}([,.' \xa0\u202f])\d{3}(?:\1\d{3})*")
_SCIENTIFIC: Final = re.compile(r"(\d)(?:[.,](\d{1,17}))?e\+?(\d\d?)", re.IGNORECASE)
_COMMENT: Final = re.compile(r"//|```|#(?!N/A|[A-Z/0]{3,5}[!?])")  # but no spreadsheet's #REF!


@mypyc_attr(allow_interpreted_subclasses=True)
class LineFormat:
    """Base class of the readers of formats that have a line for each request or event."""

    name: ClassVar[str]
    separators: ClassVar[tuple[str | None, ...]] = (None, ",", ";", "\t", "|")  # None: blanks
    usual_unit_ns: ClassVar[int] = 0  # of its time column; 0 if the user may not change that

    def __init__(self, trace: Trace, separator: str | None = None) -> None:
        self.trace = trace
        self.separator = separator
        self.unit_ns = type(self).usual_unit_ns
        self.first_row = 1  # the lines before it are known to hold no request

    def read_line(self, line: str) -> None:
        """Add the line's request, if it has one. Raises ValueError or IndexError for a bad line."""
        raise NotImplementedError

    def settle_unit(self, sample: list[str]) -> None:
        """Choose the time unit from the first lines, if the format does not state it."""

    def is_damaged_row(self, line: str) -> bool:
        """Whether a bad line above the first row was meant as one, and is no title."""
        return not is_title(line)

    def looks_cut(self, line: str, earlier: list[str]) -> bool:
        """Whether a last line that has no line end seems to have lost part of its last field."""
        return False

    def finish(self) -> None:
        """Called after the last line."""

    def split(self, line: str) -> list[str]:
        if '"' in line:
            line = line.replace('"', "")
        if self.separator != "," and "," in line:
            line = line.replace(",", ".")  # a decimal comma
        return line.split() if self.separator is None else line.split(self.separator)

    def time_ns(self, text: str) -> int:
        return int(text) * self.unit_ns if text.isdigit() else round(float(text) * self.unit_ns)

    def lost_decimals(self, line: str, earlier: list[str]) -> bool:
        """Whether the last field has fewer decimals than every earlier line agrees on."""
        places = [len(self.split(text)[-1].strip().partition(".")[2]) for text in [*earlier, line]]
        return len(set(places[:-1])) == 1 and places[-1] < places[0]


BAD_LINE: Final = (ValueError, IndexError, OverflowError)


def whole(text: str) -> int:
    """An integer, which a spreadsheet or pandas may have saved as ``12.0`` or ``1.2E+1``."""
    try:
        return int(text)
    except ValueError:
        text = text.strip().replace(",", ".")
    if _SAVED_WHOLE.fullmatch(text):
        number = Decimal(text)
        if number == int(number) and number.as_tuple().exponent in range(-40, 1):
            return int(number)
    raise ValueError(f"{text[:30]!r} is not a whole number written in full")


def saved_whole(text: str) -> int:
    """Reads as `whole` does, and grouped digits too, in a cell split off by CSV's rules."""
    try:
        return int(text)
    except ValueError:
        text = text.strip()
    if grouped := _GROUPED.fullmatch(text):
        if text.endswith(".000") and text.count(".") == 1:
            raise ValueError(f"{text!r} may be a decimal or thousands; save plain whole numbers")
        return int(text.replace(grouped[1], ""))
    if scientific := _SCIENTIFIC.fullmatch(text):
        decimals = scientific[2] or ""
        zeros = int(scientific[3]) - len(decimals)
        if zeros < 0 or (zeros and len(decimals) >= 2 and int(scientific[3]) >= 9):
            raise ValueError(f"{text!r} has lost digits, as when a spreadsheet saves it as General")
        return int(scientific[1] + decimals + "0" * zeros)
    return whole(text)


def covering_sectors(offset: int, size: int) -> tuple[int, int]:
    """The first sector and the count of sectors that a range of bytes touches."""
    if size <= 0:
        return 0, size
    first = offset // SECTOR_BYTES
    return first, -(-(offset + size) // SECTOR_BYTES) - first


def is_blank(line: str) -> bool:
    text = line.strip(_FILLER)
    return not text or _COMMENT.match(text) is not None


def is_title(line: str) -> bool:
    """Whether a line above the first row is words, rather than a damaged row."""
    return not line.lstrip(_FILLER)[:1].isdigit() and len(_NUMBER.findall(line)) < 4


def read_lines(
    stream: InputStream, reader: LineFormat, progress: Callable[[float], None], *, guessed: bool
) -> None:
    """If the format was `guessed`, many bad lines mean that the guess cannot be trusted."""
    trace, read_line = reader.trace, reader.read_line
    number, understood, first_skipped, cut = 0, 0, "", False
    recent: list[str] = []
    for lines in stream.line_batches():
        if stream.last_line_open:
            cut = not _read_last_line(lines[0], recent, reader, stream.truncated)
            break
        for line in lines:
            number += 1
            if number < reader.first_row:
                continue
            try:
                read_line(line)
                understood += 1
            except BAD_LINE as error:
                at_top = not understood and reader.first_row == 1 and number < _MOST_TITLE_LINES
                if not is_blank(line) and (not at_top or reader.is_damaged_row(line)):
                    trace.skipped += 1
                    if not first_skipped:
                        first_skipped = f"line {number} ({_explain(error)}): {line.strip()[:80]!r}"
        recent = [line for line in (recent + lines[-20:])[-20:] if not is_blank(line)]
        progress(stream.fraction_done())
    reader.finish()
    total = understood + trace.skipped
    if guessed and trace.skipped > max(_FEW_BAD_LINES, total * _MOST_BAD_SHARE):
        raise GemdiskError(
            f"{trace.name} looks most like the {reader.name} format, but {trace.skipped:,} of its "
            f"{total:,} lines do not fit it; the first is {first_skipped}. Check the file, or "
            f"give --format {reader.name} to skip them"
        )
    if trace.skipped:
        trace.warnings.append(
            f"{trace.name}: skipped {counted(trace.skipped, 'line')}; the first is {first_skipped}"
        )
    if cut or stream.truncated:
        trace.warnings.append(
            f"{trace.name} is truncated after line {number:,}; its whole rows were used"
        )


def _read_last_line(line: str, earlier: list[str], reader: LineFormat, truncated: bool) -> bool:
    if is_blank(line):
        return True
    try:
        if truncated or reader.looks_cut(line, [text for text in earlier if not is_title(text)]):
            return False
        reader.read_line(line)
    except BAD_LINE:
        return False
    return True


def _explain(error: Exception) -> str:
    """Why a line was not read, without Python's own wording."""
    reason = str(error)
    if isinstance(error, IndexError) or reason.startswith("not enough values"):
        reason = "too few fields"
    elif reason.startswith(("invalid literal", "could not convert", "cannot convert", "Exceeds")):
        reason = "a field is not a number"
    return reason
