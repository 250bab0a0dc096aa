"""A comparison as tables and remarks, which the terminal and the report both show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from gemdisk.analysis.comparison import busiest, by_disk, key_of
from gemdisk.analysis.figures import INDEX, Figure, figure_named, format_change, own_names
from gemdisk.analysis.ranking import rank, value_of
from gemdisk.analysis.results import Comparison, Metrics, Run
from gemdisk.analysis.trace import Key
from gemdisk.core.units import format_duration

MOST_FEATURED = 8
_FAIRNESS = ("jain", "gini", "lag-time")
_HEADINGS = {
    "iops": "IOPS",
    "fair-share": "fair",
    "lag-time": "lag time",
    "lag-deviation": "lag sd",
    "wfi": "WFI",
    "jain": "Jain",
    "gini": "Gini",
}


@dataclass(frozen=True)
class Cell:
    text: str
    best: bool = False
    change: str = ""  # from the first run


@dataclass(frozen=True)
class Row:
    app: str  # empty in a table of runs
    run: str
    cells: list[Cell]


@dataclass(frozen=True)
class Table:
    title: str
    figures: list[str]
    headings: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


def add_featured(featured: list[Key], run: Run, most: int = MOST_FEATURED) -> None:
    """Fill the free places among the applications that get rows and colours of their own."""
    known = set(featured)
    new = [key_of(app) for app in busiest(run) if key_of(app) not in known]
    chosen = set(new[: most - len(featured)])
    featured += [key_of(app) for app in run.applications if key_of(app) in chosen]


def is_worth_judging(name: str, runs: Iterable[Run]) -> bool:
    """Fairness says nothing about runs in which no two programs competed."""
    return name not in _FAIRNESS or any(run.programs_compete for run in runs)


def verdict_table(comparison: Comparison, *, brief: bool = False) -> Table:
    names = ["throughput", "iops", "p50", "p99", "jain", "lag-time", "deadlines"]
    if not brief:
        names = [*names[:4], "p99.9", "max", "jain", "gini", "lag-time", "deadlines", "duration"]
    names = [name for name in names if is_worth_judging(name, comparison.runs)]
    names = ["elapsed", *own_names(run.total for run in comparison.runs), *names]
    totals = [[(run, run.total) for run in one.runs] for one in by_disk(comparison).values()]
    return _table("Verdict", names, totals, by_application=False)


def detail_tables(comparison: Comparison, featured: Sequence[Key]) -> list[Table]:
    indexed = [(run, {key_of(app): app for app in run.applications}) for run in comparison.runs]
    groups = [
        [(run, apps[key]) for run, apps in indexed if key in apps and run.mount == disk]
        for key in featured
        for disk in by_disk(comparison)
    ]
    groups = list(filter(None, groups))
    tables = [
        _table(title, names.split(), groups, by_application=True)
        for title, names in (
            ("Throughput", "requests bytes throughput iops duration"),
            ("Latency", "p50 p90 p99 p99.9 max deadlines"),
            ("Where a mean request's time went", "mean queue seek rotation transfer other"),
            ("Fairness", "weight share fair-share lag lag-deviation wfi"),
            ("Faults", "requests faults errors"),
        )
        if title != "Faults" or any(run.total.faults for run in comparison.runs)
        if title != "Fairness" or any(len(run.applications) > 1 for run in comparison.runs)
    ]
    hidden = len({key for _, apps in indexed for key in apps}) - len(featured)
    for table in tables:
        if "other" in table.figures:
            table.notes.append("Other is the drive's own queue, its overheads and injected delays.")
        if table.title == "Fairness":
            table.notes.extend(_contention_notes(comparison.runs))
            if any(_has_tiny_share(app) for group in groups for _, app in group):
                table.notes.append(
                    "An application that asks for few bytes has a small share, and lowers the Jain "
                    "index, under any scheduler. Its lag shows whether it was held back."
                )
    if hidden:
        tables[0].notes.append(
            f"These are the {len(featured)} busiest applications; --json has the other {hidden:,}."
        )
    return [table for table in tables if table.rows]


def remarks(comparison: Comparison) -> list[str]:
    """What a reader should know before trusting the verdict."""
    if len(disks := by_disk(comparison)) > 1:
        return [line for rivals in disks.values() for line in remarks(rivals)]
    runs, lines = comparison.runs, []
    for key in ("disk", "seed", "queue_depth", "faults"):
        known = [run for run in runs if run.settings]
        named = key == "disk" and all(_is_named_after_its_disk(run) for run in known)
        if len({run.settings.get(key) for run in known}) > 1 and not named:
            each = ", ".join(f"{run.settings.get(key, 'none')} in {run.label}" for run in known)
            lines.append(f"The runs differ in {key.replace('_', ' ')}: {each}.")
    for run in runs:
        total = run.total
        if total.errors:
            lines.append(f"{run.label}: {total.errors:,} of {total.requests:,} requests failed.")
        if total.late_p99_ns is not None:
            lines.append(
                f"{run.label} ran live, and delivered late by: "
                f"median {format_duration(total.late_p50_ns or 0)}, "
                f"p99 {format_duration(total.late_p99_ns)}, "
                f"worst {format_duration(total.late_max_ns or 0)}."
            )
    return lines


def _has_tiny_share(app: Metrics) -> bool:
    return app.share is not None and app.share < (app.fair_share or 0) / 10


def _contention_notes(runs: Iterable[Run]) -> list[str]:
    spans: dict[str, list[str]] = {}
    for run in runs:
        count = run.contest_applications
        if not count:
            spans.setdefault("No shares, as no two applications were busy at once", []).append(
                run.label
            )
            continue
        who = f"{count:,} or more applications"
        if count == len(run.applications):
            who = "both applications" if count == 2 else f"all {count:,} applications"
        spans.setdefault(f"Shares are of the bytes served while {who} were busy", []).append(
            f"{format_duration(run.contest_ns)} of "
            f"{format_duration(run.total.duration_ns)} in {run.label}"
        )
    return [f"{basis}: {', '.join(each)}." for basis, each in spans.items()]


def _table(
    title: str,
    names: Sequence[str],
    groups: Sequence[Sequence[tuple[Run, Metrics]]],
    *,
    by_application: bool,
) -> Table:
    """Columns with no figure in them are left out."""
    figures = [
        figure
        for figure in map(figure_named, names)
        if any(figure.of(metrics) is not None for group in groups for _, metrics in group)
    ]
    rows = []
    for group in groups:
        columns = [_column(figure, [metrics for _, metrics in group]) for figure in figures]
        for (run, metrics), *cells in zip(group, *columns, strict=True):
            rows.append(Row(metrics.label if by_application else "", run.label, cells))
    shown = [figure.name for figure in figures]
    return Table(title, shown, [_HEADINGS.get(name, name) for name in shown], rows)


def _column(figure: Figure, group: Sequence[Metrics]) -> list[Cell]:
    values = [value_of(figure, metrics) for metrics in group]
    winners = rank(figure, group).winners if figure.better else []
    base = None if figure.unit is INDEX else values[0]
    return [
        Cell(
            figure.show(metrics),
            index in winners,
            format_change(value, base) if index and base and value is not None else "",
        )
        for index, (metrics, value) in enumerate(zip(group, values, strict=True))
    ]


def _is_named_after_its_disk(run: Run) -> bool:
    """Whether ``compare --disks`` named it, so that nobody needs telling that the disks differ."""
    return f"{run.label} ".startswith(f"{run.settings.get('disk')} ")
