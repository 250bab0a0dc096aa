"""DiskSim's first layout, ``dm_layout_g1``: zones, with eleven ways to place spare sectors."""

from bisect import bisect_left
from typing import Final

from disk_models.disksim.blocks import Block
from disk_models.rotating.layout import Layout, TrackExtent
from disk_models.rotating.zones import Sparing, Zone, ZonedLayout

MAX_CYLINDERS: Final = 100_000_000
MAX_PER_TRACK: Final = 1_000_000

# "Sparing scheme used". In the PUSHING ones a slipped sector takes no spare of its own region.
_NONE: Final = 0
_TRACKS_IN_ZONE: Final = 1
_IN_CYLINDER: Final = 2
_IN_TRACK: Final = 3
_IN_CYLINDER_PUSHING: Final = 4
_CYLINDER_FRONT: Final = 5
_CYLINDER_FRONT_PUSHING: Final = 6
_AT_DISK_END: Final = 7
_IN_RANGE: Final = 8
_IN_ZONE: Final = 9
_IN_ZONE_PUSHING: Final = 10
_PUSHING: Final = (_IN_CYLINDER_PUSHING, _CYLINDER_FRONT_PUSHING, _AT_DISK_END, _IN_ZONE_PUSHING)


def read_zoned_layout(block: Block, heads: int) -> Layout:
    scheme = block.integer("Sparing scheme used", _NONE, _IN_ZONE_PUSHING)
    reversal = block.integer("LBN-to-PBN mapping scheme", 0, 2)
    range_cylinders = block.integer("Rangesize for sparing", 1, MAX_CYLINDERS)
    units = skew_units(block, "sectors")
    bands = block.blocks("Zones")
    zones = [_zone(band, heads, scheme, reversal, range_cylinders, units) for band in bands]
    layout = ZonedLayout(zones)
    moved: list[TrackExtent] = []
    for band, zone, first in zip(bands, zones, layout.firsts, strict=True):
        moved += _defects(band, zone, first, zone.per_track if scheme == _TRACKS_IN_ZONE else 1)
    layout.remap(moved)
    return layout


def skew_units(block: Block, inherited: str) -> str:
    if block.has("Skew units"):
        return block.choice("Skew units", ("sectors", "revolutions"))
    return inherited


def read_angle(band: Block, key: str, per_track: int, units: str) -> float:
    """An angle in turns, or 0 if the key is absent."""
    angle = band.number(key, 0, MAX_PER_TRACK) if band.has(key) else 0
    return angle / per_track if skew_units(band, units) == "sectors" else angle


def _zone(band: Block, heads: int, scheme: int, reversal: int, span: int, units: str) -> Zone:
    first = band.integer("First cylinder number", 0, MAX_CYLINDERS)
    cylinders = band.integer("Last cylinder number", first, MAX_CYLINDERS) - first + 1
    per_track = band.integer("Blocks per track", 1, MAX_PER_TRACK)
    places = cylinders * heads * per_track
    unit = per_track if scheme == _TRACKS_IN_ZONE else 1
    spares = band.integer("Number of spares") * unit
    slipped = sorted({(place * unit, unit) for (place,) in band.rows("slips", 1)})
    reserved = band.integer("Empty space at zone front")
    if scheme == _NONE:
        spares, slipped = 0, []
    elif scheme == _AT_DISK_END:
        spares = 0
    region = _region(scheme, per_track, heads, span, places)
    if spares >= region:
        raise band.error(
            "Number of spares", f"leaves no room for data; give under {region // unit}"
        )
    sectors = places - reserved - places // region * spares
    if scheme in _PUSHING:
        sectors -= len(slipped)
    if sectors < 1:
        raise band.error("Empty space at zone front", "leaves no room for data; lower it")
    return Zone(
        first_cylinder=first,
        cylinders=cylinders,
        heads=heads,
        per_track=per_track,
        sectors=sectors,
        track_skew=read_angle(band, "Skew for track switch", per_track, units),
        cylinder_skew=read_angle(band, "Skew for cylinder switch", per_track, units),
        angle=read_angle(band, "Offset of first block", per_track, units),
        reserved=reserved,
        reversal=reversal,
        sparing=Sparing(
            region,
            spares,
            in_front=scheme in (_CYLINDER_FRONT, _CYLINDER_FRONT_PUSHING),
            absorbs_slips=scheme not in _PUSHING,
            slips_add_skew=_IN_CYLINDER <= scheme <= _CYLINDER_FRONT_PUSHING,
        ),
        slipped=slipped,
    )


def _region(scheme: int, per_track: int, heads: int, span: int, places: int) -> int:
    """How many sectors on the platter share one set of spares."""
    if scheme == _IN_TRACK:
        return per_track
    if _IN_CYLINDER <= scheme <= _CYLINDER_FRONT_PUSHING:
        return per_track * heads
    return per_track * heads * span if scheme == _IN_RANGE else places


def _defects(band: Block, zone: Zone, first: int, unit: int) -> list[TrackExtent]:
    """The runs that were moved to spares. `unit` is a sector or a track."""
    moved = []
    for bad, spare in {
        bad: spare for bad, spare in band.rows("defects", 2) if bad != spare
    }.items():
        if max(bad, spare) * unit >= 2 * zone.cylinders * zone.heads * zone.per_track:
            raise band.error(
                "defects", f"{max(bad, spare)} is far outside this zone; count from its start"
            )
        start, end = (
            bisect_left(range(zone.sectors), place * unit, key=zone.place_of)
            for place in (bad, bad + 1)
        )
        if start < end:
            place = zone.place_of(start) + (spare - bad) * unit
            moved.append(zone.run_at(place, first + start, first + end))
    return moved
