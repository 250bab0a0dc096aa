"""The figures of a loaded trace."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gemdisk.analysis.arrays import Array, percentiles
from gemdisk.analysis.fairness import Service, Sharing, gini_index, jain_index
from gemdisk.analysis.results import Metrics, Run
from gemdisk.analysis.trace import LoadedTrace, TraceMember
from gemdisk.core.units import SECTOR_BYTES

_LAG_FIGURES = ("lag_max_bytes", "lag_max_ns", "lead_max_bytes", "lag_deviation_bytes", "wfi_bytes")


def sharing_of(trace: LoadedTrace) -> Sharing | None:
    return Sharing(trace) if len(trace.members) > 1 else None


def measure_run(trace: LoadedTrace, sharing: Sharing | None) -> Run:
    applications = [_of_application(trace, sharing, member) for member in range(len(trace.members))]
    total = _total(trace)
    contention = sharing.contention if sharing else None
    if sharing:
        worst = {name: max(getattr(app, name) for app in applications) for name in _LAG_FIGURES}
        total = replace(total, **worst)
    if contention:
        ratios = np.array(
            [
                app.share / app.fair_share
                for app, contender in zip(applications, contention.contenders, strict=True)
                if contender and app.share is not None and app.fair_share
            ]
        )
        if len(ratios) > 1 and ratios.any():
            total = replace(total, jain=jain_index(ratios), gini=gini_index(ratios))
    return Run(
        label=trace.source,
        source=trace.source,
        settings=trace.settings,
        start_ns=trace.start_ns,
        end_ns=trace.end_ns,
        contest_applications=contention.at_least if contention else 0,
        contest_ns=round(contention.elapsed.y[-1]) if contention else 0,
        total=total,
        applications=applications,
        warnings=trace.warnings,
        mount=trace.mount,
        programs_compete=sharing is not None and sharing.programs_compete,
    )


def latencies(trace: LoadedTrace, member: int | None = None) -> Array:
    """The latencies of the counted requests of one member, or of all."""
    rows: Array | slice = slice(trace.counted)
    if member is not None:
        own = trace.rows_of(member)
        rows = own[: int(trace.sums["requests"][member])]
    values: Array = trace.requests.complete[rows] - trace.requests.arrival[rows]
    return values


def _of_application(trace: LoadedTrace, sharing: Sharing | None, member: int) -> Metrics:
    sums = {name: float(column[member]) for name, column in trace.sums.items()}
    metrics = _from_sums(trace, trace.members[member], sums, latencies(trace, member))
    if sharing is None:
        return metrics
    service, contention = Service(sharing, member), sharing.contention
    share = fair_share = None
    if contention and contention.entitled[member] > 0:
        share = service.contested_bytes / contention.bytes
        fair_share = float(contention.entitled[member]) / contention.bytes
    ahead, behind, deviation, worst_case = service.lag_figures()
    return replace(
        metrics,
        share=share,
        fair_share=fair_share,
        lag_max_bytes=round(behind.bytes, 1),
        lag_max_ns=round(behind.bytes * sharing.ns_per_byte),
        lead_max_bytes=round(ahead.bytes, 1),
        lag_deviation_bytes=round(deviation, 1),
        wfi_bytes=round(worst_case, 1),
    )


def _total(trace: LoadedTrace) -> Metrics:
    members = trace.members
    everyone = TraceMember(
        key=("total", 1),
        pid=0,
        weight=sum(member.weight for member in members),
        first_arrival_ns=min((member.first_arrival_ns for member in members), default=0),
        last_complete_ns=max((member.last_complete_ns for member in members), default=0),
    )
    sums = {name: float(column.sum()) for name, column in trace.sums.items()}
    total = replace(_from_sums(trace, everyone, sums, latencies(trace)), pid=None)
    if not len(trace.lateness):
        return total
    median, p99, worst = percentiles(trace.lateness, (50, 99, 100))
    return replace(total, late_p50_ns=median, late_p99_ns=p99, late_max_ns=worst)


def _from_sums(
    trace: LoadedTrace, member: TraceMember, sums: Mapping[str, float], latency: Array
) -> Metrics:
    count = len(latency)
    first = max(member.first_arrival_ns, trace.start_ns)
    duration = max(0, min(member.last_complete_ns, trace.end_ns) - first)
    per_second = 1e9 / duration if duration else 0.0
    read, written = (int(sums[name]) * SECTOR_BYTES for name in ("read", "written"))
    mean = float(latency.mean()) if count else 0.0
    p50, p90, p95, p99, p999, worst = percentiles(latency, (50, 90, 95, 99, 99.9, 100))
    queue, seek, rotation, transfer, other = (
        sums[name] / max(count, 1) for name in ("queue", "seek", "rotation", "transfer", "other")
    )
    return Metrics(
        label=member.key[0],
        name=member.key[0],
        ordinal=member.key[1],
        pid=member.pid,
        weight=member.weight,
        requests=count,
        bytes=read + written,
        read_bytes=read,
        written_bytes=written,
        flushes=int(sums["flushes"]),
        faults=int(sums["faults"]),
        errors=int(sums["errors"]),
        duration_ns=duration,
        bytes_per_second=(read + written) * per_second,
        iops=count * per_second,
        latency_mean_ns=mean,
        latency_p50_ns=p50,
        latency_p90_ns=p90,
        latency_p95_ns=p95,
        latency_p99_ns=p99,
        latency_p999_ns=p999,
        latency_max_ns=worst,
        queue_mean_ns=queue,
        seek_mean_ns=seek,
        rotation_mean_ns=rotation,
        transfer_mean_ns=transfer,
        other_mean_ns=other,
        deadlines=int(sums["deadlines"]),
        deadlines_met=sums["met"] / sums["deadlines"] if sums["deadlines"] else None,
    )
