"""Puts a scheduler or a disk model through every scenario, twice."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from gemdisk.conformance.scenario_run import ScenarioRun
from gemdisk.conformance.scenarios import SCENARIOS, Scenario
from gemdisk.core.units import format_duration
from gemdisk.errors import GemdiskError
from gemdisk.options.disks import open_disk
from gemdisk.options.scheduling import open_scheduler

CPU_LIMIT_S = 10.0


@dataclass(frozen=True)
class Outcome:
    scenario: str
    served: int
    idle_share: float  # of the time, the drive stood empty while requests waited
    problem: str | None


def check(
    scheduler: str | None, disk: str | None, seed: int = 0, cpu_limit_s: float = CPU_LIMIT_S
) -> Iterator[Outcome]:
    """Without a disk, each scenario brings its own; without a scheduler, FIFO serves.

    What cannot even be built raises. The outcomes end early if a scenario never finishes.
    """
    scheduler = scheduler or "fifo"
    open_scheduler(scheduler, open_disk(disk or SCENARIOS[0].disk, seed))
    for scenario in SCENARIOS:
        start = partial(_start, scenario, scheduler, disk or scenario.disk, seed)
        with _cpu_limit(cpu_limit_s) as overruns:
            outcome = _try(scenario, start)
        yield outcome
        if overruns:
            return


def _start(scenario: Scenario, scheduler: str, disk: str, seed: int) -> ScenarioRun:
    return ScenarioRun(scenario, open_disk(disk, seed), partial(open_scheduler, scheduler), seed)


def _try(scenario: Scenario, start: Callable[[], ScenarioRun]) -> Outcome:
    runs: list[ScenarioRun] = []
    problem = None
    try:
        for _ in range(2):
            runs.append(start())
            runs[-1].finish()
        if runs[0].history != runs[1].history:
            problem = (
                "two runs with one seed differ; look for unseeded randomness, a clock, "
                "state kept in the class, or a loop over a set"
            )
    except (GemdiskError, TimeoutError) as error:
        cause = str(error).removesuffix("; test it with 'gemdisk check'")
        problem = f"at {format_duration(runs[-1].now)}: {cause}" if runs else cause
    if not runs:
        return Outcome(scenario.name, 0, 0.0, problem)
    first = runs[0]
    return Outcome(scenario.name, len(first.history), first.idle_ns / (first.now or 1), problem)


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[list[int]]:
    """Raises inside an endless loop, so that the message names its line. Lists the signals."""
    overruns: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield overruns
        return

    def interrupt(number: int, frame: object) -> None:
        overruns.append(number)
        raise TimeoutError(f"still running after {seconds:g} s; is this an endless loop?")

    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield overruns
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
