"""From a recorded run, a cut and what it loses, to the tree of files that is left."""

import os
import stat
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

from fuse_fs.nodes import ROOT_ID
from gemdisk.crashes.versions import BlockReader, Version, VersionHistory
from gemdisk.durability.changes import ALLOCATION, NAME, SYNCS, Change
from gemdisk.durability.recording import RecordedRun
from gemdisk.durability.rules import Losses, Model, durable_from, spread
from gemdisk.durability.steps import as_steps


class Timeline:
    """A run under one model's rules. Its first `set_up` changes are the durable start."""

    def __init__(
        self,
        run: RecordedRun,
        set_up: int,
        output: bytes,
        model: Model,
        read: BlockReader | None = None,
    ) -> None:
        self.model = model.remembering()
        self.output = output
        self.changes = as_steps(model, run.changes[set_up:])
        self.durable_from = durable_from(model, self.changes)
        self.base = {node: Version(node, birth, read) for node, birth in run.births.items()}
        self.origins = {node: it.origin for node, it in run.births.items() if it.origin}
        old = {ROOT_ID, *self.origins}
        for change in run.changes[:set_up]:
            old.add(change.node)
            for node in _changed_nodes(change):
                self.base[node].apply(change, ())
        for node, version in self.base.items():
            version.settle() if node in old else version.seal()
        self.histories: dict[int, VersionHistory] = {}
        for place, change in enumerate(self.changes):
            for node in _changed_nodes(change):
                if node not in self.histories:
                    self.histories[node] = VersionHistory(self.base[node], self.changes)
                self.histories[node].places.append(place)
        self.ways_to_changes = self._find_ways()
        self.named_elsewhere = self._find_named_elsewhere()
        self.pending = lru_cache(64)(self._pending)

    def _find_ways(self) -> dict[int, set[bytes]]:
        """Finds the names under which something changes, in each folder of the set-up."""
        homes = defaultdict(list)
        for folder, version in self.base.items():
            for name, node in version.entries.base.items():
                homes[node].append((folder, name))
        ways: dict[int, set[bytes]] = {}
        nodes = list(self.histories)
        while nodes:
            for folder, name in homes.pop(nodes.pop(), ()):
                ways.setdefault(folder, set()).add(name)
                nodes.append(folder)
        return ways

    def _find_named_elsewhere(self) -> list[int]:
        """Finds the changed originals that have hard links which the run never used."""
        names = Counter(node for it in self.origins.values() for node in it.entries.values())
        return [
            node
            for node, origin in self.origins.items()
            if node in self.histories
            and not stat.S_ISDIR(self.base[node].birth.mode)
            and names[node] < origin.links
        ]

    def _pending(self, cut: int) -> dict[int, Change]:
        safe = self.durable_from
        at_risk = ((place, self.changes[place]) for place in range(cut) if safe[place] > cut)
        return {place: change for place, change in at_risk if change.kind != ALLOCATION}

    def printed(self, cut: int) -> int:
        """The most output that can have come before a cut, which promises the most."""
        return self.changes[cut].printed if cut < len(self.changes) else len(self.output)

    def state(self, cut: int, chosen: Losses) -> "State":
        return State(self, cut, spread(self.model, self.pending(cut), chosen) if chosen else {})


class State:
    def __init__(self, timeline: Timeline, cut: int, losses: Losses, quiet: bool = False) -> None:
        """If `quiet`, the cut comes before whatever was printed after the last change."""
        self.cut = cut
        self.losses = losses
        self.printed = timeline.printed(cut - quiet)
        self._timeline = timeline
        self._versions: dict[int, Version] = {}
        self._first_losses: dict[int, int] = {}
        for place in reversed(losses):
            for node in _changed_nodes(timeline.changes[place]):
                self._first_losses[node] = place
        # Each path that may differ from the set-up's, with None for one that is gone.
        self.changed: dict[bytes, Version | None] = dict(self._walk(everything=False))
        looks = frozenset((path, it and it.digest) for path, it in self.changed.items())
        elsewhere = tuple(self.version(node).digest for node in timeline.named_elsewhere)
        self.digest = hash((self.printed, looks, elsewhere))

    @property
    def output(self) -> bytes:
        return self._timeline.output[: self.printed]

    def version(self, node: int) -> Version:
        history = self._timeline.histories.get(node)
        if history is None:
            return self._timeline.base[node]
        if node not in self._versions:
            first_loss = self._first_losses.get(node)
            self._versions[node] = history.version(self.cut, self.losses, first_loss)
        return self._versions[node]

    def versions(self) -> Iterator[Version]:
        """Each node that has a name, and each original that the run touched, once."""
        ahead = list(found := {ROOT_ID, *self._timeline.origins})
        while ahead:
            yield (version := self.version(ahead.pop()))
            ahead += (new := set(version.entries.merged().values()) - found)
            found |= new

    def find(self, path: bytes) -> Version | None:
        version = self.version(ROOT_ID)
        for name in path.split(b"/") if path else ():
            if (node := version.entries.get(name)) is None:
                return None
            version = self.version(node)
        return version

    def tree(self, top: bytes = b"") -> Iterator[tuple[bytes, Version]]:
        """All that lies at and below a path, parents first."""
        return ((path, it) for path, it in self._walk(everything=True, top=top) if it)

    def _walk(self, everything: bool, top: bytes = b"") -> Iterator[tuple[bytes, Version | None]]:
        ahead = [(top, self.find(top))]
        while ahead:
            path, version = ahead.pop()
            yield path, version
            if version is None or not stat.S_ISDIR(version.birth.mode):
                continue
            entries = version.entries
            more = entries.base if everything else self._timeline.ways_to_changes.get(version.node)
            for name in {*entries.over, *(more or ())}:
                node = entries.get(name)
                ahead.append((os.path.join(path, name), self.version(node) if node else None))


def _changed_nodes(change: Change) -> Iterable[int]:
    if change.kind == NAME:
        return {folder for folder, _, _ in change.entries}
    return () if change.kind in (*SYNCS, ALLOCATION) else (change.node,)
