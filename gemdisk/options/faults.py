"""The rules, stalls and power cuts that ``KIND:key=value,...`` describes."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass, field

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
from gemdisk.options.path_patterns import PathPattern

MAX_FAULTS = 1000
_LONGEST_NS = 24 * 3600 * 10**9
_CONDITIONS = ("op", "sectors", "path", "share", "next", "at", "until")
_KEYS = {
    "delay": ("time", "distribution", *_CONDITIONS),
    "stall": ("time", "at", "every"),
    "error": ("errno", "dirty", *_CONDITIONS),
    "cut": ("op", "path", "nth", "at"),
}
MOUNT_CUT_OPS = ("write", "flush", "create", "rename", "remove")
DEVICE_CUT_OPS = ("write", "flush", "discard")
# Others, such as EINTR or ENOSYS, would mean something else to the kernel or the C library.
_ERRORS = ("EIO", "ENOSPC", "EDQUOT", "EROFS", "ETIMEDOUT", "ENODATA", "EILSEQ")


@dataclass
class Cut:
    """A power cut that comes once, just before the call that brings `remaining` to zero."""

    ops: tuple[str, ...]  # empty for all
    path: PathPattern | None
    remaining: int
    from_ns: int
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
    paths: dict[Rule, PathPattern] = field(default_factory=dict)
    drop_dirty_data: bool = False


def parse_faults(specs: Sequence[str], capacity: int, now: int) -> Faults:
    """Times in the specs count from `now`."""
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
        rule = _delay(pairs, where) if kind == "delay" else _error(pairs, where)
        _choose_requests(rule, pairs, capacity, where)
        _choose_times(rule, pairs, now, where)
        rule.spec = spec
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
    return Cut(
        _ops(pairs, tuple(dict.fromkeys(MOUNT_CUT_OPS + DEVICE_CUT_OPS)), where),
        _pattern(pairs["path"], where) if "path" in pairs else None,
        _count(pairs.get("nth", "1"), f"{where}: nth"),
        now + parse_duration(pairs.get("at", "0"), f"{where}: at"),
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


def _error(pairs: dict[str, str], where: str) -> Rule:
    name = pairs.get("errno", "EIO").upper()
    if name not in _ERRORS:
        raise GemdiskError(f"{where}: errno cannot be {name!r}; choose from {', '.join(_ERRORS)}")
    rule = Rule()
    rule.error = getattr(errno, name)
    return rule


def _choose_requests(rule: Rule, pairs: dict[str, str], capacity: int, where: str) -> None:
    rule.ops = _ops(pairs, OPERATIONS, where)
    if "sectors" in pairs:
        if rule.ops == ("flush",):
            raise GemdiskError(f"{where}: a flush has no sectors; remove 'sectors' or 'op'")
        rule.first_sector, rule.end_sector = _range(pairs["sectors"], capacity, f"{where}: sectors")
    share = pairs.get("share", "1")
    whole = 100 if share.endswith("%") else 1
    rule.share = parse_number(share.removesuffix("%"), f"{where}: share", 0, whole) / whole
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
