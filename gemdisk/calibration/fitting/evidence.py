"""What the measurements say at a glance, which is where each fit starts."""

from collections.abc import Sequence
from dataclasses import replace
from math import log, sqrt
from statistics import fmean, geometric_mean, median

from gemdisk.calibration.loads import Load, Measurement

SMALL_BYTES = 16384  # up to here a request's size hardly matters
_PLATTER_US = 2500  # no platter answers a scattered read sooner
_PLATTER_PEAK = 700
_MOST_REORDERING_GAIN = 3.2  # that one arm gets from a deep queue
_USUAL_REORDERING_GAIN = 2.0
_UNKNOWN_CAPACITY_GB = 1000.0


class Evidence:
    def __init__(self, measurements: Sequence[Measurement], capacity_bytes: int | None) -> None:
        """Repeats of one load count as their geometric mean."""
        self.capacity_bytes = capacity_bytes
        repeats: dict[Load, list[Measurement]] = {}
        for one in measurements:
            repeats.setdefault(one.load, []).append(one)
        self.all = sorted(
            (
                replace(same[0], iops=geometric_mean(one.iops for one in same))
                for same in repeats.values()
            ),
            key=lambda one: one.load.depth,
        )
        means = {one.load: one.iops for one in self.all}
        self.noise = sqrt(fmean(log(one.iops / means[one.load]) ** 2 for one in measurements))
        self.flushing = [one for one in self.all if one.load.writes_per_flush]
        self.plain = [one for one in self.all if not one.load.writes_per_flush]
        self.has_reads = any(one.load.reads > 0 for one in self.all)
        self.has_writes = any(one.load.reads < 1 for one in self.plain)

    def small(self, op: str, sequential: bool | None = None) -> list[Measurement]:
        """Shallowest first. Mixed loads stand in where the operation never ran alone."""
        rows = [one for one in self._of(op, sequential) if one.load.block_bytes <= SMALL_BYTES]
        return [one for one in rows if one.load.reads in (0, 1)] or rows

    def large(self, op: str) -> list[Measurement]:
        return [one for one in self._of(op, None) if one.load.block_bytes > SMALL_BYTES]

    def _of(self, op: str, sequential: bool | None) -> list[Measurement]:
        absent = 0 if op == "read" else 1
        rows = [one for one in self.plain if one.load.reads != absent]
        return [one for one in rows if sequential in (None, one.load.sequential)]

    def latency_us(self, op: str) -> float | None:
        """The least of a small request, scattered if any was. A peak rate does not show it."""
        rows = [one for one in self.small(op, False) or self.small(op) if not one.is_peak]
        return min((one.latency_us for one in rows), default=None)

    def peak_iops(self, op: str, sequential: bool | None = None) -> float | None:
        return max((one.iops for one in self.small(op, sequential)), default=None)

    def peak_mb_s(self, op: str) -> float | None:
        return max((one.mb_s for one in self.large(op)), default=None)

    def p99_ratio(self) -> float | None:
        alone = [one for one in self.plain if one.load.depth == 1]
        return tail_ratio(alone)

    def sync_tail(self) -> float | None:
        ratios = [one.sync_tail for one in self.flushing if one.sync_tail]
        return median(ratios) if ratios else None

    def scattered(self) -> list[Measurement]:
        """The rows that best show whether something seeks."""
        return self.small("read", False) or self.small("write", False)

    def access_us(self) -> float:
        """The time of one scattered request to a hard disk, if this is one."""
        rows = self.scattered()
        if not rows:
            return 12_000
        first = rows[0]
        gain = _USUAL_REORDERING_GAIN ** min(1.0, (first.load.depth - 1) ** 0.5 / 5)
        return float(1e6 / first.iops * gain)

    def seeks(self) -> bool:
        """Whether scattered requests are as slow as they are on platters."""
        rows = self.scattered()
        if not rows or self.is_throttled():
            return False
        if rows[0].load.depth == 1:
            return rows[0].latency_us >= _PLATTER_US
        return rows[0].iops <= _PLATTER_PEAK

    def has_one_arm(self) -> bool:
        rows = self.scattered()
        return max(one.iops for one in rows) <= _MOST_REORDERING_GAIN * rows[0].iops

    def is_throttled(self) -> bool:
        """A limiter gives one rate to loads that differ, more exactly than a mechanism does."""
        top = max((one.iops for one in self.scattered()), default=0.0)
        rows = self.small("read") + self.small("write")
        at_limit = {one.load for one in rows if abs(one.iops - top) <= 0.005 * top}
        if len(at_limit) < 3:
            return False
        if len({load.rw for load in at_limit}) > 1:
            return True
        # A hard disk without a queue has one rate too, but the spread of seek and rotation.
        ratio = tail_ratio([one for one in self.scattered() if one.load.depth == 1])
        return top <= _PLATTER_PEAK and ratio is not None and not 1.3 < ratio < 4

    def span_gb(self) -> float | None:
        """The largest part of the drive that was measured, or None if that was all of it."""
        spans = [one.load.span_bytes for one in self.all]
        return max(filter(None, spans)) / 1e9 if all(spans) else None

    def capacity_gb(self) -> float:
        if self.capacity_bytes:
            return self.capacity_bytes / 1e9
        spans = [(one.load.span_bytes or 0) / 1e9 for one in self.all]
        return max(_UNKNOWN_CAPACITY_GB, *spans)


def tail_ratio(rows: Sequence[Measurement], most: float = 14.0) -> float | None:
    ratios = [one.p99_us / one.latency_us for one in rows if one.p99_us]
    return round(min(most, max(1.05, median(ratios))), 2) if ratios else None
