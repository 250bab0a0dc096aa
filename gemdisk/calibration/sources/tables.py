"""Measurements in a CSV file, one to a row, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator

from gemdisk.calibration.loads import Load, Measurement
from gemdisk.calibration.sources import iocost
from gemdisk.calibration.sources.found import Found
from gemdisk.errors import GemdiskError, suggest
from gemdisk.workloads.fio.syntax import parse_amount, size_units

_ALIASES = {
    "model": "device",
    "drive": "device",
    "readwrite": "rw",
    "bs": "block_bytes",
    "blocksize": "block_bytes",
    "block_size": "block_bytes",
    "depth": "iodepth",
    "queue_depth": "iodepth",
    "jobs": "numjobs",
}
_REQUIRED = ("rw", "block_bytes", "iodepth", "iops")
_WHOLE = ("block_bytes", "iodepth", "numjobs", "file_bytes", *iocost.LOADS)
_NUMBERS = (*_WHOLE, "iops", "sync_write_iops", "mean_latency_us", "p99_latency_us", "rwmixread")
_READS = {"read": 1.0, "write": 0.0, "rw": 0.5, "readwrite": 0.5}
_ABSENT = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none")
_HEADER_LINES = 50
_SPACES = re.compile(r"[\s'’]")
_PLAIN = re.compile(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,2})?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,])[0-9]{3})(?:\1[0-9]{3})*")
_DECIMAL = re.compile(r"[0-9.,]*([.,])(?:[0-9]{1,2}|[0-9]{4,})(?:e[-+]?[0-9]+)?")

Cells = dict[str, str]


def read_table(text: str, source: str, found: Found) -> None:
    delimiter, rows = _rows(text, source)
    marks = {
        match[1]
        for _, cells in rows
        for column in _NUMBERS
        if (match := _DECIMAL.fullmatch(_SPACES.sub("", cells.get(column, "").lower())))
    }
    decimal = next(iter(marks)) if len(marks) == 1 else "." if delimiter == "," else None
    for number, cells in rows:
        _add(_Row(cells, f"{source}, line {number}", decimal), found)


class _Row:
    def __init__(self, cells: Cells, place: str, decimal: str | None) -> None:
        self.cells = cells
        self.place = place
        self._decimal = decimal  # None if the file does not show which mark it uses

    def number(self, column: str) -> float | None:
        given = self.cells.get(column, "")
        text = _SPACES.sub("", given.lower())
        if text in _ABSENT:
            return None
        if grouped := _GROUPED.fullmatch(text):
            mark = grouped[1]
            if column in _WHOLE or text.count(mark) > 1 or self._decimal not in (None, mark):
                text = text.replace(mark, "")
            elif self._decimal is None:
                raise self.error(
                    f"{column} is {given!r}, where the mark may be a decimal one or "
                    "part thousands; write it without a separator, or with 2 decimals"
                )
        elif "," in text and "." in text:
            text = text.replace(min(",", ".", key=text.rindex), "")
        if _PLAIN.fullmatch(text := text.replace(",", ".")):
            value = float(text)
            if value < 1e19 and (column not in _WHOLE or value.is_integer()):
                return value
        elif column.endswith("_bytes") and (size := parse_amount(_as_fio(text), size_units(1024))):
            return float(size)
        kind = "a whole number" if column in _WHOLE else "a number"
        raise self.error(f"{column} cannot be {given[:60]!r}; give {kind} above 0, with no unit")

    def required(self, column: str) -> float:
        value = self.number(column)
        if value is None:
            raise self.error(f"{column} is empty; fill it in, or remove the row")
        return value

    def error(self, message: str) -> GemdiskError:
        return GemdiskError(f"{self.place}: {message}")


def _as_fio(size: str) -> str:
    """fio takes KiB for 1000 bytes, which nobody who types it into a table means."""
    return size.removesuffix("ib")


def _add(row: _Row, found: Found) -> None:
    device = " ".join(row.cells.get("device", "").split())
    if "rw" in row.cells:
        if row.number("iops") is None:
            found.note(f"{row.place}: left out, as it has no iops")
        else:
            found.add(device, _measurement(row, found), row.place)
    elif "sync_write_iops" in row.cells:
        load = Load(0.0, True, 4096, 1, writes_per_flush=1)
        found.add(device, Measurement(load, row.required("sync_write_iops")), row.place)
    else:
        rates = {key: row.number(key) or 0.0 for key in iocost.LOADS}
        iocost.add_peaks(rates, device, row.place, found)


def _measurement(row: _Row, found: Found) -> Measurement:
    rw = row.cells["rw"].lower()
    if rw.removeprefix("rand") not in _READS:
        known = [prefix + name for prefix in ("rand", "") for name in ("read", "write", "rw")]
        raise row.error(f"rw cannot be {rw[:60]!r}; {suggest(rw[:60], known)}")
    reads = _READS[rw.removeprefix("rand")]
    if reads == 0.5 and (percent := row.number("rwmixread")) is not None:
        if percent > 100:
            raise row.error(f"rwmixread cannot be {percent:g}; give a percentage")
        reads = percent / 100
    jobs = row.number("numjobs")
    jobs = 1 if jobs is None else int(jobs)
    load = Load(
        reads=reads,
        sequential=not rw.startswith("rand"),
        block_bytes=int(row.required("block_bytes")),
        depth=int(row.required("iodepth")) * jobs,
        jobs=jobs,
        span_bytes=int(row.number("file_bytes") or 0) or None,
    )
    iops = row.required("iops")
    busy = iops * (row.number("mean_latency_us") or 0.0) / 1e6
    if busy and not 0.5 * load.depth < busy < 1.5 * load.depth:
        found.note(
            f"{row.place}: the rate and the mean latency imply a depth of {busy:.3g}, not "
            f"{load.depth}; check that iops is that of all jobs together"
        )
    return Measurement(load, iops, row.number("p99_latency_us") or None)


def _rows(text: str, source: str) -> tuple[str, list[tuple[int, Cells]]]:
    lines = text.split("\n")
    start, delimiter, names = _header(lines, source)
    rows = []
    reader = csv.reader(
        io.StringIO("\n".join(lines[start:])), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for cells in reader:
            number = start + reader.line_num
            cells = [cell.strip() for cell in cells]
            if not any(cells) or cells[0].startswith("#") or list(map(_column, cells)) == names:
                continue
            if any(cells[len(names) :]):
                raise GemdiskError(
                    f"{source}, line {number}: more cells than the header has; "
                    f"put a value that holds {delimiter!r} in quotes"
                )
            cells += [""] * (len(names) - len(cells))
            rows.append((number, dict(zip(names, cells, strict=False))))
    except csv.Error as error:
        raise GemdiskError(f"{source}, line {start + reader.line_num}: {error}; mend it") from None
    return delimiter, rows


def _header(lines: list[str], source: str) -> tuple[int, str, list[str]]:
    """The number of the header's line, its delimiter and its columns. Titles may come first."""
    nearest: set[str] = set()
    for number, delimiter, names in _possible_headers(lines):
        if {*_REQUIRED} <= {*names} or (
            "rw" not in names and {"sync_write_iops", *iocost.LOADS} & {*names}
        ):
            for name in (*_NUMBERS, "rw", "device"):
                if names.count(name) > 1:
                    raise GemdiskError(
                        f"{source}, line {number}: two columns give {name}; keep one"
                    )
            return number, delimiter, names
        nearest = max(nearest, {*_REQUIRED} & {*names}, key=len)
    if len(nearest) > 1:
        missing = ", ".join(name for name in _REQUIRED if name not in nearest)
        raise GemdiskError(f"{source}: the header has no column {missing}; add it")
    raise GemdiskError(
        f"{source} holds no measurements that can be read; give the output of fio, "
        f"an io.cost.model line, or a CSV file of {', '.join(_REQUIRED)}"
    )


def _possible_headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:_HEADER_LINES], start=1):
        delimiter = max(",;\t|", key=line.count)
        yield number, delimiter, [_column(cell) for cell in line.split(delimiter)]


def _column(cell: str) -> str:
    name = re.sub(r"[\W_]+", "_", cell.lower().replace("µ", "u")).strip("_")
    return _ALIASES.get(name, name)
