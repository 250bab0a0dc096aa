"""A profile as text for 80 columns."""

from gemdisk.cli.output import console, print_table, say
from gemdisk.cli.paragraphs import print_paragraph
from gemdisk.errors import printable
from gemdisk.profiling.results import Profile, Run
from gemdisk.profiling.tables import Table, disks_table, waiting_tables

_MOST_ROWS = 6
_LONGEST_NAME = 34
_WORTH_A_TABLE = 0.02  # of the elapsed time


def print_profile(profile: Profile, has_tried: bool) -> None:
    runs = profile.runs
    for line in profile.verdict:
        print_paragraph(line)
    if len(runs) > 1 or runs[0].metrics or len(runs[0].seeds) > 1:
        say("")
        _print_table(disks_table(profile))
    if len(runs) == 1:
        _print_run(runs[0], has_tried)
        return
    for run in runs:
        _heading(f"On {run.disk}")
        for finding in run.findings[:1]:
            print_paragraph(f"{finding.title}. {finding.evidence}", 0)
        if not run.findings:
            print_paragraph(run.verdict, 0)
        _print_what_ifs(run)


def _print_run(run: Run, has_tried: bool) -> None:
    if run.findings:
        _heading("Why")
    for number, finding in enumerate(run.findings, start=1):
        print_paragraph(f"{number}. {finding.title}.", 3)
        for text in (finding.evidence, f"Try: {finding.advice}"):
            print_paragraph(f"   {text}", 3)
    if run.what_ifs:
        _heading("What would help, measured")
        _print_what_ifs(run)
    elif run.findings and not has_tried:
        say("--what-if measures what the likely remedies would gain.")
    if run.wait_ns >= _WORTH_A_TABLE * run.elapsed_ns:
        _heading("Where")
        _print_together(waiting_tables(run, _MOST_ROWS))


def _print_what_ifs(run: Run) -> None:
    for one in run.what_ifs:
        print_paragraph(f"If {one.change}: {one.outcome}.")


def _heading(text: str) -> None:
    say("")
    console().print(printable(text), style="bold")


def _print_table(table: Table) -> None:
    print_table(table.headings, table.rows)
    for note in table.notes:
        print_paragraph(note)


def _print_together(tables: list[Table]) -> None:
    """One table has them all, so that their columns line up."""
    rows = []
    for table in tables:
        rows.append([f"by {table.headings[0]}"])
        rows += [[f"  {_fitted(name)}", *figures] for name, *figures in table.rows]
    headings = ["", *tables[0].headings[1:]]
    median = headings.index("median")  # there is no room for it
    headings, *rows = (row[:median] + row[median + 1 :] for row in (headings, *rows))
    print_table(headings, rows)


def _fitted(name: str) -> str:
    if len(name) <= _LONGEST_NAME:
        return name
    head = _LONGEST_NAME // 2 - 3
    return f"{name[:head]}…{name[head + 1 - _LONGEST_NAME :]}"
