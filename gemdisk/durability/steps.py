"""From the changes that were recorded to the steps that the rules are applied to."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from operator import neg

from msgspec.structs import replace

from fuse_fs.nodes import block_ceiling, block_floor
from gemdisk.durability.changes import (
    ALLOCATION,
    DATA,
    FDATASYNC,
    FOLDER_SYNC,
    FSYNC,
    GROWTH,
    NAME,
    SIZE,
    SYNC_WRITE,
    SYNCS,
    Change,
)
from gemdisk.durability.rules import Model, PendingChanges


def as_steps(model: Model, changes: Sequence[Change]) -> list[Change]:
    if model.has_journal:
        changes = list(_with_sure_stamps([_in_whole_blocks(change) for change in changes]))
    elif any(map(_moves_a_file, changes)):
        changes = list(_with_lingering_names(model, changes))
    return _with_growth_split(model, changes)


def _in_whole_blocks(change: Change) -> Change:
    """A synchronous write takes with it whatever else is in its pages."""
    if change.kind != SYNC_WRITE:
        return change
    return replace(change, start=block_floor(change.start), end=block_ceiling(change.end))


def _with_sure_stamps(changes: Sequence[Change]) -> Iterator[Change]:
    """Only a file's first write surely moves its time. A later one may fall in the same tick."""
    stamped: set[int] = set()
    for change in changes:
        yield replace(change, stamps=False) if change.stamps and change.node in stamped else change
        if change.kind in (DATA, SIZE, ALLOCATION) or change.creates:
            stamped.add(change.node)


def _moves_a_file(change: Change) -> bool:
    is_rename = change.kind == NAME and change.verb == "rename" and not change.moves_folder
    return is_rename and change.entries[0][0] != change.entries[1][0]


def _with_lingering_names(model: Model, changes: Sequence[Change]) -> Iterator[Change]:
    """Rule 9. The removal of the old name is a step of its own, just after the folder's fsync."""
    unsynced = PendingChanges(model)
    latest: dict[int | tuple[int, bytes], int] = {}  # the last change of each node and name
    removed: set[int] = set()
    for place, change in enumerate(changes):
        yield change
        if change.kind not in SYNCS:
            unsynced.add(place, change)
            if change.kind == NAME:
                names = (entry[:2] for entry in change.entries)
                latest |= dict.fromkeys((change.node, change.replaced, *names), place)
                removed.add(change.replaced)
            continue
        durable = unsynced.sync(place, change)
        if change.kind != FOLDER_SYNC:
            continue
        uses = Counter(entry[:2] for each in durable.values() for entry in each.entries)
        for at, move in sorted(durable.items()):
            if not _moves_a_file(move) or move.entries[1][0] != change.node:
                continue
            old = move.entries[0][:2]
            was_durable, is_last = uses[old] == 1, latest[old] == latest[move.node] == at
            if was_durable and is_last and old[0] not in removed:
                yield _removal(move, after=change)


def _removal(move: Change, after: Change) -> Change:
    removal = Change(NAME, move.node, "removal", entries=move.entries[:1], lingers=True)
    removal.paths, removal.process, removal.pid = move.paths[:1], move.process, move.pid
    removal.printed, removal.time = after.printed, move.time
    return removal


def _with_growth_split(model: Model, changes: Sequence[Change]) -> list[Change]:
    """A synchronous write makes a size durable only up to its own end, so growth parts there.

    So it does at the end of a fallocate, which ext4 takes for the size on the disk.
    """
    parted: list[Change] = []
    ends: defaultdict[int, list[int]] = defaultdict(list)  # by file, of the later such calls
    for change in reversed(changes):
        if change.kind == SYNC_WRITE or (change.kind == ALLOCATION and not model.size_follows_data):
            insort(ends[change.node], change.end, key=neg)
        elif change.kind in (FSYNC, FDATASYNC):
            ends.pop(change.node, None)
        elif change.kind == GROWTH:
            falling = ends[change.node]
            first = bisect_right(falling, -change.end, key=neg)
            for end in falling[first : bisect_left(falling, -change.start, key=neg)]:
                if end < change.end:
                    parted.append(replace(change, start=end))
                    change = replace(change, end=end)
        parted.append(change)
    return parted[::-1]
