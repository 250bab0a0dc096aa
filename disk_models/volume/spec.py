"""The keys of a disk file of kind ``volume``."""

from random import Random
from typing import Annotated, Literal

from msgspec import Meta, Struct

from disk_models.base import NEVER, SECTOR_BYTES, DiskError
from disk_models.schema import Milliseconds, QueueDepth, Rate, TailRatio, shown
from disk_models.tail import Tail
from disk_models.volume.drive import Direction, Volume
from disk_models.volume.limit import SLACK_REQUESTS, SLACK_SECTORS, Limit, Limits, Machine
from disk_models.volume.machines import BURST_S, machine_rates
from disk_models.volume.price import PriceList
from disk_models.volume.rules import GIB, Amount, Rule, apply, parse_bytes, parse_size

_LEAST_RATE = 1e-3
_SECTORS_IN_MEGABIT = 1e6 / 8 / SECTOR_BYTES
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
    machine: Annotated[
        str | None, Meta(description="an AWS machine whose limits apply too, such as m5.large")
    ] = None
    machine_iops: Annotated[
        Rate | None, Meta(description="requests a second for all of a run's volumes")
    ] = None
    machine_throughput: Annotated[
        Rate | str | None, Meta(description="their data rate, in throughput_unit")
    ] = None
    price: Annotated[Amount | PriceList | None, Meta(description="US dollars a month")] = None
    limit_factor: Annotated[
        float, Meta(ge=1e-3, le=1e3, description="multiplies the volume's own limits")
    ] = 1
    write_iops: Annotated[Rule | None, Meta(description="if it differs from iops")] = None
    write_throughput: Annotated[Rule | None, Meta(description="if it differs too")] = None
    throughput_apart: Annotated[
        bool, Meta(description="reads and writes each have the whole throughput")
    ] = False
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
    estimated: Annotated[bool, Meta(description="those two rest on no measurement")] = False
    seek_ms: Annotated[Milliseconds, Meta(description="added to a read out of sequence")] = 0
    flush_ms: Annotated[Milliseconds, Meta(description="time of a flush")] = 0
    p99_ratio: TailRatio = 2
    transfer_mb_s: Annotated[Rate, Meta(description="data rate within one request")] = 500
    queue_depth: Annotated[QueueDepth, Meta(description="requests accepted at once")] = 64
    sold: SaleLimits | None = None

    def build(self, seed: int = 0) -> Volume:
        size = parse_size(self.size)
        gib = size / GIB
        if self.sold:
            self._require_on_sale(self.sold, gib)
        iops = _rate("iops", self.iops, gib, 0)
        throughput = _rate("throughput", self._in_units("throughput"), gib, iops)
        write_iops = _rate("write_iops", self.write_iops, gib, iops) or iops
        write_throughput = _rate("write_throughput", self.write_throughput, gib, iops) or throughput
        machine = self._machine()
        self._require_baselines(machine)
        volume = Volume(
            int(size) // SECTOR_BYTES,
            self.queue_depth,
            limits=self._limits(gib, iops, throughput),
            machine=machine,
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
        volume.estimated = self.estimated
        if not isinstance(self.price, PriceList):
            volume.monthly_usd = self.price
        elif self.limit_factor == 1:  # no provider sells any other
            volume.monthly_usd = self.price.monthly_usd(gib, iops, throughput)
            volume.price_date = self.price.date
        return volume

    @property
    def _unit_bytes(self) -> float:
        return 1e6 if self.throughput_unit == "MB/s" else 1 << 20

    @property
    def _credit_share(self) -> float:
        return 1.0 if self.credits is None else self.credits

    def _limits(self, gib: float, iops: float, throughput: float) -> Limits:
        def limit(
            baseline: float, burst: Rule, saved: Rule | None, unit: float, slack: int
        ) -> Limit | None:
            if not baseline:
                return None
            peak, scale = apply(burst, gib, iops), unit * self.limit_factor
            credits = max(0.0, peak - baseline) * self.burst_s
            if saved is not None:
                credits = apply(saved, gib, iops)
            return Limit(baseline * scale, peak * scale, credits * scale, self._credit_share, slack)

        rate = (throughput, self.burst_throughput, None, self._unit_bytes / SECTOR_BYTES)
        return Limits(
            limit(iops, self.burst_iops, self.io_credits, 1.0, SLACK_REQUESTS),
            limit(*rate, SLACK_SECTORS),
            limit(*rate, SLACK_SECTORS) if self.throughput_apart else None,
        )

    def _machine(self) -> Machine | None:
        """A figure that is given replaces the named machine's, and has no burst."""
        keys = []
        requests = sectors = (0.0, 0.0)  # the baseline and the burst
        if self.machine is not None:
            name = self.machine.strip().lower()
            (megabits, iops), (burst_megabits, burst_iops) = machine_rates(name)
            requests = (iops, burst_iops)
            sectors = (megabits * _SECTORS_IN_MEGABIT, burst_megabits * _SECTORS_IN_MEGABIT)
            keys.append(f"machine={name}")
        if self.machine_iops is not None:
            requests = (self.machine_iops, 0.0)
            keys.append(f"machine_iops={self.machine_iops:.10g}")
        if self.machine_throughput is not None:
            rate = _rate("machine_throughput", self._in_units("machine_throughput"), 0, 0)
            sectors = (rate * self._unit_bytes / SECTOR_BYTES, 0.0)
            keys.append(f"machine_throughput={rate * self._unit_bytes / 1e6:.6g}MB/s")

        def limit(baseline: float, burst: float, slack: int) -> Limit | None:
            credits = max(0.0, burst - baseline) * BURST_S
            return Limit(baseline, burst, credits, self._credit_share, slack) if baseline else None

        limits = Limits(
            limit(*requests, SLACK_REQUESTS),
            limit(*sectors, SLACK_SECTORS),
            limit(*sectors, SLACK_SECTORS),
        )
        return Machine(",".join(keys), limits, self._credit_share) if keys else None

    def _in_units(self, key: str) -> Rule | None:
        """A data rate in `throughput_unit`, though it may be written with a unit of its own."""
        given: Rule | str | None = getattr(self, key)
        if not isinstance(given, str):
            return given
        count = parse_bytes(given.lower().removesuffix("/s").removesuffix("ps"))
        if count is None:
            raise DiskError(
                f"{key} cannot be {shown(given)}; give a number of "
                f"{self.throughput_unit}, or a rate such as 250MiB/s"
            )
        return count / self._unit_bytes

    def _require_baselines(self, machine: Machine | None) -> None:
        needs = {
            "write_iops": "iops",
            "burst_iops": "iops",
            "io_credits": "burst_iops",
            "write_throughput": "throughput",
            "burst_throughput": "throughput",
            "throughput_apart": "throughput",
            "merges": "piece_kib",
        }
        for key, needed in needs.items():
            if getattr(self, key) and not getattr(self, needed):
                raise DiskError(f"{key} has no effect without {needed}; add that, or remove it")
        if self.limit_factor != 1 and not (self.iops or self.throughput):
            raise DiskError("limit_factor has no effect without iops or throughput; remove it")
        shared = (machine.limits.requests, machine.limits.sectors) if machine else ()
        machine_bursts = any(limit and limit.credits for limit in shared)
        bursts = self.burst_iops or self.burst_throughput or machine_bursts
        if self.credits is not None and not bursts:
            raise DiskError("credits: this kind of volume never bursts, so it has none; remove it")

    def _require_on_sale(self, sold: SaleLimits, gib: float) -> None:
        smallest, largest = sold.size_gib
        if not smallest <= gib <= largest:
            raise DiskError(
                f"size cannot be {self.size}; this volume is sold from {smallest:g}GiB "
                f"to {largest:g}GiB"
            )
        iops = apply(self.iops or 0, gib)
        for key, given in (("iops", self.iops), ("throughput", self._in_units("throughput"))):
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
