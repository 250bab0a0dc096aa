"""Response-time targets, met through the weights and D.

Jin, Chase and Kaur, "Interposed Proportional Sharing for a Storage Service Utility", SIGMETRICS
2004, section 5.4. An application's deadline is the target for its mean response time, and its
weight is divided by it. D is steered as in Façade (Lumb, Merchant and Alvarez, FAST 2003): it falls
in proportion to the worst miss, and otherwise grows while it holds requests back.

Departures: the paper only names Façade, which we did not have, so the three constants are
ours. An application that waits longer outside the drive than inside does not lower D: it is short
of throughput, and a lower D would take more away.
"""

from typing import Final

from schedulers.base import Application, Parameter, Request

TARGETS: Final = Parameter(
    "targets", "flag", False, "Steer weights and D so that mean latencies meet the deadlines"
)

_SECOND: Final = 1_000_000_000  # also the target of an application that has none
_PERIOD: Final = 200  # completions, so that it suits a drive of any speed
_GROWTH: Final = 1.1
_AIM: Final = 0.9  # of a target, which is a ceiling and not a mean to swing about


class _Latencies:
    def __init__(self, target_ns: int) -> None:
        self.target_ns = target_ns
        self.requests = 0
        self.outside_ns = 0
        self.inside_ns = 0


class TargetController:
    """The weights and D. They stay as given unless `to_targets`; then `depth` is D's ceiling."""

    def __init__(self, depth: int, to_targets: bool) -> None:
        self.depth = depth
        self.to_targets = to_targets
        self._ceiling = depth
        self._exact = float(depth)
        self._completions = 0
        self._held_back = False
        self._seen: dict[int, _Latencies] = {}

    def weight(self, app: Application) -> float:
        if self.to_targets and app.deadline_ns:
            return app.weight * _SECOND / app.deadline_ns
        return app.weight

    def completed(self, request: Request, now: int) -> None:
        if not self.to_targets:
            return
        app = request.app
        self._held_back = self._held_back or request.dispatch_ns > request.arrival_ns
        if app.deadline_ns:
            seen = self._seen.get(app.id)
            if seen is None:
                seen = self._seen[app.id] = _Latencies(app.deadline_ns)
            seen.requests += 1
            seen.outside_ns += request.dispatch_ns - request.arrival_ns
            seen.inside_ns += now - request.dispatch_ns
        self._completions += 1
        if self._completions >= _PERIOD:
            self._adjust()

    def _adjust(self) -> None:
        factor = _GROWTH if self._held_back else 1.0
        for seen in self._seen.values():
            if seen.inside_ns > seen.outside_ns:
                room = _AIM * seen.target_ns * seen.requests / (seen.inside_ns + seen.outside_ns)
                factor = min(factor, room)
        self._exact = min(float(self._ceiling), max(1.0, self._exact * factor))
        self.depth = int(self._exact)
        self._completions = 0
        self._held_back = False
        self._seen.clear()
