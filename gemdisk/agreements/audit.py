"""Whether each side kept an agreement: the application its envelope, the disk its deadlines."""

from collections.abc import Mapping
from dataclasses import dataclass

from gemdisk.agreements.classes import Levels, LevelShare, classify, find_parties
from gemdisk.core.units import format_duration
from gemdisk.errors import GemdiskError
from gemdisk.traces.records import Trace


@dataclass
class LevelAudit(LevelShare):
    late: int = 0
    worst_latency_ns: int = 0
    first_late_ns: int | None = None  # its arrival


@dataclass
class PartyAudit:
    name: str
    levels: list[LevelAudit]
    outside: int = 0  # requests beyond every envelope, which were promised nothing
    first_outside_ns: int | None = None


@dataclass(frozen=True)
class Audit:
    applications: list[PartyAudit]
    promised: int
    late: int


def audit(trace: Trace, agreements: Mapping[str, Levels]) -> Audit:
    parties = find_parties(trace, agreements)
    audits = {
        index: PartyAudit(party.label, [LevelAudit(*level) for level in party.levels])
        for index, party in parties.items()
    }
    for record, index in classify(trace, parties):
        party = audits[record.app]
        if record.outcome is None:
            raise GemdiskError(
                f"{trace.name} does not say when the request that arrived at "
                f"{format_duration(record.time_ns)} completed; audit a trace that gemdisk wrote, "
                "as with 'gemdisk simulate --trace FILE'"
            )
        if index < len(party.levels):
            _count(party.levels[index], record.time_ns, record.outcome[1])
        else:
            party.outside += 1
            if party.first_outside_ns is None:
                party.first_outside_ns = record.time_ns
    levels = [level for party in audits.values() for level in party.levels]
    return Audit(
        list(audits.values()),
        promised=sum(level.requests for level in levels),
        late=sum(level.late for level in levels),
    )


def _count(level: LevelAudit, arrival_ns: int, latency_ns: int) -> None:
    level.requests += 1
    level.worst_latency_ns = max(level.worst_latency_ns, latency_ns)
    if latency_ns > level.deadline_ns:
        level.late += 1
        if level.first_late_ns is None:
            level.first_late_ns = arrival_ns
