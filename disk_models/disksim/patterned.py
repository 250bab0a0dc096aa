"""DiskSim's ``dm_layout_g4``: patterns of tracks, which repeat inside larger patterns.

It describes the serpentine layouts of later drives, whose surfaces each have their own zones.
"""

from bisect import bisect_right
from typing import Final

from disk_models.disksim.blocks import Block, Value
from disk_models.disksim.zoned import MAX_CYLINDERS, MAX_PER_TRACK
from disk_models.rotating.layout import Layout, Slips, TrackExtent

_MAX_DEPTH: Final = 16


class _Repeat:
    """Copies of a track or pattern, each some sectors, cylinders and turns on from the last."""

    def __init__(self, block: Block, fields: list[Value]) -> None:
        def whole(index: int, least: int, most: int = 1 << 48) -> int:
            return block.check_integer("IDX", fields[index], least, most)

        self.first = whole(0, 0)
        self.cylinder = whole(1, -MAX_CYLINDERS, MAX_CYLINDERS)
        self.angle = block.check("IDX", fields[2], -1000, 1000)
        self.sectors = whole(3, 1)
        direction = -1 if whole(7, -MAX_CYLINDERS, MAX_CYLINDERS) < 0 else 1
        self.cylinder_step = direction * whole(4, -MAX_CYLINDERS, MAX_CYLINDERS)
        self.angle_step = block.check("IDX", fields[5], -1000, 1000)
        self.end = self.first + whole(6, 1)
        self.child = whole(9, 0)
        self.head = whole(10, 0, 255) if fields[8] == "TRACK" else -1  # -1 for a pattern


class PatternedLayout(Layout):
    def __init__(
        self,
        capacity: int,
        cylinders: int,
        tracks: list[list[int]],
        patterns: list[list[_Repeat]],
        slips: Slips,
    ) -> None:
        super().__init__(capacity, cylinders)
        self._tracks = tracks  # each holds its lowest sector, its highest, and a turn's sectors
        self._patterns = patterns  # the last is the whole disk
        self._firsts = [[repeat.first for repeat in pattern] for pattern in patterns]
        self._slips = slips

    def formatted(self, lba: int) -> TrackExtent:
        step = self._slips.find(lba)
        offset = lba + self._slips.shifts[step]
        before, after = lba - self._slips.starts[step], self._slips.starts[step + 1] - lba
        index, cylinder, angle = -1, 0, 0.0
        while True:
            repeat = self._patterns[index][bisect_right(self._firsts[index], offset) - 1]
            if offset < repeat.end:
                after = min(after, repeat.end - offset)
            copy, offset = divmod(offset - repeat.first, repeat.sectors)
            before, after = min(before, offset), min(after, repeat.sectors - offset)
            cylinder += repeat.cylinder + copy * repeat.cylinder_step
            angle += repeat.angle + copy * repeat.angle_step
            index = repeat.child
            if repeat.head >= 0:
                per_track = self._tracks[index][2]
                angle = (angle + (offset - before) / per_track) % 1
                return TrackExtent(
                    lba - before, lba + after, cylinder, repeat.head, angle, per_track
                )


def read_patterned_layout(block: Block, capacity: int, cylinders: int) -> Layout:
    tracks = block.rows("TP", 3)
    moves = block.rows("Remaps", 6)
    for key, rows in (("TP", tracks), ("Remaps", moves)):
        if any(not 1 <= row[-1] <= MAX_PER_TRACK for row in rows):
            raise block.error(key, f"a track must have 1 to {MAX_PER_TRACK} sectors; correct it")
    patterns = [_pattern(block, fields) for fields in block.items("IDX")]
    if not patterns:
        raise block.error("IDX", "is empty; list at least one pattern")
    _check_children(block, patterns, len(tracks))
    slips = Slips([(place, count) for place, count in block.rows("Slips", 2)])
    layout = PatternedLayout(capacity, cylinders, tracks, patterns, slips)
    layout.remap(
        [
            TrackExtent(first, first + count, cylinder, head, sector / per_track, per_track)
            for first, count, cylinder, head, sector, per_track in moves
            if count
        ]
    )
    return layout


def _pattern(block: Block, fields: Value) -> list[_Repeat]:
    if not isinstance(fields, list) or not fields:
        raise block.error("IDX", "must be a list of lists, one for each pattern")
    repeats = []
    start = 0
    while start < len(fields):
        kind = fields[start + 8] if start + 8 < len(fields) else None
        width = 11 if kind == "TRACK" else 10
        if kind not in ("TRACK", "IDX") or start + width > len(fields):
            raise block.error("IDX", "an entry is 8 numbers, then 'IDX, n' or 'TRACK, n, head'")
        repeats.append(_Repeat(block, fields[start : start + width]))
        start += width
    return sorted(repeats, key=lambda repeat: repeat.first)


def _check_children(block: Block, patterns: list[list[_Repeat]], tracks: int) -> None:
    level = {len(patterns) - 1}
    for _ in range(_MAX_DEPTH):
        repeats = [repeat for index in level for repeat in patterns[index]]
        for repeat in repeats:
            if repeat.child >= (tracks if repeat.head >= 0 else len(patterns)):
                raise block.error("IDX", f"names entry {repeat.child}, which is not listed; add it")
        level = {repeat.child for repeat in repeats if repeat.head < 0}
    if level:
        raise block.error("IDX", f"nested over {_MAX_DEPTH} deep; does a pattern hold itself?")
