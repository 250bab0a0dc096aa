"""Counts and labels, as messages and tables write them."""

from collections import Counter
from collections.abc import Sequence

LONGEST_NAME = 16


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shortened(name: str, end: str | None = None) -> str:
    """A name cut to fit a table's column. It keeps `end`, or else its last five characters."""
    end = end or name[-5:]
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - len(end) - 1]}…{end}"


def numbered(names: Sequence[str]) -> list[str]:
    """Equal names become ``dd#1`` and ``dd#2``."""
    uses, seen = Counter(names), Counter[str]()
    labels = []
    for name in names:
        seen[name] += 1
        labels.append(f"{name}#{seen[name]}" if uses[name] > 1 else name)
    return labels


def process_labels(processes: Sequence[tuple[str, int]]) -> list[str]:
    """Labels for (name, pid) pairs. Equal names become ``dd[412]``, or without a pid ``dd#1``."""
    uses = Counter(name for name, _ in processes)
    return numbered(
        [f"{name}[{pid}]" if pid and uses[name] > 1 else name for name, pid in processes]
    )
