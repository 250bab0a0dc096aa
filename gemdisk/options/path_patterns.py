"""A fault's `path`, which remembers what it failed to match so as to say what was meant."""

import os
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Final

from fuse_fs.names import path_matches

_MOST_REMEMBERED: Final = 2000
_MOST_SHOWN: Final = 3
_ALIKE: Final = 0.75


class PathPattern:
    def __init__(self, text: str) -> None:
        self.text = text
        self.has_matched = False
        self._pattern = _spelt_out(text)
        self._missed: dict[bytes, None] = {}
        self._correction: str | None = None

    def matches(self, path: bytes) -> bool:
        if path_matches(path, self._pattern):
            self.has_matched = True
            return True
        if not (self.has_matched or self._correction or path in self._missed):
            self._correction = self._moved_to(os.fsdecode(path))
            if len(self._missed) < _MOST_REMEMBERED:
                self._missed[path] = None
        return False

    def hint(self) -> str:
        """The end of a message, for a pattern that has matched nothing."""
        paths = [os.fsdecode(path) or "." for path in self._missed]
        if meant := self._correction or self._respelt(paths):
            return f"did you mean path={meant}?"
        if not paths:
            return "check its path, which counts from the mount's root"
        more = " and others" * (len(paths) > _MOST_SHOWN)
        return f"the files in use were {', '.join(paths[:_MOST_SHOWN])}{more}"

    def _moved_to(self, path: str) -> str | None:
        """The pattern with its folders put right, if that is all that keeps it from `path`."""
        text, above = self.text.removeprefix("./"), ""
        for folder in path.split("/")[:-1]:
            above += folder + "/"
            if fnmatchcase(folder, text) or fnmatchcase(above, text + "/"):
                return above  # it names a folder, and lacks the closing slash
            if "/" in text and fnmatchcase(path.removeprefix(above), _spelt_out(text)):
                return above + text
        while (text := text.partition("/")[2]).strip("*/"):  # it may start above the mount's root
            if path_matches(os.fsencode(path), _spelt_out(text)):
                return text
        return None

    def _respelt(self, paths: list[str]) -> str | None:
        from difflib import get_close_matches

        by_likeness = {
            key.lower(): pattern for path in paths for key, pattern in _patterns_for(path)
        }
        nearest = get_close_matches(self.text.lower(), by_likeness, n=1, cutoff=_ALIKE)
        return by_likeness[nearest[0]] if nearest else None


def _spelt_out(text: str) -> str:
    return text + "*" if text.endswith("/") else text


def _patterns_for(path: str) -> Iterator[tuple[str, str]]:
    """What a user may call this file or a folder above it, each with a pattern that matches."""
    *folders, name = path.split("/")
    for whole in (path, name, "*" + os.path.splitext(name)[1]):
        if whole != "*":
            yield whole, whole
    for depth, folder in enumerate(folders, start=1):
        above = "/".join(folders[:depth]) + "/"
        yield above, above
        yield folder + "/", above
