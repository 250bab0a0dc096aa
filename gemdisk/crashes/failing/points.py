"""The faults to try, each written as `--fault` takes it, and the order in which to try them.

A point counts the calls of one sort to one file, or to the files of one pattern. So it stays the
same point however threads interleave their calls to different files.
"""

import os
import re
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from random import Random
from typing import Final, NamedTuple

from fuse_fs.nodes import BLOCK, block_floor
from gemdisk.core.units import parse_duration
from gemdisk.crashes.failing.names import Names, Patterns, family
from gemdisk.crashes.failing.runs import NotedCall, Run
from gemdisk.errors import GemdiskError, suggest
from gemdisk.options.call_faults import DAMAGES

USUAL_KINDS: Final = ("full", "overwrite", "read", "sync", "create", "rename", "remove")
_FURTHER_KINDS: Final = ("damage", *DAMAGES, "short", "stall")
# The kind and the fault for a failure of each call. Linux gives each of these errors for it.
_ERRORS: Final = {
    "read": ("read", "error:op=read"),
    "flush": ("sync", "error:op=flush,dirty=drop"),
    "create": ("create", "error:op=create,errno=ENOSPC"),
    "rename": ("rename", "error:op=rename,errno=ENOSPC"),
    "remove": ("remove", "error:op=remove"),
}
_INTERPRETER: Final = re.compile(r"(?:ba|da|z)?sh|python[\d.]*|perl|ruby|node|php|lua")
_FLIPS_IN_A_READ: Final = 8
_LONGEST_STALL_NS: Final = 24 * 3600 * 10**9


@dataclass(frozen=True)
class Kinds:
    """Those that are tried besides the usual ones."""

    names: frozenset[str] = frozenset()
    stalls_ns: tuple[int, ...] = ()


class Point(NamedTuple):
    kind: str
    fault: str


def parse_kinds(texts: Sequence[str]) -> Kinds:
    names: set[str] = set()
    stalls = []
    for text in filter(str.strip, ",".join(texts).lower().split(",")):
        name, _, length = map(str.strip, text.replace(":", "=", 1).partition("="))
        if name not in (*USUAL_KINDS, *_FURTHER_KINDS):
            raise GemdiskError(f"--kinds: unknown kind {name!r}; {suggest(name, _FURTHER_KINDS)}")
        if bool(length) != (name == "stall"):
            raise GemdiskError("--kinds: a stall, and no other kind, takes a length: stall=30s")
        if length:
            stalls.append(parse_duration(length.removeprefix("time="), "--kinds: stall"))
            if not 0 < stalls[-1] <= _LONGEST_STALL_NS:
                raise GemdiskError("--kinds: give a stall above zero and within 24h")
        names.update(DAMAGES if name == "damage" else [name])
    return Kinds(frozenset(names), tuple(dict.fromkeys(stalls)))


def own_code(clean: Run, command: Sequence[str]) -> set[bytes]:
    """The files that were read only as programs. A fault there would test their interpreter."""
    script = next((word for word in command[1:] if not word.startswith("-")), "")
    is_interpreted = _INTERPRETER.fullmatch(os.path.basename(command[0]))
    name = os.fsencode(os.path.basename(script)) if is_interpreted else None
    read = (call for call in clean.calls if call.ops == ("read",))
    code = {it.paths[0] for it in read if it.reads_code or os.path.basename(it.paths[0]) == name}
    return code - clean.differences.keys()


def points_of(
    calls: Sequence[NotedCall], spared: Container[bytes], names: Names, kinds: Kinds, seed: int
) -> list[Point]:
    """First comes one point for each kind, call and family of files, and then one for each file.

    Of a file's further points the last is next, since a final flush is often left unchecked.
    """
    random = Random(f"points {seed}")
    own = [names.pattern(call.paths[-1]) for call in calls]
    patterns = Patterns(own)
    counts: Counter[tuple[str, str]] = Counter()
    groups: dict[tuple[str, str], dict[str, list[Point]]] = {}
    flipped: set[tuple[str, int]] = set()
    for call, pattern in zip(calls, own, strict=True):
        matching = {it for path in call.paths for it in patterns.matching(path)}
        for kind, fault, is_worth_trying in _faults_for(call, kinds):
            counts.update((fault, it) for it in matching)
            if not is_worth_trying or call.paths[0] in spared:
                continue
            points = groups.setdefault((fault, family(pattern)), {}).setdefault(pattern, [])
            aimed = f"{fault},path=./{pattern}"
            points.append(Point(kind, f"{aimed},nth={counts[fault, pattern]}"))
            # These stay wrong for every read, as a bit that has flipped on the disk does.
            if kind == "flip" and (pattern, call.offset) not in flipped:
                flipped.add((pattern, call.offset))
                for place in random.sample(range(call.size), min(call.size, _FLIPS_IN_A_READ)):
                    points.append(Point(kind, f"{aimed},offset={call.offset + place}"))
    for files in groups.values():
        for points in files.values():
            middle = points[1:-1]
            points[1:] = points[1:][-1:] + random.sample(middle, len(middle))
    return _in_turn([_in_turn(list(files.values())) for files in groups.values()])


def _in_turn(lists: list[list[Point]]) -> list[Point]:
    return [point for turn in zip_longest(*lists) for point in turn if point]


def _faults_for(call: NotedCall, kinds: Kinds) -> Iterator[tuple[str, str, bool]]:
    """Each fault that would count this call, with its kind, and whether to aim it here."""
    first = call.ops[0]
    if call.needs_room:
        yield "full", f"full:op={first}", True
    if call.needs_room and first == "write":
        is_long = block_floor(call.offset + call.size // 2) > call.offset and call.size > BLOCK
        yield "full", "full:op=write,keep=50%", is_long
    if first == "write":  # btrfs and ZFS need room for any write
        yield "overwrite", "error:op=write,errno=ENOSPC", call.overwrites
    for op in call.ops:
        if op in _ERRORS:
            yield *_ERRORS[op], True
        for stall_ns in kinds.stalls_ns:
            yield "stall", f"delay:time={_spelt(stall_ns)},op={op}", True
    for how in DAMAGES if first == "read" else ():
        if how in kinds.names:
            yield how, f"damage:how={how}", True
    if "short" in kinds.names and call.unit and call.size >= 2 * call.unit:
        yield "short", f"short:op={first}", True


def _spelt(length_ns: int) -> str:
    units = {"s": 10**9, "ms": 10**6, "ns": 1}
    return next(f"{length_ns // size}{it}" for it, size in units.items() if not length_ns % size)
