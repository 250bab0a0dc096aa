"""The header of our own trace, however a spreadsheet or an editor has saved it."""

import csv
from dataclasses import dataclass
from typing import Final

from gemdisk.traces.layout import settings_in

_DELIMITERS: Final = (",", ";", "\t", "|", " ")
_MOST_TITLE_LINES: Final = 100
_TELLING_COLUMNS: Final = frozenset(("app", "op", "lba", "sectors", "arrival_ns", "complete_ns"))
_FEWEST_TELLING: Final = 4


@dataclass(frozen=True)
class Header:
    line_number: int  # from 1; the rows start on the next line
    delimiter: str
    columns: list[str]  # trimmed and in lower case
    settings: dict[str, str]  # of the run that wrote it


def find_header(start: str, source: str) -> Header | None:
    """The header in the first lines of a text, or None. The caller checks for its own columns."""
    lines = start.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    for number, line in enumerate(lines, start=1):
        if "lba" not in line.lower() and "sectors" not in line.lower():
            continue
        for delimiter in _DELIMITERS:
            try:
                cells = [cell.strip() for cell in split_row(line, delimiter)]
            except ValueError:
                continue
            columns = [cell.lower().replace(" ", "_") for cell in cells]
            if len(_TELLING_COLUMNS.intersection(columns)) >= _FEWEST_TELLING:
                return Header(number, delimiter, columns, settings_in(cells, source))
    return None


def split_row(line: str, delimiter: str) -> list[str]:
    """The cells of one line, unquoted. Raises ValueError if it is not CSV."""
    if '"' not in line and delimiter != " ":
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(str(error)) from None
