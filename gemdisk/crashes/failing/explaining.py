"""Says what a fault was, whom it met, and what came of it."""

import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from gemdisk.core.units import format_duration
from gemdisk.crashes.failing.judging import Finding
from gemdisk.crashes.failing.names import family
from gemdisk.crashes.failing.points import Point
from gemdisk.crashes.failing.runner import parse_point
from gemdisk.crashes.failing.runs import Run, Strike

_DAMAGE: Final = {"flip": "a flipped bit", "zeros": "a block of zeros", "stale": "a stale block"}
_IGNORED: Final = {
    "full": "Test the result of every write, flush and close, and finish a short write.",
    "read": "Tell a failed read from the end of the file.",
    "sync": "Treat a failed sync as lost data: a second one succeeds, and writes nothing.",
    "short": "Repeat a short call for the rest of its bytes.",
    "flip": "Keep a checksum with the data, and verify it on reading.",
}
_REPLACE_SAFELY: Final = (
    "Write the new content to another file and test every call. Only then rename it over the old "
    "one, or remove that."
)

Cause = tuple[str, ...]


@dataclass
class Failure:
    cause: str
    kind: str
    fault: str | None  # None if the check fails with no fault
    call: str | None
    file: str | None
    process: str | None
    status: int | None  # the command's; None if it hung
    lost: list[str]
    stderr: str
    advice: str
    hung: bool
    check_status: int | None = None
    check_output: str = ""
    points: int = 1
    repeat: str = ""
    kept: str | None = None


def cause_of(point: Point, run: Run, finding: Finding) -> Cause:
    """Failures that share this are taken to come from one mistake."""
    assert run.strike
    struck = family(point.fault.partition("path=./")[2].partition(",")[0])
    kind = "damage" if point.kind in _DAMAGE else point.kind
    harm = (finding.harm, family(finding.name), "silent" if run.status == 0 else "reported")
    return kind, run.strike.process, struck, *harm


def explain(point: Point | None, run: Run, findings: Sequence[Finding]) -> Failure:
    strike, worst = run.strike, findings[0]
    event = _event(point, strike) if point and strike else "with no fault"
    ended = "" if worst.harm in ("hang", "crash") or run.status is None else _ending(run.status)
    return Failure(
        cause=f"{event}, {ended}{worst.words}",
        kind=point.kind if point else "none",
        fault=point.fault if point else None,
        call=strike.call if strike else None,
        file=_name(strike.paths[-1]) if strike else None,
        process=strike.process if strike else None,
        status=run.status,
        lost=[finding.words for finding in findings],
        stderr=run.said,
        advice=_advice(point, run, worst),
        hung=run.status is None or bool(run.check and run.check.status is None),
        check_status=run.check.status if run.check else None,
        check_output=run.check.said if run.check else "",
    )


def _ending(status: int) -> str:
    return f"the command exited {status} and "


def _name(path: bytes) -> str:
    return os.fsdecode(path) or "."


def _event(point: Point, strike: Strike) -> str:
    fault = parse_point(point.fault).calls[0]
    place = f" at byte {strike.offset:,}" if strike.offset else ""
    call = f"{strike.process}'s {strike.call} of {' to '.join(map(_name, strike.paths))}{place}"
    if fault.kind == "full":
        return f"when the disk filled {'during' if fault.keep.share else 'at'} {call}"
    if point.kind == "overwrite" and fault.rule.error == errno.ENOSPC:
        return f"when {call} found no room to overwrite, as on btrfs or ZFS"
    if fault.kind == "error":
        dropped = " and dropped its data" * ("dirty=drop" in point.fault and strike.paths != (b"",))
        return f"when {call} failed with {errno.errorcode[fault.rule.error]}{dropped}"
    if fault.kind == "damage":
        return f"when {call} returned {_DAMAGE[fault.how]}"
    if fault.kind == "short":
        return f"when {call} was short"
    return f"when {call} stalled for {format_duration(fault.rule.delay_ns)}"


def _advice(point: Point | None, run: Run, worst: Finding) -> str:
    if point is None:
        return "Mend the check or the command first, since no fault can be judged until it passes."
    if worst.harm == "hang":
        return "Give up after some tries, and report the error."
    if worst.harm == "destroyed":
        return _REPLACE_SAFELY
    if worst.harm == "check" and run.status != 0 and point.kind not in _DAMAGE:
        return ""
    if point.kind == "stall":
        return "Wait for the call, or report the timeout as an error."
    kind = "flip" if point.kind in _DAMAGE else point.kind
    return _IGNORED.get(kind, "Test the call's result, and report the error.")
