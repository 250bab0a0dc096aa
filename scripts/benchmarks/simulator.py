"""The speed and memory of offline work. Times are of whole commands, with their start-up."""

import os
import shutil
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from statistics import median

from benchmarks.bench import Bench, MeasurementError, UnavailableError, need_programs
from benchmarks.figures import Figure, at_least, at_most_times, figure, under
from benchmarks.programs import GEMDISK, Finished, run

_TRACE_ROW_BYTES = 150  # generous
# The scheduler and the drive's queue do little, but `compare` has eight rivals to judge.
_PLAIN = ("--scheduler=fifo", "--queue-depth=1")
_DRAWN = """() => document.documentElement.ariaBusy === "false"
    && document.querySelector(".plot svg, .plot canvas") !== null"""


def request_rates(bench: Bench) -> Iterator[Figure]:
    requests = bench.scale(600_000, 16_000)
    for scheduler, apps, goal in (("fifo", 1, 100_000), ("bfq", 8, 60_000)):
        done = _simulate(
            bench, bench.scratch / scheduler, apps, requests, f"--scheduler={scheduler}"
        )
        readers = "one reader" if apps == 1 else f"{apps} readers"
        name = f"{Path(bench.disk).stem} under {scheduler}, {readers}, with the trace"
        yield figure(name, requests / done.seconds, "requests/s", at_least(goal))


def long_traces(bench: Bench) -> Iterator[Figure]:
    few = bench.scale(1_000_000, 8000)
    many = 10 * few
    if shutil.disk_usage(bench.scratch).free < (needed := (few + many) * _TRACE_ROW_BYTES):
        raise UnavailableError(f"needs {needed / 1e9:.1f} GB free in TMPDIR")
    short_trace, long_trace, twin = (bench.scratch / f"{n}.csv" for n in ("short", "long", "twin"))
    short = _simulate(bench, short_trace, 8, few, *_PLAIN)
    long = _simulate(bench, long_trace, 8, many, *_PLAIN)
    name, base = f"simulating {many:,} requests", f"{few:,} requests"
    yield figure(f"{name}: time", long.seconds, "s", at_most_times(11), (base, short.seconds))
    peak_mb, base_mb = long.peak_bytes / 1e6, short.peak_bytes / 1e6
    yield figure(f"{name}: peak memory", peak_mb, "MB", under(300), (base, base_mb))

    os.link(long_trace, twin)
    compared = run(*GEMDISK, "compare", long_trace, twin)
    yield figure("comparing two such traces: time", compared.seconds, "s", under(30))
    yield figure("comparing two such traces: peak memory", compared.peak_bytes / 1e6, "MB")

    report = bench.scratch / "report.html"
    run(*GEMDISK, "compare", short_trace, "--html", report)
    seconds = _seconds_to_open(report, bench.scale(3, 1))
    yield figure(f"opening the report of {few:,} requests in Chromium", seconds, "s", under(3))


def random_readers(bench: Bench, apps: int, requests: int) -> Path:
    """A workload file of random 4 KiB readers over the whole disk."""
    workload = bench.scratch / "workload.toml"
    workload.write_text(
        f'version = 1\n[[app]]\npattern = "random"\ncount = {apps}\nrequests = {requests // apps}\n'
    )
    return workload


def _simulate(bench: Bench, trace: Path, apps: int, requests: int, *options: str) -> Finished:
    workload = random_readers(bench, apps, requests)
    outputs = ("--json", f"--trace={trace}")
    done = run(*GEMDISK, "simulate", workload, f"--disk={bench.disk}", *outputs, *options)
    if (served := done.json()["total"]["requests"]) != requests:
        raise MeasurementError(f"the simulator served {served:,} requests of {requests:,}")
    return done


def _seconds_to_open(report: Path, tries: int) -> float:
    """The time until the charts on the first screen of a tall window are drawn."""
    need_programs("chromium")
    if not find_spec("playwright"):
        raise UnavailableError("needs the Python package playwright, to open the report")
    from playwright.sync_api import sync_playwright

    times = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(tries):
            page = browser.new_page(viewport={"width": 1600, "height": 1400})
            start = time.monotonic()
            page.goto(report.as_uri())
            page.wait_for_function(_DRAWN)
            times.append(time.monotonic() - start)
            page.close()
        browser.close()
    return median(times)


MEASUREMENTS = (request_rates, long_traces)
