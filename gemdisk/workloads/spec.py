"""Lengths, phases and limits, as a workload has them before a disk and a seed are chosen."""

from dataclasses import dataclass
from fractions import Fraction

from gemdisk.workloads.distributions import Distribution
from schedulers.base import NEVER

MOST_APPLICATIONS = 100_000
MOST_DEPTH = 65_536
PAGE_SECTORS = 8


@dataclass(frozen=True)
class Length:
    """A stretch of the disk: so many sectors, or a share of the whole."""

    sectors: int = 0
    share: Fraction = Fraction(0)

    def on(self, capacity: int) -> int:
        if not self.share:
            return self.sectors
        sectors = int(self.share * capacity)
        return sectors - sectors % PAGE_SECTORS


@dataclass(frozen=True)
class Phase:
    """A stretch of time with one rate of arrivals."""

    duration: Distribution | None  # None is for ever
    gap_ns: float  # mean time between arrivals; 0 for silence
    poisson: bool = False
    burst: int = 1


@dataclass(frozen=True)
class Limits:
    """When an application runs. It stops at whichever limit it meets first."""

    start_ns: int = 0
    stop_ns: int = NEVER
    duration_ns: int = NEVER
    sectors: int = NEVER
    requests: int = NEVER

    @property
    def counted(self) -> bool:
        return min(self.sectors, self.requests) < NEVER

    @property
    def timed(self) -> bool:
        return min(self.stop_ns, self.duration_ns) < NEVER
