"""B_max and T_max, from BFQ's simplified interface (section 2.2.3 of the BFQ/QFQ thesis).

Both follow an estimate of the drive's rate. Each variant of BFQ says which service it samples.
"""

from typing import Final

from schedulers.base import Application

_FULL_BOOST_NS: Final = 200_000_000
_T_MAX_FACTOR: Final = 4 / 3
_SMALLEST_BUDGET: Final = 8  # one page
# Sectors a nanosecond, until the first sample: about 100 and 500 MB/s.
_ROTATING_GUESS: Final = 2e-4
_SOLID_STATE_GUESS: Final = 1e-3
# An inner zone may be half as fast as an outer one, and a small budget is over so soon that one
# late wake-up of its reader would exceed T_max. The floor is Linux's BFQ timeout.
_SEQUENTIAL_FACTOR: Final = 2
_SEQUENTIAL_FLOOR_NS: Final = 125_000_000


class BudgetLimits:
    """A value that the user gave stays fixed. The others are updated as samples come in."""

    def __init__(
        self, rotational: bool, max_budget: int | None, boost: float, t_max: int | None
    ) -> None:
        self.max_budget = 0
        self.t_max = 0
        self.sequential_t_max = 0
        self.slow_t_max = 0  # for a sequential turn that leaves the drive waiting
        self._given_budget = max_budget
        self._given_t_max = t_max
        self._boost = boost
        self.rate = _ROTATING_GUESS if rotational else _SOLID_STATE_GUESS
        self.is_measured = False  # the rate is no longer a guess
        self.set_rate(self.rate)

    def budget_of(self, app: Application) -> int:
        """B_i,max. It is never above B_max, for which T_max leaves time."""
        own = app.max_budget
        return own if 0 < own < self.max_budget else self.max_budget

    def set_rate(self, rate: float) -> None:
        self.rate = rate
        boosted = max(int(self._boost * _FULL_BOOST_NS * self.rate), _SMALLEST_BUDGET)
        self.max_budget = self._given_budget or boosted
        if self._given_t_max is None:
            self.t_max = max(int(_T_MAX_FACTOR * self.max_budget / self.rate), 1)
            self.sequential_t_max = max(_SEQUENTIAL_FACTOR * self.t_max, _SEQUENTIAL_FLOOR_NS)
            self.slow_t_max = max(self.t_max, _SEQUENTIAL_FLOOR_NS)
        else:
            self.t_max = self.sequential_t_max = self.slow_t_max = self._given_t_max


class RateSampler:
    """A sampler gathers service into samples, and moves the rate a part of the way to each."""

    def __init__(self, limits: BudgetLimits, sample_ns: int, rise: float, fall: float) -> None:
        self._limits = limits
        self._sample_ns = sample_ns
        self._rise = rise
        self._fall = fall
        self._sectors = self._elapsed = 0

    def add(self, sectors: int, elapsed: int) -> None:
        self._sectors += sectors
        self._elapsed += elapsed
        if self._elapsed < self._sample_ns:
            return
        limits, seen = self._limits, self._sectors / self._elapsed
        self._sectors = self._elapsed = 0
        weight = (self._rise if seen > limits.rate else self._fall) if limits.is_measured else 1.0
        limits.is_measured = True
        limits.set_rate(limits.rate + (seen - limits.rate) * weight)
