"""The keys of a disk file of kind ``volume``."""

from random import Random
from typing import Annotated, Literal

from msgspec import Meta, Struct

from disk_models.base import NEVER, SECTOR_BYTES, DiskError
from disk_models.schema import Milliseconds, QueueDepth, Rate, TailRatio, shown
from disk_models.tail import Tail
from disk_models.volume.drive import Direction, Volume
from disk_models.volume.limit import Limit
from disk_models.volume.rules import GIB, Amount, Rule, apply, parse_bytes, parse_size

_LEAST_RATE = 1e-3
_SLACK_REQUESTS, _SLACK_SECTORS = 16, 2048
_Share = Annotated[float, Meta(ge=0, le=1)]
_Kibibytes = Annotated[int, Meta(ge=1, le=1 << 30)]


class SaleLimits(Struct, frozen=True, kw_only=True):
    """The least and the most that the provider sells."""

    size_gib: Annotated[tuple[Amount, Amount], Meta(description="the sizes on sale")]
    iops: Annotated[tuple[Rule, Rule] | None, Meta(description="the IOPS on sale")] = None
    throughput: Annotated[tuple[Rule, Rule] | None, Meta(description="the rates on sale")] = None


class VolumeSpec(Struct, frozen=True, kw_only=True):
    size: Annotated[str | float, Meta(description="with its unit, such as 100GiB")]
    iops: Annotated[Rule | None, Meta(description="requests a second without credits")] = None
    throughput: Annotated[
        Rule | str | None, Meta(description="data rate without credits, in throughput_unit")
    ] = None
    credits: Annotated[
        _Share | None, Meta(description="share of the burst credits at the start")
    ] = None
    write_iops: Annotated[Rule | None, Meta(description="if it differs from iops")] = None
    write_throughput: Annotated[Rule | None, Meta(description="if it differs too")] = None
    burst_iops: Annotated[Rule, Meta(description="requests a second while credits last")] = 0
    burst_throughput: Annotated[Rule, Meta(description="data rate while credits last")] = 0
    io_credits: Annotated[Rule | None, Meta(description="most requests saved up")] = None
    burst_s: Annotated[Amount, Meta(description="or else the length of a full burst")] = 1800
    throughput_unit: Literal["MiB/s", "MB/s"] = "MiB/s"
    piece_kib: Annotated[
        _Kibibytes | None, Meta(description="a larger request counts as several")
    ] = None
    merges: Annotated[bool, Meta(description="sequential requests share a piece")] = False
    read_ms: Annotated[Milliseconds, Meta(description="mean latency of a small read")]
    write_ms: Annotated[Milliseconds, Meta(description="mean latency of a small write")]
    seek_ms: Annotated[Milliseconds, Meta(description="added to a read out of sequence")] = 0
    flush_ms: Annotated[Milliseconds, Meta(description="time of a flush")] = 0
    p99_ratio: TailRatio = 2
    transfer_mb_s: Annotated[Rate, Meta(description="data rate within one request")] = 500
    queue_depth: Annotated[QueueDepth, Meta(description="requests accepted at once")] = 64
    sold: SaleLimits | None = None

    def build(self, seed: int = 0) -> Volume:
        size = parse_size(self.size)
        gib = size / GIB
        unit = (1e6 if self.throughput_unit == "MB/s" else 1 << 20) / SECTOR_BYTES
        if self.sold:
            self._require_on_sale(self.sold, gib)
        iops = _rate("iops", self.iops, gib, 0)
        throughput = _rate("throughput", self._throughput(), gib, iops)
        write_iops = _rate("write_iops", self.write_iops, gib, iops) or iops
        write_throughput = _rate("write_throughput", self.write_throughput, gib, iops) or throughput
        self._require_baselines()
        saved = None if self.io_credits is None else apply(self.io_credits, gib, iops)
        return Volume(
            int(size) // SECTOR_BYTES,
            self.queue_depth,
            requests=self._limit(iops, apply(self.burst_iops, gib, iops), _SLACK_REQUESTS, saved),
            sectors=self._limit(
                throughput * unit, apply(self.burst_throughput, gib, iops) * unit, _SLACK_SECTORS
            ),
            reads=Direction(
                latency_ns=self.read_ms * 1e6,
                seek_ns=self.seek_ms * 1e6,
                request_cost=1.0,
                sector_cost=1.0,
            ),
            writes=Direction(
                latency_ns=self.write_ms * 1e6,
                seek_ns=0.0,
                request_cost=iops / write_iops if iops else 1.0,
                sector_cost=throughput / write_throughput if throughput else 1.0,
            ),
            piece_sectors=self.piece_kib * 1024 // SECTOR_BYTES if self.piece_kib else NEVER,
            merges=self.merges,
            ns_per_sector=SECTOR_BYTES * 1e3 / self.transfer_mb_s,
            flush_ns=round(self.flush_ms * 1e6),
            tail=Tail(self.p99_ratio, Random(f"volume {seed}")),
        )

    def _limit(
        self, baseline: float, burst: float, slack: int, saved: float | None = None
    ) -> Limit | None:
        if not baseline:
            return None
        credits = max(0.0, burst - baseline) * self.burst_s if saved is None else saved
        return Limit(baseline, burst, credits, 1.0 if self.credits is None else self.credits, slack)

    def _throughput(self) -> Rule | None:
        if not isinstance(self.throughput, str):
            return self.throughput
        count = parse_bytes(self.throughput.lower().removesuffix("/s").removesuffix("ps"))
        if count is None:
            raise DiskError(
                f"throughput cannot be {shown(self.throughput)}; give a number of "
                f"{self.throughput_unit}, or a rate such as 250MiB/s"
            )
        return count / (1e6 if self.throughput_unit == "MB/s" else 1 << 20)

    def _require_baselines(self) -> None:
        needs = {
            "write_iops": "iops",
            "burst_iops": "iops",
            "io_credits": "burst_iops",
            "write_throughput": "throughput",
            "burst_throughput": "throughput",
            "merges": "piece_kib",
        }
        for key, needed in needs.items():
            if getattr(self, key) and not getattr(self, needed):
                raise DiskError(f"{key} has no effect without {needed}; add that, or remove it")
        if self.credits is not None and not (self.burst_iops or self.burst_throughput):
            raise DiskError("credits: this kind of volume never bursts, so it has none; remove it")

    def _require_on_sale(self, sold: SaleLimits, gib: float) -> None:
        smallest, largest = sold.size_gib
        if not smallest <= gib <= largest:
            raise DiskError(
                f"size cannot be {self.size}; this volume is sold from {smallest:g}GiB "
                f"to {largest:g}GiB"
            )
        iops = apply(self.iops or 0, gib)
        for key, given in (("iops", self.iops), ("throughput", self._throughput())):
            if not isinstance(given, int | float):
                continue
            if getattr(sold, key) is None:
                cause = "iops" if sold.iops else "size"
                raise DiskError(f"{key} is not sold apart for this volume; change {cause} instead")
            least, most = (apply(rule, gib, iops) for rule in getattr(sold, key))
            if not least <= given <= most:
                basis = f"size={self.size}" if key == "iops" else f"iops={iops:g}"
                raise DiskError(
                    f"{key} cannot be {given:g}; with {basis}, give {least:g} to {most:g}"
                )


def _rate(key: str, rule: Rule | None, gib: float, iops: float) -> float:
    """The rate that a rule gives at this size, or 0 for no limit."""
    if rule is None:
        return 0.0
    rate = apply(rule, gib, iops)
    if rate < _LEAST_RATE:
        raise DiskError(f"{key} comes to {rate:g} at this size; give {_LEAST_RATE} or more")
    return rate
