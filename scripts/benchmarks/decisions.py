"""How the cost of a scheduler's decision grows with the number of backlogged applications."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from statistics import median

import schedulers
from benchmarks.bench import Bench, MeasurementError
from benchmarks.figures import Figure, at_most_times, figure
from disk_models import DiskModel
from schedulers.catalog import create

_FEW, _MANY = 10, 32_000
_SECTORS = 256
_REGION_SECTORS = 1 << 26
_SERVICE_NS = 100_000
# Policy, parameters, and the growth allowed. A budget of one request makes BFQ choose an
# application at every dispatch, which is its worst case.
_CASES: tuple[tuple[str, dict[str, int], float], ...] = (
    ("qfq", {}, 1.5),
    ("bfq", {"max_budget": _SECTORS}, 4),
)


@dataclass(eq=False, slots=True)
class _Application:
    id: int
    weight: float
    deadline_ns: int = 0
    reservation: float = 0.0
    agreement: Sequence[tuple[float, float, int]] = ()
    service_class: str = "normal"
    max_budget: int = 0
    level_weight: float = 1.0
    cgroup: None = None


@dataclass(eq=False, slots=True)
class _Request:
    app: schedulers.Application
    id: int
    lba: int
    arrival_ns: int
    dispatch_ns: int = 0
    op: str = "read"
    sectors: int = _SECTORS
    sync: bool = True


class _Backlog:
    """Sequential readers of four weights that each keep two requests with the scheduler."""

    def __init__(self, scheduler: schedulers.Scheduler, applications: int) -> None:
        self._scheduler = scheduler
        self._ids = count()
        self._now = 0
        for number in range(applications):
            app = _Application(number, weight=1.0 + number % 4)
            for place in (0, _SECTORS):
                scheduler.add(
                    _Request(app, next(self._ids), number * _REGION_SECTORS + place, 0), 0
                )

    def cost_us(self, decisions: int) -> float:
        """The cost of one dispatch, with its completion and the arrival that replaces it."""
        scheduler, ids, now = self._scheduler, self._ids, self._now
        start = time.process_time_ns()
        for _ in range(decisions):
            request = scheduler.dispatch(now)
            if request is None:
                raise MeasurementError("the scheduler left the drive idle under a backlog")
            request.dispatch_ns = now
            now += _SERVICE_NS
            scheduler.complete(request, now)
            scheduler.add(_Request(request.app, next(ids), request.lba + 2 * _SECTORS, now), now)
        self._now = now
        return (time.process_time_ns() - start) / decisions / 1e3


def growth(bench: Bench) -> Iterator[Figure]:
    decisions = bench.scale(40_000, 4000)
    drive = DiskModel(_MANY * _REGION_SECTORS, rotational=True)
    for policy, parameters, factor in _CASES:
        backlogs = [_Backlog(create(policy, drive, **parameters), n) for n in (_FEW, _MANY)]
        rounds = [[each.cost_us(decisions) for each in backlogs] for _ in range(bench.scale(7, 3))]
        # The first rounds go by before every application has had a turn.
        few, many = (median(costs) for costs in zip(*rounds[2:], strict=True))
        name = f"{policy}: a decision among {_MANY:,} applications"
        yield figure(name, many, "µs", at_most_times(factor), (f"among {_FEW}", few))


MEASUREMENTS = (growth,)
