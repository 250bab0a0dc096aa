"""One simulation from start to finish: set-up, progress, the trace file and the summary."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from gemdisk.core.engine import Engine
from gemdisk.core.request import Request
from gemdisk.core.summary import Summary, summarize
from gemdisk.errors import GemdiskError
from gemdisk.files.outputs import check_output, written_atomically
from gemdisk.options.disks import load_disk
from gemdisk.options.idle_faults import idle_faults
from gemdisk.options.scheduling import ignored_settings, powerless_weights
from gemdisk.options.settings import Settings
from gemdisk.simulation.driver import Driver
from gemdisk.simulation.inputs import FioInput, Input, InputArgument, Progress, load_input
from gemdisk.traces.layout import header_row
from gemdisk.traces.writer import TraceWriter
from gemdisk.workloads.event_loop import EventLoop, RunWatcher
from schedulers.base import NEVER

_EVENTS_PER_LOOK = 20_000  # between looks at progress and at the trace file's health
_LONGEST_HEADER = 32_000  # characters; a spreadsheet's cell holds little more


def run_simulation(
    input: Input | InputArgument,
    settings: Settings,
    *,
    duration_ns: int | None = None,
    trace: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Progress = lambda fraction: None,
    on_request: Callable[[Request], object] | None = None,
    on_run: RunWatcher | None = None,
    engine: Engine | None = None,
) -> Summary:
    """`settings` are final: start from `load_input(...).defaults()` to honour a file's own.

    `on_request` hears of each completion, and `on_run` of each run of a workload's applications.
    An unused `engine` stands in for the one that the settings describe.
    """
    if duration_ns == 0:
        raise GemdiskError("duration: it must be more than zero")
    with ExitStack() as stack:
        loaded = input if isinstance(input, Input) else stack.enter_context(load_input(input))
        if settings.like and not isinstance(loaded, FioInput):
            raise GemdiskError(
                f"--like needs an fio job, which uses files; {loaded.name} gives the drive's own "
                f"requests, so leave out --like{' and --cache' if settings.cache else ''}"
            )
        end_ns = duration_ns or loaded.duration_ns
        described = settings.describe() | {"input": loaded.name}
        if end_ns < NEVER:
            described["duration_ns"] = str(end_ns)
        notes: list[str] = []
        if engine is None:
            disk, loader = load_disk(settings.disk, settings.seed)
            engine, notes = settings.build_engine(disk), loader.notes
        if trace is not None:
            inputs = (loaded.path or "/dev/stdin", settings.disk, settings.disk.rpartition(":")[0])
            check_output(trace, force=force, inputs=filter(os.path.isfile, inputs))
        source = loaded.open(engine.disk, settings, end_ns, progress)
        stack.callback(source.close)
        if isinstance(source, EventLoop):
            source.on_run = on_run
        driver = Driver(source, engine, end_ns)
        driver.on_request = on_request
        if trace is not None:
            header = _with_app_settings(described, loaded, settings, notes)
            whole = _whole_trace(
                os.fspath(trace), header, force, engine.scheduler.largest_merge() > 0
            )
            driver.writer = stack.enter_context(whole)
        while driver.advance(_EVENTS_PER_LOOK) and not (driver.writer and driver.writer.error):
            progress(driver.fraction_done())
    totals = driver.tally.totals()
    notes += ignored_settings(settings.scheduler, engine.scheduler, (each.app for each in totals))
    notes += [*powerless_weights(engine, totals), *idle_faults(engine.disk)]
    return summarize(driver.tally, described, [*notes, *source.warnings], None, engine.disk)


def _with_app_settings(
    described: dict[str, str], loaded: Input, settings: Settings, notes: list[str]
) -> dict[str, str]:
    with_apps = replace(settings, apps=settings.apps | loaded.header_settings(settings)).describe()
    header = described | with_apps
    if header == described or len(header_row(header, live=False)) <= _LONGEST_HEADER:
        return header
    notes.append(
        "too many applications for the trace to record their agreements, reservations and "
        "classes; give 'audit' and 'capacity' an --agreement"
    )
    return described


@contextmanager
def _whole_trace(
    path: str, described: Mapping[str, str], force: bool, merges: bool
) -> Iterator[TraceWriter]:
    """The trace takes its name only once whole, so a failed run leaves what was there before."""
    with written_atomically(path) as draft:
        with closing(TraceWriter(draft, described, force=force, merges=merges)) as writer:
            yield writer
        if writer.error:
            raise GemdiskError(
                f"cannot write {path}: {writer.error.strerror}; free some space or choose "
                "another path"
            )
