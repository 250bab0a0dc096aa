"""A comparison as text for 80 columns: the verdict, then each application."""

from collections.abc import Sequence

from rich.text import Text

from gemdisk.analysis import tables, verdict
from gemdisk.analysis.names import short_labels
from gemdisk.analysis.results import Comparison
from gemdisk.analysis.thresholds import Failure
from gemdisk.analysis.trace import Key
from gemdisk.cli.output import build_table, console, say, show_table
from gemdisk.cli.paragraphs import print_paragraph
from gemdisk.core.wording import LONGEST_NAME, shortened
from gemdisk.errors import printable

_MOST_ROWS = 24
_MOST_FAILURES = 20


def print_comparison(comparison: Comparison) -> None:
    runs = comparison.runs
    short = {run.label: _short(run.label, number) for number, run in enumerate(runs, start=1)}
    findings = verdict.findings(comparison)
    indent = max((len(heading) + 2 for heading, _, _ in findings), default=0)
    for heading, winner, detail in findings:
        print_paragraph(f"{heading + ':':{indent}}{winner} ({detail})", indent)
    if findings:
        say("")
    _print_table(tables.verdict_table(comparison, brief=True), short)
    for label, name in short.items():
        if name != label:
            print_paragraph(f"{name} is {label}")
    for remark in tables.remarks(comparison):
        print_paragraph(remark)

    featured: list[Key] = []
    for run in runs:
        tables.add_featured(
            featured, run, min(tables.MOST_FEATURED, max(2, _MOST_ROWS // len(runs)))
        )
    for table in tables.detail_tables(comparison, featured):
        say("")
        console().print(table.title, style="bold")
        _print_table(table, short)


def print_failures(failures: Sequence[Failure]) -> None:
    for failure in failures[:_MOST_FAILURES]:
        say(f"gemdisk: failed {failure.threshold}: {failure.message}", stderr=True)
    if len(failures) > _MOST_FAILURES:
        say(f"gemdisk: and {len(failures) - _MOST_FAILURES:,} more, in --json", stderr=True)


def _print_table(table: tables.Table, short: dict[str, str]) -> None:
    names = ["app", "run"] if any(row.app for row in table.rows) else ["run"]
    built = build_table([*names, *table.headings], (), text_columns=len(names))
    apps, previous = short_labels([printable(row.app) for row in table.rows]), ""
    for row in table.rows:
        app = apps[printable(row.app)] if row.app != previous else ""
        previous = row.app
        lead = [app, printable(short[row.run])]
        cells = (Text(cell.text, "bold green" if cell.best else "") for cell in row.cells)
        built.add_row(*lead[-len(names) :], *cells)
    show_table(built)
    for note in table.notes:
        print_paragraph(note)


def _short(label: str, number: int) -> str:
    if len(label) <= LONGEST_NAME:
        return label
    return shortened(f"{label.partition(':')[0]}[{number}]", f"[{number}]")
