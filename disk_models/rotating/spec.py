"""The keys of a rotating drive's disk file, and the drive that they describe."""

from itertools import pairwise
from math import ceil
from random import Random
from typing import Annotated, Final

from msgspec import Meta, Struct

from disk_models.base import SECTOR_BYTES, DiskError, DiskModel
from disk_models.rotating import seek
from disk_models.rotating.drive import RotatingDrive
from disk_models.rotating.firmware import Firmware, Overhead
from disk_models.rotating.mechanism import Mechanism
from disk_models.rotating.zones import Zone, ZonedLayout

Milliseconds = Annotated[float, Meta(ge=0, le=1000)]
Gigabytes = Annotated[float, Meta(ge=0.001, le=1_000_000)]
Rate = Annotated[float, Meta(ge=0.1, le=100_000)]
Cylinders = Annotated[int, Meta(ge=1, le=100_000_000)]
Kibibytes = Annotated[int, Meta(ge=0, le=1 << 22)]

_DERIVED_ZONES: Final = 24
_SKEW_MARGIN_MS: Final = 0.02


class ZoneSpec(Struct, forbid_unknown_fields=True, kw_only=True):
    """A zone has either `cylinders` or `size_gb`, and `sectors_per_track` or `rate_mb_s`."""

    cylinders: Cylinders | None = None
    size_gb: Gigabytes | None = None
    sectors_per_track: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None
    rate_mb_s: Rate | None = None  # sustained, track changes included


class SeekPoint(Struct, forbid_unknown_fields=True, kw_only=True):
    """A distance, in `cylinders` or as a share of the full `stroke`, and its time."""

    cylinders: Cylinders | None = None
    stroke: Annotated[float, Meta(gt=0, le=1)] | None = None
    ms: Milliseconds


class RotatingSpec(Struct, forbid_unknown_fields=True, kw_only=True):
    rpm: Annotated[float, Meta(ge=100, le=100_000)]
    heads: Annotated[int, Meta(ge=1, le=256)] = 4

    # Either these three, or zones from the outer edge inwards, which capacity_gb may cut short.
    capacity_gb: Gigabytes | None = None
    outer_mb_s: Rate | None = None
    inner_mb_s: Rate | None = None
    zones: Annotated[list[ZoneSpec], Meta(max_length=4096)] = []

    # Either a data sheet's figures, of which only the average is needed, or a measured curve.
    average_seek_ms: Milliseconds | None = None
    track_seek_ms: Milliseconds | None = None
    full_seek_ms: Milliseconds | None = None
    settle_ms: Milliseconds | None = None
    seek_curve: Annotated[list[SeekPoint], Meta(max_length=100_000)] = []

    head_switch_ms: Milliseconds | None = None
    write_settle_ms: Milliseconds = 0.0
    track_skew_ms: Milliseconds | None = None
    cylinder_skew_ms: Milliseconds | None = None

    overhead_ms: Milliseconds = 0.2
    hit_overhead_ms: Milliseconds | None = None
    bus_mb_s: Rate = 550.0
    zero_latency: bool = False

    cache_segments: Annotated[int, Meta(ge=0, le=4096)] = 16
    segment_kib: Annotated[int, Meta(ge=1, le=1 << 22)] = 2048
    read_ahead_kib: Kibibytes | None = None
    write_cache_kib: Kibibytes = 16384
    write_cache_extents: Annotated[int, Meta(ge=1, le=4096)] = 64
    destage_delay_ms: Milliseconds = 10.0

    queue_depth: Annotated[int, Meta(ge=1, le=1024)] = 32
    reorder_share: Annotated[float, Meta(gt=0, le=1)] = 1.0
    max_wait_ms: Annotated[float, Meta(ge=0, le=60_000)] = 500.0

    def build(self, seed: int) -> DiskModel:
        return RotatingDrive(self.mechanism(seed))

    def mechanism(self, seed: int) -> Mechanism:
        """The seed sets the platter's angle at time 0."""
        layout = self._layout()
        return Mechanism(
            layout,
            self._curve(layout.cylinders),
            self._firmware(),
            rpm=self.rpm,
            head_switch_ns=_ns(self._head_switch_ms()),
            write_settle_ns=_ns(self.write_settle_ms),
            start_angle=Random(seed).random(),
        )

    def _track_seek_ms(self) -> float:
        if self.track_seek_ms is not None:
            return self.track_seek_ms
        if self.seek_curve:
            return self.seek_curve[0].ms
        if self.average_seek_ms is None:
            raise DiskError(
                "average_seek_ms: missing; add it from the data sheet, such as "
                "average_seek_ms = 8.5, or give a seek_curve"
            )
        return self.average_seek_ms / 10

    def _head_switch_ms(self) -> float:
        return self._track_seek_ms() if self.head_switch_ms is None else self.head_switch_ms

    def _skews(self) -> tuple[float, float]:
        """Track and cylinder skew in turns; by default, the least that cost a write no turn."""
        switch_ms = self._head_switch_ms() if self.heads > 1 else 0.0
        allowance = self.write_settle_ms + _SKEW_MARGIN_MS
        track_ms, cylinder_ms = self.track_skew_ms, self.cylinder_skew_ms
        if track_ms is None:
            track_ms = switch_ms + allowance
        if cylinder_ms is None:
            cylinder_ms = max(switch_ms, self._track_seek_ms()) + allowance
        return track_ms * self.rpm / 60_000, cylinder_ms * self.rpm / 60_000

    def _sectors_per_track(self, rate_mb_s: float) -> int:
        track_skew, cylinder_skew = self._skews()
        turns = 1 + (track_skew * (self.heads - 1) + cylinder_skew) / self.heads
        return max(1, round(rate_mb_s * 1e6 / SECTOR_BYTES * turns * 60 / self.rpm))

    def _listed_zones(self) -> list[tuple[int, int]]:
        """Each zone's sectors per track, and its sectors."""
        for key in ("outer_mb_s", "inner_mb_s"):
            if getattr(self, key) is not None:
                raise DiskError(f"{key}: the zones already give the rates; remove one or the other")
        shapes = []
        for index, zone in enumerate(self.zones):
            _need_one(zone, f"zones[{index}]", "sectors_per_track", "rate_mb_s")
            _need_one(zone, f"zones[{index}]", "cylinders", "size_gb")
            per_track = zone.sectors_per_track or self._sectors_per_track(zone.rate_mb_s or 0)
            whole = (zone.cylinders or 0) * self.heads * per_track
            shapes.append((per_track, whole or _sectors(zone.size_gb or 0)))
        return shapes

    def _derived_zones(self) -> list[tuple[int, int]]:
        """Zones of equal width whose rate falls evenly, as it does with the radius."""
        if self.capacity_gb is None or self.outer_mb_s is None:
            key = "capacity_gb" if self.capacity_gb is None else "outer_mb_s"
            raise DiskError(f"{key}: missing; give capacity_gb and outer_mb_s, or list the zones")
        outer, inner = self.outer_mb_s, self.inner_mb_s or self.outer_mb_s / 2
        if inner > outer:
            raise DiskError(
                f"inner_mb_s: {inner:g} is above outer_mb_s, {outer:g}; outer tracks are the "
                "faster, so swap them"
            )
        tracks = [
            self._sectors_per_track(outer + (inner - outer) * index / (_DERIVED_ZONES - 1))
            for index in range(_DERIVED_ZONES)
        ]
        width = ceil(_sectors(self.capacity_gb) / (sum(tracks) * self.heads))
        return [(per_track, per_track * self.heads * width) for per_track in tracks]

    def _layout(self) -> ZonedLayout:
        track_skew, cylinder_skew = self._skews()
        zones = []
        cylinder, angle = 0, 0.0
        for per_track, sectors in self._listed_zones() if self.zones else self._derived_zones():
            cylinders = ceil(sectors / (per_track * self.heads))
            zones.append(
                Zone(
                    first_cylinder=cylinder,
                    cylinders=cylinders,
                    heads=self.heads,
                    per_track=per_track,
                    sectors=sectors,
                    track_skew=track_skew,
                    cylinder_skew=cylinder_skew,
                    angle=angle,
                )
            )
            cylinder += cylinders
            angle = (angle + cylinders * ((self.heads - 1) * track_skew + cylinder_skew)) % 1
        layout = ZonedLayout(zones)
        if self.capacity_gb is not None:
            # Each zone's size was rounded to a sector.
            if _sectors(self.capacity_gb) > layout.capacity + len(zones):
                raise DiskError(
                    f"capacity_gb: the zones hold only {layout.capacity * SECTOR_BYTES / 1e9:g} "
                    "GB; lower it, or leave it out"
                )
            layout.capacity = min(layout.capacity, _sectors(self.capacity_gb))
        return layout

    def _curve(self, cylinders: int) -> seek.SeekCurve:
        if self.seek_curve:
            return self._measured_curve(cylinders)
        if self.average_seek_ms is None:
            raise DiskError("average_seek_ms: missing; add it, or give a seek_curve")
        track, average = self._track_seek_ms(), self.average_seek_ms
        settle = track if self.settle_ms is None else self.settle_ms
        full = settle + 2 * (average - settle) if self.full_seek_ms is None else self.full_seek_ms
        for key, time in (("track_seek_ms", track), ("settle_ms", settle)):
            if time > average:
                raise DiskError(f"{key}: {time:g} is above average_seek_ms, {average:g}; lower it")
        if full < average:
            raise DiskError(
                f"full_seek_ms: {full:g} is below average_seek_ms, {average:g}; raise it"
            )
        least, most = seek.average_limits(settle, full)
        if not least <= average <= most:
            raise DiskError(
                f"average_seek_ms: no arm whose seeks take {settle:g} to {full:g} ms averages "
                f"{average:g}; give {least:.3g} to {most:.3g}, or change full_seek_ms"
            )
        return seek.from_data_sheet(cylinders, track, average, full, settle)

    def _measured_curve(self, cylinders: int) -> seek.SeekCurve:
        for key in ("average_seek_ms", "full_seek_ms", "settle_ms"):
            if getattr(self, key) is not None:
                raise DiskError(f"{key}: seek_curve already gives it; remove one or the other")
        given = []
        for index, point in enumerate(self.seek_curve):
            _need_one(point, f"seek_curve[{index}]", "cylinders", "stroke")
            given.append((point.cylinders or (point.stroke or 0) * (cylinders - 1), point.ms))
        for index, (near, far) in enumerate(pairwise(given), start=1):
            if far[0] < near[0] and far[0] >= 1:
                raise DiskError(
                    f"seek_curve[{index}]: shorter than the seek before it; list them by distance"
                )
        points = {max(1, round(distance)): ms for distance, ms in given}
        # The skews were sized for this time.
        points[1] = self._track_seek_ms()
        return seek.through_points(sorted(points.items()))

    def _firmware(self) -> Firmware:
        miss_ns = _ns(self.overhead_ms)
        hit_ns = miss_ns // 2 if self.hit_overhead_ms is None else _ns(self.hit_overhead_ms)
        miss, hit = Overhead(miss_ns, miss_ns, 0), Overhead(hit_ns, hit_ns, 0)
        write = hit if self.write_cache_kib else miss
        read_ahead_kib = self.segment_kib if self.read_ahead_kib is None else self.read_ahead_kib
        if read_ahead_kib > self.segment_kib:
            raise DiskError(
                f"read_ahead_kib: {read_ahead_kib} does not fit a segment of {self.segment_kib} "
                "KiB; lower it, or raise segment_kib"
            )
        bus_ns = SECTOR_BYTES * 1e3 / self.bus_mb_s
        return Firmware(
            read_hit=(hit, hit),
            read_miss=(miss, miss),
            write=(write, write),
            scattered_write=write,
            read_bus_ns=bus_ns,
            write_bus_ns=bus_ns,
            zero_latency_read=self.zero_latency,
            zero_latency_write=self.zero_latency,
            segments=max(1, self.cache_segments),
            segment_sectors=self.segment_kib * 2,
            caches_reads=self.cache_segments > 0,
            read_ahead=read_ahead_kib * 2 if self.cache_segments else 0,
            write_cache_sectors=self.write_cache_kib * 2,
            write_extents=self.write_cache_extents,
            destage_delay_ns=_ns(self.destage_delay_ms),
            queue_depth=self.queue_depth,
            reorder_share=self.reorder_share,
            max_wait_ns=_ns(self.max_wait_ms),
        )


def _ns(milliseconds: float) -> int:
    return round(milliseconds * 1e6)


def _sectors(gigabytes: float) -> int:
    return round(gigabytes * 1e9 / SECTOR_BYTES)


def _need_one(table: Struct, where: str, first: str, second: str) -> None:
    if (getattr(table, first) is None) == (getattr(table, second) is None):
        raise DiskError(f"{where}: give either {first} or {second}, and only one of them")
