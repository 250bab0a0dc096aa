"""Judges a run that met a fault, with no check, by comparing it with the clean runs.

A false alarm is the worst outcome. So whatever a sound program could also leave is a note, and
whatever depends on a file's format is left to a check.
"""

import os
import signal
import stat
from collections.abc import Iterator
from enum import IntEnum
from typing import Final, NamedTuple

from fuse_fs.nodes import BLOCK
from gemdisk.core.wording import counted
from gemdisk.crashes.failing.baseline import Baseline
from gemdisk.crashes.failing.likeness import (
    Likeness,
    compare,
    compare_bytes,
    is_text,
    shared_length,
)
from gemdisk.crashes.failing.names import (
    is_backup,
    is_cache,
    is_private,
    is_temporary,
    may_be_cache,
)
from gemdisk.crashes.failing.runs import Entry, FileHistory, Run

_CRASHES: Final = {
    128 + it: it.name
    for it in (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGILL, signal.SIGFPE)
}
_MOST_PAIRED: Final = 200  # files under one pattern that are compared each with each


class Level(IntEnum):
    NOTE = 0
    UNDECIDED = 1
    FAILURE = 2


class Finding(NamedTuple):
    level: Level
    harm: str  # its sort, by which failures are grouped
    name: str  # the file's, as it is in every run; empty if it concerns none
    words: str


def judge(run: Run, clean: Baseline) -> list[Finding]:
    """The worst comes first."""
    findings = list(_Judge(run, clean).findings())
    return sorted(findings, key=lambda finding: -finding.level)


def ending(run: Run) -> Iterator[Finding]:
    if run.status is None:
        yield Finding(Level.FAILURE, "hang", "", "the command hung")
    elif run.status in _CRASHES:
        words = f"the command crashed with {_CRASHES[run.status]}"
        # That is how Linux reports a page of a mapping that it cannot read.
        is_due = run.status == 128 + signal.SIGBUS and run.strike and run.strike.is_cached
        yield Finding(Level.NOTE if is_due else Level.FAILURE, "crash", "", words)


class _Judge:
    def __init__(self, run: Run, clean: Baseline) -> None:
        self._run = run
        self._clean = clean
        self._ends = clean.ends_of(run)
        self._written = {
            path: it.after
            for path, it in run.differences.items()
            if it.after and it.after.kind == stat.S_IFREG and it.after.size
        }
        self._by_digest = {entry.digest: path for path, entry in self._written.items()}
        self._strays = [path for path in self._written if self._is_stray(path)]

    def _is_stray(self, path: bytes) -> bool:
        """Whether it is a new file that no clean run leaves."""
        is_new = self._run.differences[path].before is None
        return is_new and not any(self._clean.expected(self._clean.key(path)))

    def findings(self) -> Iterator[Finding]:
        run = self._run
        if run.status == 0:
            wrong = [it for each in self._ends.items() for it in self._compare_files(*each)]
            yield from (*wrong, *self._compare_output())
            if named := {it.name for it in wrong if it.level == Level.FAILURE}:
                yield from (it for it in self._losses() if it.name not in named)
            if run.said and not self._clean.runs[0].said:
                yield Finding(Level.NOTE, "stderr", "", "it complained on stderr, and exited 0")
            return
        yield from self._losses()
        for path in self._strays[:1]:
            yield self._stray(path)
        yield from ending(run)

    def _stray(self, path: bytes) -> Finding:
        key = self._clean.key(path)
        return Finding(Level.NOTE, "stray", key, f"it left {key} behind")

    # A run that exits 0 must leave what the clean runs did.

    def _compare_output(self) -> Iterator[Finding]:
        output, samples = self._run.output, [it.output for it in self._clean.runs]
        if likeness := compare_bytes(output, samples):
            words = f"its output {_contrast(output, samples[0])}"
            yield Finding(_level(likeness), "output", "", words)

    def _compare_files(self, key: str, found: dict[bytes, Entry]) -> Iterator[Finding]:
        expected = self._clean.expected(key)
        if not any(expected):
            yield from (self._surplus(key, path, entry) for path, entry in found.items())
            return
        samples, left = list(self._clean.samples(key)), dict(found)
        if not all(expected) and not found:
            return  # not every clean run leaves it
        by_digest = {entry.digest: path for path, entry in left.items()}
        samples = [it for it in samples if not left.pop(by_digest.get(it[0].digest, b"/"), None)]
        for each in samples:
            if not left:
                yield self._missing(key)
                return
            near = list(left)[: 1 if len(samples) > _MOST_PAIRED else _MOST_PAIRED]
            likeness, path = min((compare(left[path], each), path) for path in near)
            entry = left.pop(path)
            if likeness:
                yield self._wrong(key, path, entry, each[0], likeness)
        yield from (self._surplus(key, path, entry) for path, entry in left.items())

    def _was_there(self, path: bytes) -> Entry | None:
        difference = self._run.differences.get(path)
        return difference.before if difference else self._clean.before.get(path)

    def _surplus(self, key: str, path: bytes, entry: Entry) -> Finding:
        before = self._was_there(path)
        if before is None or is_temporary(key) or may_be_cache(key) or is_backup(key):
            return self._stray(path)
        if path not in self._clean.before:
            return self._wrong(key, path, entry, before, Likeness.DIFFERENT)
        if entry.kind == stat.S_IFDIR:
            return self._stray(path)
        return Finding(Level.FAILURE, "surplus", key, f"{key} was not removed")

    def _missing(self, key: str) -> Finding:
        if may_be_cache(key) or is_temporary(key):
            return Finding(Level.NOTE, "cache", key, f"it did without {key}")
        return Finding(Level.FAILURE, "missing", key, f"{key} is missing")

    def _wrong(
        self, key: str, path: bytes, entry: Entry, wanted: Entry, likeness: Likeness
    ) -> Finding:
        is_unwritten = not entry.size or entry == self._was_there(path)
        if is_cache(key) or is_temporary(key) or (may_be_cache(key) and is_unwritten):
            return Finding(Level.NOTE, "cache", key, f"it did without a whole {key}")
        words = f"{key} {_describe(entry, wanted, self._was_there(path))}"
        if journal := self._journal_of(key):
            return Finding(Level.UNDECIDED, "journal", key, f"{words}, but {journal} may mend it")
        if is_private(key) and not is_unwritten and _is_opaque(entry) and _is_opaque(wanted):
            likeness = Likeness.UNSURE  # such as git's index, with or without its optional parts
        return Finding(_level(likeness), "wrong", key, words)

    def _journal_of(self, key: str) -> str | None:
        """A file that a database leaves beside one that it updates in place."""
        histories = self._clean.histories(key)
        if not any(it.is_overwritten or (it.is_scattered and it.writes) for it in histories):
            return None
        named_alike = (it for it in self._strays if self._clean.key(it).startswith(key))
        is_updated = any(it.is_overwritten for it in histories)
        journal = next(named_alike, self._strays[0] if self._strays and is_updated else None)
        return None if journal is None else os.fsdecode(journal)

    # A run that fails must not have destroyed what was there.

    def _losses(self) -> Iterator[Finding]:
        for path, (before, after) in self._run.differences.items():
            if before and before.size and not (after and after.kind == before.kind == stat.S_IFLNK):
                yield from self._look_for(path, before, after)

    def _look_for(self, path: bytes, old: Entry, new: Entry | None) -> Iterator[Finding]:
        key, clean = self._clean.key(path), self._clean
        if (new and _holds(new, old)) or is_temporary(key) or may_be_cache(key):
            return
        likeness = clean.likeness_to_version(key, new) if new else Likeness.DIFFERENT
        if likeness == Likeness.SAME:
            return
        is_meant_to_go = path in clean.before and not any(clean.expected(key))
        if (copy := self._copy_of(old)) is not None:
            if not is_meant_to_go:
                words = f"it left the old content of {key} only in {clean.key(copy)}"
                yield Finding(Level.NOTE, "moved", key, words)
            return
        history = clean.history(path)
        if new is None and is_meant_to_go:
            yield from self._look_for_products(key, history)
            return
        if self._has_passed_on(key, history):
            return
        words = f"{key} is gone" if new is None else f"{key} {_describe(new, old, None, 'the old')}"
        level = _level(likeness)
        if new is None and (rescue := self._new_content_of(key)) is not None:
            words += f", and its new content is only in {clean.key(rescue)}"
        if self._needs_a_check(key, history, new):
            level = Level.UNDECIDED
        yield Finding(level, "destroyed", key, words)

    def _copy_of(self, old: Entry) -> bytes | None:
        if old.digest in self._by_digest:
            return self._by_digest[old.digest]
        # A large original has no digest of its bytes, so a new file of its size is given the doubt.
        return next(
            (
                path
                for path, entry in self._written.items()
                if _holds(entry, old) or (old.data is None and entry.size == old.size)
            ),
            None,
        )

    def _new_content_of(self, key: str) -> bytes | None:
        likeness = self._clean.likeness_to_end
        return next((it for it in self._strays if not likeness(key, self._written[it])), None)

    def _needs_a_check(self, key: str, history: FileHistory, new: Entry | None) -> bool:
        if is_backup(key) and history.first_read is None:
            return True  # last time's backup, which was making way
        if new is None:  # the oldest of a rotation goes before the next takes its name
            return any(it.origin not in (None, history.origin) for it in self._clean.histories(key))
        if history.is_overwritten:
            others = any(path != history.origin for path in self._written)
            return history.is_scattered or others
        return False

    def _look_for_products(self, key: str, source: FileHistory) -> Iterator[Finding]:
        """The clean run removes this file too. What it made from the file must be complete."""
        if len(source.paths) > 1 and source.removed is None:  # it was only to be moved
            yield Finding(Level.FAILURE, "destroyed", key, f"{key} is gone")
            return
        states = dict(self._products(source.first_read, source.removed))
        if states and (worst := max(states.values())):
            name = max(states, key=states.__getitem__)
            level = _level(worst if min(states.values()) == worst else Likeness.UNSURE)
            words = f"{key} is gone, and {name}, which was made from it, is incomplete"
            yield Finding(level, "destroyed", key, words)

    def _has_passed_on(self, key: str, source: FileHistory) -> bool:
        """Whether its data is safe in another file, as a log's is after a snapshot or a rotation.

        That file was synced or renamed before this one was emptied, or this one was moved aside.
        """
        read = source.first_read
        end = source.removed if source.truncated is None else source.truncated
        if read is None or end is None:
            return False
        return any(
            likeness == Likeness.SAME
            and name != key
            and any(
                read <= when <= end
                for it in self._clean.histories(name)
                for when in (it.writes if len(source.paths) > 1 else it.commits)
            )
            for name, likeness in self._products(read, end)
        )

    def _products(self, read: int | None, removed: int | None) -> Iterator[tuple[str, Likeness]]:
        """The lasting files that were written between a file's reading and its removal, or else
        the first one after, and how complete each is.
        """
        clean = self._clean
        if read is None or removed is None:
            return
        times = {}
        for history in clean.runs[0].histories:
            key = clean.key(list(history.paths)[-1])
            later = [when for when in history.writes if when >= read]
            if later and all(clean.expected(key)) and not may_be_cache(key):
                times[key] = max((when for when in later if when <= removed), default=later[0])
        chosen = [key for key in times if times[key] <= removed]
        for key in chosen or sorted(times, key=times.__getitem__)[:1]:
            yield key, self._completeness(key, times[key], is_before=bool(chosen))

    def _completeness(self, key: str, written: int, is_before: bool) -> Likeness:
        clean, best = self._clean, Likeness.DIFFERENT
        found = [*self._ends.get(key, {}).values(), *(self._written[it] for it in self._strays)]
        for entry in filter(lambda entry: entry.size, found):
            best = min(best, clean.likeness_to_version(key, entry, written))
        # A database, or a log that stays open, may hold it although it was never closed so.
        histories = clean.histories(key)
        goes_on = is_before and any(max(it.writes, default=0) > written for it in histories)
        is_database = any(it.is_overwritten and it.is_scattered for it in histories)
        if any(entry.size for entry in found) and (goes_on or is_database):
            return min(best, Likeness.UNSURE)
        return best


def _level(likeness: Likeness) -> Level:
    return Level.FAILURE if likeness == Likeness.DIFFERENT else Level.UNDECIDED


def _is_opaque(entry: Entry) -> bool:
    """Whether it is binary, and shows neither of the marks of a write that was lost."""
    data = entry.data or b""
    return not is_text(data) and bool(data.strip(b"\0")) and len(data) % BLOCK > 0


def _holds(entry: Entry, old: Entry) -> bool:
    """Whether all of the old content is within it, as in a log that has grown."""
    if old.digest in (entry.digest, entry.extends):
        return True
    return old.data is not None and entry.data is not None and old.data in entry.data


def _describe(entry: Entry, wanted: Entry, before: Entry | None, whose: str = "the right") -> str:
    if entry == before:
        return "still has its old content"
    if not entry.size:
        return f"is empty, in place of {counted(wanted.size, 'byte')}"
    if entry.data is not None and not entry.data.strip(b"\0"):
        return f"holds only zeros, in place of {whose} content"
    if entry.size != wanted.size:
        return f"has {counted(entry.size, 'byte')}, in place of {whose} {wanted.size:,}"
    if entry.data is None or wanted.data is None:
        return f"differs from {whose} content"
    at = shared_length([entry.data, wanted.data])
    return f"differs from {whose} content from byte {at:,} on"


def _contrast(output: bytes, wanted: bytes) -> str:
    pairs = zip([*output.splitlines(), None], [*wanted.splitlines(), None], strict=False)
    for ours, theirs in pairs:
        if ours != theirs:
            if ours is None:
                return f"lacks {_quoted(theirs or b'')}"
            if theirs is None:
                return f"also has {_quoted(ours)}"
            return f"has {_quoted(ours)} in place of {_quoted(theirs)}"
    return "ends its lines otherwise"


def _quoted(line: bytes) -> str:
    return repr(line[:60].decode(errors="replace") + "..." * (len(line) > 60))
