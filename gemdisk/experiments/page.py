"""The experiments' tables and figures as one page that needs no network."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from gemdisk.core.wording import counted
from gemdisk.experiments import tables
from gemdisk.experiments.base import Experiment, Figure, Outcome, Row
from gemdisk.report import frame
from gemdisk.report.frame import Html, TableRow, each, join, tag

# What decides a match comes first, so that a phone shows it without scrolling far.
_COLUMNS = ("ours", "paper", "unit", "difference", "tolerance", "match", "range", "note")
_TICK_WIDTH = 24  # characters in a line of a bar's label


def render(results: tables.Results, plotting_library: str) -> str:
    score = [TableRow(paper, cells) for paper, *cells in tables.score(results)]
    body = frame.fill(
        frame.asset("page.html", __package__),
        score=frame.table(tables.SCORE_HEADINGS, score),
        verdict=_verdict(results),
        misses=_misses(results),
        sections=join(_section(experiment, outcome) for experiment, outcome in results),
    )
    return frame.document(
        title="Published experiments, repeated",
        subtitle="The plots are drawn from our runs, and carry the numbers of the papers' figures.",
        body=body,
        library=plotting_library,
        data={experiment.name: list(_charts(outcome)) for experiment, outcome in results},
        script=frame.asset("page.js", __package__),
        style=frame.asset("page.css", __package__),
    )


def _verdict(results: tables.Results) -> str:
    matches = [row.matches for _, outcome in results for row in outcome.rows]
    missed, judged = matches.count(False), len(matches) - matches.count(None)
    return f"Misses: {missed or 'none'} of {counted(judged, 'figure')} judged"


def _misses(results: tables.Results) -> Html:
    """A link to each figure that misses, with the reason, and to each experiment not run."""
    lines = []
    for experiment, outcome in results:
        if outcome.skipped:
            link = tag("a", experiment.name, href=f"#{experiment.name}")
            lines.append(join([link, f" was not run: {outcome.skipped}"]))
        for number, (row, cells) in enumerate(_with_cells(outcome), start=1):
            if row.matches is False:
                target = f"#{experiment.name}-{number}"
                link = tag("a", f"{experiment.name}: {row.label}", href=target)
                why = tag("p", row.if_missed) if row.if_missed else ""
                lines.append(join([link, f". {_how_far(row, cells)}", why]))
    return frame.notes(lines)


def _how_far(row: Row, cells: dict[str, str]) -> str:
    if row.bound:
        ours = f"{cells['range'] or cells['ours']} {row.unit}".strip()
        return f"Ours is {ours}, and must be {cells['paper']}."
    ours = f"{cells['ours']} {row.unit}".strip()
    return (
        f"Ours is {ours} and the paper's {cells['paper']}: "
        f"{cells['difference']}, with a tolerance of {cells['tolerance']}."
    )


def _with_cells(outcome: Outcome) -> Iterator[tuple[Row, dict[str, str]]]:
    for row, cells in zip(outcome.rows, tables.cells(outcome.rows), strict=True):
        yield row, dict(zip(tables.HEADINGS, cells, strict=True), tolerance=_tolerance(row))


def _tolerance(row: Row) -> str:
    if row.matches is None:
        return ""
    return "bound" if row.bound else f"±{100 * (row.tolerance or 0):g}%"


def _section(experiment: Experiment, outcome: Outcome) -> Html:
    rows = [
        TableRow(
            row.label,
            [cells[column] for column in _COLUMNS],
            anchor=f"{experiment.name}-{number}",
            is_flagged=row.matches is False,
        )
        for number, (row, cells) in enumerate(_with_cells(outcome), start=1)
    ]
    return tag(
        "section",
        tag("h2", experiment.title),
        tag("p", f"{experiment.name} · {experiment.source}"),
        tag("div", class_="panels"),
        tag("div", frame.table(["figure", *_COLUMNS], rows), class_="card") if rows else "",
        each("p", tables.notes(experiment, outcome)),
        id=experiment.name,
    )


def _charts(outcome: Outcome) -> Iterator[dict[str, Any]]:
    """The paper's plots or, where it has only a table, that table's figures beside ours."""
    yield from map(_lines, outcome.figures)
    paired = [] if outcome.figures else [row for row in outcome.rows if row.paper and not row.bound]
    for unit in dict.fromkeys(row.unit for row in paired):
        yield _bars([row for row in paired if row.unit == unit], unit)


def _lines(figure: Figure) -> dict[str, Any]:
    traces = [
        {
            "name": name,
            "x": [x for x, _ in points],
            "y": [y for _, y in points],
            "mode": "lines" if len(points) > 12 else "lines+markers",
        }
        for name, points in figure.lines.items()
    ]
    axes = {
        f"{axis}axis": {
            "title": {"text": text},
            "type": "log" if axis in figure.logarithmic else "linear",
        }
        for axis, text in (("x", figure.across), ("y", figure.up))
    }
    return {"title": figure.title, "traces": traces, "height": 320, **axes}


def _bars(rows: Sequence[Row], unit: str) -> dict[str, Any]:
    labels = [textwrap.wrap(row.label, _TICK_WIDTH) for row in rows]
    shared = {"type": "bar", "orientation": "h", "y": ["<br>".join(lines) for lines in labels]}
    return {
        "title": "Ours beside the paper's",
        "traces": [
            {**shared, "name": "ours", "x": [row.ours for row in rows]},
            {**shared, "name": "paper", "x": [row.paper for row in rows]},
        ],
        "height": 110 + (10 + 14 * max(map(len, labels))) * len(rows),
        "xaxis": {"title": {"text": unit}},
        "yaxis": {"autorange": "reversed", "dtick": 1},
    }
