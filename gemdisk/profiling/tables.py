"""A profile's tables as rows of text, which the terminal and the page both show."""

from collections.abc import Sequence
from dataclasses import dataclass

from gemdisk.core.units import format_duration
from gemdisk.profiling.metrics import ELAPSED, show
from gemdisk.profiling.results import Profile, Row, Run
from gemdisk.profiling.verdict import dollars, mean, share_of, spread

_LEAST_SHARE = 0.005  # of the waiting, for a row of its own
# What a call that is not a sync mostly waited for.
_KINDS = {
    "reread": "evicted",
    "scattered": "cold",
    "stream": "cold",
    "first_read": "cold",
    "direct": "direct",
    "throttled": "throttled",
    "partial_write": "reads first",
    "small_sync": "synchronous",
    "growing_sync": "synchronous",
    "bulk_sync": "synchronous",
}


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]
    notes: list[str]


def disks_table(profile: Profile) -> Table:
    runs = profile.runs
    names = [ELAPSED, *runs[0].metrics]
    has_prices = any(run.monthly_usd is not None for run in runs)
    headings = ["disk", *names, "waiting", *["a month"] * has_prices]
    rows = []
    for run in runs:
        row = [run.disk, *(_figure(run, name) for name in names), share_of(run.wait_ns, run)]
        if has_prices:
            row.append("" if run.monthly_usd is None else dollars(run.monthly_usd))
        if profile.needs:
            row.append({True: "met", False: "missed", None: "unjudged"}[run.meets_needs])
        rows.append(row)
    notes = []
    if (seeds := len(runs[0].seeds)) > 1:
        notes.append(f"Figures are means of {seeds} seeds, ± half of their range.")
    if dates := [run.price_date for run in runs if run.price_date]:
        notes.append(f"List prices are of {min(dates)}; give your own as in aws-gp3:price=12.50.")
    return Table(headings + ["need"] * bool(profile.needs), rows, notes)


def _figure(run: Run, name: str) -> str:
    middle = mean(run.seeds, name)
    if len(run.seeds) == 1 or not middle:
        return show(name, middle)
    return f"{show(name, middle)} ±{spread(run.seeds, name) / 2 / abs(middle):.1%}"


def waiting_tables(run: Run, most_rows: int) -> list[Table]:
    return [
        _waiting("call", [(_call_label(row), row) for row in run.calls], run, most_rows),
        _waiting("file", [(_label(row), row) for row in run.files], run, most_rows),
        _waiting("process", [(_label(row), row) for row in run.processes], run, most_rows),
    ]


def _call_label(row: Row) -> str:
    kind = _KINDS.get(next(iter(row.causes), ""))
    return f"{row.name} ({kind})" if kind and row.name in ("read", "write") else row.name


def _label(row: Row) -> str:
    name = ". (the folder itself)" if row.name == "." else row.name
    return f"{name} ({row.members:,})" if row.members > 1 else name


def _waiting(heading: str, labelled: Sequence[tuple[str, Row]], run: Run, most_rows: int) -> Table:
    shown = [pair for pair in labelled if pair[1].wait_ns >= _LEAST_SHARE * run.wait_ns]
    shown = list(labelled) if len(labelled) == len(shown[:most_rows]) + 1 else shown[:most_rows]
    rows = [
        [
            label,
            *_totals(row.wait_ns, row.count, run),
            *map(format_duration, (row.p50_ns, row.p99_ns, row.max_ns)),
        ]
        for label, row in shown
    ]
    if rest := [row for _, row in labelled[len(shown) :]]:
        totals = _totals(sum(row.wait_ns for row in rest), sum(row.count for row in rest), run)
        longest = format_duration(max(row.max_ns for row in rest))
        rows.append([f"{len(rest):,} more", *totals, "", "", longest])
    return Table([heading, "waiting", "of run", "count", "median", "p99", "longest"], rows, [])


def _totals(wait_ns: int, count: int, run: Run) -> list[str]:
    return [format_duration(wait_ns), share_of(wait_ns, run), f"{count:,}"]
