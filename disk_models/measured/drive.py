"""A request takes the mean latency that was measured for its kind, size and depth.

The depth is the number of requests in the drive when it arrives. By Little's law the drive then
gives each measured rate, and a mix shares its time in proportion.
"""

from bisect import bisect_left
from collections.abc import Sequence

from disk_models.base import ParallelModel, Request
from disk_models.streams import Streams
from disk_models.tail import Tail

_LARGE = 256  # sectors; from here on, a request's time is that of its data


class Curve:
    """Latency against depth, for one kind and size of request."""

    def __init__(
        self, sectors: int, points: list[tuple[int, float]], tails: Sequence[tuple[int, Tail]] = ()
    ) -> None:
        """`points` are rates and `tails` are spreads, each after its depth and in that order."""
        self.sectors = sectors
        self._tails = tails
        self._depths = [depth for depth, _ in points]
        self._latencies = [depth * 1e9 / iops for depth, iops in points]

    def latency_ns(self, depth: int) -> float:
        depths, latencies = self._depths, self._latencies
        above = bisect_left(depths, depth)
        if above == len(depths):  # the rate stays as it is
            return latencies[-1] * depth / depths[-1]
        if not above:
            return latencies[0]
        share = (depth - depths[above - 1]) / (depths[above] - depths[above - 1])
        return latencies[above - 1] + share * (latencies[above] - latencies[above - 1])

    def spread_ns(self, depth: int, latency_ns: float) -> float:
        """Draws from the tail of the nearest depth. Beyond the last, the spread does not grow."""
        last, tail = self._tails[-1]
        if depth < last:
            _, tail = min(self._tails, key=lambda one: max(one[0] / depth, depth / one[0]))
        return min(latency_ns, self.latency_ns(last)) * (tail.draw() - 1)

    def beside(self, own: "Curve", ns_per_sector: float) -> "Curve":
        """This curve as lent to the kind of `own`, so that the smaller requests are quicker."""
        moving_ns = (self.sectors - own.sectors) * ns_per_sector
        bound = max if moving_ns > 0 else min
        points = []
        for depth in sorted({*self._depths, *own._depths}):
            own_ns = own.latency_ns(depth)
            latency_ns = bound(self.latency_ns(depth), max(own_ns + moving_ns, own_ns / 2))
            points.append((depth, depth * 1e9 / latency_ns))
        return Curve(self.sectors, points, self._tails)


class MeasuredDrive(ParallelModel):
    def __init__(
        self,
        capacity: int,
        queue_depth: int,
        rotational: bool,
        curves: dict[tuple[str, bool], list[Curve]],
        ns_per_sector: float,
        flush_ns: int,
        flush_tail: Tail,
    ) -> None:
        """`curves` is by operation and whether it is sequential, smallest size first."""
        super().__init__(capacity, queue_depth, rotational)
        self._curves = curves
        self._ns_per_sector = ns_per_sector
        self._flush_ns = flush_ns
        self._flush_tail = flush_tail
        self._streams = {"read": Streams(), "write": Streams()}
        self._dirty = False
        self._flushed_at = 0

    def done_at(self, request: Request, now: int) -> int:
        op, sectors, depth = request.op, request.sectors, self.held() + 1
        if op == "flush":
            if self._dirty:
                flush_ns = round(self._flush_ns * self._flush_tail.draw())
                self._flushed_at = max(now, self._flushed_at) + flush_ns
            self._dirty = False
            return max(now, self._flushed_at)
        if op == "discard":
            return now + int(self._curves["write", False][0].latency_ns(1))
        self._dirty = self._dirty or op == "write"
        curves = self._curves[op, self._streams[op].follow(request.lba, sectors) > 0]
        index = min(bisect_left([curve.sectors for curve in curves], sectors), len(curves) - 1)
        curve = curves[index]
        latency_ns = curve.latency_ns(depth)
        if sectors > curve.sectors >= _LARGE:
            latency_ns *= sectors / curve.sectors
        elif sectors > curve.sectors:
            moving_ns = (sectors - curve.sectors) * self._ns_per_sector
            latency_ns = max(latency_ns + moving_ns, depth * sectors * self._ns_per_sector)
        elif index:
            smaller = curves[index - 1]
            share = (curve.sectors - sectors) / (curve.sectors - smaller.sectors)
            latency_ns += share * (smaller.latency_ns(depth) - latency_ns)
        return now + int(latency_ns + curve.spread_ns(depth, latency_ns))
