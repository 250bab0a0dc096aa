"""A trace reduced to what a chart can show. Every reduction keeps the extremes."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from gemdisk.analysis.arrays import Array, blocks
from gemdisk.analysis.fairness import Service, Sharing
from gemdisk.analysis.metrics import latencies
from gemdisk.analysis.service import served
from gemdisk.analysis.trace import Key, LoadedTrace, bytes_in
from gemdisk.report.thinning import choose_requests

STEPS = 2048
_TAIL_POINTS = 160


def reduce_trace(
    trace: LoadedTrace, sharing: Sharing | None, featured: Sequence[Key], most_points: int
) -> dict[str, Any]:
    """A series is named by its place in `featured`; -1 is all other applications together."""
    members = {member.key: index for index, member in enumerate(trace.members)}
    own = {place: members[key] for place, key in enumerate(featured) if key in members}
    places = np.full(len(members), -1, np.int8)
    places[list(own.values())] = list(own)
    edges = np.linspace(trace.start_ns, max(trace.end_ns, trace.start_ns + 1), STEPS + 1)

    series = []
    rest = np.zeros(STEPS)
    if members:
        rest = np.diff((sharing.work if sharing else served(trace.requests)).at(edges))
    for place, member in own.items():
        moved = np.diff(served(trace.requests_of(member)).at(edges))
        rest -= moved
        series.append(
            {
                "place": place,
                "moved": _packed(moved, "f4"),
                "tail": _tail(latencies(trace, member)),
                "lag": sharing and _lag_outline(Service(sharing, member), edges),
            }
        )
    if len(own) < len(members):
        others = latencies(trace)[places[trace.app[: trace.counted]] < 0]
        series.append({"place": -1, "moved": _packed(rest.clip(0), "f4"), "tail": _tail(others)})
    return {
        "start": edges[0],
        "end": edges[-1],
        "series": series,
        "points": _points(trace, places, most_points),
    }


def _tail(latency: Array) -> dict[str, list[float]]:
    """Latency by rank, closer together towards the slowest. `rarity` 100 is the 99th percentile."""
    count = len(latency)
    if not count:
        return {"rarity": [], "latency": []}
    latency.sort()
    as_slow = np.unique(np.geomspace(1, count, _TAIL_POINTS).round().astype(np.int64))[::-1]
    return {"rarity": (count / as_slow).tolist(), "latency": latency[count - as_slow].tolist()}


def _lag_outline(service: Service, edges: Array) -> dict[str, dict[str, str]]:
    """The lowest and the highest lag in each step, each at its own time."""
    first, last = service.turns[0], service.turns[-1]
    ahead, behind, *_ = service.lag_figures()  # so that the chart reaches the tables' extremes
    kept = [edges[(edges > first) & (edges < last)]]
    kept += [np.array([first, last, ahead.time_ns, behind.time_ns])]
    kept += [_extremes(service, service.turns[part], edges) for part in blocks(len(service.turns))]
    times = _extremes(service, np.unique(np.concatenate(kept)), edges)
    return {"time": _packed(times, "f8"), "bytes": _packed(service.lag(times), "f4")}


def _extremes(service: Service, times: Array, edges: Array) -> Array:
    step = np.searchsorted(edges, times)
    order = np.lexsort((service.lag(times), step))
    changes = np.diff(step) > 0
    ends = np.append(True, changes) | np.append(changes, True)
    return np.unique(np.append(times[order[ends]], times[[0, -1]]))


def _points(trace: LoadedTrace, places: Array, most: int) -> dict[str, Any]:
    assert trace.lba is not None
    rows, requests = choose_requests(trace, places, most), trace.requests
    return {
        "count": len(rows),
        "of": trace.counted,
        "place": _packed(places[trace.app[rows]], "i1"),
        "time": _packed(requests.dispatch[rows], "f8"),
        "latency": _packed(requests.complete[rows] - requests.arrival[rows], "f4"),
        "queue": _packed(requests.dispatch[rows] - requests.arrival[rows], "f4"),
        "position": _packed(bytes_in(trace.lba[rows]), "f8"),
        "bytes": _packed(bytes_in(requests.sectors[rows]), "f4"),
    }


def _packed(values: Array, kind: str) -> dict[str, str]:
    """A typed array for the page, which is smaller and quicker to read than JSON's numbers."""
    return {"kind": kind, "base64": base64.b64encode(values.astype(f"<{kind}").data).decode()}
