"""All the runs of one profile: each disk, each seed, and then the what-ifs."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.holding import ENDING_SIGNALS
from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS
from gemdisk.options.disks import open_disk, split_disk_list
from gemdisk.options.live import LiveSettings, live_settings
from gemdisk.options.settings import listed
from gemdisk.options.volumes import has_estimated_latency, price_of
from gemdisk.profiling import verdict
from gemdisk.profiling.findings import find
from gemdisk.profiling.measuring import Measurement, measure
from gemdisk.profiling.metrics import parse_metrics, parse_need
from gemdisk.profiling.results import Profile, Run, Sample, WhatIf
from gemdisk.profiling.streams import Input
from gemdisk.profiling.what_ifs import Trial, plausible, ranked
from gemdisk.session.running import CommandError
from schedulers.catalog import AUTO, linux_default

MOST_SEEDS = 100


class Study:
    def __init__(self, command: Sequence[str], arguments: Mapping[str, Any]) -> None:
        """`arguments` are those of `gemdisk.profile`. All are checked before anything runs."""
        if isinstance(command, str | bytes) or not command:
            raise GemdiskError("give the command as a list of words, such as ['make', 'all']")
        self._command = [os.fspath(word) for word in command]
        self._metrics = parse_metrics(arguments["metrics"] or ())
        self._needs = [parse_need(text, self._metrics) for text in listed(arguments["needs"])]
        self._what_if = arguments["what_if"]
        self._seeds = arguments["seeds"]
        if not 1 <= self._seeds <= MOST_SEEDS:
            raise GemdiskError(f"--seeds: give from 1 to {MOST_SEEDS}")
        self.lives = _each_disk(arguments)
        self._repeats = self._what_if or self._seeds * len(self.lives) > 1
        self._tell: Callable[[str], None] = lambda line: None

    def run(self, tell: Callable[[str], None]) -> Profile:
        """`tell` hears what is about to run."""
        self._tell = tell
        with ExitStack() as stack:
            self._input = Input(stack, self._repeats)
            each = [self._profile(live) for live in self.lives]
            runs = [run for run, _ in each]
            if self._what_if:
                runs = self._try_changes(each)
        choice = verdict.choose(runs)
        return Profile(
            command=self._command,
            folder=self.lives[0].over or "",
            verdict=verdict.conclude(self._command, runs, self._needs),
            needs=[need.text for need in self._needs],
            choice=choice.disk if choice else None,
            runs=runs,
        )

    def _with_seeds(self, live: LiveSettings) -> list[LiveSettings]:
        seeds = range(live.settings.seed, live.settings.seed + self._seeds)
        return [replace(live, settings=replace(live.settings, seed=seed)) for seed in seeds]

    def _profile(self, live: LiveSettings) -> tuple[Run, list[Trial]]:
        first, *others = self._with_seeds(replace(live, keep_created=not self._repeats))
        measured = self._measure(first, echoes=True)
        samples = [measured.sample(self._metrics)]
        samples += [self._measure(one, echoes=False).sample(self._metrics) for one in others]
        run = self._describe(measured, samples)
        return run, plausible(measured, run.findings) if self._what_if else []

    def _measure(self, live: LiveSettings, echoes: bool) -> Measurement:
        settings = live.settings
        label = f"{settings.disk}, seed {settings.seed}" if self._seeds > 1 else settings.disk
        if self._repeats:
            self._tell(f"Running on {label}")
        measured = measure(self._command, live, self._input, echoes=echoes)
        if measured.status:
            ending = f"{self._failure(measured, echoes)} on {label}, so there is no profile"
            raise CommandError("\n".join([ending, *measured.summary.warnings]), measured.status)
        return measured

    def _failure(self, measured: Measurement, echoed: bool) -> str:
        last = "" if echoed else measured.output.strip().rpartition("\n")[2][:200]
        said = f" ({last})" if last else ""
        return f"{self._command[0]} ended with status {measured.status}{said}"

    def _describe(self, measured: Measurement, samples: list[Sample]) -> Run:
        waits, settings = measured.waits, measured.live.settings
        disks = [open_disk(spec) for spec in (settings.disk, *measured.live.mounts.values())]
        prices = [price for price in map(price_of, disks) if price]
        is_priced = len(prices) == len(disks)
        withheld = verdict.reasons_to_withhold(measured)
        is_judged = self._needs and not withheld
        is_auto = settings.scheduler.lower() == AUTO
        return Run(
            disk=settings.disk,
            scheduler=linux_default(settings.build_engine().disk)
            if is_auto
            else settings.scheduler,
            elapsed_ns=waits.elapsed_ns,
            wait_ns=waits.wait_ns,
            metrics=samples[0].metrics,
            seeds=samples,
            verdict=verdict.judge(measured, withheld),
            withheld=withheld,
            monthly_usd=sum(price.monthly_usd for price in prices) if is_priced else None,
            price_date=min((one.date for one in prices if one.date and is_priced), default=""),
            estimated_latency=any(map(has_estimated_latency, disks)),
            meets_needs=verdict.meets(samples, self._needs) if is_judged else None,
            findings=find(measured),
            what_ifs=[],
            calls=waits.calls,
            files=waits.files,
            processes=waits.processes,
            timeline=waits.timeline,
            warnings=measured.summary.warnings,
        )

    def _try_changes(self, each: list[tuple[Run, list[Trial]]]) -> list[Run]:
        count = self._seeds * sum(len(trials) for _, trials in each)
        self._tell(
            f"The what-ifs take {counted(count, 'more run')}."
            if count
            else "The profile makes no what-if worth a run."
        )
        runs = []
        for run, trials in each:
            tried = [self._try(trial, run.disk) for trial in trials]
            runs.append(replace(run, what_ifs=ranked(run.seeds, tried, self._needs)))
        return runs

    def _try(self, trial: Trial, disk: str) -> WhatIf:
        """A change may break the command, as when it renames a file from one disk to another."""
        untried = WhatIf(name=trial.name, change=trial.change)
        self._tell(f"Running on {disk} as if {trial.change}")
        samples = []
        for live in self._with_seeds(trial.live):
            try:
                measured = measure(
                    self._command,
                    live,
                    self._input,
                    free=trial.free,
                    links=trial.links,
                    echoes=False,
                )
                if measured.status:
                    raise CommandError(self._failure(measured, False), measured.status)
                samples.append(measured.sample(self._metrics))
            except GemdiskError as error:
                if error.exit_status - 128 in ENDING_SIGNALS:
                    raise
                return replace(untried, outcome=f"not measured: {error}")
        first = samples[0]
        return replace(untried, elapsed_ns=first.elapsed_ns, metrics=first.metrics, seeds=samples)


def _each_disk(arguments: Mapping[str, Any]) -> list[LiveSettings]:
    disks = arguments["disks"]
    if disks is not None and arguments["disk"] is not None:
        raise GemdiskError("--disks replaces --disk; put every disk in its list")
    usual = {"scheduler": AUTO, "like": MODELLED_FILE_SYSTEMS[0], "time": "fast"}
    given = {name: value for name, value in arguments.items() if value is not None}
    given["over"] = _with_main_folder(arguments["over"])
    live = live_settings({**arguments, **usual, **given}, await_outside=True)
    if disks is None:
        disks = [live.settings.disk]
    specs = split_disk_list(disks) if isinstance(disks, str) else list(map(os.fspath, disks))
    if not specs:
        raise GemdiskError("--disks: name at least one, as in hdd-7200,ssd-sata")
    if twice := [spec for spec in specs if specs.count(spec) > 1]:
        raise GemdiskError(f"--disks: {twice[0]} is named twice; to repeat a run, use --seeds")
    lives = [replace(live, settings=replace(live.settings, disk=spec)) for spec in specs]
    for one in lives:
        one.settings.build_engine()  # a mistake in the last must not wait for the others to run
    return lives


def _with_main_folder(over: Any) -> Any:
    """The working folder is on the disk of --disk, unless another is named for it."""
    if isinstance(over, Mapping):
        return over if None in over.values() else {".": None, **over}
    folders = [over] if isinstance(over, str | os.PathLike) else list(over or ())
    has_main = any(os.path.lexists(text) or "=" not in os.fspath(text) for text in folders)
    return folders if has_main else [".", *folders]
