"""A provider's limits on rates, with the credits that let a volume or a machine burst above one."""

from math import ceil
from typing import Final

# Unused allowance is kept up to this long, so that one slow answer costs a busy volume nothing.
_SLACK_S: Final = 0.005
SLACK_REQUESTS: Final = 16
SLACK_SECTORS: Final = 2048


class Bucket:
    """A token bucket, kept as the time at which it will be full again.

    A request starts once the bucket is out of debt, and pays afterwards, so any size can pass.
    """

    def __init__(self, per_second: float, tokens: float, share: float) -> None:
        self._ns_per_token = 1e9 / per_second
        self._depth_ns = tokens * self._ns_per_token
        self._full_at = self._depth_ns * (1 - share)

    def ready_at(self) -> int:
        return ceil(self._full_at - self._depth_ns)

    def pay(self, tokens: float, now: int) -> None:
        self._full_at = max(self._full_at, float(now)) + tokens * self._ns_per_token


class Limit:
    """Credits come in at the baseline rate all the time, and every request spends them."""

    def __init__(
        self, baseline: float, burst: float, credits: float, share: float, slack: float
    ) -> None:
        """`slack` is the most unused allowance that is kept, however high the rate."""
        self.baseline = baseline
        self.burst = max(baseline, burst) if credits else baseline
        self.credits = credits if self.burst > baseline else 0.0
        self.lacked_credits = False  # whether the last request had to wait for them
        self._peak = Bucket(self.burst, min(slack, self.burst * _SLACK_S), 1.0)
        self._saved = Bucket(baseline, self.credits, share)

    def admit(self, tokens: float, now: int) -> int:
        """Charge for a request that comes now, and return when it may pass."""
        allowed = max(now, self._peak.ready_at())
        afforded = self._saved.ready_at() if self.credits else 0
        self.lacked_credits = afforded > allowed
        start = max(allowed, afforded)
        self._peak.pay(tokens, start)
        self._saved.pay(tokens, start)
        return start


class Limits:
    """The limits of one volume, or those of the machine that several volumes share."""

    def __init__(
        self, requests: Limit | None, sectors: Limit | None, written_sectors: Limit | None
    ) -> None:
        self.requests = requests
        self.sectors = sectors
        self.written_sectors = written_sectors  # for a volume whose writes are limited apart


class Machine:
    def __init__(self, name: str, limits: Limits, credits: float) -> None:
        self.name = name  # as the disk's keys give it
        self.limits = limits
        self.credits = credits  # the share that it starts with
        self.latest_arrival = 0
