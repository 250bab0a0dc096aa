"""One fio job's options as typed values, and a note of which were never asked for."""

import re
from typing import NamedTuple, NoReturn

from gemdisk.core.units import SECTOR_BYTES
from gemdisk.errors import GemdiskError
from gemdisk.workloads.fio.blocks import BlockSizes, SplitSizes
from gemdisk.workloads.fio.syntax import TIME_UNITS, Section, parse_amount, size_units

_PERCENTAGE = re.compile(r"(\d{1,3})\s*%", re.ASCII)
_MOST_SPLITS = 64


class Extent(NamedTuple):
    """So many bytes, or a percentage of the file. Both are zero if it is not given."""

    bytes: int = 0
    percent: int = 0


class Options:
    def __init__(self, section: Section) -> None:
        self._given = section.options
        self._places = section.places
        self.found_sizes = section.found_sizes()
        self._unhonoured = dict.fromkeys(key for key in section.options if key in section.places)
        self._size_units = size_units(1024)
        self._size_units = size_units(self.integer("kb_base", 1024, 1000, 1024))

    def __contains__(self, key: str) -> bool:
        return key in self._given

    def unhonoured(self) -> list[str]:
        return [f"{key}={self._given[key]}" for key in self._unhonoured]

    def decline(self, key: str) -> None:
        self._unhonoured[key] = None

    def fail(self, key: str, problem: str) -> NoReturn:
        raise GemdiskError(f"{self._places[key]}: {key}={self._given[key]}: {problem}")

    def last_of(self, *keys: str) -> str:
        """The last given of options that override one another, or else the first of `keys`."""
        for key in keys:
            self._unhonoured.pop(key, None)
        return next((key for key in reversed(self._given) if key in keys), keys[0])

    def text(self, key: str, default: str = "") -> str:
        self._unhonoured.pop(key, None)
        return self._given.get(key, default)

    def only(self, key: str, *honoured: str) -> str:
        """The value if it is one of these, else the first of them."""
        value = self.text(key, honoured[0]).lower()
        if value in honoured:
            return value
        self.decline(key)
        return honoured[0]

    def flag(self, key: str, default: bool = False) -> bool:
        return bool(self.integer(key, default, 0, 1))

    def integer(self, key: str, default: int, least: int = 0, most: int = 1 << 60) -> int:
        if key not in self:
            return default
        value = self.amount(key, self.text(key))
        if not least <= value <= most:
            self.fail(key, f"give a number from {least:,} to {most:,}")
        return value

    def amount(self, key: str, text: str) -> int:
        value = parse_amount(text, self._size_units)
        if value is None:
            self.fail(key, f"{text!r} is not a whole number, such as 64, 4k or 1536m")
        return value

    def time_range(self, key: str, unit: str) -> tuple[int, int]:
        """The two ends of a range in nanoseconds. `unit` is that of a bare number."""
        units = TIME_UNITS | {"": TIME_UNITS[unit]}
        times = []
        for part in _ends(self.text(key, "0")):
            time = parse_amount(part, units)
            if time is None:
                self.fail(key, "give a whole number with a unit, such as 500ms, 30s or 2m")
            times.append(time)
        return min(times), max(times)

    def extent(self, key: str) -> Extent:
        text = self.text(key, "0")
        if match := _PERCENTAGE.fullmatch(text):
            if int(match[1]) > 100:
                self.fail(key, "give at most 100%")
            return Extent(percent=int(match[1]))
        return Extent(self.amount(key, text))

    def by_direction(self, key: str) -> list[str]:
        """Values for reads, writes and trims. The last carries on; an empty one is the default."""
        parts = [part.strip() for part in self.text(key).split(",")]
        if len(parts) > 3 or (key in self and not any(parts)):
            self.fail(key, "give one to three values: for reads, writes and trims")
        return parts + parts[-1:] * (3 - len(parts))

    def amounts(self, key: str, default: int) -> list[int]:
        return [self.amount(key, part) if part else default for part in self.by_direction(key)]

    def block_sizes(self, whole_sectors: bool) -> list[BlockSizes]:
        """Each direction's sizes in bytes. A split beats a range, and a range beats `bs`."""
        sizes: list[BlockSizes] = []
        for fixed, spread, split in zip(
            *map(self.by_direction, ("bs", "bsrange", "bssplit")), strict=True
        ):
            if split:
                sizes.append(self._split(split, whole_sectors))
            elif spread:
                ends = [self.block("bsrange", part, whole_sectors) for part in _ends(spread)]
                sizes.append(BlockSizes(min(ends), max(ends)))
            else:
                size = self.block("bs", fixed or "4096", whole_sectors)
                sizes.append(BlockSizes(size, size))
        return sizes

    def block(self, key: str, text: str, whole_sectors: bool) -> int:
        size = self.amount(key, text)
        if not size:
            self.fail(key, "give at least one byte")
        if whole_sectors and size % SECTOR_BYTES:
            self.fail(
                key,
                f"{size} bytes is not a whole number of 512-byte sectors, which direct I/O and "
                "trims need; give a multiple of 512",
            )
        return size

    def _split(self, text: str, whole_sectors: bool) -> BlockSizes:
        """Sizes with no percentage, or with 0, share what the others leave."""
        entries = [entry.partition("/") for entry in text.split(":") if entry.strip()]
        given = [self.amount("bssplit", share) if share.strip() else 0 for *_, share in entries]
        rest = 100 - sum(given)
        if rest < 0 or not 0 < len(entries) <= _MOST_SPLITS:
            self.fail("bssplit", f"give up to {_MOST_SPLITS} SIZE/PERCENT that add up to 100")
        shares = [share or rest // given.count(0) for share in given]
        sizes = [self.block("bssplit", size, whole_sectors) for size, *_ in entries]
        return SplitSizes(sizes, shares)


def _ends(text: str) -> list[str]:
    return [text] if "(" in text else re.split("[-:]", text, maxsplit=1)
