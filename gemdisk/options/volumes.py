"""What a choice between cloud volumes needs to know of a ``--disk``, besides its timing."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import isclose

from disk_models.base import DiskModel
from disk_models.diskfile import ARRAY_KINDS, split_spec
from disk_models.volume.attached import drives_of, volumes_of
from gemdisk.errors import GemdiskError
from gemdisk.options.disks import load_disk, open_disk


@dataclass(frozen=True)
class Price:
    monthly_usd: float
    date: str  # of the oldest list that it rests on; empty for the user's own figures


def price_of(disk: DiskModel) -> Price | None:
    """None unless every drive within the disk is a volume with a price."""
    volumes = volumes_of(disk)
    prices = [volume.monthly_usd for volume in volumes if volume.monthly_usd is not None]
    if len(prices) < len(drives_of(disk)):
        return None
    dates = [volume.price_date for volume in volumes if volume.price_date]
    return Price(round(sum(prices), 2), min(dates, default=""))


def has_estimated_latency(disk: DiskModel) -> bool:
    """Whether it has a volume whose latencies rest on no measurement of that kind of volume."""
    return any(volume.estimated for volume in volumes_of(disk))


def with_twice_the_limits(spec: str) -> str | None:
    """The same volume, or inline array of them, with twice the limits; None for any other disk.

    Where the provider sells that, the result has its price. The machine's limits stay.
    """
    wanted = [2 * rate for rate in _rates(open_disk(spec))]
    name, pairs = split_spec(spec)
    for settings in _doublings(spec) if wanted else ():
        doubled = f"{name}:{pairs},{settings}" if pairs else f"{name}:{settings}"
        with suppress(GemdiskError):
            if all(map(isclose, _rates(open_disk(doubled)), wanted)):
                return doubled
    return None


def _doublings(spec: str) -> Iterator[str]:
    """Settings that may double the limits, starting with those that may be on sale."""
    disk, loader = load_disk(spec)
    prefix = "members." if split_spec(spec)[0].lower() in ARRAY_KINDS else ""
    limits = volumes_of(disk)[0].limits
    if limits.requests is not None:
        iops = f"{prefix}iops={2 * limits.requests.baseline:.12g}"
        yield iops
        if limits.sectors is not None:
            yield f"{iops},{prefix}throughput={2 * limits.sectors.baseline / 2048:.12g}MiB/s"
    yield f"{prefix}limit_factor={2 * float(loader.table.get('limit_factor', 1)):g}"


def _rates(disk: DiskModel) -> list[float]:
    """Every baseline and burst, for reads and for writes."""
    return [
        rate / cost
        for volume in volumes_of(disk)
        for limit, write_cost in (
            (volume.limits.requests, volume.writes.request_cost),
            (volume.limits.sectors, volume.writes.sector_cost),
        )
        if limit is not None
        for rate in (limit.baseline, limit.burst)
        for cost in (1.0, write_cost)
    ]
