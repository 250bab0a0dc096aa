"""Gives each application of a trace its agreement, and each request its class."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import TypeVar

from gemdisk.core.applications import parse_agreement
from gemdisk.core.wording import numbered
from gemdisk.errors import GemdiskError, suggest
from gemdisk.traces.records import Record, Trace, TraceApp
from schedulers.deadlines.token_buckets import NestedBuckets

Levels = tuple[tuple[float, float, int], ...]
Value = TypeVar("Value")

_EVERYONE = ""
_MOST_SUGGESTIONS = 50


@dataclass(frozen=True)
class Party:
    """An application that has an agreement."""

    label: str
    levels: Levels


@dataclass
class LevelShare:
    burst: float
    rate: float
    deadline_ns: int
    requests: int = 0  # whose strictest level this is


def parse_agreements(options: Iterable[str]) -> dict[str, Levels]:
    return parse_named(options, "--agreement", parse_agreement, "10/100/5ms+50/200/50ms")


def parse_named(
    options: Iterable[str], flag: str, parse: Callable[[str, str], Value], example: str
) -> dict[str, Value]:
    """``[APP=]LEVELS`` options as a table by name or pid."""
    table = {}
    for option in options:
        name, _, levels = option.rpartition("=")
        if name in table:
            raise GemdiskError(
                f"{flag}: two for {name or 'every application'}; "
                f"join levels with +, as in {example}"
            )
        table[name] = parse(levels, f"{flag} {name}".strip())
    return table


def assign(trace: Trace, table: Mapping[str, Value]) -> dict[int, Value]:
    """The entry that fits each application most closely, by index into `trace.apps`."""
    known = {key for app in trace.apps for key in _keys(app)}
    for name in table:
        if name != _EVERYONE and name not in known:
            names = list(dict.fromkeys(app.name for app in trace.apps))[:_MOST_SUGGESTIONS]
            raise GemdiskError(f"{trace.name} has no application {name!r}; {suggest(name, names)}")
    return {
        index: table[key]
        for index, app in enumerate(trace.apps)
        for key in (_EVERYONE, *reversed(_keys(app)))
        if key in table
    }


def find_parties(
    trace: Trace, agreements: Mapping[str, Levels], derived: Mapping[int, Party] | None = None
) -> dict[int, Party]:
    """By index into `trace.apps`. What is given wins over what the trace recorded."""
    given = assign(trace, agreements)
    parties = {}
    labels = numbered([app.name for app in trace.apps])
    for index, (app, label) in enumerate(zip(trace.apps, labels, strict=True)):
        if derived and index in derived:
            parties[index] = derived[index]
        elif index in given:
            parties[index] = Party(label, given[index])
        elif "agreement" in app.settings:
            recorded = parse_agreement(str(app.settings["agreement"]), trace.name)
            parties[index] = Party(label, recorded)
    if not parties:
        raise GemdiskError(
            f"{trace.name} records no agreement; give one, such as --agreement 10/100/5ms"
        )
    return parties


def transfers(trace: Trace, apps: Container[int]) -> Iterator[Record]:
    """These applications' reads and writes, which are all that an agreement counts."""
    if trace.timing != "arrivals":
        raise GemdiskError(
            f"{trace.name} has no arrival times; play it first with "
            "'gemdisk simulate --trace FILE' and give that file"
        )
    return (each for each in trace if each.app in apps and each.op in ("read", "write"))


def classify(trace: Trace, parties: Mapping[int, Party]) -> Iterator[tuple[Record, int]]:
    """The parties' reads and writes, each with its level; one past the last if outside them all."""
    buckets = {index: NestedBuckets(party.levels, 0) for index, party in parties.items()}
    found = False
    for time_ns, together in groupby(transfers(trace, parties), key=lambda record: record.time_ns):
        found = True
        # A trace does not order simultaneous arrivals, so the first served counts as the first.
        for record in sorted(together, key=_latency):
            yield record, buckets[record.app].classify(time_ns)
    if not found:
        raise GemdiskError(
            f"{trace.name} has no read or write by an application with an agreement; "
            "check the names given with --agreement"
        )


def _keys(app: TraceApp) -> tuple[str, ...]:
    return (str(app.pid), app.name) if app.pid else (app.name,)


def _latency(record: Record) -> int:
    return record.outcome[1] if record.outcome else 0
