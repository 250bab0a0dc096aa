"""Learns which names differ from run to run, and gives each a pattern that matches it in all."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache
from typing import Final

from gemdisk.crashes.failing.likeness import shared_length
from gemdisk.crashes.failing.runs import Run

# What a fault's text cannot spell, or would take for a wildcard.
_UNSPELLABLE: Final = re.compile(r"[][*?,\x00-\x1f\x7f\udc80-\udcff]|\s$")
_WORD_AT_END: Final = re.compile(r"(?<![A-Za-z])(?:[A-Za-z]{1,2}|[a-f]+)$")
_MOST_COMPARED: Final = 300

_CACHE: Final = re.compile(
    r"(?:^|/)(?:__pycache__|[^/]*[._-]cache|\.?caches?)/|\.py[co]$|(?:^|/)__pycache__$", re.I
)
_MAYBE_CACHE: Final = re.compile(
    r"(?:^|[/._-])caches?(?:$|[/._-])|(?:^|/)\.\w*(?:history|hst|viminfo)$", re.I
)
_TEMPORARY: Final = re.compile(
    r"(?:\.(?:te?mp|lock|lck|pid|swp|part)|-shm|\.git/[A-Z_]+(?:MSG|_HEAD))$", re.I
)
_BACKUP: Final = re.compile(r"(?:[~-]|\.(?:bak|backup|old|orig|prev))$", re.I)


class Patterns:
    """A set of patterns, indexed by what comes before their first wildcard."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._by_start: dict[str, list[str]] = {}
        for pattern in sorted(set(patterns)):
            self._by_start.setdefault(re.split(r"[*?]", pattern)[0], []).append(pattern)
        self.matching = cache(self._matching)

    def _matching(self, path: bytes) -> list[str]:
        text = os.fsdecode(path) or "."
        near = (self._by_start.get(text[:end], ()) for end in range(len(text) + 1))
        return [
            pattern
            for patterns in near
            for pattern in patterns
            if pattern == text or (_has_wildcard(pattern) and fnmatchcase(text, pattern))
        ]


class Names:
    def __init__(self, clean: Sequence[Run]) -> None:
        touched = [dict.fromkeys(_paths_in(run)) for run in clean]
        self._stable = set(touched[0]).intersection(*touched)
        varying = [[path for path in paths if path not in self._stable] for paths in touched]
        self._learnt = Patterns(
            _pattern_of([path, *_counterparts(path, at, paths, varying)])
            for paths in varying
            for at, path in enumerate(paths)
        )

    def pattern(self, path: bytes) -> str:
        """A pattern for a fault. It matches this path, and its like in any other run."""
        return self._varying(path) or _spelt(os.fsdecode(path) or ".")

    def key(self, path: bytes) -> str:
        """What this path is called in every run."""
        return self._varying(path) or os.fsdecode(path)

    def _varying(self, path: bytes) -> str | None:
        if path in self._stable:
            return None
        matching = [it for it in self._learnt.matching(path) if it.count("/") == path.count(b"/")]
        # The widest is taken, since a narrower one may rest on a chance likeness.
        return min(matching, key=len, default=None)


def family(name: str) -> str:
    """A pattern for the files that a program probably treats alike."""
    folder, name = os.path.split(name)
    stem, suffix = os.path.splitext(name)
    if re.fullmatch(r"[0-9a-f]{2}|[0-9a-f]{8,}", name):  # a digest, or a part of one
        name = "*"
    is_type = stem and suffix[1:2].isalpha() and len(suffix) <= 5
    top = folder.partition("/")[0]
    if top and not top.startswith("."):  # a folder of the user's holds files of one sort
        name = "*"
    return re.sub(r"(?<![a-z])\d+|\d\d+", "*", os.path.join(top, f"*{suffix}" if is_type else name))


def is_cache(name: str) -> bool:
    return bool(_CACHE.search(name))


def may_be_cache(name: str) -> bool:
    return is_cache(name) or bool(_MAYBE_CACHE.search(name))


def is_temporary(name: str) -> bool:
    return bool(_TEMPORARY.search(name))


def is_private(name: str) -> bool:
    """Whether it lies in a hidden folder, where a program keeps state in formats of its own."""
    return any(part.startswith(".") for part in name.split("/")[:-1])


def is_backup(name: str) -> bool:
    return bool(_BACKUP.search(name))


def _paths_in(run: Run) -> Iterator[bytes]:
    for call in run.calls:
        yield from call.paths
    yield from run.differences


def _counterparts(
    path: bytes, at: int, own: list[bytes], varying: list[list[bytes]]
) -> Iterator[bytes]:
    """The path that plays its part in each other run: the most alike of those near its turn."""
    for paths in varying:
        reach = _MOST_COMPARED if len(paths) <= _MOST_COMPARED else 4
        near = range(max(at - reach, 0), min(at + reach + 1, len(paths)))
        is_in_step = len(paths) == len(own) and paths[at].count(b"/") == path.count(b"/")
        if is_in_step:
            yield paths[at]
        elif alike := [paths[it] for it in near if paths[it].count(b"/") == path.count(b"/")]:
            yield max(alike, key=lambda other: shared_length([path, other]))


def _pattern_of(paths: list[bytes]) -> str:
    parts = zip(*(os.fsdecode(path).split("/") for path in paths), strict=True)
    return "/".join(_spelt(each[0]) if len(set(each)) == 1 else _wild(each) for each in parts)


def _wild(names: Sequence[str]) -> str:
    """Numbers go too, as do short ends of words, since those can agree by chance."""
    start = _WORD_AT_END.sub("", re.split(r"\d", names[0][: shared_length(names)])[0])
    ends = [name[len(start) :][::-1] for name in names]
    end = ends[0][: shared_length(ends)][::-1]
    suffix = re.search(r"(?:\.[A-Za-z]\w*)+$", end)
    return f"{_spelt(start)}*{_spelt(suffix[0]) if suffix else ''}"


def _spelt(text: str) -> str:
    return _UNSPELLABLE.sub("?", text)


def _has_wildcard(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern
