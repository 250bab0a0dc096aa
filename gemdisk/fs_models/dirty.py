"""What write-back keeps for each file. Ranges are in the model's own unit, bytes or pages."""

from mypy_extensions import mypyc_attr

from fuse_fs.space.extents import END, Range, RangeSet
from gemdisk.fs_models.waiting import Wait


@mypyc_attr(allow_interpreted_subclasses=True)
class DirtyFile:
    def __init__(self) -> None:
        self.dirty = RangeSet()
        self.writing: dict[Wait, RangeSet] = {}  # its ranges in each batch that is on its way
        self.writer: object | None = None
        self.cursor = 0  # write-back sweeps upwards from here, so a hot range starves no other

    def take(self, start: int, end: int) -> list[Range]:
        """The dirty parts of a range, which count as clean from now on."""
        return [(low, high) for low, high, _ in self.dirty.remove(start, end)]

    def sweep(self, most: int, most_ranges: int = END) -> list[Range]:
        """The next dirty ranges to write back, up to `most` in all."""
        if next(self.dirty.following(self.cursor), None) is None:
            self.cursor = 0
        ranges = []
        for low, high, _ in self.dirty.following(self.cursor):
            low = max(low, self.cursor)
            self.cursor = min(high, low + most)
            ranges.append((low, self.cursor))
            most -= self.cursor - low
            if not most or len(ranges) == most_ranges:
                break
        return ranges

    def batches(self, start: int, end: int) -> list[Wait]:
        """The batches on their way that hold part of a range."""
        return [wait for wait, ranges in self.writing.items() if ranges.pieces(start, end)]
