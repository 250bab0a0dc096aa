"""When an open loop's requests arrive: periodic or Poisson, in phases."""

from typing import Final

from gemdisk.errors import GemdiskError
from gemdisk.workloads.distributions import RandomStream
from gemdisk.workloads.spec import Phase
from schedulers.base import NEVER

_MOST_EMPTY_PHASES: Final = 1_000_000


class Arrivals:
    def __init__(
        self, phases: tuple[Phase, ...], repeat: bool, draws: RandomStream, where: str
    ) -> None:
        self.burst = 1
        self._phases = phases
        self._repeat = repeat
        self._draws = draws
        self._where = where
        self._index = -1
        self._gap_ns = 0.0
        self._poisson = False
        self._phase_start = 0
        self._phase_end = 0
        self._gaps = 0.0  # since the phase began; counted so that rounding never builds up

    def begin(self, now: int) -> None:
        self._phase_end = now

    def next_time(self, stop_ns: int) -> int:
        """The time of the next arrival, which brings `burst` runs, or NEVER."""
        for _ in range(_MOST_EMPTY_PHASES):
            if self._gap_ns > 0.0:
                if self._poisson:
                    self._gaps += self._draws.exponential()
                time = self._phase_start + int(self._gaps * self._gap_ns + 0.5)
                if not self._poisson:
                    self._gaps += 1.0
                if time < self._phase_end:
                    return time if time < stop_ns else NEVER
            if self._phase_end >= stop_ns or not self._next_phase():
                return NEVER
        raise GemdiskError(
            f"{self._where}: {_MOST_EMPTY_PHASES:,} phases passed with no arrival; "
            "lengthen them or raise the rate"
        )

    def _next_phase(self) -> bool:
        self._index += 1
        if self._index >= len(self._phases) and not self._repeat:
            return False
        phase = self._phases[self._index % len(self._phases)]
        self._phase_start = self._phase_end
        if phase.duration is None:
            self._phase_end = NEVER
        else:
            self._phase_end += phase.duration.draw(self._draws)
        self._gap_ns = phase.gap_ns
        self._poisson = phase.poisson
        self._gaps = 0.0
        self.burst = phase.burst
        return True
