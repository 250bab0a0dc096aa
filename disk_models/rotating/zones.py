"""The classic layout: zones of like cylinders, filled track by track from the outer edge."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from math import floor
from typing import Final

from disk_models.base import NEVER
from disk_models.rotating.layout import Layout, Slips, TrackExtent

# Which cylinders take their heads in falling order, so that a cylinder change keeps its head.
NEVER_REVERSED: Final = 0
ODD_IN_ZONE: Final = 1
ODD_ON_DISK: Final = 2
_SLICES: Final = 256


class Sparing:
    """Of each `region` of sectors on the platter, `spares` hold no data."""

    def __init__(
        self,
        region: int = NEVER,
        spares: int = 0,
        *,
        in_front: bool = False,
        absorbs_slips: bool = True,
        slips_add_skew: bool = False,
    ) -> None:
        self.region = region
        self.used = region - spares
        self.front = spares if in_front else 0
        self.absorbs_slips = absorbs_slips  # if not, a slip pushes data into the next region
        self.slips_add_skew = slips_add_skew

    def place_of(self, address: int) -> int:
        return address // self.used * self.region + self.front + address % self.used

    def slips(self, slipped: Sequence[tuple[int, int]]) -> Slips:
        """The slips that these bad sectors, given as (place, count), cause."""
        if self.absorbs_slips:
            past_front = [
                (place - self.front, count)
                for place, count in slipped
                if place % self.region >= self.front
            ]
            return Slips(past_front, self.region, self.used)
        return Slips([(self._address_of(place), count) for place, count in slipped])

    def _address_of(self, place: int) -> int:
        inside = min(max(place % self.region - self.front, 0), self.used)
        return place // self.region * self.used + inside


class Zone:
    """A *place* counts sectors on the platter from the zone's start. Angles are in turns."""

    def __init__(
        self,
        *,
        first_cylinder: int,
        cylinders: int,
        heads: int,
        per_track: int,
        sectors: int,
        track_skew: float,
        cylinder_skew: float,
        angle: float = 0.0,
        reserved: int = 0,
        reversal: int = NEVER_REVERSED,
        sparing: Sparing | None = None,
        slipped: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.first_cylinder = first_cylinder
        self.cylinders = cylinders
        self.heads = heads
        self.per_track = per_track
        self.sectors = sectors
        self.track_skew = track_skew
        self.cylinder_skew = cylinder_skew
        self.angle = angle
        self.reserved = reserved  # addresses at the front that the drive keeps for itself
        self.reversal = reversal
        self.sparing = spared = sparing or Sparing()
        self._skewing = sorted(place for place, _ in slipped) if spared.slips_add_skew else []
        self._slips = spared.slips(slipped)

    def place_of(self, offset: int) -> int:
        """Where the zone's `offset`-th sector was formatted."""
        address = offset + self.reserved
        return self._place(address, self._slips.shifts[self._slips.find(address)])

    def _place(self, address: int, shift: int) -> int:
        if self.sparing.absorbs_slips:
            return self.sparing.place_of(address) + shift
        return self.sparing.place_of(address + shift)

    def run_of(self, lba: int, offset: int) -> TrackExtent:
        """The run that holds `lba`, which is the zone's `offset`-th sector."""
        slips, sparing = self._slips, self.sparing
        address = offset + self.reserved
        step = slips.find(address)
        shift = slips.shifts[step]
        place = self._place(address, shift)
        sector = place % self.per_track
        inside = (address if sparing.absorbs_slips else address + shift) % sparing.used
        before = min(min(sector, inside), min(offset, address - slips.starts[step]))
        after = min(
            min(self.per_track - sector, sparing.used - inside),
            min(self.sectors - offset, slips.starts[step + 1] - address),
        )
        return self.run_at(place - before, lba - before, lba + after)

    def run_at(self, place: int, first: int, end: int) -> TrackExtent:
        track = place // self.per_track
        sector = place - track * self.per_track
        crossed = track // self.heads
        head = track - crossed * self.heads
        cylinder = self.first_cylinder + crossed
        if self._skewing:
            sector += bisect_left(self._skewing, place - place % self.sparing.region)
        skew = (track - crossed) * self.track_skew + crossed * self.cylinder_skew
        turns = self.angle + skew + sector / self.per_track
        angle = turns - floor(turns)  # `%` is slow on thousands of turns
        if self.reversal and (crossed if self.reversal == ODD_IN_ZONE else cylinder) & 1:
            head = self.heads - 1 - head
        return TrackExtent(first, end, cylinder, head, angle, self.per_track)


class ZonedLayout(Layout):
    def __init__(self, zones: list[Zone]) -> None:
        self.zones = zones
        self.firsts: list[int] = []
        total = 0
        for zone in zones:
            self.firsts.append(total)
            total += zone.sectors
        super().__init__(total, max(zone.first_cylinder + zone.cylinders for zone in zones))
        # The zone in which each equal slice of the disk begins, which spares requests a search.
        self._slice = total // _SLICES + 1
        self._zone_at = [bisect_right(self.firsts, n * self._slice) - 1 for n in range(_SLICES)]
        # A request asks about its own track and the next again and again.
        self._latest = self._earlier = TrackExtent(0, 0, 0, 0, 0.0, 1)

    def formatted(self, lba: int) -> TrackExtent:
        if self._latest.first <= lba < self._latest.end:
            return self._latest
        if self._earlier.first <= lba < self._earlier.end:
            return self._earlier
        firsts = self.firsts
        index = self._zone_at[min(lba // self._slice, _SLICES - 1)]
        while index + 1 < len(firsts) and firsts[index + 1] <= lba:
            index += 1
        self._earlier = self._latest
        self._latest = self.zones[index].run_of(lba, lba - firsts[index])
        return self._latest
