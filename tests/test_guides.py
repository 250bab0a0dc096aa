"""Each guide's commands, run as written in an empty folder."""

import os
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from tests.live_support import needs_fuse

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


FIGURE = re.compile(r"(?<![\w-])([\d.,]*\d)(?: ([nµm]?s|[kMG]?B)(?:/s)?\b)?")
UNITS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "kB": 1e3, "MB": 1e6, "GB": 1e9}
# These figures tell of the machine and not of the disk, so only the words around them are checked.
UNREPEATABLE = re.compile(
    r"\[\d+\]"  # a pid
    r"|wall time .* hidden"
    r"|If syncs were free: .*"
    r"|(?:rules|runs) in \S+ s"
    # Write-back's few requests wait for however many others they happen to meet.
    r"|kworker(?: +\S+){4}(.*)|request: queue \S+ \S+s"
)
# Under --time fast a program's own computing still counts, and a loaded machine slows that down.
LIVE_FACTOR = 1.3
LIVE_FACTOR_ON_A_FAST_DISK = 2


def number(digits):
    """A version such as 3.11.7 is no number, and counts by its first two parts."""
    return float(".".join(digits.replace(",", "").lstrip(".").split(".")[:2]))


def parse(text):
    """The words with a NUL in each figure's place, and the figures: None if unrepeatable."""
    loose = [match.span(match.lastindex or 0) for match in UNREPEATABLE.finditer(text)]
    figures = [
        None
        if any(start <= match.start() < end for start, end in loose)
        else number(match[1]) * UNITS.get(match[2], 1)
        for match in FIGURE.finditer(text)
    ]
    return " ".join(FIGURE.sub("\0", re.sub("─+", "─", text)).split()), figures


def shown_lines(page):
    """Each line of output on the page, and the factor by which its figures may differ."""
    fenced = re.findall(r"^```(sh|text)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)
    for (_, commands), (language, text) in pairwise(fenced):
        for line in text.splitlines() if language == "text" else ():
            if not re.search("--time fast|gemdisk profile", commands):
                yield line, 1
            elif re.match("aws-", line):
                yield line, LIVE_FACTOR_ON_A_FAST_DISK
            else:
                yield line, LIVE_FACTOR


def check_shown(page, output):
    """The page's lines come in the output in the same order, with the same figures."""
    words, figures = parse(output)
    lines = [(line, factor) for line, factor in shown_lines(page) if line not in ("", "...")]
    assert lines
    end = 0
    for line, factor in lines:
        wanted, shown = parse(line)
        start = words.find(wanted, end)
        assert start >= 0, f"{line!r} is not in\n{output}"
        end = start + len(wanted)
        for ours, printed in zip(shown, figures[words.count("\0", 0, start) :], strict=False):
            if ours is not None:
                assert ours / factor <= printed <= ours * factor, f"{line!r} against\n{output}"


@needs_fuse
@pytest.mark.parametrize("page", sorted((ROOT / "docs/guides").glob("*.md")), ids=lambda p: p.stem)
def test_a_guide_works_as_written_and_prints_what_it_shows(page, tmp_path):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", "exec 2>&1\n" + "".join(blocks(page, "sh"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout
    check_shown(page, done.stdout)


@pytest.mark.parametrize(("name", "figure"), [("which-scheduler", "92.6"), ("ci", "30.4")])
def test_a_figure_that_drifts_is_noticed(name, figure):
    page = ROOT / f"docs/guides/{name}.md"
    output = "".join(blocks(page, "text"))
    check_shown(page, output)
    with pytest.raises(AssertionError, match="against"):
        check_shown(page, output.replace(figure, "45.1"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
