"""The traffic envelopes of Nested QoS and pClock.

Wang, "Nested QoS: Providing Flexible SLAs in Shared Storage Systems", thesis, sections 3.1 and 3.2.
A level (σ, ρ, δ) promises the deadline δ to at most σ + ρT requests in any time T.
"""

from collections.abc import Sequence
from typing import ClassVar, Final

from schedulers.base import Application, Device, Parameter, Scheduler

SECOND: Final = 1_000_000_000


class EnvelopeScheduler(Scheduler):
    """The parameters complete a promise that is only a deadline, or only a reservation."""

    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter(
            "rate",
            "number",
            100.0,
            "Requests a second promised to an application that has only a deadline",
            minimum=1e-6,
            maximum=1e9,
        ),
        Parameter(
            "deadline",
            "duration",
            100_000_000,
            "Promised to an application that has only a reservation",
            minimum=1,
        ),
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight", "deadline", "reservation", "agreement")

    def __init__(self, device: Device, rate: float, deadline: int) -> None:
        super().__init__(device)
        self._default_rate = rate
        self._default_deadline = deadline

    def levels_of(self, app: Application) -> Sequence[tuple[float, float, int]]:
        """The application's agreement; else one level from its deadline or reservation, if any."""
        if app.agreement or not (app.deadline_ns or app.reservation):
            return app.agreement
        rate = app.reservation or self._default_rate
        due_ns = app.deadline_ns or self._default_deadline
        return ((max(1.0, rate * due_ns / SECOND), rate, due_ns),)  # σ = ρδ, section 3.2.3


class NestedBuckets:
    """The request classifier: a cascade of token buckets, full at first."""

    def __init__(self, levels: Sequence[tuple[float, float, int]], now: int) -> None:
        self.levels = levels
        self._tokens = [level[0] for level in levels]
        self._updated = now

    def classify(self, now: int) -> int:
        """The index of the strictest level that admits an arrival; `len(levels)` if none does."""
        tokens = self._tokens
        elapsed = now - self._updated
        self._updated = now
        admitted = len(tokens)
        for index in range(admitted - 1, -1, -1):
            burst, rate, _ = self.levels[index]
            tokens[index] = min(burst, tokens[index] + elapsed * rate / SECOND)
            # Times are whole nanoseconds, so a request sent at exactly ρ may be one early.
            if admitted == index + 1 and tokens[index] + rate / SECOND >= 1.0:
                tokens[index] -= 1.0
                admitted = index
        return admitted
