"""An application's queue, as every variant of BFQ keeps it."""

from typing import Final

from schedulers.base import NEVER, Application
from schedulers.parts.sector_queue import AgedQueue
from schedulers.parts.timeline import Flow

_MOST_OVERRUN_NS: Final = 1_000_000_000  # a long run of discards is not held against it for ever


class Queue(Flow):
    """One application's requests, and what BFQ remembers of it."""

    def __init__(self, app: Application, budget: int) -> None:
        super().__init__(app)
        self.app_id = app.id  # compiled code reads its own fields much sooner than a protocol's
        self.requests = AgedQueue()
        self.budget = budget
        self.rank = 0  # of the class in which it waits
        self.position = 0  # of its own C-LOOK sweep
        self.in_flight = 0
        self.sync_in_flight = 0
        self.completed_at = -NEVER
        self.wait_until = -1
        self.timed_out = False  # how its last turn ended
        self.overrun_ns = 0  # drive time used outside its turns, and not yet charged
        self.raised_until = 0
        self.raised_sectors = 0

    def owe(self, time_ns: int) -> None:
        self.overrun_ns = min(self.overrun_ns + time_ns, _MOST_OVERRUN_NS)
