"""Generalized Processor Sharing: the fluid server that WFQ, WF²Q and their kin follow.

Section 1.2 of the BFQ/QFQ thesis. The server divides its work among the applications that are
backlogged in it, in proportion to their weights. Virtual time is the work given so far to one unit
of weight. It is tracked exactly, at O(log N) a request amortised.

The server has no clock. The caller says how much work has been done, in the unit of its costs.
"""

from heapq import heappop, heappush, heapreplace

from schedulers.base import Application
from schedulers.parts.weights import WeightSum


class _Backlog:
    def __init__(self, finish: float) -> None:
        self.finish = finish
        self.weight = 0.0


class Gps:
    """The server keeps state only for applications backlogged in it, so it needs no `forget`."""

    def __init__(self) -> None:
        self.virtual_time = 0.0
        self._weights = WeightSum()
        self._backlogs: dict[int, _Backlog] = {}
        # One entry a backlog: (no later than its finish time, application id).
        self._departures: list[tuple[float, int]] = []

    def stamp(self, app: Application, cost: float) -> tuple[float, float]:
        """Add a request, and return its virtual start and finish times.

        A new weight applies to this request and later ones. Earlier ones keep their timestamps.
        """
        weight = app.weight
        backlog = self._backlogs.get(app.id)
        if backlog is None:
            backlog = self._backlogs[app.id] = _Backlog(self.virtual_time)
            heappush(self._departures, (self.virtual_time + cost / weight, app.id))
        self._weights.replace(backlog.weight, weight)
        backlog.weight = weight
        start = backlog.finish
        backlog.finish = start + cost / weight
        return start, backlog.finish

    def advance(self, work: float) -> None:
        """Do this much work. What is left over when the last backlog ends is lost."""
        departures = self._departures
        while departures:
            finish, app_id = departures[0]
            needed = (finish - self.virtual_time) * self._weights.total
            if needed > work:
                self.virtual_time += work / self._weights.total
                return
            work -= needed
            self.virtual_time = finish
            self._depart(app_id)

    def skip_to(self, virtual_time: float) -> None:
        """Do as much work as it takes to reach this virtual time."""
        departures = self._departures
        while departures and departures[0][0] <= virtual_time:
            self.virtual_time, app_id = departures[0]
            self._depart(app_id)
        self.virtual_time = max(self.virtual_time, virtual_time)

    def restart(self) -> None:
        """End a busy period. Counting from zero again keeps the timestamps precise."""
        for backlog in self._backlogs.values():
            self._weights.replace(backlog.weight, 0.0)
        self._backlogs.clear()
        self._departures.clear()
        self.virtual_time = 0.0

    def _depart(self, app_id: int) -> None:
        backlog = self._backlogs[app_id]
        if backlog.finish > self.virtual_time:  # it has had more requests since
            heapreplace(self._departures, (backlog.finish, app_id))
        else:
            heappop(self._departures)
            del self._backlogs[app_id]
            self._weights.replace(backlog.weight, 0.0)
