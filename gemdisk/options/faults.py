"""The rules, stalls, faults on calls and power cuts that ``KIND:key=value,...`` describes."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass, field

from disk_models.base import NEVER
from disk_models.faults import (
    DISTRIBUTIONS,
    MATCHED,
    OTHER_FILE,
    OTHER_OP,
    TOO_EARLY_OR_LATE,
    Rule,
    Stall,
)
from gemdisk.core.request import OPERATIONS
from gemdisk.core.units import SECTOR_BYTES, parse_duration, parse_number, parse_pairs, parse_size
from gemdisk.errors import GemdiskError, suggest
from gemdisk.options.call_faults import CALL_OPS, DAMAGES, NAME_OPS, NOTHING, CallFault, Part
from gemdisk.options.path_patterns import PathPattern

MAX_FAULTS = 1000
_LONGEST_NS = 24 * 3600 * 10**9
_CONDITIONS = ("path", "share", "nth", "next", "at", "until")
_KEYS = {
    "delay": ("time", "distribution", "op", "sectors", *_CONDITIONS),
    "stall": ("time", "at", "every"),
    "error": ("errno", "dirty", "op", "sectors", *_CONDITIONS),
    "full": ("errno", "keep", "op", "path", "nth", "at", "until"),
    "damage": ("how", "offset", *_CONDITIONS),
    "short": ("keep", "op", *_CONDITIONS),
    "cut": ("op", "path", "nth", "at", "keep"),
}
# For the kinds that act only on calls: the calls that each can meet.
_OPS_OF = {"full": ("write", "create"), "damage": ("read",), "short": ("read", "write")}
MOUNT_CUT_OPS = ("write", "flush", "create", "rename", "remove")
DEVICE_CUT_OPS = ("write", "flush", "discard")
# Others, such as EINTR or ENOSYS, would mean something else to the kernel or the C library.
_ERRORS = ("EIO", "ENOSPC", "EDQUOT", "EROFS", "ETIMEDOUT", "ENODATA", "EILSEQ")
_NAME_ERRORS = ("EACCES", "EPERM", "EBUSY", "EMFILE", "ENFILE", "ENOMEM", "EXDEV")


@dataclass
class Cut:
    """A power cut that comes once, just before the call that brings `remaining` to zero."""

    ops: tuple[str, ...]  # empty for all
    path: PathPattern | None
    remaining: int
    from_ns: int
    keep: Part | None = None  # of the write that it interrupts
    spec: str = ""  # as the user wrote it
    matched: int = 0  # calls
    furthest: int = TOO_EARLY_OR_LATE  # that any call has got

    @property
    def has_struck(self) -> bool:
        return self.remaining <= 0

    def is_due(self, op: str, paths: Sequence[bytes], now: int) -> bool:
        reached = self._test(op, paths, now)
        self.furthest = max(self.furthest, reached)
        if reached != MATCHED:
            return False
        self.matched += 1
        self.remaining -= 1
        return not self.remaining

    def _test(self, op: str, paths: Sequence[bytes], now: int) -> int:
        if now < self.from_ns:
            return TOO_EARLY_OR_LATE
        if op not in (self.ops or (*MOUNT_CUT_OPS, *DEVICE_CUT_OPS)):
            return OTHER_OP
        return MATCHED if not self.path or any(map(self.path.matches, paths)) else OTHER_FILE


@dataclass
class Faults:
    rules: list[Rule] = field(default_factory=list)
    stalls: list[Stall] = field(default_factory=list)
    # Only a live disk can have the rest.
    cuts: list[Cut] = field(default_factory=list)
    calls: list[CallFault] = field(default_factory=list)
    paths: dict[Rule, PathPattern] = field(default_factory=dict)
    drop_dirty_data: bool = False


def parse_faults(specs: Sequence[str], capacity: int, now: int, on_mount: bool = False) -> Faults:
    """Times in the specs count from `now`. Only a mount has calls, besides requests."""
    if len(specs) > MAX_FAULTS:
        raise GemdiskError(f"{len(specs)} faults are over the limit of {MAX_FAULTS}; give fewer")
    faults = Faults()
    for spec in specs:
        where = f"fault {spec}"
        kind, pairs = _split(spec, where)
        if kind == "stall":
            faults.stalls.append(_stall(pairs, now, where))
            faults.stalls[-1].spec = spec
            continue
        if kind == "cut":
            faults.cuts.append(_cut(pairs, now, where))
            faults.cuts[-1].spec = spec
            continue
        rule = _delay(pairs, where) if kind == "delay" else Rule()
        rule.ops = _ops(pairs, _OPS_OF.get(kind, (*OPERATIONS, *NAME_OPS)), where)
        if kind in ("error", "full"):
            rule.error = _errno(kind, pairs, rule.ops, where)
        _choose_requests(rule, pairs, capacity, where)
        _choose_times(rule, pairs, now, where)
        rule.spec = spec
        if _is_on_calls(kind, pairs, rule.ops, on_mount, where):
            faults.calls.append(_call_fault(kind, pairs, rule, where))
        else:
            faults.rules.append(rule)
            if "path" in pairs:
                faults.paths[rule] = _pattern(pairs["path"], where)
        if (dirty := pairs.get("dirty", "keep").lower()) not in ("keep", "drop"):
            raise GemdiskError(f"{where}: dirty cannot be {dirty!r}; choose keep or drop")
        faults.drop_dirty_data |= dirty == "drop"
    if sum(stall.length_ns / stall.period_ns for stall in faults.stalls if stall.period_ns) >= 1:
        raise GemdiskError("the stalls leave the drive no time to run; make 'every' longer")
    return faults


def _split(spec: str, where: str) -> tuple[str, dict[str, str]]:
    kind, _, text = spec.partition(":")
    kind = kind.strip().lower()
    if kind not in _KEYS:
        raise GemdiskError(f"{where}: unknown kind {kind!r}; {suggest(kind, _KEYS)}")
    pairs = parse_pairs(text, where)
    for key in pairs:
        if key not in _KEYS[kind]:
            raise GemdiskError(f"{where}: unknown key {key!r}; {suggest(key, _KEYS[kind])}")
    if kind in ("delay", "stall") and "time" not in pairs:
        raise GemdiskError(f"{where}: time is missing; write {kind}:time=50ms")
    return kind, pairs


def _is_on_calls(
    kind: str, pairs: dict[str, str], ops: Sequence[str], on_mount: bool, where: str
) -> bool:
    needs_drive = "sectors" in pairs or "discard" in ops
    needs_calls = kind if kind in _OPS_OF else next((op for op in ops if op in NAME_OPS), None)
    if needs_calls and not on_mount:
        raise GemdiskError(
            f"{where}: {needs_calls!r} acts on calls to files, which a device or a simulation does "
            "not have; use it on the FUSE mount of 'gemdisk run' or 'gemdisk mount'"
        )
    if needs_calls and needs_drive:
        raise GemdiskError(
            f"{where}: {needs_calls} sends the drive no request, so it cannot go with 'sectors' or "
            "discard; write two faults"
        )
    return bool(needs_calls) or (on_mount and "nth" in pairs and not needs_drive)


def _call_fault(kind: str, pairs: dict[str, str], rule: Rule, where: str) -> CallFault:
    fault = CallFault(kind, rule, _pattern(pairs["path"], where) if "path" in pairs else None)
    rule.ops = rule.ops or _OPS_OF.get(kind, CALL_OPS)
    fault.keep = _part(pairs.get("keep", "50%" if kind == "short" else "0"), where)
    if kind == "short" and fault.keep == NOTHING:
        raise GemdiskError(f"{where}: a call that moves nothing is not short; keep a byte or more")
    fault.how = pairs.get("how", "flip").lower()
    if fault.how not in DAMAGES:
        raise GemdiskError(f"{where}: how cannot be {fault.how!r}; {suggest(fault.how, DAMAGES)}")
    if "offset" in pairs:
        fault.offset = parse_size(pairs["offset"], f"{where}: offset")
    return fault


def _part(text: str, where: str) -> Part:
    if text.endswith("%"):
        return Part(0, parse_number(text[:-1], f"{where}: keep", 0, 100) / 100)
    return Part(parse_size(text, f"{where}: keep"), 0)


def _length(text: str, where: str) -> int:
    length = parse_duration(text, where)
    if length > _LONGEST_NS:
        raise GemdiskError(f"{where}: {text!r} is over the limit; give 24h or less")
    return length


def _stall(pairs: dict[str, str], now: int, where: str) -> Stall:
    length = _length(pairs["time"], f"{where}: time")
    period = parse_duration(pairs.get("every", "0"), f"{where}: every")
    if not length:
        raise GemdiskError(f"{where}: time is zero; give how long the drive stops, such as 2s")
    if "every" in pairs and period <= length:
        raise GemdiskError(f"{where}: the drive would never run; make 'every' longer than 'time'")
    return Stall(now + parse_duration(pairs.get("at", "0"), f"{where}: at"), length, period)


def _cut(pairs: dict[str, str], now: int, where: str) -> Cut:
    ops = _ops(pairs, tuple(dict.fromkeys(MOUNT_CUT_OPS + DEVICE_CUT_OPS)), where)
    if "keep" in pairs and set(ops) - {"write"}:
        raise GemdiskError(f"{where}: only a write can be kept in part; give op=write")
    return Cut(
        ("write",) if "keep" in pairs else ops,
        _pattern(pairs["path"], where) if "path" in pairs else None,
        _count(pairs.get("nth", "1"), f"{where}: nth"),
        now + parse_duration(pairs.get("at", "0"), f"{where}: at"),
        _part(pairs["keep"], where) if "keep" in pairs else None,
    )


def _pattern(text: str, where: str) -> PathPattern:
    if not text or text.startswith(("/", "~")) or ".." in text.split("/"):
        raise GemdiskError(
            f"{where}: path must lie within the mount; write a name or a pattern such as "
            "*.log or data/wal/*"
        )
    return PathPattern(text)


def _ops(pairs: dict[str, str], known: Sequence[str], where: str) -> tuple[str, ...]:
    ops = tuple(op.strip() for op in pairs["op"].lower().split("+")) if "op" in pairs else ()
    for op in ops:
        if op not in known:
            hint = "a sync is called flush" if "sync" in op else suggest(op, known)
            raise GemdiskError(f"{where}: unknown op {op!r}; {hint}")
    return ops


def _count(text: str, where: str) -> int:
    count = parse_number(text, where, 1, 1e15)
    if not count.is_integer():
        raise GemdiskError(f"{where} counts requests; give a whole number")
    return int(count)


def _delay(pairs: dict[str, str], where: str) -> Rule:
    rule = Rule()
    least, is_range, most = pairs["time"].partition("-")
    rule.delay_ns = _length(least or pairs["time"], f"{where}: time")
    rule.longest_ns = _length(most, f"{where}: time") if is_range else rule.delay_ns
    if rule.longest_ns < rule.delay_ns:
        raise GemdiskError(f"{where}: time runs backwards; put the shorter one first")
    rule.distribution = pairs.get("distribution", "uniform" if is_range else "fixed").lower()
    if rule.distribution not in DISTRIBUTIONS:
        hint = suggest(rule.distribution, DISTRIBUTIONS)
        raise GemdiskError(f"{where}: unknown distribution {rule.distribution!r}; {hint}")
    if (rule.distribution == "uniform") != bool(is_range):
        raise GemdiskError(
            f"{where}: give a range such as time=1ms-9ms for a uniform draw, otherwise one time"
        )
    return rule


def _errno(kind: str, pairs: dict[str, str], ops: Sequence[str], where: str) -> int:
    known: Sequence[str] = _ERRORS
    if kind == "full":
        known = ("ENOSPC", "EDQUOT")
    elif ops and set(ops) <= set(NAME_OPS):
        known = (*_ERRORS, *_NAME_ERRORS)
    name = pairs.get("errno", known[0]).upper()
    if name not in known:
        raise GemdiskError(f"{where}: errno cannot be {name!r}; choose from {', '.join(known)}")
    return int(getattr(errno, name))


def _choose_requests(rule: Rule, pairs: dict[str, str], capacity: int, where: str) -> None:
    if "sectors" in pairs:
        if rule.ops == ("flush",):
            raise GemdiskError(f"{where}: a flush has no sectors; remove 'sectors' or 'op'")
        rule.first_sector, rule.end_sector = _range(pairs["sectors"], capacity, f"{where}: sectors")
    share = pairs.get("share", "1")
    whole = 100 if share.endswith("%") else 1
    rule.share = parse_number(share.removesuffix("%"), f"{where}: share", 0, whole) / whole
    if "nth" in pairs:
        goes_on = pairs["nth"].endswith("+")
        if goes_on and "next" in pairs:
            raise GemdiskError(f"{where}: the + after nth means no end; remove it, or 'next'")
        rule.first = _count(pairs["nth"].removesuffix("+"), f"{where}: nth")
        rule.remaining = NEVER if goes_on else 1
    if "next" in pairs:
        rule.remaining = _count(pairs["next"], f"{where}: next")


def _choose_times(rule: Rule, pairs: dict[str, str], now: int, where: str) -> None:
    rule.from_ns = now + parse_duration(pairs.get("at", "0"), f"{where}: at")
    if "until" in pairs:
        rule.until_ns = now + parse_duration(pairs["until"], f"{where}: until")
    if rule.until_ns <= rule.from_ns:
        raise GemdiskError(f"{where}: it would never apply; make 'until' later than 'at'")


def _range(text: str, capacity: int, where: str) -> tuple[int, int]:
    """``FIRST-LAST`` in sectors, both included, or byte offsets with units, the end excluded."""
    low, is_range, high = map(str.strip, text.partition("-"))
    first = _sector(low, where)
    end = _sector(high, where) + high.isdigit() if is_range else first + 1
    if end <= first:
        raise GemdiskError(f"{where}: {text!r} is empty; write FIRST-LAST, such as 2048-4095")
    if first >= capacity:
        raise GemdiskError(f"{where}: {text!r} is past the disk; its last sector is {capacity - 1}")
    return first, end


def _sector(text: str, where: str) -> int:
    return parse_size(text, where) // (1 if text.isdigit() else SECTOR_BYTES)
