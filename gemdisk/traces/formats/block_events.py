"""From the block layer's events, several for each request, to one record a request.

A queue event (Q) is what a process asked for, before the traced machine's scheduler merged and
sorted it, so it is the one to keep. A trace filtered down to later events falls back on those.
"""

from contextlib import closing
from typing import Final

from gemdisk.core.wording import counted
from gemdisk.traces.formats.requeues import REQUEUE, Event, Requeues
from gemdisk.traces.records import Trace

_RANKS: Final = {"Q": 0, "I": 1, "D": 2, "C": 3}
_NAMES: Final = ("queue", "insert", "issue", "completion")
# blkparse subtracts its first event's time without a sign, so an earlier event on another CPU gets
# a time just under 2^64 ns. Its text may then keep only 32 bits of the seconds.
_WRAPS_NS: Final = (2**64 % (2**32 * 10**9), 2**64)
_MOST_EARLY_NS: Final = 86_400 * 10**9
_LEAST_WRAPPED_NS: Final = _WRAPS_NS[0] - _MOST_EARLY_NS


class EventFilter:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._rank = len(_RANKS) - 1
        self._barriers = 0
        self._wrapped = 0
        self._requeues = Requeues()

    def wants(self, action: str) -> bool:
        return action == "Q" or (self._rank > 0 and (action in _RANKS or action == REQUEUE))

    def add(
        self,
        action: str,
        time_ns: int,
        app: int,
        pid: int,
        device: str,
        flags: str,
        lba: int,
        sectors: int,
    ) -> None:
        """Take an event that `wants` accepted. `flags` are blkparse's letters, such as FWS."""
        op = _operation(flags, sectors)
        if op is None:
            return
        if time_ns > _LEAST_WRAPPED_NS:
            time_ns = self._unwrapped(time_ns)
        time_ns += _MOST_EARLY_NS  # A trace takes no negative time, and starts at its earliest.
        rank = _RANKS.get(action, len(_RANKS))
        if rank < self._rank:
            self._start_over(rank)
        if rank == self._rank:
            self._keep(time_ns, app, pid, device, op, lba, sectors, flags)
        if self._rank:
            self._requeues.add(Event(time_ns, app, pid, device, op, lba, sectors, flags, action))

    def _unwrapped(self, time_ns: int) -> int:
        for wrap in _WRAPS_NS:
            if wrap - _MOST_EARLY_NS < time_ns < wrap:
                self._wrapped += 1
                return time_ns - wrap
        return time_ns

    def _start_over(self, rank: int) -> None:
        self._rank, self._barriers = rank, 0
        self._trace.clear()

    def _keep(
        self,
        time_ns: int,
        app: int,
        pid: int,
        device: str,
        op: str,
        lba: int,
        sectors: int,
        flags: str,
    ) -> None:
        self._trace.add(time_ns, app, pid, device, op, lba, sectors, op != "write" or "S" in flags)
        if op == "write" and "F" in flags:
            self._barriers += 1

    def finish(self) -> None:
        trace, action = self._trace, list(_RANKS)[self._rank]
        with closing(self._requeues) as requeues:
            if requeues.places and action in ("I", "D"):
                self._start_over(self._rank)
                for event in requeues.first_events(action):
                    self._keep(*event[:-1])
        if self._rank and trace.requests:
            trace.warnings.append(
                f"{trace.name} has no queue (Q) events, so its {_NAMES[self._rank]} events were "
                "used; their times, order and processes are partly the traced machine's doing"
            )
        if self._wrapped:
            trace.warnings.append(
                f"{trace.name}: blkparse wrapped the time of {counted(self._wrapped, 'event')} "
                "from just before its zero; the true time was used"
            )
        if self._barriers:
            trace.warnings.append(
                f"{trace.name}: the flush or FUA flag on {counted(self._barriers, 'write')} "
                "is not played; a drive with a write cache would take longer over them"
            )


def unnamed_process(pid: int) -> str:
    return f"pid{pid}"


def _operation(flags: str, sectors: int) -> str | None:
    if not sectors:
        return "flush" if flags.startswith("F") else None
    if "D" in flags or "E" in flags:
        return "discard"
    if "W" in flags:
        return "write"
    return "read" if "R" in flags else None
