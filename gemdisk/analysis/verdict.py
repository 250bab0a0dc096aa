"""The plain lines that open a comparison: who wins what, and whether another seed could undo it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gemdisk.analysis.comparison import by_disk, key_of
from gemdisk.analysis.figures import FIGURES, Figure
from gemdisk.analysis.results import Comparison, Metrics, Run
from gemdisk.analysis.tables import TIE, add_featured, ties, value_of
from gemdisk.analysis.trace import Key
from gemdisk.core.wording import shortened

_TAIL = "p99"
_QUESTIONS = (
    ("throughput", "Highest throughput"),
    (_TAIL, "Lowest p99 latency"),
    ("jain", "Fairest by weight (Jain)"),
    ("lag-time", "Least service lag"),
    ("deadlines", "Most deadlines met"),
)

Candidate = tuple[Run, Metrics]


class Finding(NamedTuple):
    heading: str
    winner: str
    detail: str


def with_spread(run: Run, repeats: Sequence[Run]) -> Run:
    """`repeats` are the same run with other seeds."""
    indexed = [{key_of(app): app for app in repeat.applications} for repeat in repeats]
    applications = [
        _spread(app, [apps[key_of(app)] for apps in indexed if key_of(app) in apps])
        for app in run.applications
    ]
    total = _spread(run.total, [repeat.total for repeat in repeats])
    return replace(run, seeds=1 + len(repeats), total=total, applications=applications)


def findings(comparison: Comparison) -> list[Finding]:
    disks = by_disk(comparison)
    found = [
        finding._replace(heading=f"{finding.heading} on {name}") if len(disks) > 1 else finding
        for name, rivals in disks.items()
        for finding in _findings_among(rivals.runs)
    ]
    return [*found, _about_seeds(comparison.runs[0].seeds)] if found else []


def _spread(metrics: Metrics, others: Sequence[Metrics]) -> Metrics:
    spread = {}
    for name, _ in _QUESTIONS:
        each = [value_of(FIGURES[name], one) for one in (metrics, *others)]
        known = [value for value in each if value is not None]
        if len(known) > 1:
            spread[name] = max(known) - min(known)
    return replace(metrics, spread=spread or None)


def _findings_among(runs: Sequence[Run]) -> list[Finding]:
    found = []
    for name, heading in _QUESTIONS:
        found.append(_find_winner(heading, FIGURES[name], [(run, run.total) for run in runs]))
        if name == _TAIL:
            found += [
                _find_winner(f"Lowest p99 for {shortened(group[0][1].label)}", FIGURES[name], group)
                for group in _by_application(runs)
            ]
    return [finding for finding in found if finding]


def _by_application(runs: Sequence[Run]) -> list[list[Candidate]]:
    """The candidates for each of the busiest applications, or none if there is only one."""
    featured: list[Key] = []
    for run in runs:
        add_featured(featured, run)
    apps = [(run, app) for run in runs for app in run.applications]
    groups = [[(run, app) for run, app in apps if key_of(app) == key] for key in featured]
    return groups if len(groups) > 1 else []


def _find_winner(heading: str, figure: Figure, candidates: Sequence[Candidate]) -> Finding | None:
    ranked = sorted(
        (candidate for candidate in candidates if value_of(figure, candidate[1]) is not None),
        key=lambda candidate: figure.of(candidate[1]) or 0,
        reverse=figure.better == "higher",
    )
    if len(ranked) < 2:
        return None
    best = ranked[0][1]
    level = [one for one in ranked if ties(figure, figure.of(one[1]) or 0, figure.of(best) or 0)]
    close = [one for one in ranked[len(level) :] if _is_within_spread(figure, best, one[1])]
    behind = [one for one in ranked[len(level) :] if one not in close]
    detail = figure.show(best)
    if len(level) == len(ranked):
        return Finding(heading, "a tie", f"{detail}, all within {TIE:.0%}")
    if close:
        detail += f" to {figure.show(close[-1][1])}, within the spread between seeds"
    if not behind:
        return Finding(heading, "too close to call", detail)
    winners = ", ".join(run.label for run, _ in [*level, *close])
    return Finding(
        heading, winners, f"{detail}; next {behind[0][0].label}, {figure.show(behind[0][1])}"
    )


def _is_within_spread(figure: Figure, one: Metrics, other: Metrics) -> bool:
    spread = sum((metrics.spread or {}).get(figure.name, 0) for metrics in (one, other))
    return abs((figure.of(one) or 0) - (figure.of(other) or 0)) <= spread


def _about_seeds(seeds: int) -> Finding:
    heading = "Spread between seeds"
    if seeds == 1:
        return Finding(heading, "not known", "each ran once, so a small lead may be chance")
    return Finding(heading, f"taken over {seeds} seeds", "each winner's lead is larger")
