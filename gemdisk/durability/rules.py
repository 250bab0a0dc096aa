"""What may survive a power cut. Nothing here does I/O or reads a clock.

The rules
=========

1. A run is a list of changes, in the order in which the file system took them. A cut falls
   between two of them, and nothing after it has happened.
2. Any change before the cut may be lost, unless a rule below says otherwise.
3. A change survives only with the earlier changes that it needs. The model's table lists those.
4. A sync that has returned is a change that always survives. So whatever it needs, and whatever
   that needs in turn, is *durable*. All other changes are *pending*.
5. A name, a truncation or an attribute survives whole or not at all. So a rename is atomic.
6. Data is kept or lost sector by sector. A sector holds one of the contents that it has had, so a
   write that is lost there takes the later writes to that sector with it.
7. A file that grew may stop short at any sector. Where its size has run ahead of its data, it
   reads as zeros.
8. Blocks that a truncation gave up are not written again. So if the truncation is lost, so is
   what was later written in their place.
9. An fsync of the folder into which a file has moved may make only its new name durable, as on
   btrfs. The old name can then come back, until its own folder is synced.

With a journal, as on ext4, rule 9 does not apply, and three things are narrower. A file stops short
only at a block's edge. A block's first data is kept whole or not at all. And an fsync commits the
journal up to the write that last moved the file's modification time.

XFS logs a file's growth only once the page at its new end is on the drive. So a file that stops
short, or that kept its growth, has its data in its last block. Earlier blocks can still be zeros.

Theory of operation
===================

A model is a table of rows, each read as "a later change of these kinds needs every earlier change
of those kinds within this scope". A scope gives each of the two changes some keys, and holds if
they share one. A kind, a scope and a key together make a *lane*: a change stands in some lanes,
and needs all that stands before it in some others. So no pair of changes is ever compared.

The table is read in both directions. `PendingChanges` reads it backwards from each sync, to find
what is durable. `spread` reads it forwards from a few chosen losses, to find what must go with
them. Every legal state is the spread of some choice, and every spread is legal.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from functools import cache, lru_cache
from typing import Final, NamedTuple

from fuse_fs.nodes import BLOCK, SECTOR, block_ceiling, block_floor
from fuse_fs.space.extents import END, RangeSet
from gemdisk.durability.changes import (
    ALLOCATION,
    ATTRIBUTE,
    DATA,
    FDATASYNC,
    FOLDER_SYNC,
    FSYNC,
    FULL_SYNC,
    GROWTH,
    NAME,
    SIZE,
    SYNC_WRITE,
    SYNCS,
    Change,
    Span,
)

_Keys = Callable[[Change], Iterable[Hashable]]


class Scope(NamedTuple):
    words: str
    of_later: _Keys
    of_earlier: _Keys


def _all(change: Change) -> list[None]:
    return [None]


def _file(change: Change) -> list[int]:
    return [change.node]


def _names(change: Change) -> list[tuple[int, bytes]]:
    return [(folder, name) for folder, name, _ in change.entries]


def _folders(change: Change) -> set[int]:
    return {folder for folder, _, _ in change.entries}


def _created(change: Change) -> list[int]:
    return [change.node] * change.creates


def _into(change: Change) -> tuple[int, ...]:
    return change.into


def _moves(change: Change) -> list[None]:
    return [None] * change.moves_folder


def _remaps(change: Change) -> list[None]:
    return [None] * bool(change.remapped)


def _punches(change: Change) -> list[None]:
    return [None] * change.punches


ANYWHERE: Final = Scope("anywhere", _all, _all)
SAME_FILE: Final = Scope("of the same file", _file, _file)
SAME_NAME: Final = Scope("of the same name", _names, _names)
IN_FOLDER: Final = Scope("in that folder", _file, _folders)
IN_REMOVED: Final = Scope("in a folder that it removes", lambda it: [it.replaced], _folders)
BOTH_MOVE: Final = Scope("if both move a folder to another", _moves, _moves)
CREATION: Final = Scope("that created the file", _file, _created)
# So a rename never loses a file that was safe. `PendingChanges` clears `into` for one that was not.
NEW_HOME: Final = Scope("that created a folder into which it moves a durable file", _into, _created)
WITH_INODE: Final = Scope("of the file, under O_SYNC", lambda it: [it.node] * it.with_inode, _file)
REMAPS: Final = Scope("anywhere, for blocks that it allocates, fills or frees", _remaps, _all)
HOLE: Final = Scope("that punched blocks out", _all, _punches)
REMAPS_AFTER_HOLE: Final = Scope("that punched blocks out, if it remaps too", _remaps, _punches)
# `PendingChanges` narrows this one by offset, for which a key cannot stand.
WITHIN: Final = Scope("that its bytes rely on", _file, _file)

Row = tuple[tuple[str, ...], tuple[str, ...], Scope]

_SIZES: Final = (GROWTH, SIZE)
_JOURNALLED: Final = (NAME, SIZE, ATTRIBUTE)

# fmt: off
POSIX: Final[tuple[Row, ...]] = (
    # A later ...                needs each earlier ...               that is ...
    ((FSYNC, FDATASYNC),         (DATA, ALLOCATION, *_SIZES),         SAME_FILE),
    ((FSYNC, FOLDER_SYNC),       (ATTRIBUTE,),                        SAME_FILE),
    ((SYNC_WRITE,),              (DATA, GROWTH),                      WITHIN),
    ((SYNC_WRITE,),              (SIZE, ALLOCATION),                  SAME_FILE),
    ((SYNC_WRITE,),              (ATTRIBUTE,),                        WITH_INODE),
    ((FOLDER_SYNC,),             (NAME,),                             IN_FOLDER),
    ((FULL_SYNC,),               (DATA, GROWTH, *_JOURNALLED),        ANYWHERE),
    ((FULL_SYNC,),               (ALLOCATION,),                       ANYWHERE),
    (_SIZES,                     _SIZES,                              SAME_FILE),
    ((ATTRIBUTE,),               (ATTRIBUTE,),                        SAME_FILE),
    ((NAME,),                    (NAME,),                             SAME_NAME),
    ((NAME,),                    (NAME,),                             IN_REMOVED),
    ((NAME,),                    (NAME,),                             BOTH_MOVE),
    ((NAME,),                    (NAME,),                             NEW_HOME),
)

# What ext4 and XFS share. The journal commits in order, but a write's new size enters the
# journal only when the data is written back. So growth waits for the journal, and nothing in
# the journal waits for growth. The same holds of a block's first data, in a hole or in allocated
# space: it reads as zeros until the journal says that it has been written.
_IN_ORDER: Final = (GROWTH, *_JOURNALLED)
_JOURNAL: Final[tuple[Row, ...]] = (
    *POSIX,
    (_IN_ORDER,                  _JOURNALLED,                         ANYWHERE),
    (_IN_ORDER,                  (DATA,),                             HOLE),
    ((DATA, ALLOCATION),         _JOURNALLED,                         REMAPS),
    ((DATA, ALLOCATION),         (DATA,),                             REMAPS_AFTER_HOLE),
)

# ext4 as Linux mounts it by default. The fsync of any folder commits the whole journal.
EXT4: Final[tuple[Row, ...]] = (
    *_JOURNAL,
    ((FOLDER_SYNC,),             _JOURNALLED,                         ANYWHERE),
    ((FOLDER_SYNC,),             (DATA,),                             HOLE),
    ((SYNC_WRITE,),              (NAME,),                             WITH_INODE),
    ((FSYNC,),                   (NAME,),                             SAME_FILE),
    ((FDATASYNC, SYNC_WRITE),    (NAME,),                             CREATION),
)

# On XFS a sync forces the log only as far as the last change of its own inode, even a folder's.
# fdatasync leaves out nothing but the times that a read or a write has moved.
_OF_ONE_INODE: Final = (FSYNC, FDATASYNC, SYNC_WRITE, FOLDER_SYNC)
XFS: Final[tuple[Row, ...]] = (
    *_JOURNAL,
    (_OF_ONE_INODE,              (NAME, ATTRIBUTE),                   SAME_FILE),
)
# fmt: on

Lane = tuple[str, str, Hashable]
Losses = dict[int, list[Span]]  # by the place of a change in the run: the bytes that it lost


class Model:
    """A table, indexed by kind."""

    def __init__(
        self,
        name: str,
        rows: Sequence[Row],
        has_journal: bool = False,
        size_follows_data: bool = False,
    ) -> None:
        self.size_follows_data = size_follows_data
        self.has_journal = has_journal
        self.name = name
        self.rows = rows
        self._needs: defaultdict[str, list[tuple[str, Scope]]] = defaultdict(list)
        self._scopes: defaultdict[str, set[Scope]] = defaultdict(set)
        for later_kinds, earlier_kinds, scope in rows:
            for earlier in earlier_kinds:
                self._scopes[earlier].add(scope)
                for later in later_kinds:
                    self._needs[later].append((earlier, scope))
        # Apart from names, the same few questions come with every write and sync of a file.
        self._of_file = lru_cache(256)(lambda kind, node: self._lanes(Change(kind, node)))

    def lanes(self, change: Change) -> tuple[list[Lane], list[Lane]]:
        """The lanes that a change stands in, and those that it needs."""
        if change.entries or change.remapped or change.with_inode:
            return self._lanes(change)
        return self._of_file(change.kind, change.node)

    def _lanes(self, change: Change) -> tuple[list[Lane], list[Lane]]:
        scopes, wanted = self._scopes[change.kind], self._needs[change.kind]
        return (
            [(change.kind, it.words, key) for it in scopes for key in it.of_earlier(change)],
            [(kind, scope.words, key) for kind, scope in wanted for key in scope.of_later(change)],
        )

    def remembering(self) -> "Model":
        """The same rules with a cache, since every state asks again about a run's changes."""
        twin = copy(self)
        twin.lanes = cache(self.lanes)  # type: ignore[method-assign]
        return twin


# By --like.
MODELS: Final = {
    None: Model("POSIX", POSIX),
    "ext4": Model("ext4", EXT4, has_journal=True),
    "xfs": Model("XFS", XFS, has_journal=True, size_follows_data=True),
}


class PendingChanges:
    """Follows a run, and knows which of its changes are pending: rule 4."""

    def __init__(self, model: Model) -> None:
        self.pending: dict[int, Change] = {}
        self._model = model
        self._lanes: dict[Lane, dict[int, None]] = {}
        self._unsorted: deque[int] = deque()  # put in lanes only when a sync asks
        self._stands: dict[int, list[Lane]] = {}
        self._newborn: set[int] = set()  # nodes whose creation is pending
        self._stamps: dict[int, int] = {}  # by file: the write that moved its time since its fsync

    def add(self, place: int, change: Change) -> None:
        self.pending[place] = change
        self._unsorted.append(place)
        if change.stamps and self._model.has_journal:
            self._stamps[change.node] = place
        if change.creates:
            self._newborn.add(change.node)
        elif change.into and change.node in self._newborn:
            change.into = ()

    def sync(self, place: int, sync: Change) -> dict[int, Change]:
        """Returns the changes that a sync, begun at `place`, has made durable."""
        while self._unsorted:
            if (new := self._unsorted.popleft()) in self.pending:
                self._stands[new] = self._model.lanes(self.pending[new])[0]
                for lane in self._stands[new]:
                    self._lanes.setdefault(lane, {})[new] = None
        durable: dict[int, Change] = {}
        survivors = [(place, sync)]
        if (sync.kind == FSYNC or sync.with_inode) and sync.node in self._stamps:
            # That commits all that a change of an attribute would need at the time of the write.
            stamp = self._stamps[sync.node]
            survivors.append((min(stamp, place), Change(ATTRIBUTE, 0)))
            if stamp < place:
                del self._stamps[sync.node]
        elif sync.kind == FULL_SYNC:
            self._stamps = {node: at for node, at in self._stamps.items() if at >= place}
        while survivors:
            place, survivor = survivors.pop()
            for lane in self._model.lanes(survivor)[1] if self._lanes else ():
                if lane in self._lanes:
                    for earlier in self._needed(lane, place, survivor):
                        durable[earlier] = self.drop(earlier)
                        survivors.append((earlier, durable[earlier]))
        return durable

    def drop(self, place: int) -> Change:
        for lane in self._stands.pop(place, ()):
            del self._lanes[lane][place]
            if not self._lanes[lane]:
                del self._lanes[lane]
        change = self.pending.pop(place)
        if change.creates:
            self._newborn.discard(change.node)
        return change

    def _needed(self, lane: Lane, place: int, later: Change) -> list[int]:
        found = []
        for earlier in self._lanes[lane]:
            if earlier >= place:
                break
            change = self.pending[earlier]
            starts_within = change.kind == GROWTH or later.start <= change.start
            if lane[1] != WITHIN.words or (starts_within and change.end <= later.end):
                found.append(earlier)
        return found


def durable_from(model: Model, changes: Sequence[Change]) -> list[int]:
    """The first cut that cannot lose each change of a run. Cut N follows N changes."""
    unsynced = PendingChanges(model)
    cuts = [len(changes) + 1] * len(changes)
    for place, change in enumerate(changes):
        if change.kind in SYNCS:
            for durable in (place, *unsynced.sync(place, change)):
                cuts[durable] = place + 1
        else:
            unsynced.add(place, change)
    return cuts


def spread(model: Model, pending: Mapping[int, Change], chosen: Losses) -> Losses:
    """All that is lost if the `chosen` parts of pending changes are: rules 3 and 5 to 8."""
    losses: Losses = {}
    broken: set[Lane] = set()
    stale: defaultdict[int, RangeSet] = defaultdict(RangeSet)  # by file: sectors left behind
    grain = BLOCK if model.has_journal else SECTOR
    first = min(chosen, default=END)
    for place, change in pending.items():
        if place < first:
            continue
        whole = [(change.start, change.end)]
        stands_in, needs = model.lanes(change)
        spans = chosen.get(place, [])
        if not broken.isdisjoint(needs):
            spans = [*spans, *change.remapped] if change.kind == DATA else whole
        if change.kind == DATA and (spans or change.node in stale):
            for start, end in spans:
                stale[change.node].cover(start & -SECTOR, (end + SECTOR - 1) & -SECTOR)
            for start, end in change.remapped if model.has_journal else ():
                _widen(stale[change.node], max(start, change.start), min(end, change.end))
            spans = [piece[:2] for piece in stale[change.node].pieces(change.start, change.end)]
        elif spans and change.kind == GROWTH:
            spans = [(max(change.start, min(spans)[0] & -grain), change.end)]
        elif spans:
            spans = whole
            if change.kind == SIZE and change.end < change.start:
                stale[change.node].cover(block_ceiling(change.end), END)
        if spans:
            losses[place] = spans
            broken.update(stands_in)
    if model.size_follows_data:
        _end_files_at_data(pending, losses)
    return losses


def _end_files_at_data(pending: Mapping[int, Change], losses: Losses) -> None:
    """Take back each file's growth until its last block has what the growing write put there."""
    grown: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)  # growths, and their writes
    writes: dict[int, int] = {}  # the last of each file
    for place, change in pending.items():
        if change.kind == DATA:
            writes[change.node] = place
        elif change.kind == GROWTH:
            grown[change.node].append((place, writes.get(change.node, -1)))
        elif change.kind == SIZE and place not in losses:
            grown.pop(change.node, None)
    for growths in grown.values():
        for place, write in reversed(growths):
            growth, lost = pending[place], RangeSet()
            for span in losses.get(write, ()):
                lost.cover(*span)
            end = losses[place][0][0] if place in losses else growth.end
            while lost.pieces(last_block := max(block_floor(end - 1), growth.start), end):
                end = last_block
            if end < growth.end:
                losses[place] = [(end, growth.end)]
            if end > growth.start:
                break


def _widen(stale: RangeSet, start: int, end: int) -> None:
    """Widens to whole blocks, within a range."""
    for low, high, _ in stale.pieces(start, end):
        stale.cover(block_floor(low), block_ceiling(high))
