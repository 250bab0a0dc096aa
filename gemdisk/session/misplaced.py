"""Advice for a command that looked for its files in the wrong place: on the disk, or beside it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from gemdisk.core.summary import Summary
from gemdisk.link.control import DaemonGoneError
from gemdisk.link.sessions import MOUNT_VARIABLE, Session
from gemdisk.options.mounts import spelt_as_variable

_MOST_NAMED = 3
_OUTPUT_OPTIONS = ("-o", "--out", "--output", "of")
_HOW_TO_SUPPLY = (
    "if that is why it failed, add '--over .', which runs it here with this folder's files on the "
    "disk, and leaves them unchanged"
)


class PathAdvice:
    """Make it just before the command starts, and call `collect` once that has ended."""

    def __init__(self, sessions: Sequence[Session], command: Sequence[str]) -> None:
        self._sessions = sessions
        self._command = command
        self._seen: dict[Session, dict[str, list[str]]] = {}
        self._missing: list[str] = []
        for session in sessions:
            session.ask("watch_paths")

    def collect(self, failed: bool) -> None:
        with suppress(DaemonGoneError):  # The end of the run reports that.
            for session in self._sessions:
                self._seen[session] = session.ask("paths_seen", with_missed=failed)
            if failed and self._sessions:
                self._missing = self._find_missing(self._sessions[0])

    def warnings(self, summary: Summary) -> Iterator[str]:
        for session, seen in self._seen.items():
            moved = summary.mounts.get(session.disk_name, summary).total.bytes
            if paths := _bypassing(seen, moved):
                yield (
                    f"{_some(paths)} in the store {_verb(paths)} used directly, which bypasses the "
                    "emulated disk: none of that was timed or counted, and no fault could reach "
                    f"it; {_how_to_reach_the_disk(session)}"
                )
        if self._missing:
            yield (
                f"the command ran inside the mount, and not in this folder, so it did not have "
                f"{_some(self._missing)}; {_HOW_TO_SUPPLY}"
            )

    def _find_missing(self, session: Session) -> list[str]:
        """What the command wanted and the mount lacked, of the things in our working folder.

        A name that it passed over before it went on to make files was optional, unless the user
        gave it. SQLite and its like make an empty file in place of one that is missing.
        """
        seen, given = self._seen[session], _relative_paths(self._command)
        if session.is_device:  # The kernel's file system does not tell us what was looked for.
            wanted = [
                path
                for path in given
                if os.path.isfile(path) and not os.path.lexists(os.path.join(session.files, path))
            ]
        else:
            lacking = {*seen["absent"], *seen["empty"]}
            wanted = [path for path in given if path.partition("/")[0] in lacking]
            tops = {path.partition("/")[0] for path in wanted}
            wanted += [name for name in seen["latest"] if name not in tops]
        return [path for path in dict.fromkeys(wanted) if _has_content(path)]


def _how_to_reach_the_disk(session: Session) -> str:
    if session.is_main:
        return f"give the program a relative path, or one under ${MOUNT_VARIABLE}"
    return f"give the program a path under ${MOUNT_VARIABLE}_{spelt_as_variable(session.disk_name)}"


def _bypassing(seen: dict[str, list[str]], bytes_moved: int) -> list[str]:
    """A script or its settings may be read from the store, if the bulk goes through the disk."""
    written = [path for path in seen["written"] if "__pycache__" not in path.split("/")]
    sizes = {path: _size(path) for path in seen["read"]}
    if sum(sizes.values()) <= bytes_moved:
        return written
    return written + sorted(sizes, key=lambda path: -sizes[path])


def _relative_paths(command: Sequence[str]) -> list[str]:
    """The arguments that may name inputs, alone or after an equals sign."""
    values = []
    for before, word in pairwise(command):
        key, _, value = word.partition("=")
        if before not in _OUTPUT_OPTIONS and key not in _OUTPUT_OPTIONS:
            values += [word, value]
    paths = [os.path.normpath(value) for value in values if value and not os.path.isabs(value)]
    return [path for path in paths if path.partition("/")[0] not in (".", "..")]


def _has_content(path: str) -> bool:
    return os.path.isdir(path) or _size(path) > 0


def _size(path: str) -> int:
    try:
        return os.path.getsize(path)
    except OSError:
        return 0


def _some(paths: list[str]) -> str:
    rest = len(paths) - _MOST_NAMED
    return ", ".join(paths[:_MOST_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")


def _verb(paths: list[str]) -> str:
    return "was" if len(paths) == 1 else "were"
