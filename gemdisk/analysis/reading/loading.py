"""The reader of our own trace, however it was saved, a batch of lines at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from gemdisk.analysis.reading.cells import LARGEST, Cells
from gemdisk.analysis.reading.collecting import Collector
from gemdisk.analysis.trace import LoadedTrace
from gemdisk.core.units import format_duration
from gemdisk.errors import GemdiskError
from gemdisk.files.text import detect_encoding
from gemdisk.options.defaults import MAIN_DISK
from gemdisk.traces.formats.lines import is_blank
from gemdisk.traces.header import Header, find_header
from gemdisk.traces.layout import (
    DISK_COLUMN,
    EXTRA_COLUMNS,
    LIVE_COLUMN,
    REQUIRED_COLUMNS,
    settings_of_disk,
)
from gemdisk.traces.streams import MAX_LINE_CHARS, InputStream, open_input

BATCH_BYTES = 1 << 20
_MOST_DISKS = 64


class _Collectors:
    """A collector for each disk, since applications on different disks do not compete."""

    def __init__(
        self, settings: dict[str, str], new: Callable[[dict[str, str]], Collector]
    ) -> None:
        self._settings, self._new = settings, new
        self._by_disk: dict[str, Collector] = {}
        self._of(MAIN_DISK)

    def add(self, cells: Cells) -> None:
        if not (len(cells) and cells.has(DISK_COLUMN)):
            self._of(MAIN_DISK).add(cells)
            return
        collectors, codes = cells.choices(DISK_COLUMN, self._of)
        for code, collector in enumerate(collectors):
            collector.add(cells.only(np.flatnonzero(codes == code)))

    def finish(self, source: str) -> list[LoadedTrace]:
        """A disk that nothing used is left out, unless all were."""
        traces = [replace(one.finish(source), mount=name) for name, one in self._by_disk.items()]
        traces.sort(key=lambda trace: (trace.mount != MAIN_DISK, trace.mount))
        return [trace for trace in traces if trace.members] or traces[:1]

    def _of(self, disk: str) -> Collector:
        disk = disk or MAIN_DISK
        if disk not in self._by_disk:
            if len(self._by_disk) == _MOST_DISKS:
                raise ValueError(f"over the limit of {_MOST_DISKS} disks")
            self._by_disk[disk] = self._new(settings_of_disk(self._settings, disk))
        return self._by_disk[disk]


def load_disks(
    path: str,
    *,
    name: str | None = None,
    start_ns: int = 0,
    end_ns: int | None = None,
    weights: Mapping[str, float] | None = None,
    with_lba: bool = False,
    progress: Callable[[float], None] = lambda fraction: None,
) -> list[LoadedTrace]:
    """Each disk's rows. `weights`, by name or pid, replace the trace's. `name` is for messages."""
    if start_ns < 0 or (end_ns is not None and end_ns <= start_ns):
        raise GemdiskError("the window is empty; its end must come after its start, from 0")
    with open_input(path) as stream:
        stream.name = name or stream.name
        header = _read_header(stream)
        known = {*REQUIRED_COLUMNS, *EXTRA_COLUMNS, LIVE_COLUMN, DISK_COLUMN} & {*header.columns}
        needed = 1 + max(map(header.columns.index, known))
        collectors = _Collectors(
            header.settings,
            lambda its: Collector(its, start_ns, end_ns or LARGEST, weights or {}, with_lba),
        )
        number, whole_rows = header.line_number + 1, True
        width = len(header.columns)  # a last line with fewer cells than the row above was cut
        for lines, is_open in _batches(stream, header.line_number):
            try:
                cells = Cells(lines, number, header, stream.name, width if is_open else needed)
                if is_open and stream.truncated:
                    break
                collectors.add(cells)
            except GemdiskError:
                if not is_open:
                    raise
                whole_rows = False
                break
            number += cells.line_count
            width = max(needed, min(width, cells.last_width))
            progress(stream.fraction_done())
    traces = collectors.finish(stream.name)
    if stream.truncated or not whole_rows:
        traces[0].warnings.append(
            f"{stream.name} is truncated after line {number - 1:,}; its whole rows were used"
        )
    for trace in traces:
        _warn_if_empty(trace)
    return traces


def _warn_if_empty(trace: LoadedTrace) -> None:
    what = trace.source if trace.mount == MAIN_DISK else f"{trace.mount} in {trace.source}"
    if not trace.counted and trace.members:
        last = format_duration(max(member.last_complete_ns for member in trace.members))
        trace.warnings.append(f"{what} completes nothing in the window; it ends at {last}")
    elif not trace.counted:
        trace.warnings.append(f"{what} has no requests{' in the window' * (trace.start_ns > 0)}")


def _read_header(stream: InputStream) -> Header:
    start = stream.peek_text()
    header = find_header(start, stream.name)
    if header is None:
        what = "empty" if is_blank(start.strip()) and len(start) < 100 else "not a gemdisk trace"
        raise GemdiskError(
            f"{stream.name} is {what}; write one with --trace, or run a workload or another "
            f"tool's trace with 'gemdisk compare --schedulers bfq,fifo {stream.path or '-'}'"
        )
    for column in REQUIRED_COLUMNS:
        if (count := header.columns.count(column)) != 1:
            raise GemdiskError(
                f"{stream.name}, line {header.line_number}: {count or 'no'} "
                f"column{'s' * (count > 1)} {column!r}; "
                f"a trace needs one each of {', '.join(REQUIRED_COLUMNS)}"
            )
    return header


def _batches(stream: InputStream, skip: int) -> Iterator[tuple[bytes, bool]]:
    """Whole lines after the first `skip`. A last one that had no end comes alone, with True."""
    held = b""
    for piece in _plain_pieces(stream):
        held += piece
        while skip and b"\n" in held:
            skip, held = skip - 1, held.partition(b"\n")[2]
        if len(held) >= BATCH_BYTES:
            cut = held.rfind(b"\n") + 1
            if len(held) - cut > MAX_LINE_CHARS:
                raise GemdiskError(
                    f"{stream.name} has a line over the limit of {MAX_LINE_CHARS:,} characters; "
                    "is it the right file?"
                )
            if cut:
                yield held[:cut], False
                held = held[cut:]
    lines, end, last = held.rstrip(b"\x1a\0").rpartition(b"\n")
    if end:
        yield lines + end, False
    if last and not skip:
        yield last + b"\n", True


def _plain_pieces(stream: InputStream) -> Iterator[bytes]:
    """UTF-8 with ``\\n`` line ends. A trace as we wrote it needs no decoding."""
    start = stream.peek()
    if detect_encoding(start) == "utf-8-sig" and b"\r" not in start:
        return stream.pieces()
    return (
        "\n".join(lines if stream.last_line_open else [*lines, ""]).encode(errors="surrogateescape")
        for lines in stream.line_batches()
    )
