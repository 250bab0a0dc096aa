"""The layout of the clock library's structures, which the library itself tells us."""

import ctypes
from array import array
from functools import cache
from typing import Final

from gemdisk.clocks.preload import find_library
from gemdisk.errors import GemdiskError

LIBRARY: Final = ctypes.CDLL(find_library())


@cache
def layout(name: str) -> int:
    """A constant, a structure's size or a field's position. The last two are in 64-bit words."""
    ask = getattr(LIBRARY, "gemdisk_layout", None)
    value: int = ask(name.encode()) if ask else -1
    if value < 0:
        raise GemdiskError(
            f"the clock library {find_library()} is from another version of gemdisk, for it lacks "
            f"{name}; reinstall gemdisk with 'pip install --force-reinstall --no-cache-dir'"
        )
    return value


def structure(kind: str, **fields: int) -> "array[int]":
    """One of the library's structures, with zeros in the fields that are not given."""
    return fill(array("q", bytes(8 * layout(kind))), kind, **fields)


def fill(words: "array[int]", kind: str, **fields: int) -> "array[int]":
    for name, value in fields.items():
        words[layout(f"{kind}.{name}")] = value
    return words
