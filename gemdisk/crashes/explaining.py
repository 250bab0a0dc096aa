"""Shrinks a failing state to the fewest losses, and says in words what went wrong."""

import os
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Final

from gemdisk.core.wording import counted
from gemdisk.crashes.checking import Verdict
from gemdisk.crashes.states import State, Timeline
from gemdisk.durability.changes import ATTRIBUTE, DATA, GROWTH, NAME, SIZE, SYNCS, Change, Span
from gemdisk.durability.rules import Losses, spread

_SETTERS: Final = {"mode": "chmod", "uid": "chown", "gid": "chown", "mtime": "utime"}
_ANY_NUMBER: Final = re.compile(
    rb"[0-9a-f]*[0-9][0-9a-f]*|(?<=tmp)[._-]?\w{6,}|(?<=/)[a-f]{2}(?=/)"
)


@dataclass
class Lost:
    operation: str
    file: str
    process: str
    pid: int
    what: str
    missing_sync: str


@dataclass
class Failure:
    cause: str
    cut: str
    lost: list[Lost]
    advice: str
    printed: str  # the command's last line before the cut
    hung: bool
    check_status: int | None
    check_output: str
    states: int = 1
    kept: str | None = None
    rebuild: str | None = None
    marks: frozenset[Hashable] = field(default=frozenset(), repr=False)


def shrink(timeline: Timeline, state: State, fails: Callable[[State], bool]) -> State:
    """Gives back ever smaller groups of the losses, for as long as the check still fails."""
    places = list(state.losses)
    size = len(places)
    while size:
        at = 0
        while at < len(places):
            rest = places[:at] + places[at + size :]
            smaller = timeline.state(state.cut, {place: state.losses[place] for place in rest})
            if smaller.digest == state.digest or fails(smaller):
                state, places = smaller, rest
            else:
                at += size
        size = min(size // 2, len(places))
    return _earliest(timeline, state, fails) if state.losses else state


def _earliest(timeline: Timeline, state: State, fails: Callable[[State], bool]) -> State:
    """Moves the cut back by halves, so that what comes just before it shows what was unsafe."""
    roots = _roots(timeline, state)
    if min(roots) and fails(intact := timeline.state(min(roots), {})):
        return intact
    passes = max(roots)
    while passes + 1 < state.cut:
        middle = timeline.state((passes + state.cut) // 2, roots)
        if fails(middle):
            state = middle
        else:
            passes = middle.cut
    quiet = State(timeline, state.cut, state.losses, quiet=True)
    return quiet if fails(quiet) else state


def marks(timeline: Timeline, losses: Losses) -> frozenset[Hashable]:
    """What losses have in common with the same mistake made in another round or another file."""
    return frozenset(_mark(timeline.changes[place]) for place in losses)


def _mark(change: Change) -> Hashable:
    kind = change.verb if change.kind in (NAME, ATTRIBUTE, SIZE) else DATA
    return kind, change.process, _ANY_NUMBER.sub(b"#", change.paths[-1] if change.paths else b"")


def explain(timeline: Timeline, state: State, verdict: Verdict) -> Failure:
    changes, cut = timeline.changes, state.cut
    roots = _roots(timeline, state)
    lost = [_lost(changes[place], spans) for place, spans in roots.items()]
    made = [change for change in changes[:cut] if change.kind not in SYNCS]
    if roots:
        cause, advice = lost[0].what, _advice(timeline, state, min(roots), lost[0])
    elif cut == len(changes):
        cause = "the check fails although the command finished and nothing was lost"
        advice = "Make the check pass on what the command leaves when there is no cut."
    elif not made:
        cause = "the check fails before the command has changed anything"
        advice = (
            "A cut may come that early. Let the check expect only what $GEMDISK_OUTPUT promises."
        )
    else:
        cause = f"the files are unusable just after {_told(made[-1])} by {_who(made[-1])}"
        advice = (
            "Nothing was lost, so no sync would help: the update is not atomic, or was announced "
            "before it was made. Write a new file and rename it, or keep a log."
        )
    when = "after the command had ended" if cut == len(changes) else f"before {_told(changes[cut])}"
    return Failure(
        cause=cause,
        cut=f"{when} (step {cut:,} of {len(changes):,})",
        lost=lost,
        advice=advice,
        printed=state.output.rstrip().rpartition(b"\n")[2][-200:].decode(errors="replace"),
        hung=verdict.status is None,
        check_status=verdict.status,
        check_output=verdict.said,
        marks=marks(timeline, roots) or frozenset([("intact", *map(_mark, made[-1:]))]),
    )


def _roots(timeline: Timeline, state: State) -> Losses:
    """The losses that do not follow from earlier ones."""
    roots: Losses = {}
    implied: Losses = {}
    for place, spans in state.losses.items():
        if implied.get(place) != spans:
            roots[place] = spans
            implied = spread(timeline.model, timeline.pending(state.cut), roots)
    return roots


def _advice(timeline: Timeline, state: State, place: int, lost: Lost) -> str:
    change = timeline.changes[place]
    missing = f"Missing: {lost.missing_sync}"
    made = [at for at in range(place, state.cut) if timeline.changes[at].kind not in SYNCS]
    last = made[-1]
    if timeline.changes[last].kind == GROWTH and last != place:  # the second half of a write
        last -= 1
    if state.printed > timeline.changes[last].printed:
        return f"{missing}, before the command reports success."
    if last not in state.losses and last > place:
        return f"{missing}, before {_told(timeline.changes[last])}."
    if change.kind in (DATA, GROWTH):
        return (
            "A cut can tear or reorder writes until they are synced. If later writes rely on this "
            f"one, put {lost.missing_sync} between them. Otherwise add a checksum, or write a new "
            "file and rename it."
        )
    return f"{missing}."


def _lost(change: Change, spans: list[Span]) -> Lost:
    fate, missing = "was lost", f"an fsync of {_path(change.paths[-1])}"
    if change.kind == NAME:
        missing = f"an fsync of the folder {_path(os.path.dirname(change.paths[-1]))}"
    elif change.kind == GROWTH:
        fate = f"left the file {counted(spans[0][0], 'byte')} long"
    elif change.kind == DATA and spans != [(change.start, change.end)]:
        ranges = ", ".join(f"{start:,} to {end - 1:,}" for start, end in spans[:3])
        fate = f"was torn, losing bytes {ranges}{' and more' * (len(spans) > 3)}"
    what = f"{_told(change)} by {_who(change)} {fate}"
    return Lost(_verb(change), _path(change.paths[-1]), change.process, change.pid, what, missing)


def _verb(change: Change) -> str:
    if change.kind == ATTRIBUTE:
        return _SETTERS.get(change.verb, "setxattr")
    return change.verb or change.kind.split()[0]


def _told(change: Change) -> str:
    files = " to ".join(map(_path, change.paths))
    if change.kind == DATA and change.verb == "write":
        size = counted(change.end - change.start, "byte")
        return f"the write of {size} at {change.start:,} in {files}"
    if change.kind == GROWTH:
        return f"the growth of {files} to {counted(change.end, 'byte')}"
    if change.kind == SIZE:
        return f"the {change.verb} of {files} to {counted(change.end, 'byte')}"
    if change.kind in SYNCS and change.verb == "write":
        return f"the end of a synchronous write to {files}"
    return f"the {_verb(change)} of {files or 'everything'}"


def _who(change: Change) -> str:
    return f"{change.process}[{change.pid}]"


def _path(path: bytes) -> str:
    return path.decode(errors="backslashreplace") or "."
