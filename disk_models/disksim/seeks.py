"""DiskSim's six ways to describe seek time."""

import re
from typing import Final

from disk_models.base import DiskError
from disk_models.disksim.blocks import Block, to_number
from disk_models.disksim.syntax import Files, beside
from disk_models.disksim.zoned import MAX_CYLINDERS
from disk_models.rotating import seek
from disk_models.rotating.seek import Piece, SeekCurve

_SINGLE: Final = "Single cylinder seek time"
_AVERAGE: Final = "Average seek time"
_FULL: Final = "Full strobe seek time"
_CONSTANT: Final = "Constant seek time"
_EQUATION: Final = "HPL seek equation values"
_FIRST_TEN: Final = "First ten seek times"
_FILE: Final = "Full seek curve"
_TYPES: Final = ("constant", "linear", "curve", "hpl", "hplplus10", "extracted")
_HEADING: Final = re.compile(r"seek distances measured: *(\d{1,9})", re.IGNORECASE | re.ASCII)
_CREDIBLE_DIP: Final = 3 / 4  # ordinary noise stays within about a tenth
SEEK_KEYS: Final = ("Seek type", _SINGLE, _AVERAGE, _FULL, _CONSTANT, _EQUATION, _FIRST_TEN, _FILE)


def read_seek_curve(block: Block, cylinders: int, files: Files) -> SeekCurve:
    kind = block.choice("Seek type", _TYPES)
    if kind == "constant":
        curve = SeekCurve([Piece(1, block.number(_CONSTANT))])
    elif kind == "extracted":
        curve = _extracted(block, files)
    elif kind in ("hpl", "hplplus10"):
        curve = _equation(block, kind == "hplplus10")
    else:
        curve = _three_points(block, cylinders, kind == "curve")
    block.skip(*SEEK_KEYS)  # those of the other types
    return curve


def _three_points(block: Block, cylinders: int, curved: bool) -> SeekCurve:
    single = block.number(_SINGLE)
    average = block.number(_AVERAGE, single)
    full = block.number(_FULL, average)
    least, most = seek.average_limits(single, full)
    if curved and least <= average <= most:
        return seek.from_data_sheet(cylinders, single, average, full, single)
    third = max(2, cylinders // 3)
    return seek.through_points([(1, single), (third, average), (max(3, cylinders - 1), full)])


def _equation(block: Block, with_first_ten: bool) -> SeekCurve:
    """Ruemmler and Wilkes's curve: a root up to some distance, and a line from there."""
    values = block.items(_EQUATION)
    if len(values) != 6:
        raise block.error(_EQUATION, f"holds {len(values)} values; give 6")
    knee = block.check_integer(_EQUATION, values[0], 0, MAX_CYLINDERS)
    near, root, far, slope = (block.check(_EQUATION, value, 0, 1000) for value in values[1:5])
    single = block.check(_EQUATION, values[5], -1, 1000)
    times = [single] if single >= 0 else []
    if with_first_ten:
        times = [block.check(_FIRST_TEN, value, 0, 1000) for value in block.items(_FIRST_TEN)]
        if len(times) != 10:
            raise block.error(_FIRST_TEN, f"holds {len(times)} values; give 10")
    pieces = [Piece(distance, time) for distance, time in enumerate(times, start=1)]
    start = len(times) + 1
    pieces += [Piece(start, near, root=root), Piece(max(start, knee), far, slope=slope)]
    return SeekCurve(pieces)


def _extracted(block: Block, files: Files) -> SeekCurve:
    path = beside(block.path, block.word(_FILE))
    points: dict[int, float] = {}
    has_writes = False
    for number, line in enumerate(files.read_text(path).split("\n"), start=1):
        text = line.partition("#")[0].strip()
        fields = re.split(r"[\s,;]+", text)
        if not text or _HEADING.fullmatch(text):
            continue
        distance, time = map(to_number, [*fields, ""][:2])
        whole = 0 <= distance <= MAX_CYLINDERS and distance.is_integer()
        # The deviation may follow, and then a write's time, unless a decimal comma split a number.
        extra = len(fields) > 4 or (len(fields) > 2 and "." not in text)
        if extra or not (whole and 0 <= time <= 1000):
            raise DiskError(
                f"{path}, line {number}: found {text[:40]!r}; write cylinders and milliseconds, "
                "such as '10, 1.53'"
            )
        has_writes = has_writes or len(fields) == 4
        if distance:
            points.setdefault(int(distance), time)
    if not points:
        raise block.error(_FILE, f"{path} lists no seeks; is it the right file?")
    if has_writes:
        block.note(f"the write seek times in the fourth column of {path.name}")
    if failed := _failed_measurements(sorted(points.items())):
        listed = ", ".join(map(str, failed[:5])) + ", ..." * (len(failed) > 5)
        block.note(f"the seeks of {listed} cylinders in {path.name} (far below both neighbours)")
        for distance in failed:
            del points[distance]
    return seek.through_points(sorted(points.items()))


def _failed_measurements(points: list[tuple[int, float]]) -> list[int]:
    """The distances that claim to be much quicker than a shorter seek, and than a longer one."""
    return [
        distance
        for (_, before), (distance, time), (_, after) in zip(
            points, points[1:], points[2:], strict=False
        )
        if time < min(before, after) * _CREDIBLE_DIP
    ]
