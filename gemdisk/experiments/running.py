"""The simulation of an experiment's workload, and the figures that come from its requests."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

from gemdisk.core.request import Request
from gemdisk.experiments.base import MS, SECOND, WORKLOADS, Points
from gemdisk.simulation.inputs import Input, WorkloadInput, load_input
from gemdisk.simulation.runner import run_simulation

Served = dict[str, list[Request]]  # each application's, in order of completion


def workload(
    name: str, changes: Mapping[str, Mapping[str, Any]] | None = None, **keys: Any
) -> WorkloadInput:
    """A file of ours, with `keys` replaced, and `changes` by application. A count may be 0."""
    with load_input(WORKLOADS / name) as loaded:
        assert isinstance(loaded, WorkloadInput)
        tables = loaded.edited(changes or {}) | keys
    tables["app"] = [app for app in tables["app"] if app.get("count", 1)]
    return WorkloadInput(tables, loaded.name, loaded.path)


def serve(
    input: Input, scheduler: str, seed: int, duration_ns: int | None = None, **settings: Any
) -> Served:
    served: Served = defaultdict(list)
    run_simulation(
        input,
        replace(input.defaults(), scheduler=scheduler, seed=seed, **settings),
        duration_ns=duration_ns,
        on_request=lambda request: served[request.app.name].append(request),
    )
    return served


def latency_ms(request: Request) -> float:
    return (request.complete_ns - request.arrival_ns) / MS


def mean_latency_ms(requests: Iterable[Request], start: float, end: float) -> float:
    """The mean latency of the requests that completed between these seconds."""
    return fmean(latency_ms(each) for each in requests if start < each.complete_ns / SECOND <= end)


def iops(requests: Iterable[Request], start: float, end: float) -> float:
    return sum(start < each.complete_ns / SECOND <= end for each in requests) / (end - start)


def iops_over_time(served: Served, seconds: int) -> dict[str, Points]:
    lines: dict[str, Points] = {}
    for name, requests in sorted(served.items()):
        counts = Counter(request.complete_ns // SECOND for request in requests)
        lines[name] = [(second + 0.5, counts[second]) for second in range(seconds)]
    return lines


def latency_over_time(requests: Iterable[Request]) -> Points:
    """The mean latency of each second in which any arrived."""
    latencies = defaultdict(list)
    for request in requests:
        latencies[request.arrival_ns // SECOND].append(latency_ms(request))
    return [(second + 0.5, fmean(own)) for second, own in sorted(latencies.items())]


def cumulative(values: Collection[float]) -> Points:
    """Each value, with the percentage of them that are no greater."""
    return [(value, 100 * rank / len(values)) for rank, value in enumerate(sorted(values), 1)]
