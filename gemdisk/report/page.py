"""The page of a comparison."""

import re
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gemdisk.analysis import tables
from gemdisk.analysis.comparison import key_of
from gemdisk.analysis.names import short_labels
from gemdisk.analysis.results import Comparison, Metrics
from gemdisk.analysis.thresholds import Failure
from gemdisk.analysis.trace import Key
from gemdisk.analysis.verdict import findings
from gemdisk.core.units import format_duration
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError, printable
from gemdisk.report import frame
from gemdisk.report.frame import Html, TableRow, each, join, tag
from gemdisk.report.series import STEPS
from gemdisk.report.thinning import SLOWEST_KEPT

_PARTS = ("queue", "seek", "rotation", "transfer", "other")
_LONGEST_TICK = 20  # characters of a run's label beside its bar
_LONGEST_HEADING = 36  # and of an application's, above its bars
_WHAT_IS_DRAWN = (
    f"Tables and distributions count every request. Throughput and share are held in {STEPS:,} "
    "steps, and lag as the lowest and highest value of each step. Where single requests crowd, one "
    "of each application stands for its neighbours, and zooming brings more back. A run's "
    f"{SLOWEST_KEPT} slowest requests, and any that lie apart, are always held."
)


def plotting_library() -> Path:
    """The path of plotly.js, found without importing plotly, of which only this file is used."""
    spec = find_spec("plotly")
    path = Path(spec.origin).parent / "package_data/plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise GemdiskError("the report needs plotly; run 'pip install plotly'")
    return path


def render(
    comparison: Comparison,
    featured: Sequence[Key],
    charts: Sequence[dict[str, Any]],
    failures: Sequence[Failure] = (),
) -> str:
    """`charts` holds what `reduce_trace` made of each run."""
    runs = comparison.runs
    short = short_labels([run.label for run in runs], _LONGEST_TICK)
    labels = {key_of(app): app.label for run in runs for app in run.applications}
    shown = [labels[key] for key in featured]
    others = len(labels) - len(shown)
    short_apps = short_labels(shown, _LONGEST_HEADING)
    data = {
        "apps": list(map(printable, shown)),
        "shortApps": [printable(short_apps[label]) for label in shown],
        "others": counted(others, "other") if others else None,
        "runs": [
            {
                **chart,
                "label": printable(run.label),
                "shortLabel": printable(short[run.label]),
                "longWait": run.total.latency_p999_ns,
                "total": _split(run.total),
                "split": {
                    featured.index(key_of(app)): _split(app)
                    for app in run.applications
                    if key_of(app) in featured
                },
            }
            for run, chart in zip(runs, charts, strict=True)
        ],
    }
    notes = [f"{failure.threshold} failed. {failure.message}" for failure in failures]
    notes += [warning for run in runs for warning in run.warnings] + tables.remarks(comparison)
    verdict = tables.verdict_table(comparison)
    body = frame.fill(
        frame.asset("report.html"),
        findings=frame.cards(findings(comparison)),
        verdict=_table_of_runs(verdict),
        reading=_how_to_read(verdict),
        notes=frame.notes(notes),
        details=join(
            _table_of_applications(table, shown, has_rivals=len(runs) > 1)
            for table in tables.detail_tables(comparison, featured)
        ),
    )
    sources = tag("ul", each("li", _sources(comparison, charts)))
    return frame.document(
        title=_title([run.label for run in runs]),
        subtitle=_subtitle(comparison, len(labels)),
        body=body,
        footer=join([tag("h2", "What is drawn"), tag("p", _WHAT_IS_DRAWN), sources]),
        library=plotting_library().read_text("utf-8"),
        data=data,
        script=frame.asset("charts.js") + frame.asset("report.js"),
        style=frame.asset("report.css"),
    )


def _split(metrics: Metrics) -> dict[str, float]:
    return {part: max(0, getattr(metrics, f"{part}_mean_ns")) for part in _PARTS}


def _title(labels: Sequence[str]) -> str:
    return " vs ".join(labels) if len(labels) <= 4 else f"{len(labels)} runs compared"


def _subtitle(comparison: Comparison, applications: int) -> str:
    disks = dict.fromkeys(run.settings.get("disk") for run in comparison.runs)
    requests = sum(run.total.requests for run in comparison.runs)
    parts = [*filter(None, disks), counted(applications, "application")]
    return " · ".join([*parts, f"{counted(requests, 'request')} in all"])


def _sources(comparison: Comparison, charts: Sequence[dict[str, Any]]) -> Iterable[str]:
    for run, chart in zip(comparison.runs, charts, strict=True):
        held, count = chart["points"]["count"], chart["points"]["of"]
        kept = f"all {count:,}" if held == count else f"{held:,} of its {count:,}"
        settings = "".join(f"; {_setting(key, value)}" for key, value in run.settings.items())
        yield (
            f"{run.label}: {format_duration(run.start_ns)} to {format_duration(run.end_ns)}"
            f"{settings}. The page holds {kept} requests."
        )


def _setting(key: str, value: str) -> str:
    if key.endswith("_ns") and re.fullmatch("[0-9]{1,19}", value):
        return f"{key.removesuffix('_ns')} {format_duration(int(value))}"
    return f"{key} {value}"


def _how_to_read(verdict: tables.Table) -> str:
    text = "A best figure is marked where its lead is clear. Changes are from the first run."
    if "lag-time" in verdict.figures:
        text += " Lag is that of the worst-served application, in the drive's time to serve it."
    return text


def _table_of_runs(table: tables.Table) -> Html:
    rows = (
        TableRow(
            row.run,
            [frame.figure_cell(cell.text, best=cell.best, below=cell.change) for cell in row.cells],
        )
        for row in table.rows
    )
    return frame.table(["run", *table.headings], rows)


def _table_of_applications(table: tables.Table, apps: Sequence[str], *, has_rivals: bool) -> Html:
    rows = []
    for row in table.rows:
        app = join([frame.swatch(f"app{apps.index(row.app)}"), row.app])
        cells = [frame.figure_cell(cell.text, best=cell.best) for cell in row.cells]
        rows.append(TableRow(row.run, cells, app) if has_rivals else TableRow(app, cells))
    made = frame.table(["application, run" if has_rivals else "application", *table.headings], rows)
    return join([tag("h3", table.title), made, each("p", table.notes)])
