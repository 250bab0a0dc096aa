"""Measures how long a call takes to reach the daemon and its answer to get back.

A client times some direct reads that the daemon holds for a known time; the rest is the path. Half
are held briefly and half for long, because waking a core costs more the longer it has been idle.
"""

from statistics import median
from typing import Final

from gemdisk.daemon.driver import Driver
from gemdisk.daemon.stages.call import Call
from gemdisk.link.control import PROBES_OF_EACH

_HOLDS_NS: Final = (500_000, 5_000_000)
_LONGEST_DELAY_NS: Final = 400_000  # more is a passing load, and answers would go out too early


class PathProbe:
    """Holds each read, and notes for how long."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._held: list[int] = []

    def __call__(self, call: Call) -> bool:
        if call.work is not None:
            call.work()  # nobody else is being served yet
        received_ns = self._driver.present.received_ns

        def answer() -> None:
            self._held.append(self._driver.clock.now() - received_ns)
            call.done(0)

        self._driver.call_later(_HOLDS_NS[len(self._held) >= PROBES_OF_EACH], answer)
        return False

    def delays(self, durations: list[int]) -> tuple[int, int]:
        """The delay after a brief wait, and after a long one."""
        held = self._held[-len(durations) :]  # udev may have read a new device first
        paths = [duration - ours for duration, ours in zip(durations, held, strict=False)]
        return _typical(paths[:PROBES_OF_EACH]), _typical(paths[PROBES_OF_EACH:])


def _typical(paths: list[int]) -> int:
    return min(max(int(median(paths or [0])), 0), _LONGEST_DELAY_NS)
