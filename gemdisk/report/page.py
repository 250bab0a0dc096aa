"""The report's page. Users' text reaches it only escaped, or as JSON strings."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any

from gemdisk import __version__
from gemdisk.analysis import tables
from gemdisk.analysis.comparison import key_of
from gemdisk.analysis.results import Comparison, Metrics
from gemdisk.analysis.thresholds import Failure
from gemdisk.analysis.trace import Key
from gemdisk.analysis.verdict import findings
from gemdisk.core.units import format_duration
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError, printable
from gemdisk.report.series import STEPS
from gemdisk.report.thinning import SLOWEST_KEPT

_SCRIPTS = ("format.js", "charts.js", "report.js")
_PARTS = ("queue", "seek", "rotation", "transfer", "other")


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
    runs, here = comparison.runs, files(__package__)
    labels = {key_of(app): app.label for run in runs for app in run.applications}
    shown = [labels[key] for key in featured]
    others = len(labels) - len(shown)
    data = {
        "apps": list(map(printable, shown)),
        "others": counted(others, "other") if others else None,
        "runs": [
            {
                **chart,
                "label": printable(run.label),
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
    return Template(here.joinpath("report.html").read_text("utf-8")).substitute(
        title=_text(_title([run.label for run in runs])),
        subtitle=_text(_subtitle(comparison, len(labels))),
        findings="".join(
            f"<div><dt>{_text(heading)}</dt><dd><b>{_text(winner)}</b>{_text(detail)}</dd></div>"
            for heading, winner, detail in findings(comparison)
        ),
        verdict=_table(tables.verdict_table(comparison), shown),
        notes=_each("li", notes),
        details="".join(
            f"<h3>{_text(table.title)}</h3>{_table(table, shown)}"
            for table in tables.detail_tables(comparison, featured)
        ),
        sources=_each("li", _sources(comparison, charts)),
        steps=f"{STEPS:,}",
        slowest=SLOWEST_KEPT,
        version=__version__,
        style=here.joinpath("report.css").read_text("utf-8"),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
        library=plotting_library().read_text("utf-8").replace("</script", "<\\/script"),
        script="\n".join(here.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
    )


def _text(text: str) -> str:
    return escape(printable(text))


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts)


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
        settings = "".join(f"; {key} {value}" for key, value in run.settings.items())
        yield (
            f"{run.label}: {format_duration(run.start_ns)} to {format_duration(run.end_ns)}"
            f"{settings}. The page holds {kept} requests."
        )


def _table(table: tables.Table, apps: Sequence[str]) -> str:
    by_application = any(row.app for row in table.rows)
    heads = '<th class="name">application</th>' * by_application + '<th class="name">run</th>'
    body, previous = [], None
    for row in table.rows:
        starts_group, previous = row.app != previous, row.app
        lead = "<td></td>" * by_application
        if by_application and starts_group:
            swatch = f'<i class="swatch" style="background:var(--app{apps.index(row.app)})"></i>'
            lead = f'<th class="name" scope="row">{swatch}{_text(row.app)}</th>'
        cells = "".join(_cell(cell, with_change=not by_application) for cell in row.cells)
        body.append(
            f'<tr class="{"group" * (starts_group or not by_application)}">{lead}'
            f'<th class="name" scope="row">{_text(row.run)}</th>{cells}</tr>'
        )
    return (
        f'<div class="scroll" tabindex="0"><table><thead><tr>{heads}{_each("th", table.headings)}'
        f"</tr></thead><tbody>{''.join(body)}</tbody></table></div>{_each('p', table.notes)}"
    )


def _cell(cell: tables.Cell, *, with_change: bool) -> str:
    text = f"<strong>{_text(cell.text)}</strong>" if cell.best else _text(cell.text)
    change = f"<small>{_text(cell.change)}</small>" if with_change and cell.change else ""
    return f"<td>{text}{change}</td>"
