"""What the two variants of `bfq` decide differently: how a turn is timed, charged and prolonged."""

from schedulers.base import Application, Request
from schedulers.budgets.limits import BudgetLimits
from schedulers.budgets.queues import Queue


class Variant:
    """A variant meters one turn at a time. It is either `thesis` or `timed`."""

    def __init__(self, limits: BudgetLimits, t_wait: int, counts_flushes: bool) -> None:
        self.limits = limits
        self.t_wait = t_wait
        self.counts_flushes = counts_flushes  # and discards, as part of their sender's turn
        self.served = 0  # sectors
        self.elapsed = 0  # since its first completion, which paid for the seek from another's data
        self.timing = False
        self.seek_balance = 0  # requests that sought, less those that did not
        self.completed_at = 0

    def arrive(self, app_id: int, now: int) -> None:
        """Hear of a request that will count towards this application's turns."""

    def begin(self, queue: Queue, now: int) -> None:
        self.served = self.elapsed = self.seek_balance = 0
        self.timing = queue.in_flight > 0  # its turns follow each other with no gap

    def serve(self, queue: Queue, request: Request, sectors: int, seeks: bool) -> None:
        raise NotImplementedError

    def complete(self, queue: Queue, request: Request, in_turn: bool, now: int) -> None:
        raise NotImplementedError

    def is_out_of_time(self) -> bool:
        raise NotImplementedError

    def keeps_drive(self, queue: Queue, now: int) -> bool:
        raise NotImplementedError

    def awaits_completion(self, queue: Queue) -> bool:
        """Whether the drive is kept until a request completes, and not until T_wait has passed."""
        return queue.in_flight > 0

    def charge(self, queue: Queue, backlogged: bool, now: int) -> int:
        """The service to charge for the turn that ends now."""
        raise NotImplementedError

    def forget(self, app: Application) -> None:
        """Drop the state of an application that has ended."""
