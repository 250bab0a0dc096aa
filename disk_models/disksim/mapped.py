"""DiskSim's ``dm_layout_g2``: a file that lists every run of sectors, and zones for the skews."""

import re
from bisect import bisect_right
from typing import Final

from disk_models.base import DiskError
from disk_models.disksim.blocks import Block
from disk_models.disksim.syntax import Files, beside
from disk_models.disksim.zoned import MAX_CYLINDERS, MAX_PER_TRACK, read_angle
from disk_models.rotating.layout import Layout, TrackExtent

_RUN: Final = re.compile(
    r"lbn +(\d{1,14}) +--> +cyl +(\d{1,8}), +head +(\d{1,3}), +sect +(\d{1,6}),"
    r" +(\w+) +(\d{1,6})\s*",
    re.ASCII,
)


class _Zone:
    def __init__(self, block: Block) -> None:
        self.first = block.integer("First cylinder number", 0, MAX_CYLINDERS)
        block.integer("Last cylinder number", self.first, MAX_CYLINDERS)
        self.per_track = block.integer("Blocks per track", 1, MAX_PER_TRACK)
        self.angle = read_angle(block, "Zone Skew", self.per_track, "sectors")
        self.track_skew = read_angle(block, "Skew for track switch", self.per_track, "sectors")
        self.cylinder_skew = read_angle(
            block, "Skew for cylinder switch", self.per_track, "sectors"
        )
        block.skip("First LBN", "Last LBN")  # the map says it again


class MappedLayout(Layout):
    def __init__(self, runs: list[TrackExtent]) -> None:
        super().__init__(runs[-1].end, max(run.cylinder for run in runs) + 1)
        self._runs = runs
        self._firsts = [run.first for run in runs]

    def formatted(self, lba: int) -> TrackExtent:
        return self._runs[bisect_right(self._firsts, lba) - 1]


def read_mapped_layout(block: Block, files: Files) -> Layout:
    bands = sorted(map(_Zone, block.blocks("Zones")), key=lambda band: band.first)
    firsts = [band.first for band in bands]
    path = beside(block.path, block.word("Layout Map File"))
    runs: list[TrackExtent] = []
    # A track's angle is its zone's, plus a skew for each change on the way from the zone's start.
    angles: dict[tuple[int, int], float] = {}
    newest: dict[_Zone, tuple[int, int]] = {}
    for number, line in enumerate(files.read_text(path).split("\n"), start=1):
        if not line.startswith("lbn "):
            continue
        match = _RUN.fullmatch(line)
        if not match:
            raise DiskError(
                f"{path}, line {number}: write 'lbn 0 --> cyl 0, head 0, sect 0, seqcnt 99'"
            )
        lba, cylinder, head, sector, count = map(int, match.group(1, 2, 3, 4, 6))
        count += match[5] == "seqcnt"  # which counts the sectors after the first
        expected = runs[-1].end if runs else 0
        if lba != expected or not count:
            raise DiskError(
                f"{path}, line {number}: expected a run from lbn {expected}; correct it"
            )
        band = bands[max(0, bisect_right(firsts, cylinder) - 1)]
        track = (cylinder, head)
        if track not in angles:
            before = newest.get(band)
            skew = band.track_skew if before and before[0] == cylinder else band.cylinder_skew
            angles[track] = (angles[before] + skew) % 1 if before else band.angle
            newest[band] = track
        angle = angles[track] + sector / band.per_track
        runs.append(TrackExtent(lba, lba + count, cylinder, head, angle, band.per_track))
    if not runs:
        raise block.error("Layout Map File", f"{path} has no 'lbn' lines; is it the right file?")
    return MappedLayout(runs)
