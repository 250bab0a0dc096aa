"""The runs of one input or command under each scheduler and on each disk that ``compare`` lists."""

import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from gemdisk.cli.live.options import say_opening_line
from gemdisk.cli.offline.simulate import take_input
from gemdisk.cli.options import as_arguments
from gemdisk.cli.output import progress, say, warn
from gemdisk.cli.summaries import credit_lines, limit_lines
from gemdisk.core.summary import Summary
from gemdisk.errors import GemdiskError
from gemdisk.files.outputs import check_output
from gemdisk.holding import signals_held
from gemdisk.link.sessions import temporary_place
from gemdisk.options.disks import split_disk_list
from gemdisk.options.live import LiveSettings, live_settings
from gemdisk.options.scheduling import split_scheduler_list
from gemdisk.options.settings import Settings
from gemdisk.profiling.measuring import measure
from gemdisk.profiling.metrics import Metrics
from gemdisk.profiling.results import Sample
from gemdisk.profiling.streams import Input
from gemdisk.simulation.runner import run_simulation

_USUAL_SEEDS = 3
_TOO_LONG_TO_REPEAT = 1_000_000  # requests, in all the runs together

# It is given the run's label and the path of its trace. Only a command gives a sample.
Runner = Callable[[Settings, str, str], tuple[Summary, Sample | None]]


class Traced(NamedTuple):
    path: str
    warnings: list[str]
    sample: Sample | None


def plan_runs(schedulers: str | None, disks: str | None) -> list[dict[str, Any]]:
    """The settings that each run changes. With both lists, every scheduler runs on every disk."""
    plan: list[dict[str, Any]] = [{}]
    for key, text, split, example in (
        ("disk", disks, split_disk_list, "hdd-7200,ssd-sata"),
        ("scheduler", schedulers, split_scheduler_list, "bfq,fifo"),
    ):
        if text is not None:
            plan = [changes | {key: spec} for changes in plan for spec in split(text)]
            if not plan:
                raise GemdiskError(f"--{key}s: name at least one, as in {example}")
    return plan


def run_each(
    plan: Sequence[dict[str, Any]],
    arguments: Sequence[str],
    options: dict[str, Any],
    is_live: bool,
    force: bool,
    metrics: Metrics,
) -> Generator[Traced, None, None]:
    """Yield each run's trace, and then each again for every further seed.

    One that is not to be kept lasts until the next is asked for.
    """
    specs = [" ".join(changes.values()) for changes in plan]
    keep = options["keep"]
    with ExitStack() as stack:
        live = live_settings(as_arguments(options)) if is_live else None
        scratch = _scratch_folder(stack, outside=live.covered_folders.values() if live else ())
        if live:
            settings, run = _live_runner(
                arguments, live, metrics, Input(stack, keeps_pipe=False), force
            )
        else:
            settings, run = _simulator(arguments[0], options, stack, scratch, force)
        each = [replace(settings, **changes) for changes in plan]
        for one in each:
            one.build_engine()  # a mistake in the last must not wait for the others to run
        if keep is not None:
            _make_folder(keep)
        paths = [os.path.join(keep or scratch, name) for name in _trace_names(specs)]
        for path in paths:
            check_output(path, force=force)

        warned, requests = set(), 0
        for one, label, path in zip(each, specs, paths, strict=True):
            summary, sample = run(one, label, path)
            requests += summary.total.requests
            limits = (*limit_lines(summary), *credit_lines(summary))
            credits = [f"{label}: {line}" for line in limits]
            for line in credits:
                say(line, stderr=True)
            warnings = [f"{label}: {one}" if is_live else one for one in summary.warnings]
            for warning in warnings:
                if is_live or warning not in warned:
                    warn(warning)
                    warned.add(warning)
            yield Traced(path, credits + warnings, sample)
            if not keep:
                os.unlink(path)

        usual = 1 if is_live or len(each) == 1 or requests > _TOO_LONG_TO_REPEAT else _USUAL_SEEDS
        path = os.path.join(scratch, ".repeat.csv")
        for further in range(1, options["seeds"] or usual):
            for one, label in zip(each, specs, strict=True):
                seed = one.seed + further
                _, sample = run(replace(one, seed=seed), f"{label}, seed {seed}", path)
                yield Traced(path, [], sample)
                os.unlink(path)


def _scratch_folder(stack: ExitStack, outside: Collection[str]) -> str:
    with signals_held():
        folder = tempfile.TemporaryDirectory(
            prefix="gemdisk-compare-", dir=temporary_place(outside)
        )
        stack.callback(signals_held()(folder.cleanup))
    return folder.name


def _simulator(
    path: str, options: dict[str, Any], stack: ExitStack, scratch: str, force: bool
) -> tuple[Settings, Runner]:
    loaded = stack.enter_context(take_input(_readable_again(path, scratch), options))

    def run(settings: Settings, label: str, trace: str) -> tuple[Summary, None]:
        with progress(f"Simulating under {label}") as advance:
            summary = run_simulation(loaded, settings, trace=trace, force=force, progress=advance)
        return summary, None

    return loaded.defaults().updated(as_arguments(options)), run


def _live_runner(
    command: Sequence[str], live: LiveSettings, metrics: Metrics, stdin: Input, force: bool
) -> tuple[Settings, Runner]:
    say_opening_line(live)

    def run(settings: Settings, label: str, trace: str) -> tuple[Summary, Sample]:
        say(f"Running under {label}", stderr=True)
        one = replace(live, settings=settings, trace=os.path.abspath(trace), force=force)
        measured = measure(command, one, stdin, hears_calls=False, reads_output=bool(metrics))
        status, summary = measured.status, measured.summary
        if status:
            for warning in summary.warnings:
                warn(warning)
            say(
                f"gemdisk: {command[0]} ended with status {status} under {label}, "
                "so nothing was compared",
                stderr=True,
            )
            sys.exit(status)
        return summary, measured.sample(metrics)

    return live.settings, run


def _readable_again(path: str, scratch: str) -> str:
    """The path itself, or of a copy if it is a pipe."""
    is_pipe = path == "-" and not os.isatty(0)
    with suppress(OSError):
        is_pipe = is_pipe or stat.S_ISFIFO(os.stat(path).st_mode)
    if not is_pipe:
        return path
    copy = os.path.join(scratch, "piped-input")
    with (
        open(0 if path == "-" else path, "rb", closefd=path != "-") as pipe,
        open(copy, "wb") as to,
    ):
        shutil.copyfileobj(pipe, to)
    return copy


def _make_folder(folder: str) -> None:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise GemdiskError(f"--keep {folder}: {error.strerror}; name a folder") from None


def _trace_names(specs: Sequence[str]) -> list[str]:
    stems = [re.sub(r"[^\w+=.-]+", "_", spec).lstrip("._-")[-100:] for spec in specs]
    if len({stem.lower() for stem in stems}) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, start=1)]
    return [f"{stem}.csv" for stem in stems]
