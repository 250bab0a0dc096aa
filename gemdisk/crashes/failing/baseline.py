"""What the clean runs did, by names that hold in every run."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Final

from gemdisk.crashes.failing.likeness import Likeness, begins_like, compare
from gemdisk.crashes.failing.names import Names
from gemdisk.crashes.failing.runs import Entry, FileHistory, Run

_LAST_TRIED: Final = 50  # of the versions with which a longer content may begin


class Baseline:
    def __init__(self, clean: Sequence[Run]) -> None:
        self.runs = list(clean)
        self.names = Names(clean)
        self.before = {path: it.before for run in clean for path, it in run.differences.items()}
        self._ends = [self.ends_of(run) for run in clean]
        self._histories: list[dict[str, list[FileHistory]]] = [{} for _ in clean]
        for run, by_key in zip(clean, self._histories, strict=True):
            for history in run.histories:
                for key in {self.names.key(path) for path in history.paths}:
                    by_key.setdefault(key, []).append(history)
        self._by_origin = {it.origin: it for it in clean[0].histories if it.origin is not None}
        self.versions = cache(self._versions)

    def key(self, path: bytes) -> str:
        return self.names.key(path)

    def ends_of(self, run: Run) -> dict[str, dict[bytes, Entry]]:
        """What a run left at each path that it or a clean run changed."""
        left = self.before | {path: it.after for path, it in run.differences.items()}
        ends: dict[str, dict[bytes, Entry]] = {self.key(path): {} for path in left}
        for path in (*run.differences, *left):  # in the order in which the run made them
            if entry := left[path]:
                ends[self.key(path)][path] = entry
        return ends

    def expected(self, key: str) -> list[list[Entry]]:
        """What each clean run left under this name."""
        return [list(ends.get(key, {}).values()) for ends in self._ends]

    def history(self, origin: bytes) -> FileHistory:
        return self._by_origin.get(origin) or FileHistory(origin)

    def histories(self, key: str) -> list[FileHistory]:
        return self._histories[0].get(key, [])

    def _versions(self, key: str) -> list[tuple[int, list[Entry]]]:
        """Each content that was closed or synced: when, and how it was in each clean run."""
        each = [
            sorted(
                (it for history in by_key.get(key, ()) for it in history.versions),
                key=lambda it: it[0],
            )
            for by_key in self._histories
        ]
        in_step = [versions for versions in each if len(versions) == len(each[0])]
        return [(same[0][0], [entry for _, entry in same]) for same in zip(*in_step, strict=True)]

    def likeness_to_end(self, key: str, found: Entry) -> Likeness:
        return min((compare(found, it) for it in self.samples(key)), default=Likeness.DIFFERENT)

    def samples(self, key: str) -> Iterator[Sequence[Entry]]:
        """For each file that the clean runs left under this name, how it was in each."""
        return zip(*filter(None, self.expected(key)), strict=False)

    def likeness_to_version(self, key: str, found: Entry, since: int = 0) -> Likeness:
        """How like it is to a content that was closed or synced at that time or later."""
        best = self.likeness_to_end(key, found)
        for when, samples in self.versions(key):
            if best == Likeness.SAME:
                break
            if when >= since:
                # An empty file was closed on the way, but is hardly what the program meant.
                doubt = Likeness.SAME if found.size else Likeness.UNSURE
                best = min(best, max(compare(found, samples), doubt))
        shorter = [
            it for when, it in self.versions(key) if when >= since and it[0].size < found.size
        ]
        if best and any(begins_like(found, samples) for samples in shorter[-_LAST_TRIED:]):
            return Likeness.SAME
        if found.size and any(it.lacks_versions for it in self.histories(key)):
            return min(best, Likeness.UNSURE)
        return best
