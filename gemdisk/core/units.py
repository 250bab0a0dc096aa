"""Sizes, durations and numbers as users write and read them."""

import math
import re
from decimal import Decimal
from typing import Final

from gemdisk.errors import GemdiskError

SECTOR_BYTES: Final = 512
_LARGEST: Final = 1 << 60

_QUANTITY = re.compile(r"\s*(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})\s*([a-zµμ]*)\s*", re.ASCII)
_BYTES = {"": 1, "b": 1, "sectors": SECTOR_BYTES} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}
_NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "µs": 10**3,
    "μs": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "m": 60 * 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
}


def _quantity(text: str, units: dict[str, int], where: str, expected: str) -> int:
    match = _QUANTITY.fullmatch(text.lower())
    if not match or match[2] not in units:
        raise GemdiskError(f"{where}: {text!r} is not {expected}")
    value = round(Decimal(match[1]) * units[match[2]])
    if value > _LARGEST:
        raise GemdiskError(f"{where}: {text!r} is too large; give {expected}")
    return value


def parse_size(value: str | int, where: str) -> int:
    """A size in bytes. K and KiB are 1024, kB is 1000. `where` names the place in messages."""
    return _quantity(str(value), _BYTES, where, "a size such as 4096, 128KiB or 2GB")


def parse_duration(value: str | int, where: str) -> int:
    """A duration in nanoseconds. Only zero may go without a unit."""
    if str(value).strip() == "0":
        return 0
    return _quantity(str(value), _NANOSECONDS, where, "a duration such as 250us, 4ms or 10s")


def parse_number(value: str | float, where: str, minimum: float, maximum: float) -> float:
    try:
        number = float(value)
    except (ValueError, OverflowError):
        number = math.nan
    if not minimum <= number <= maximum:
        raise GemdiskError(f"{where}: {value!r} is not a number from {minimum:g} to {maximum:g}")
    return number


def parse_pairs(text: str, where: str) -> dict[str, str]:
    """``key=value,key=value`` as a dictionary with lower-case keys."""
    pairs = {}
    for item in filter(str.strip, text.split(",")):
        key, equals, value = item.partition("=")
        if not equals:
            raise GemdiskError(f"{where}: {item!r} has no value; write key=value")
        pairs[key.strip().lower()] = value.strip()
    return pairs


def format_duration(nanoseconds: float) -> str:
    for unit, size in (("s", 1e9), ("ms", 1e6), ("µs", 1e3)):
        if abs(nanoseconds) >= size * 0.9995:
            value = nanoseconds / size
            return f"{value:.0f} {unit}" if abs(value) >= 100 else f"{value:.3g} {unit}"
    return f"{nanoseconds:.0f} ns" if nanoseconds else "0"


def format_size(size: float) -> str:
    """A size in decimal units, as drive makers use."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale * 0.9995:
            value = size / scale
            return f"{value:.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"
    return f"{size:.0f} B"


def decimals_for(number: float) -> int:
    """How many a figure in a table needs: about four digits in all, and no exponent."""
    return 0 if number >= 1000 else 1 if number >= 100 else 2 if number >= 1 else 3


def format_number(number: float) -> str:
    return f"{number:,.{decimals_for(number)}f}"
