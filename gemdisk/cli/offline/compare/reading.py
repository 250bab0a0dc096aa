"""The measuring of ``compare``'s traces, with progress, and of two at once where that pays."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from multiprocessing import active_children, get_context

import psutil

from gemdisk.analysis.metrics import measure_run, sharing_of
from gemdisk.analysis.reading.loading import load_disks
from gemdisk.analysis.results import Run
from gemdisk.cli.options import parse_app_options
from gemdisk.cli.output import progress, warn
from gemdisk.errors import GemdiskError
from gemdisk.report.building import ReportBuilder

Window = tuple[int, int | None]

LARGE_BYTES = 64 << 20
_MEMORY_PER_BYTE = 3  # of a trace, at the worst


def measure_files(
    paths: Sequence[str], window: Window, given: Iterable[str], report: ReportBuilder | None
) -> list[list[Run]]:
    """A run for each disk of each trace. `given` are the texts of --weight."""
    weights = {app: float(own["weight"]) for app, own in parse_app_options(given, ()).items()}
    if report is None and _worth_pairing(paths):
        runs = _measure_in_pairs(paths, window, weights)
    else:
        runs = [warned(measure_file(path, window, weights, report)) for path in paths]
    apps = [app for disks in runs for run in disks for app in run.applications]
    known = {key for app in apps for key in (app.name, str(app.pid))}
    for app in sorted(weights.keys() - known):
        warn(f"--weight {app}: no application has this name or pid")
    return runs


def measure_file(
    path: str,
    window: Window,
    weights: dict[str, float],
    report: ReportBuilder | None = None,
    name: str | None = None,
    shows_bar: bool = True,
) -> list[Run]:
    bar = progress(f"Reading {name or os.path.basename(path)}")
    with bar if shows_bar else nullcontext(lambda fraction: None) as advance:
        traces = load_disks(
            path,
            name=name,
            start_ns=window[0],
            end_ns=window[1],
            weights=weights,
            with_lba=report is not None,
            progress=lambda fraction: advance(0.6 * fraction),
        )
        runs = []
        for trace in traces:
            sharing = sharing_of(trace)
            advance(0.75)
            runs.append(measure_run(trace, sharing))
            if report:
                report.add(trace, sharing, runs[-1])
    return runs


def warned(runs: list[Run]) -> list[Run]:
    for run in runs:
        for warning in run.warnings:
            warn(warning)
    return runs


def _worth_pairing(paths: Sequence[str]) -> bool:
    if len(paths) < 2 or len(os.sched_getaffinity(0)) < 2 or not all(map(os.path.isfile, paths)):
        return False
    second, largest = sorted(map(os.path.getsize, paths))[-2:]
    if second < LARGE_BYTES:
        return False
    return psutil.virtual_memory().available > _MEMORY_PER_BYTE * (second + largest)


def _measure_in_pairs(
    paths: Sequence[str], window: Window, weights: dict[str, float]
) -> list[list[Run]]:
    """This process takes every other trace, and one more process the rest."""
    runs = []
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        try:
            measure = partial(measure_file, window=window, weights=weights)
            theirs = [pool.submit(measure, path, shows_bar=False) for path in paths[1::2]]
            for path in paths[::2]:
                runs.append(warned(measure(path)))
                if theirs:
                    runs.append(warned(theirs.pop(0).result()))
        except BrokenProcessPool:
            raise GemdiskError(
                f"the process that read {paths[len(runs)]} was killed; free some memory"
            ) from None
        except BaseException:
            for child in active_children():
                child.kill()
            raise
    return runs
