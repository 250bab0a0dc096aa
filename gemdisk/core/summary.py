"""The figures of a finished or running simulation, mount or device."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from disk_models.base import NEVER, DiskModel
from disk_models.volume.attached import time_held
from gemdisk.core.applications import Application
from gemdisk.core.tally import Tally, Totals
from gemdisk.core.units import SECTOR_BYTES

LIMITS = {
    "iops": "the volume's limit on IOPS",
    "throughput": "the volume's limit on throughput",
    "credits": "the volume's lack of burst credits",
    "machine_iops": "the machine's limit on IOPS",
    "machine_throughput": "the machine's limit on throughput",
    "machine_credits": "the machine's lack of burst credits",
}


@dataclass(frozen=True, kw_only=True)
class Figures:
    """The figures of one application, or of all. Rates span first arrival to last completion."""

    name: str
    pid: int
    weight: float
    requests: int
    bytes: int
    read_bytes: int
    written_bytes: int
    flushes: int
    errors: int
    faults: int
    iops: float
    bytes_per_second: float
    latency_mean_ns: float
    latency_p50_ns: int
    latency_p95_ns: int
    latency_p99_ns: int
    latency_max_ns: int
    queue_mean_ns: float
    seek_mean_ns: float
    rotation_mean_ns: float
    transfer_mean_ns: float


@dataclass(frozen=True, kw_only=True)
class OutsideWait:
    """Under fast time, the whole run slept while a program waited for something outside it."""

    program: str
    peer: str  # such as "127.0.0.1:5432" or "its standard input"
    wait_ns: int
    idle_ns: int  # the part in which the disk was idle too
    skipped_ns: int  # the part that the clock jumped over


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """How well a live run kept to the model."""

    time_mode: str
    virtual_ns: int  # how long the run took by its programs' clock
    wall_ns: int
    hidden_ns: int  # overruns taken out of that clock
    skipped_ns: int  # waiting that it jumped over
    path_delay_ns: int  # the kernel's part of each call, by which we answer early
    late_mean_ns: float
    late_p50_ns: int
    late_p99_ns: int
    late_max_ns: int
    most_outstanding: int  # in the scheduler and the drive at once
    most_in_drive: int
    outside_waits: list[OutsideWait] = field(default_factory=list)  # longest first


@dataclass(frozen=True, kw_only=True)
class Summary:
    settings: dict[str, str]
    duration_ns: int  # up to the last completion
    total: Figures
    applications: list[Figures]
    warnings: list[str]
    delivery: Delivery | None = None  # live runs only
    # Likewise: for how long the scheduler left the drive empty while a program waited for it.
    scheduler_idle_ns: int | None = None
    # Of a run with several disks: each one's own, by its name. The rest is then of all together.
    mounts: dict[str, "Summary"] = field(default_factory=dict)
    credits_ran_out_ns: int | None = None  # when a volume first lacked burst credits
    # The share of the time for which each limit of a volume held requests back, largest first.
    # The keys are those of LIMITS. With several disks, each share is the largest among them.
    limits_met: dict[str, float] = field(default_factory=dict)

    def application(self, name: str) -> Figures:
        """The first application of this name. Raises KeyError if there is none."""
        for figures in self.applications:
            if figures.name == name:
                return figures
        raise KeyError(name)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def summarize(
    tally: Tally,
    settings: Mapping[str, str],
    warnings: Iterable[str] = (),
    delivery: Delivery | None = None,
    disk: DiskModel | None = None,
) -> Summary:
    ran_out_at = NEVER if disk is None else disk.credits_ran_out_at()
    summary = _summary_of(tally.totals(), settings, warnings, delivery, ran_out_at)
    held = {} if disk is None else time_held(disk)
    # A request's wait counts as it arrives, so a run that is cut short may have some in the future.
    elapsed = max(summary.duration_ns, delivery.virtual_ns if delivery else 0, *held.values())
    shares = [(name, held_ns / elapsed) for name, held_ns in held.items()]
    return replace(summary, limits_met=_largest_first(shares))


def _largest_first(shares: Iterable[tuple[str, float]]) -> dict[str, float]:
    ordered: dict[str, float] = {}
    for name, share in sorted(shares, key=lambda pair: -pair[1]):
        ordered.setdefault(name, share)
    return ordered


def joined(parts: Mapping[str, Summary], tallies: Iterable[Tally]) -> Summary:
    """Several disks together. An application that uses more than one is listed once."""
    together: dict[tuple[str, int], Totals] = {}
    each = [totals for tally in tallies for totals in tally.totals()]
    for totals in sorted(each, key=lambda one: one.app.id):
        key = (totals.app.name, totals.pid)
        together.setdefault(key, Totals(totals.app, totals.pid)).merge(totals)
    warnings = dict.fromkeys(
        warning if all(warning in one.warnings for one in parts.values()) else f"{name}: {warning}"
        for name, part in parts.items()
        for warning in part.warnings
    )
    settings = next(iter(parts.values())).settings
    ran_out = min(NEVER if (at := one.credits_ran_out_ns) is None else at for one in parts.values())
    whole = _summary_of([*together.values()], settings, warnings, None, ran_out)
    shares = [pair for part in parts.values() for pair in part.limits_met.items()]
    return replace(whole, mounts=dict(parts), limits_met=_largest_first(shares))


def _summary_of(
    each: list[Totals],
    settings: Mapping[str, str],
    warnings: Iterable[str],
    delivery: Delivery | None,
    credits_ran_out_at: int,
) -> Summary:
    total = Totals(Application(0, "total"), 0)
    total.app.weight = sum(totals.app.weight for totals in each)
    for totals in each:
        total.merge(totals)
    return Summary(
        settings=dict(settings),
        duration_ns=total.last_complete_ns,
        total=_figures(total),
        applications=[_figures(totals) for totals in each],
        warnings=list(warnings),
        delivery=delivery,
        credits_ran_out_ns=credits_ran_out_at if credits_ran_out_at < NEVER else None,
    )


def summary_from_dict(data: Mapping[str, Any]) -> Summary:
    parts = {
        "total": Figures(**data["total"]),
        "applications": [Figures(**figures) for figures in data["applications"]],
        "delivery": data["delivery"] and _delivery_from_dict(data["delivery"]),
        "mounts": {name: summary_from_dict(it) for name, it in data.get("mounts", {}).items()},
    }
    return Summary(**{**data, **parts})


def _delivery_from_dict(data: Mapping[str, Any]) -> Delivery:
    waits = [OutsideWait(**wait) for wait in data.get("outside_waits", ())]
    return Delivery(**{**data, "outside_waits": waits})


def _figures(totals: Totals) -> Figures:
    latency = totals.latency
    divisor = max(latency.count, 1)
    seconds = (totals.last_complete_ns - totals.first_arrival_ns) / 1e9
    moved = (totals.read_sectors + totals.written_sectors) * SECTOR_BYTES
    return Figures(
        name=totals.app.name,
        pid=totals.pid,
        weight=totals.app.weight,
        requests=latency.count,
        bytes=moved,
        read_bytes=totals.read_sectors * SECTOR_BYTES,
        written_bytes=totals.written_sectors * SECTOR_BYTES,
        flushes=totals.flushes,
        errors=totals.errors,
        faults=totals.faults,
        iops=latency.count / seconds if seconds else 0.0,
        bytes_per_second=moved / seconds if seconds else 0.0,
        latency_mean_ns=latency.mean(),
        latency_p50_ns=latency.percentile(50),
        latency_p95_ns=latency.percentile(95),
        latency_p99_ns=latency.percentile(99),
        latency_max_ns=latency.most,
        queue_mean_ns=totals.queue_ns / divisor,
        seek_mean_ns=totals.seek_ns / divisor,
        rotation_mean_ns=totals.rotation_ns / divisor,
        transfer_mean_ns=totals.transfer_ns / divisor,
    )
