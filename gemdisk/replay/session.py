"""One replay: every check first, then the requests, then the result."""

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass
from typing import Final

from gemdisk.core.request import Request
from gemdisk.core.units import SECTOR_BYTES, format_duration, format_size
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.files.outputs import check_output, same_file
from gemdisk.options.settings import Settings
from gemdisk.replay.issuer import MOST_THREADS, Issued, Issuer
from gemdisk.replay.result import LATE_NS, Measurements, ReplayResult, percentiles_of
from gemdisk.replay.target import Target, holds_data
from gemdisk.traces.options import PlaybackOptions
from gemdisk.traces.reading import open_trace
from gemdisk.traces.records import Record, Trace
from gemdisk.traces.writer import TraceWriter
from gemdisk.workloads.playback.pacing import Pacer
from gemdisk.workloads.playback.placement import Placement, lay_out, layout_notes
from gemdisk.workloads.playback.source import Applications

_NEW_FILE_GRAIN: Final = 1 << 16  # a whole number of blocks, on any file system
_TELLING_LATE_SHARE: Final = 0.1

Progress = Callable[[str], AbstractContextManager[Callable[[float], None]]]


@dataclass(frozen=True)
class ReplayOptions:
    playback: PlaybackOptions = PlaybackOptions()  # noqa: RUF009
    writes: str | None = None  # "allow", "skip" or "read"; None writes only to a new file
    size: int | None = None  # bytes of the target to use
    fill: bool = False
    trace_path: str | None = None
    force: bool = False  # for `trace_path` alone


def replay(
    source: str,
    path: str,
    options: ReplayOptions,
    progress: Progress = lambda description: nullcontext(lambda fraction: None),
) -> ReplayResult:
    _check_options(source, path, options)
    with progress("Reading the trace") as advance:
        trace = open_trace(source, options.playback, advance)
    with trace:
        trace.origin_ns = None  # start at the first request
        return _Replay(trace, path, options).run(progress)


def _check_options(source: str, path: str, options: ReplayOptions) -> None:
    if options.playback.devices == "array":
        raise GemdiskError("replay cannot see a target's members; use --devices concat")
    if (options.playback.depth or 1) > MOST_THREADS:
        raise GemdiskError(f"--depth: replay keeps at most {MOST_THREADS} requests in flight")
    if options.size is not None and options.size < _NEW_FILE_GRAIN:
        raise GemdiskError("--size: give 64KiB or more")
    if same_file(source, path):
        raise GemdiskError(f"{path} is the trace itself; name another target")
    if holds_data(path) and options.fill:
        raise GemdiskError(f"--fill is for a new file, and {path} exists; drop it")
    if options.trace_path is not None:
        if same_file(options.trace_path, path) or same_file(options.trace_path, source):
            raise GemdiskError("--trace names the target or the input; choose another name")
        check_output(options.trace_path, force=options.force)


class _Replay:
    def __init__(self, trace: Trace, path: str, options: ReplayOptions) -> None:
        self._trace = trace
        self._path = path
        self._options = options
        # What each of the trace's operations becomes; those not listed are left out.
        self._ops = {
            "skip": {"read": "read"},
            "read": {"read": "read", "write": "read"},
        }.get(options.writes or "", {op: op for op in trace.counts})
        self._planned = sum(trace.counts[op] for op in self._ops)
        self._measured = Measurements()
        self._apps = Applications(trace, Settings())
        self._writer: TraceWriter | None = None
        self._widened = 0
        self._warnings = trace.warnings + layout_notes(trace, options.playback)

    def run(self, progress: Progress) -> ReplayResult:
        trace, options = self._trace, self._options
        if not self._planned:
            raise GemdiskError(f"--writes {options.writes} leaves nothing of {trace.name} to issue")
        Pacer(trace, iter(()), options.playback)  # its refusals come before a file is made
        with ExitStack() as stack:
            target = stack.enter_context(closing(self._open_target()))
            placement = Placement(trace, target.capacity(options.size), options.playback)
            self._prepare(target, progress)
            pacer = Pacer(trace, self._placed(placement, target), options.playback)
            if options.trace_path is not None:
                label = {"disk": self._path, "scheduler": "unknown", "source": "replay"}
                self._writer = TraceWriter(options.trace_path, label, force=options.force)
                stack.callback(self._writer.close)
            issuer = Issuer(pacer, target, trace.largest, self._report)
            with progress("Replaying") as advance:
                issuer.run(lambda: advance(self._measured.lateness.count / self._planned))
        return self._result(target, pacer, issuer)

    def _open_target(self) -> Target:
        trace, options = self._trace, self._options
        changes = sum(trace.counts[op] for op in ("write", "discard") if self._ops.get(op) == op)
        if not holds_data(self._path):
            return Target(self._path, writable=True, new_size=self._new_size())
        if changes and options.writes != "allow":
            raise GemdiskError(
                f"{trace.name} has {counted(changes, 'request')} that would overwrite data in "
                f"{self._path}, so nothing was issued. Name a new file, or:\n"
                "  --writes allow  write to it, destroying what is there\n"
                "  --writes skip   issue only the reads\n"
                "  --writes read   issue each write as a read"
            )
        return Target(self._path, writable=bool(changes))

    def _new_size(self) -> int:
        options = self._options
        span = max(lay_out(self._trace, options.playback)[2], 1) * SECTOR_BYTES
        size = -(-(options.size or span) // _NEW_FILE_GRAIN) * _NEW_FILE_GRAIN
        Placement(self._trace, (options.size or size) // SECTOR_BYTES, options.playback)
        if options.fill and size > shutil.disk_usage(os.path.dirname(self._path) or ".").free:
            raise GemdiskError(
                f"--fill: there is no room for {format_size(size)} at {self._path}; "
                "give a smaller --size, with --fit scale or --fit wrap"
            )
        return size

    def _prepare(self, target: Target, progress: Progress) -> None:
        if self._options.fill:
            with progress("Filling the file") as advance:
                target.fill(advance)
        if self._trace.counts["write"] and self._ops.get("write") == "write":
            target.prepare_writes(self._trace.largest)
        reads = any(self._trace.counts[op] for op, to in self._ops.items() if to == "read")
        if reads and target.has_holes():
            self._warnings.append(
                f"{self._path} has holes, and a read of one reaches no disk; "
                "for true latencies replay on a device, or on a new file with --fill"
            )
        if not target.alignment:
            self._warnings.append(
                f"{self._path} does not take O_DIRECT, so the latencies are the page cache's"
            )

    def _placed(self, placement: Placement, target: Target) -> Iterator[Record]:
        for record in self._trace:
            op = self._ops.get(record.op)
            if op is not None:
                sectors = min(record.sectors, placement.capacity)
                lba = placement.place(record.device, record.lba, sectors) if sectors else 0
                self._widened += not target.is_aligned(lba, sectors)
                yield record._replace(op=op, lba=lba, sectors=sectors)

    def _report(self, issued: Issued) -> None:
        self._measured.add(issued)
        if self._writer is None:
            return
        record = issued.record
        app = self._apps.get(record.app)
        request = Request(app, record.pid, record.op, record.lba, record.sectors, record.sync)
        request.arrival_ns = request.dispatch_ns = issued.issued_ns
        request.complete_ns = issued.returned_ns
        if issued.error is not None:
            request.fault = f"error:{errno.errorcode.get(issued.error.errno or 0, 'unknown')}"
        self._writer.add(request)

    def _result(self, target: Target, pacer: Pacer, issuer: Issuer) -> ReplayResult:
        measured = self._measured
        return ReplayResult(
            trace=self._trace.name,
            format=self._trace.format,
            target=self._path,
            loop="closed" if pacer.closed else "open",
            direct=bool(target.alignment),
            interrupted=issuer.interrupted,
            requests=measured.lateness.count,
            bytes=measured.moved["read"] + measured.moved["write"],
            read_bytes=measured.moved["read"],
            written_bytes=measured.moved["write"],
            left_out=self._trace.requests - self._planned,
            errors=measured.errors.total(),
            duration_ns=measured.duration_ns,
            most_in_flight=issuer.most_in_flight,
            late_requests=measured.late,
            final_lateness_ns=measured.final_lateness_ns,
            lateness=percentiles_of(measured.lateness),
            latency=percentiles_of(measured.latency),
            latency_by_op={
                op: percentiles_of(each) for op, each in sorted(measured.latency_by_op.items())
            },
            warnings=[*self._warnings, *self._closing_warnings(target, issuer)],
        )

    def _closing_warnings(self, target: Target, issuer: Issuer) -> Iterator[str]:
        measured = self._measured
        if issuer.interrupted:
            yield f"interrupted after {measured.lateness.count:,} of {self._planned:,} requests"
        for cause, count in measured.errors.items():
            yield f"{counted(count, 'request')} failed ({cause})"
        if self._widened:
            yield (
                f"{counted(self._widened, 'request')} had to be widened to the target's "
                f"{target.alignment}-byte blocks"
            )
        if measured.late > measured.lateness.count * _TELLING_LATE_SHARE:
            yield (
                f"{measured.late:,} of {measured.lateness.count:,} requests were issued over "
                f"{format_duration(LATE_NS)} late, as the target or this machine did not keep "
                "up; use a lower --speed or --depth"
            )
        if self._writer is not None and self._writer.error is not None:
            yield f"{self._writer.path} is incomplete: {self._writer.error.strerror}"
