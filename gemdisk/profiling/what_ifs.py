"""The changes that a profile makes plausible, and what each gained when it was tried."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

from gemdisk.options.live import LiveSettings
from gemdisk.options.over import parse_over
from gemdisk.options.volumes import with_twice_the_limits
from gemdisk.profiling.findings import (
    SMALL_SYNCS,
    WORTH_TELLING,
    explains_most,
    is_costly,
)
from gemdisk.profiling.measuring import Measurement
from gemdisk.profiling.metrics import ELAPSED, Need, show
from gemdisk.profiling.results import Finding, Sample, Waits, WhatIf
from gemdisk.profiling.verdict import TIE, is_chance, mean
from schedulers.catalog import linux_default

FAST_DISK = "ssd-nvme"
_EMPTY_DISK = "what-if"
_COLD_READS = ("reread", "scattered", "first_read", "names", "partial_write")
_ENDLESS_CACHE = 1 << 50
_OF_THE_DISK = ("scheduler_idled", "volume_limit", "volume_credits")


@dataclass(frozen=True)
class Trial:
    name: str
    change: str
    live: LiveSettings
    free: tuple[str, ...] = ()
    links: dict[str, str] = field(default_factory=dict)  # to further disks, by their names


def plausible(measured: Measurement, findings: Sequence[Finding]) -> list[Trial]:
    live, waits = replace(measured.live, keep_created=False), measured.waits
    if not findings:
        return []
    causes = {finding.cause for finding in findings}
    is_held_back = findings[0].cause in _OF_THE_DISK and explains_most(findings[0], waits)
    trials = []
    # Free syncs would only leave bulk data unwritten, and so hide a limit without lifting it.
    syncs = SMALL_SYNCS if is_held_back else (*SMALL_SYNCS, "bulk_sync")
    if is_costly(waits.because_of(*syncs), waits):
        trials.append(Trial("syncs_free", "syncs were free", live, ("syncs",)))
    # Likewise, a cache would only hide a limit from data that passes once.
    cached = _COLD_READS if is_held_back else (*_COLD_READS, "stream", "throttled")
    if is_costly(waits.because_of(*cached), waits):
        roomy = _changed(live, cache=_ENDLESS_CACHE)
        trials.append(Trial("all_cached", "everything were cached", roomy, ("reads",)))
    trials += _moved_folder(live, waits, is_held_back)
    if causes & {"volume_limit", "volume_credits"}:
        trials += _doubled_limits(live)
    if other := _other_scheduler(measured, "scheduler_idled" in causes):
        change = f"the scheduler were {other}"
        trials.append(Trial("other_scheduler", change, _changed(live, scheduler=other)))
    return trials


def _changed(live: LiveSettings, **changes: object) -> LiveSettings:
    return replace(live, settings=replace(live.settings, **changes))  # type: ignore[arg-type]


def _doubled_limits(live: LiveSettings) -> Iterator[Trial]:
    disk = with_twice_the_limits(live.settings.disk)
    further = {name: with_twice_the_limits(spec) or spec for name, spec in live.mounts.items()}
    if disk or further != live.mounts:
        doubled = _changed(replace(live, mounts=further), disk=disk or live.settings.disk)
        yield Trial("twice_the_limits", "the volume had twice the limits", doubled)


def _moved_folder(live: LiveSettings, waits: Waits, is_held_back: bool) -> Iterator[Trial]:
    folder, share = costliest_folder(waits)
    # To move all that a held-back disk does is to choose another disk, which --disks is for.
    if not folder or not live.over or (is_held_back and share > 0.9):
        return
    path = os.path.join(live.over, folder)
    if live.settings.disk == FAST_DISK or path in live.over_further.values():
        return
    trial = Trial("fast_folder", f"{folder}/ were on {FAST_DISK}", live)
    if os.path.realpath(path) != path or not os.path.isdir(path):
        # The command makes it, so it finds a link to an empty disk in its place.
        mounts = live.mounts | {_EMPTY_DISK: FAST_DISK}
        yield replace(trial, live=replace(live, mounts=mounts), links={_EMPTY_DISK: folder})
        return
    over = parse_over({live.over: None, path: FAST_DISK}, live.mounts)
    further = live.over_further | over.further_folders
    yield replace(
        trial, live=replace(live, over_further=further, mounts=live.mounts | over.further_disks)
    )


def costliest_folder(waits: Waits) -> tuple[str, float]:
    """The deepest folder with over half of the waiting, or else the costliest, and its share."""
    by_folder: Counter[str] = Counter()
    for row in waits.files:
        folder = ""
        for name in row.name.split("/")[:-1]:
            if not name or "*" in name or name.startswith("$GEMDISK_MOUNT"):
                break
            folder = f"{folder}/{name}" if folder else name
            by_folder[folder] += row.wait_ns
    most = [folder for folder, wait_ns in by_folder.items() if 2 * wait_ns > waits.wait_ns]
    folder = max(most, key=len) if most else max(by_folder, key=by_folder.__getitem__, default="")
    if by_folder[folder] < max(WORTH_TELLING * waits.elapsed_ns, waits.wait_ns / 4):
        return "", 0
    return folder, by_folder[folder] / waits.wait_ns


def _other_scheduler(measured: Measurement, has_idled: bool) -> str | None:
    settings, total = measured.live.settings, measured.summary.total
    usual = linux_default(settings.build_engine().disk)
    is_usual = settings.scheduler.lower() in ("auto", usual)
    if has_idled:
        return "none" if is_usual else usual
    # A scheduler has a choice to make only where the requests of several wait in it.
    rivals = [app for app in measured.summary.applications if 10 * app.requests >= total.requests]
    if len(rivals) < 2 or 3 * total.queue_mean_ns < total.latency_mean_ns:
        return None
    return "linux-bfq" if is_usual else usual


def ranked(base: Sequence[Sample], tried: Sequence[WhatIf], needs: Sequence[Need]) -> list[WhatIf]:
    """The best first: by the first need's figure, or else the first metric, or else the time."""
    name = needs[0].name if needs else next(iter(base[0].metrics), ELAPSED)
    before = mean(base, name)
    changes = [mean(one.seeds, name) - before for one in tried if one.seeds]
    # Nearly every change removes a cost, so together they show which way is better.
    wants_more = needs[0].wants_more if needs else name != ELAPSED and fmean(changes or [0]) >= 0
    judged = []
    for one in tried:
        if one.seeds:
            after = mean(one.seeds, name)
            gain = (after - before if wants_more else before - after) / (abs(before) or 1)
            one = replace(one, gain=gain, outcome=_outcome(name, base, one.seeds, gain))
        judged.append(one)
    return sorted(judged, key=lambda one: (one.gain is None, -(one.gain or 0)))


def _outcome(name: str, base: Sequence[Sample], seeds: Sequence[Sample], gain: float) -> str:
    before, after = mean(base, name), mean(seeds, name)
    figure = show(name, after) if name == ELAPSED else f"{name} {show(name, after)}"
    if abs(gain) <= TIE:
        return f"{figure}, no change"
    if is_chance(base, seeds, name):
        return f"{figure}, within the spread between seeds"
    ratio = after / before if before > 0 and after > 0 else 1
    if name == ELAPSED and ratio < 0.5:
        return f"{figure}, {1 / ratio:,.1f} times as fast"
    if ratio > 2:
        return f"{figure}, {ratio:,.1f} times as {'long' if name == ELAPSED else 'much'}"
    return f"{figure}, {abs(gain):.0%} {'more' if after > before else 'less'}"
