"""A volume's list price, in US dollars a month."""

from itertools import pairwise
from math import inf
from typing import Annotated

from msgspec import Meta, Struct

from disk_models.volume.rules import Amount, Rule, apply

# Each step has a quantity, and the price of each unit beyond it.
Steps = Annotated[list[tuple[Amount, Amount]], Meta(max_length=256)]


class PriceList(Struct, frozen=True, kw_only=True):
    size: Rule
    iops: Steps = []
    throughput: Steps = []
    date: str = ""  # when the list was read

    def monthly_usd(self, gib: float, iops: float, throughput: float) -> float | None:
        """None for a size beyond the last tier."""
        if isinstance(self.size, list) and gib > max(self.size)[0]:
            return None
        extras = _stepped(self.iops, iops) + _stepped(self.throughput, throughput)
        return round(apply(self.size, gib) + extras, 2)


def _stepped(steps: list[tuple[float, float]], quantity: float) -> float:
    return sum(
        usd * max(0.0, min(quantity, end) - start)
        for (start, usd), (end, _) in pairwise([*sorted(steps), (inf, 0.0)])
    )
