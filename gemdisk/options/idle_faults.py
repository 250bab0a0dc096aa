"""Warnings of faults that had no effect, without which a test of resilience passes falsely."""

from collections.abc import Iterator
from typing import Final

from disk_models.base import DiskModel
from disk_models.faults import (
    OTHER_FILE,
    OTHER_OP,
    OTHER_SECTORS,
    TOO_EARLY_OR_LATE,
    UNSUITED,
    FaultyDisk,
    Rule,
    Stall,
)
from gemdisk.core.wording import counted
from gemdisk.options.call_faults import CallFault
from gemdisk.options.faults import Cut, Faults
from gemdisk.options.path_patterns import PathPattern

NO_EFFECT: Final = "matched nothing, so it had no effect"

_CACHED: Final[dict[tuple[str, ...], str]] = {
    ("read",): "; the page cache may have answered every read",
    ("flush",): "; nothing was synced",
}


class IdleFaults:
    """The faults that a live disk has had and that never struck, followed as they are replaced."""

    def __init__(self) -> None:
        self._present = Faults()
        self._past: dict[str, str | None] = {}  # by spec, its warning if it has never struck
        self._idle_at_end: set[str] | None = None

    def follow(self, faults: Faults) -> None:
        self._past, self._present = self._verdicts(), faults

    def note_end(self) -> None:
        """Programs have done with the disk, so none would notice a fault from here on."""
        if self._idle_at_end is None:
            self._idle_at_end = {spec for spec, warning in self._verdicts().items() if warning}

    def warnings(self) -> Iterator[str]:
        for spec, warning in self._verdicts().items():
            if warning:
                yield warning
            elif spec in (self._idle_at_end or ()):
                yield _warning(spec, "only the write-back at unmount met it, as nothing had synced")

    def _verdicts(self) -> dict[str, str | None]:
        verdicts, faults = dict(self._past), self._present
        each: list[Rule | Stall | Cut] = [*faults.rules, *faults.stalls, *faults.cuts]
        on_calls = {fault.rule: fault for fault in faults.calls}
        for fault in (*each, *on_calls):
            if fault.has_struck:
                verdicts[fault.spec] = None
            elif verdicts.get(fault.spec, "") is None:
                continue
            elif isinstance(fault, Rule) and fault in on_calls:
                verdicts[fault.spec] = _warning(fault.spec, _reason_on_calls(on_calls[fault]))
            else:
                path = faults.paths.get(fault) if isinstance(fault, Rule) else None
                verdicts[fault.spec] = _warning(fault.spec, _reason(fault, path))
        return verdicts


def idle_faults(disk: DiskModel) -> list[str]:
    """The warnings of a simulated disk."""
    faults = disk.faults() if isinstance(disk, FaultyDisk) else []
    return [_warning(fault.spec, _reason(fault, None)) for fault in faults if not fault.has_struck]


def _warning(spec: str, reason: str) -> str:
    return f"the fault {spec} {NO_EFFECT}: {reason}"


def _reason_on_calls(fault: CallFault) -> str:
    if fault.rule.furthest == TOO_EARLY_OR_LATE:
        return "no call reached the mount while it was in force"
    if fault.rule.furthest == UNSUITED:
        return {
            "full": "no such call needed room",
            "short": "no such call could be cut short: it was too small, or went through the cache",
            "damage": "no read covered that offset",
        }[fault.kind]
    return _reason(fault.rule, fault.path)


def _reason(fault: Rule | Stall | Cut, path: PathPattern | None) -> str:
    if isinstance(fault, Stall) or fault.furthest == TOO_EARLY_OR_LATE:
        return "no request reached the disk while it was in force"
    if fault.furthest == OTHER_OP:
        return f"there was no {' or '.join(fault.ops) or 'such call'}{_CACHED.get(fault.ops, '')}"
    if fault.furthest == OTHER_SECTORS:
        return "no request touched its sectors; 'gemdisk extents' and the trace show those in use"
    path = fault.path if isinstance(fault, Cut) else path
    if fault.furthest == OTHER_FILE and path:
        missed = f"no {' or '.join(fault.ops) or 'request'} was for such a file"
        return missed if path.has_matched else f"{missed}; {path.hint()}"
    if isinstance(fault, Cut) or fault.matched < fault.first:
        return f"it counted only {counted(fault.matched, 'such call')}; lower 'nth'"
    return "chance passed over every request that met its conditions; raise 'share'"
