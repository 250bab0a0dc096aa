"""The reading of a trace in any format, which is recognised by its content.

The input is read once, to its end, into a `Trace` that spills to a temporary file. So a pipe
serves as well as a file, and size, devices and writes are known before anything is played.
"""

import re
from collections.abc import Callable
from typing import Final

from gemdisk.errors import GemdiskError, printable
from gemdisk.traces.formats.blkparse import Blkparse
from gemdisk.traces.formats.blktrace import is_blktrace, read_blktrace, sibling_files
from gemdisk.traces.formats.clouds import Alibaba, Tencent
from gemdisk.traces.formats.fiu import Fiu
from gemdisk.traces.formats.iolog import BANNER, Iolog
from gemdisk.traces.formats.lines import BAD_LINE, LineFormat, is_blank, is_title, read_lines
from gemdisk.traces.formats.native import Native
from gemdisk.traces.formats.tables import DiskSim, Msr, Spc
from gemdisk.traces.formats.validation import Validation
from gemdisk.traces.header import find_header
from gemdisk.traces.options import FORMATS, TIME_UNITS, ReadOptions
from gemdisk.traces.records import Trace, device_order, list_devices
from gemdisk.traces.streams import Input, InputStream, open_input

_LINE_FORMATS: Final = (Blkparse, Iolog, Msr, Spc, Alibaba, Fiu, Validation, Tencent, DiskSim)
_SAMPLE_LINES: Final = 200
_LONGEST_SAMPLE_LINE: Final = 4096
_TAR_MAGIC: Final = slice(257, 262)
_UNDECODED: Final = re.compile("[\udc80-\udcff]")
_UNPRINTABLE: Final = re.compile("[\0-\x08\x0e-\x1f\udc80-\udcff]")
_RESPELT_NUMBER: Final = re.compile(r'\dE\+\d|"\d{1,3}(,\d{3})+"|;\d{1,3}([.\xa0]\d{3})+;')


def open_trace(
    source: Input,
    options: ReadOptions | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Trace:
    """Read a path, ``-`` or an open stream, which is closed. Close the result after use."""
    options = options or ReadOptions()
    with open_input(source) as stream:
        trace = Trace(stream.name, options.device)
        try:
            _read(stream, trace, options, progress)
            if not trace.requests:
                raise _nothing_in(trace, options)
            _check_names(trace)
        except BaseException:
            trace.close()
            raise
    return trace


def recognise(path: str, options: ReadOptions) -> tuple[str | None, list[str]]:
    """A trace's format, if its start shows one, and every file that it is made of."""
    with open_input(path) as stream:
        if _is_binary(stream, options):
            return "blktrace", [path, *sibling_files(path)]
        reader = _find_reader(stream, Trace(stream.name), options.format)
        return reader.name if reader else None, [path]


def _is_binary(stream: InputStream, options: ReadOptions) -> bool:
    return options.format == "blktrace" or (options.format is None and is_blktrace(stream))


def _read(
    stream: InputStream, trace: Trace, options: ReadOptions, progress: Callable[[float], None]
) -> None:
    if _is_binary(stream, options):
        trace.format = "blktrace"
        _refuse_time_unit(trace, options)
        read_blktrace(stream, trace, progress)
        return
    reader = _find_reader(stream, trace, options.format)
    if reader is None:
        raise _unrecognised(stream, options.format)
    trace.format = reader.name
    if not reader.unit_ns:
        _refuse_time_unit(trace, options)
    elif options.time_unit:
        reader.unit_ns = TIME_UNITS[options.time_unit]
    else:
        reader.settle_unit(_sample(stream))
    stated = options.format or isinstance(reader, Native) or BANNER.search(stream.peek_text())
    read_lines(stream, reader, progress, guessed=not stated)


def _sample(stream: InputStream) -> list[str]:
    lines = (line for line in stream.peek_text().split("\n") if not is_blank(line))
    return [line[:_LONGEST_SAMPLE_LINE] for line in lines][:_SAMPLE_LINES]


def _find_reader(stream: InputStream, trace: Trace, wanted: str | None) -> LineFormat | None:
    """The format and separator that read most of the first lines."""
    if stream.peek()[_TAR_MAGIC] == b"ustar":
        raise GemdiskError(f"{stream.name} is a tar archive; unpack it and name one trace")
    if wanted in (None, Native.name) and (header := find_header(stream.peek_text(), stream.name)):
        return Native(trace, header)
    sample = _sample(stream)
    best, best_score = None, (0, 0)
    for kind in _LINE_FORMATS:
        for separator in kind.separators if wanted in (None, kind.name) else ():
            if not wanted and kind in (Tencent, DiskSim):
                is_tencent = Tencent(Trace(stream.name), separator).resembles(sample)
                if is_tencent != (kind is Tencent):
                    continue
            score = _score(kind(Trace(stream.name), separator), sample, insist=bool(wanted))
            if score > best_score:
                best, best_score = (kind, separator), score
    return best[0](trace, best[1]) if best else None


def _score(reader: LineFormat, sample: list[str], *, insist: bool) -> tuple[int, int]:
    """The counts of requests and lines read; zeros if most lines that look like rows fail."""
    read = failed = 0
    for line in sample:
        try:
            reader.read_line(line)
            read += 1
        except BAD_LINE:
            failed += bool(read) or not is_title(line)
    convincing = read >= failed and (reader.trace.requests or not isinstance(reader, Blkparse))
    return (reader.trace.requests, read) if insist or convincing or read > 20 else (0, 0)


def _check_names(trace: Trace) -> None:
    for app in trace.apps:
        if _UNDECODED.search(app.name):
            trace.warnings.append(
                f"{trace.name}: the name {printable(app.name)} is not UTF-8, so its bytes are "
                "spelt out; if the file is text, save it as UTF-8"
            )
            return


def _refuse_time_unit(trace: Trace, options: ReadOptions) -> None:
    if options.time_unit:
        raise GemdiskError(
            f"{trace.name}: the {trace.format} format fixes its time unit; "
            "drop --time-unit, or use --speed"
        )


def _unrecognised(stream: InputStream, wanted: str | None) -> GemdiskError:
    sample = _sample(stream)
    if not sample and stream.peek(1) == b"\0":
        return GemdiskError(
            f"{stream.name} starts with nothing but zero bytes; is it the right file?"
        )
    if not sample:
        cause = "is truncated before its first line" if _ends_early(stream) else "is empty"
        return GemdiskError(f"{stream.name} {cause}; check the file")
    first = sample[0].strip()[:60]
    is_binary = len(_UNPRINTABLE.findall(first)) > len(first) // 4
    start = "it holds binary data" if is_binary else f"it starts {first!r}"
    if any(map(_RESPELT_NUMBER.search, sample[:2])):  # the first may be a header
        return GemdiskError(
            f"{stream.name} has rounded or grouped numbers, as a spreadsheet saves them "
            f"({start}); use the original, or save every digit without separators"
        )
    if wanted:
        return GemdiskError(f"{stream.name} is not in the {wanted} format ({start}); drop --format")
    return GemdiskError(
        f"{stream.name} is not a trace in a known format ({start}); "
        f"the formats are {', '.join(FORMATS)}"
    )


def _ends_early(stream: InputStream) -> bool:
    if not stream.peek(1):
        for _ in stream.pieces():
            pass
    return stream.truncated


def _nothing_in(trace: Trace, options: ReadOptions) -> GemdiskError:
    if trace.other_devices:
        devices = list_devices(sorted(trace.other_devices, key=device_order))
        return GemdiskError(f"{trace.name} has no device {options.device!r}; choose from {devices}")
    return GemdiskError("\n".join([f"{trace.name} holds no requests", *trace.warnings]))
