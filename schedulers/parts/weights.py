"""The sum of a changing set of weights, and the count of those who have each."""

from math import ceil
from typing import Final, TypeVar

Key = TypeVar("Key")

_UNITS: Final = float(1 << 40)


class WeightSum:
    """The sum is an integer, so a large weight that comes and goes leaves no rounding behind."""

    def __init__(self) -> None:
        self.total = 0.0
        self._units = 0

    def replace(self, old: float, new: float) -> None:
        """Swap one member's weight. Zero stands for a member that joins or leaves."""
        if new != old:
            self._units += ceil(new * _UNITS) - ceil(old * _UNITS)
            self.total = self._units / _UNITS


def move_count(counts: dict[Key, int], old: Key | None, new: Key | None) -> None:
    """Count one more of `new` and one fewer of `old`. A key that nobody has is dropped."""
    if new is not None:
        counts[new] = counts.get(new, 0) + 1
    if old is not None:
        counts[old] -= 1
        if not counts[old]:
            del counts[old]
