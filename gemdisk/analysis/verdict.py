"""The plain lines that open a comparison: who wins what, and whether another seed could undo it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gemdisk.analysis.comparison import by_disk, key_of
from gemdisk.analysis.figures import FIGURES, Figure, figure_named, own_names
from gemdisk.analysis.names import is_kernel_thread, short_labels
from gemdisk.analysis.ranking import TIE, rank, value_of
from gemdisk.analysis.results import Comparison, Metrics, Run
from gemdisk.analysis.tables import add_featured, is_worth_judging
from gemdisk.analysis.trace import Key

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
    for figure in (*FIGURES.values(), *_own_figures([metrics])):
        each = [value_of(figure, one) for one in (metrics, *others)]
        known = [value for value in each if value is not None]
        if figure.better and len(known) > 1:
            spread[figure.name] = max(known) - min(known)
    return replace(metrics, spread=spread or None)


def _own_figures(totals: Sequence[Metrics]) -> list[Figure]:
    """Nothing tells whether more is better, so the opening lines only say who has the most."""
    return [replace(figure_named(name), better="higher") for name in own_names(totals)]


def _findings_among(runs: Sequence[Run]) -> list[Finding]:
    totals = [(run, run.total) for run in runs]
    found = [_find_winner("Least elapsed time", FIGURES["elapsed"], totals)]
    for figure in _own_figures([run.total for run in runs]):
        found.append(_find_winner(f"Highest {figure.name}", figure, totals))
    for name, heading in _QUESTIONS:
        if is_worth_judging(name, runs):
            found.append(_find_winner(heading, FIGURES[name], totals))
        if name == _TAIL:
            groups = _by_program(runs)
            short = short_labels(list(groups))
            found += [
                _find_winner(f"Lowest p99 for {short[label]}", FIGURES[name], group)
                for label, group in groups.items()
            ]
    return [finding for finding in found if finding]


def _by_program(runs: Sequence[Run]) -> dict[str, list[Candidate]]:
    """The candidates for each of the busiest programs, or none if one made all the requests."""
    apps = [(run, app) for run in runs for app in run.applications]
    if len({key_of(app) for _, app in apps}) < 2:
        return {}
    featured: list[Key] = []
    for run in runs:
        programs = [app for app in run.applications if not is_kernel_thread(app.name)]
        add_featured(featured, replace(run, applications=programs))
    groups = [[(run, app) for run, app in apps if key_of(app) == key] for key in featured]
    return {group[0][1].label: group for group in groups}


def _find_winner(heading: str, figure: Figure, candidates: Sequence[Candidate]) -> Finding | None:
    ranking = rank(figure, [metrics for _, metrics in candidates])
    if sum(map(len, ranking)) < 2:
        return None
    labels = [run.label for run, _ in candidates]
    shown = [figure.show(metrics) for _, metrics in candidates]
    detail = shown[ranking.level[0]]
    if not ranking.close and not ranking.behind:
        return Finding(heading, "a tie", f"{detail}, all within {TIE:.0%}")
    if ranking.close:
        detail += f" to {shown[ranking.close[-1]]}, within the spread between seeds"
    if not ranking.behind:
        return Finding(heading, "too close to call", detail)
    winners, following = ", ".join(labels[place] for place in ranking.winners), ranking.behind[0]
    return Finding(heading, winners, f"{detail}; next {labels[following]}, {shown[following]}")


def _about_seeds(seeds: int) -> Finding:
    heading = "Spread between seeds"
    if seeds == 1:
        return Finding(heading, "not known", "each ran once, so a small lead may be chance")
    return Finding(heading, f"taken over {seeds} seeds", "each winner's lead is larger")
