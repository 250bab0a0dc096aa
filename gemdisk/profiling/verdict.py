"""The sentences with which a profile opens: whether the disk limits the program, and which wins."""

import os
import re
import shlex
from collections.abc import Sequence
from statistics import fmean

from gemdisk.core.units import format_duration, format_size
from gemdisk.profiling.findings import WORTH_TELLING, is_costly
from gemdisk.profiling.measuring import Measurement
from gemdisk.profiling.metrics import ELAPSED, Need, show
from gemdisk.profiling.results import Part, Run, Sample

TIE = 0.01
_LEAST_OUTSIDE_BYTES = 256 << 10
_LEAST_OUTSIDE_NS = 50_000_000
_MOST_NAMED = 2
_LONGEST_COMMAND = 24
_WRAPPERS = ("sh", "bash", "env")


def mean(samples: Sequence[Sample], name: str) -> float:
    return fmean(sample.figure(name) for sample in samples)


def spread(samples: Sequence[Sample], name: str) -> float:
    values = [sample.figure(name) for sample in samples]
    return max(values) - min(values)


def is_chance(one: Sequence[Sample], other: Sequence[Sample], name: str) -> bool:
    """As in ``compare``, a lead must be larger than both spreads together."""
    return abs(mean(one, name) - mean(other, name)) <= spread(one, name) + spread(other, name)


def reasons_to_withhold(measured: Measurement) -> list[str]:
    """Why this run says too little about the disk."""
    waits, outside, summary = measured.waits, measured.outside, measured.summary
    reasons = []
    inside = waits.written_bytes + summary.total.read_bytes
    if outside.bytes >= max(inside, _LEAST_OUTSIDE_BYTES):
        named = f", as in {' and '.join(outside.paths[:_MOST_NAMED])}" if outside.paths else ""
        reasons.append(
            f"It moved about {format_size(outside.bytes)} outside {measured.live.over}{named}, "
            f"and {format_size(inside)} inside. Only that folder is on the emulated disk, so "
            "name one that holds the data with --over."
        )
    waited = summary.delivery.outside_waits if summary.delivery else []
    idle_ns = sum(wait.idle_ns for wait in waited)
    if idle_ns >= max(WORTH_TELLING * waits.elapsed_ns, _LEAST_OUTSIDE_NS):
        longest = max(waited, key=lambda wait: wait.idle_ns)
        reasons.append(
            f"It waited {format_duration(idle_ns)} for something outside the run: "
            f"{longest.program} for {longest.peer}. A server's I/O is on the emulated disk only "
            "if the command starts that server."
        )
    return reasons


def judge(measured: Measurement, withheld: Sequence[str]) -> str:
    waits = measured.waits
    if withheld:
        return " ".join(["No verdict.", *withheld])
    share = waits.wait_ns / waits.elapsed_ns
    if not is_costly(Part(sum(row.count for row in waits.calls), waits.wait_ns), waits):
        if share >= WORTH_TELLING:
            return "The disk is not what limits it: it waited only briefly, as any start does."
        if not (waits.wait_ns or waits.written_bytes):
            return (
                "The disk is not what limits it: it read and wrote no file in the folder. If its "
                "data lies elsewhere, name that folder with --over."
            )
        return "The disk is not what limits it, and a faster one would gain little."
    if measured.computing_ns > 0.8 * waits.elapsed_ns and share > 0.4:
        return (
            f"It also computed for {format_duration(measured.computing_ns)}, much of that while "
            "another thread waited, so the disk may not be what limits it."
        )
    if share < 0.5:
        return f"The disk is not its main limit: the fastest could save about {share:.0%}."
    return "The disk is what limits it."


def short_name(command: Sequence[str]) -> str:
    """An interpreter's name alone says little, so a short command is given whole."""
    words = [os.path.basename(command[0]), *command[1:]]
    if len(shlex.join(words)) <= _LONGEST_COMMAND:
        return shlex.join(words)
    return "the command" if words[0] in _WRAPPERS else words[0]


def opening(command: Sequence[str], run: Run) -> str:
    took = f"{short_name(command)} took {format_duration(run.elapsed_ns)} on {run.disk}"
    took = re.sub("^the command", "The command", took)
    if not run.wait_ns:
        return f"{took}, and never waited for the disk."
    share = share_of(run.wait_ns, run)
    return f"{took}, and waited for the disk for {format_duration(run.wait_ns)} ({share})."


def share_of(wait_ns: int, run: Run) -> str:
    share = wait_ns / run.elapsed_ns
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def choose(runs: Sequence[Run]) -> Run | None:
    """The cheapest that meets the needs. Among disks without a price, the first listed."""
    fit = [run for run in runs if run.meets_needs]
    return min(fit, key=lambda run: (run.monthly_usd is None, run.monthly_usd or 0), default=None)


def conclude(command: Sequence[str], runs: Sequence[Run], needs: Sequence[Need]) -> list[str]:
    if withheld := next((run for run in runs if run.withheld), None):
        return [opening(command, withheld), withheld.verdict]
    lines = _about_needs(runs, needs) if needs else []
    if len(runs) == 1:
        lines = [opening(command, runs[0]), runs[0].verdict, *lines]
    else:
        lines += [_leader(runs, name, needs) for name in (ELAPSED, *runs[0].metrics)]
        if not any(run.findings for run in runs):
            lines.append("The disk is not what limits it, on any of these.")
        elif len(runs[0].seeds) == 1:
            lines.append("Each ran once, so a small lead may be chance; --seeds 3 would tell.")
    if estimated := [run.disk for run in runs if run.estimated_latency and run.findings]:
        lines.append(f"This rests on an estimated latency for {', '.join(estimated)}.")
    return lines


def _about_needs(runs: Sequence[Run], needs: Sequence[Need]) -> list[str]:
    wanted, chosen = " and ".join(need.text for need in needs), choose(runs)
    fit = [run for run in runs if run.meets_needs]
    if chosen is None:
        lines = [f"No disk meets {wanted}."]
    elif chosen.monthly_usd is None or len(runs) == 1:
        lines = [f"{wanted} is met by {', '.join(run.disk for run in fit)}."]
    else:
        lines = [
            f"The cheapest disk that meets {wanted} is {chosen.disk}, "
            f"at {dollars(chosen.monthly_usd)} a month."
        ]
        if unpriced := [run.disk for run in fit if run.monthly_usd is None]:
            lines.append(f"It is also met by {', '.join(unpriced)}, for which there is no price.")
    for run in runs:
        passes = sum(meets([sample], needs) for sample in run.seeds)
        if 0 < passes < len(run.seeds):
            lines.append(f"{run.disk} met it with only {passes} of {len(run.seeds)} seeds.")
    return lines


def meets(samples: Sequence[Sample], needs: Sequence[Need]) -> bool:
    return all(need.is_met(sample.figure(need.name)) for need in needs for sample in samples)


def dollars(amount: float) -> str:
    return f"${amount:,.2f}"


def _leader(runs: Sequence[Run], name: str, needs: Sequence[Need]) -> str:
    """Unless a need says so, nothing tells whether more of a metric is better."""
    wishes = [need.wants_more for need in needs if need.name == name]
    is_highest = name != ELAPSED and (wishes or [True])[0]
    best, *rest = sorted(runs, key=lambda run: mean(run.seeds, name), reverse=is_highest)
    lead = mean(best.seeds, name)
    level = [
        run
        for run in rest
        if abs(mean(run.seeds, name) - lead) <= TIE * abs(lead)
        or is_chance(best.seeds, run.seeds, name)
    ]
    behind = [run for run in rest if run not in level]
    heading = "Fastest" if name == ELAPSED else f"{'Highest' if is_highest else 'Lowest'} {name}"
    if not behind:
        return f"{heading}: too close to call, at about {show(name, lead)}."
    names = " or ".join(run.disk for run in (best, *level))
    other, word = (behind[0], "next") if wishes or name == ELAPSED else (behind[-1], "lowest")
    return (
        f"{heading}: {names} ({show(name, lead)}; "
        f"{word} {other.disk}, {show(name, mean(other.seeds, name))})."
    )
