"""A profile as one page that needs no network."""

import os
import shlex
from collections import Counter
from collections.abc import Iterable
from typing import Any

from gemdisk.errors import printable
from gemdisk.files.outputs import check_output, write_output
from gemdisk.profiling.results import Profile, Run
from gemdisk.profiling.tables import Table, disks_table, waiting_tables
from gemdisk.profiling.verdict import short_name
from gemdisk.report import frame
from gemdisk.report.frame import Html, TableRow, each, join, tag
from gemdisk.report.page import plotting_library

_MOST_ROWS = 12
_MOST_COLOURS = 7
_HOW_TO_READ = (
    "Threads that wait at the same time share that time, so each table adds up to the run's "
    "waiting. A name with * stands for several files, and the number after it says how many."
)


class ProfilePage:
    def __init__(self, path: str, inputs: Iterable[str], *, force: bool) -> None:
        """Refuse now what would otherwise fail after the runs."""
        check_output(path, force=force, inputs=inputs)
        plotting_library()
        self._path, self._force = path, force

    def write(self, profile: Profile) -> None:
        write_output(self._path, [render(profile)], force=self._force)


def render(profile: Profile) -> str:
    colours = _colours(profile)
    disks, folder = disks_table(profile), os.path.basename(profile.folder)
    missed = [run.meets_needs is False for run in profile.runs]
    body = [
        tag("pre", shlex.join(profile.command), class_="card"),
        tag("div", each("p", profile.verdict), id="verdict"),
        _table(disks, missed),
        each("p", disks.notes),
        frame.notes(profile.warnings()),
        *(
            _section(number, run, colours, len(profile.runs) > 1)
            for number, run in enumerate(profile.runs)
        ),
    ]
    return frame.document(
        title=f"Where {short_name(profile.command)} waits for the disk",
        subtitle=f"It ran with the folder {folder} on an emulated disk, and a cold cache.",
        body=join(body),
        footer=tag("p", _HOW_TO_READ),
        library=plotting_library().read_text("utf-8"),
        data=[
            {"timeline": _timeline(run, colours), "tree": _tree(run), "elapsed": run.elapsed_ns}
            for run in profile.runs
        ],
        script=frame.asset("page.js", __package__),
        style=frame.asset("page.css", __package__),
    )


def _colours(profile: Profile) -> dict[str, str]:
    """A call has the same colour on every disk."""
    shares: dict[str, float] = {}
    for run in profile.runs:
        for row in run.calls:
            shares[row.name] = shares.get(row.name, 0) + row.wait_ns / run.elapsed_ns
    names = sorted(shares, key=lambda name: -shares[name])[:_MOST_COLOURS]
    return {name: f"app{place}" for place, name in enumerate(names)}


def _table(table: Table, flagged: list[bool] | None = None) -> Html:
    rows = [
        TableRow(name, cells, is_flagged=bool(flagged and flagged[index]))
        for index, (name, *cells) in enumerate(table.rows)
    ]
    return tag("div", frame.table(table.headings, rows), class_="card")


def _section(number: int, run: Run, colours: dict[str, str], is_one_of_several: bool) -> Html:
    parts = [tag("h2", f"On {run.disk}, under the scheduler {run.scheduler}")]
    if is_one_of_several:
        parts.append(tag("p", run.verdict))
    if run.findings:
        found = (
            join([tag("b", one.title), tag("p", one.evidence), tag("p", f"Try: {one.advice}")])
            for one in run.findings
        )
        parts += [tag("h3", "Why"), frame.notes(found)]
    if run.what_ifs:
        tried = (join([f"If {one.change}: ", tag("b", one.outcome)]) for one in run.what_ifs)
        parts += [tag("h3", "What would help, measured"), frame.notes(tried)]
    if run.wait_ns:
        key = (
            tag("span", frame.swatch(line["colour"]), line["name"])
            for line in _timeline(run, colours)["lines"]
        )
        parts += [tag("h3", "Where"), tag("p", *key, class_="key"), tag("div", class_="panels")]
        parts += map(_table, waiting_tables(run, _MOST_ROWS))
    return tag("section", *parts, id=f"run{number}")


def _timeline(run: Run, colours: dict[str, str]) -> dict[str, Any]:
    lines: dict[str, list[int]] = {}
    for name in sorted(run.timeline.wait_ns, key=lambda name: colours.get(name, "others")):
        label, waits = name if name in colours else "others", run.timeline.wait_ns[name]
        before = lines.get(label, [0] * len(waits))
        lines[label] = [sum(pair) for pair in zip(before, waits, strict=True)]
    return {
        "step": run.timeline.step_ns,
        "lines": [
            {"name": name, "colour": colours.get(name, "others"), "waits": waits}
            for name, waits in lines.items()
        ],
    }


def _tree(run: Run) -> list[dict[str, Any]]:
    """Each file within its folder. A folder's own waits, such as its syncs, are those of "."."""
    paths = {row.name: row.wait_ns for row in run.files if row.wait_ns}
    folders = {path.rpartition("/")[0] for path in paths}
    tiles: Counter[tuple[str, str]] = Counter()
    for path, wait_ns in paths.items():
        folder, _, name = path.rpartition("/")
        tiles[(path, ".") if path in folders else (folder, name)] += wait_ns
    grouped: dict[str, list[dict[str, Any]]] = {}
    for (folder, name), wait_ns in tiles.items():
        grouped.setdefault(folder, []).append({"name": printable(name), "wait": wait_ns})
    return [{"folder": printable(folder), "files": files} for folder, files in grouped.items()]
