"""The keys of a disk file of kind ``measured``."""

from random import Random
from typing import Annotated, Literal

from msgspec import Meta, Struct

from disk_models.base import SECTOR_BYTES, DiskError
from disk_models.measured.drive import Curve, MeasuredDrive
from disk_models.schema import Gigabytes, Milliseconds, QueueDepth, Rate
from disk_models.tail import LONGEST_TAIL, Tail

_Ratio = Annotated[float, Meta(ge=1, le=LONGEST_TAIL)]

# For each kind of request, the curves that serve it: its own, or else the next that exist.
_STAND_INS = {
    "randread": ("randread", "read", "randwrite", "write"),
    "read": ("read", "randread", "write", "randwrite"),
    "randwrite": ("randwrite", "write", "randread", "read"),
    "write": ("write", "randwrite", "read", "randread"),
}


class CurveSpec(Struct, frozen=True, kw_only=True):
    rw: Literal["randread", "randwrite", "read", "write"]
    block_kib: Annotated[float, Meta(ge=0.5, le=1 << 22)]
    iops: Annotated[list[tuple[QueueDepth, Rate]], Meta(min_length=1, max_length=4096)]
    p99_ratio: (
        _Ratio | Annotated[list[tuple[QueueDepth, _Ratio]], Meta(min_length=1, max_length=4096)]
    ) = 1.1


class MeasuredSpec(Struct, frozen=True, kw_only=True):
    capacity_gb: Gigabytes
    curves: Annotated[
        list[CurveSpec],
        Meta(min_length=1, max_length=1024, description="rates by depth, for each kind of request"),
    ]
    transfer_mb_s: Annotated[Rate, Meta(description="data rate beyond the largest block")] = 500
    flush_ms: Annotated[Milliseconds, Meta(description="time of a flush after a write")] = 0
    flush_p99_ratio: Annotated[_Ratio, Meta(description="99th percentile of that ÷ its mean")] = 1
    rotational: Annotated[bool, Meta(description="schedulers treat it as a hard disk")] = False
    queue_depth: Annotated[QueueDepth, Meta(description="requests accepted at once")] = 32

    def build(self, seed: int = 0) -> MeasuredDrive:
        random = Random(f"measured {seed}")
        ns_per_sector = SECTOR_BYTES * 1e3 / self.transfer_mb_s
        given: dict[str, dict[int, Curve]] = {}
        for index, curve in enumerate(self.curves):
            sectors = round(curve.block_kib * 1024 / SECTOR_BYTES)
            sizes = given.setdefault(curve.rw, {})
            ratios = (
                curve.p99_ratio if isinstance(curve.p99_ratio, list) else [(1, curve.p99_ratio)]
            )
            if sectors in sizes or any(len(dict(one)) < len(one) for one in (curve.iops, ratios)):
                raise DiskError(f"curves[{index}] repeats a curve or a depth; give each once")
            tails = [(depth, Tail(ratio, random)) for depth, ratio in sorted(ratios)]
            sizes[sectors] = Curve(sectors, sorted(curve.iops), tails)
        curves = {}
        for rw, choices in _STAND_INS.items():
            sizes = next(given[choice] for choice in choices if choice in given)
            sibling = given.get(choices[1], {})
            if not self.rotational:  # order matters little, so it lends the sizes that are missing
                least, most = min(sizes), max(sizes)
                sizes = sizes | {
                    n: sibling[n].beside(sizes[least if n < least else most], ns_per_sector)
                    for n in sibling
                    if not least <= n <= most
                }
            key = (rw.removeprefix("rand"), not rw.startswith("rand"))
            curves[key] = [sizes[sectors] for sectors in sorted(sizes)]
        return MeasuredDrive(
            round(self.capacity_gb * 1e9) // SECTOR_BYTES,
            self.queue_depth,
            self.rotational,
            curves,
            ns_per_sector,
            round(self.flush_ms * 1e6),
            Tail(self.flush_p99_ratio, Random(f"measured flush {seed}")),
        )
