"""How our figures are held against a paper's claims.

A number of the paper's matches within a tolerance. A claim in words becomes a ratio: "equal" or
"in proportion" is 1 within `CLOSE`, and an order is a bound that every seed must pass.
"""

from collections.abc import Iterable

from gemdisk.experiments.base import Row

CLOSE = 0.1  # for the paper's own scheduler
ROUGH = 0.2  # for its baselines, which it only outlines


def above(label: str, ours: float, limit: float, note: str, if_missed: str = "") -> Row:
    return Row(label, ours, limit, "times", None, note, if_missed, "above")


def equal(label: str, ratio: float, note: str, if_missed: str = "") -> Row:
    return Row(label, ratio, 1.0, "times", CLOSE, note, if_missed)


def farthest_from_one(ratios: Iterable[float]) -> float:
    return max(ratios, key=lambda ratio: abs(ratio - 1))
