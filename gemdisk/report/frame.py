"""What every page shares: its frame, cards, notes and tables.

Every function here escapes the plain strings that it is given, and passes `Html` through. So
users' text reaches a page only escaped, or as a JSON string.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from itertools import groupby
from string import Template

from gemdisk import __version__
from gemdisk.errors import printable


class Html(str):
    """Markup that is safe as it stands."""


@dataclass(frozen=True)
class TableRow:
    name: str  # stays in view while the cells scroll
    cells: Sequence[str]
    group: str = ""  # a heading over the neighbouring rows that share it
    anchor: str = ""  # an id to link to
    is_flagged: bool = False


def asset(name: str, package: str = "gemdisk.report") -> str:
    return files(package).joinpath(name).read_text("utf-8")


def join(parts: Iterable[str]) -> Html:
    return Html("".join(one if isinstance(one, Html) else escape(printable(one)) for one in parts))


def tag(name: str, /, *content: str, **attributes: str) -> Html:
    """Empty attributes are left out, and ``class_`` stands for ``class``."""
    given = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(printable(value))}"'
        for key, value in attributes.items()
        if value
    )
    return Html(f"<{name}{given}>{join(content)}</{name}>")


def each(name: str, contents: Iterable[str]) -> Html:
    return join(tag(name, content) for content in contents)


def fill(template: str, /, **parts: object) -> Html:
    """The template with each ``$name`` replaced."""
    safe = {key: join([one if isinstance(one, str) else str(one)]) for key, one in parts.items()}
    return Html(Template(template).substitute(safe))


def swatch(colour: str) -> Html:
    """A dot in a colour of frame.css, such as ``app0``."""
    return tag("i", class_="swatch", style=f"background:var(--{colour})")


def figure_cell(text: str, *, best: bool = False, below: str = "") -> Html:
    return join([tag("strong", text) if best else text, tag("small", below) if below else ""])


def cards(findings: Iterable[tuple[str, str, str]]) -> Html:
    """A card for each heading, answer and detail."""
    made = (
        tag("div", tag("dt", heading), tag("dd", tag("b", answer), detail))
        for heading, answer, detail in findings
    )
    return tag("dl", *made, class_="findings")


def notes(lines: Iterable[str]) -> Html:
    """Warnings and caveats, each said once."""
    return tag("ul", each("li", dict.fromkeys(lines)), class_="notes")


def table(headings: Sequence[str], rows: Iterable[TableRow]) -> Html:
    """The first heading is that of the rows' names."""
    bodies = []
    for group, own in groupby(rows, key=lambda row: row.group):
        title = tag("th", tag("span", group), scope="rowgroup", colspan=str(len(headings)))
        bodies.append(tag("tbody", tag("tr", title) if group else "", *map(_row, own)))
    head = tag("thead", tag("tr", tag("th", headings[0], class_="name"), each("th", headings[1:])))
    return tag("div", tag("table", head, *bodies), class_="scroll", tabindex="0")


def document(
    *,
    title: str,
    subtitle: str,
    body: Html,
    library: str,
    data: object,
    script: str,
    style: str = "",
    footer: str = "",
) -> str:
    """A whole page that needs no network. `library` is plotly.js, and `script` finds `data`."""
    return fill(
        asset("frame.html"),
        title=title,
        subtitle=subtitle,
        body=body,
        footer=footer,
        version=__version__,
        style=Html(asset("frame.css") + style),
        data=Html(json.dumps(data, allow_nan=False).replace("<", "\\u003c")),
        library=Html(library.replace("</script", "<\\/script")),
        script=Html("\n".join([asset("format.js"), asset("frame.js"), script])),
    )


def _row(row: TableRow) -> Html:
    name = tag("th", tag("span", row.name), class_="name", scope="row")
    return tag("tr", name, each("td", row.cells), id=row.anchor, class_="flagged" * row.is_flagged)
