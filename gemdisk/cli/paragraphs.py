"""Sentences folded for 80 columns."""

import re
import textwrap

from gemdisk.cli.output import say
from gemdisk.errors import printable

_WIDTH = 80
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=[nµm]?s\b|[kMGT]?i?B\b)")


def print_paragraph(text: str, indent: int = 2) -> None:
    """`indent` is that of the lines after the first."""
    joined = _BEFORE_UNIT.sub("\0", printable(text))  # a figure and its unit stay on one line
    for line in textwrap.wrap(
        joined,
        _WIDTH,
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
    ):
        say(line.replace("\0", " "))
