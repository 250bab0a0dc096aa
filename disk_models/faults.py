"""A wrapper of any model, which delays or fails chosen requests, or stalls the whole drive.

A stall stops the wrapped drive's clock, so the drive keeps a time of its own: ours, less the time
for which it has been stopped. An idle drive has no events, and notices a stall at the next request.
"""

from collections.abc import Callable
from heapq import heappop, heappush
from math import log
from random import Random
from typing import Final

from disk_models.base import NEVER, DiskModel, Request

DISTRIBUTIONS: Final = ("fixed", "uniform", "exponential")

# How far a request can get through a rule's conditions, in the order in which they are tested.
TOO_EARLY_OR_LATE: Final = 0
OTHER_OP: Final = 1
OTHER_SECTORS: Final = 2
OTHER_FILE: Final = 3
UNSUITED: Final = 4  # for a fault on calls: it could do nothing to this one
MATCHED: Final = 5


class Rule:
    """A delay or an error for the requests that meet all of its conditions."""

    def __init__(self) -> None:
        self.ops: tuple[str, ...] = ()  # empty for all
        self.first_sector = 0
        self.end_sector = NEVER
        self.from_ns = 0
        self.until_ns = NEVER
        self.aim: Callable[[Request], bool] | None = None  # whether it is for the chosen files
        self.share = 1.0
        self.first = 1  # of the requests that meet the conditions, the first that it takes
        self.matched = 0
        self.remaining = NEVER
        self.error = 0  # an errno, or 0 for a delay
        self.delay_ns = 0  # fixed, the least of a uniform draw, or the mean of an exponential one
        self.longest_ns = 0
        self.distribution = "fixed"
        self.spec = ""  # as the user wrote it
        self.has_struck = False
        self.furthest = TOO_EARLY_OR_LATE  # that any request has got

    def matches(self, request: Request, now: int) -> bool:
        reached = self._test(request, now)
        if reached > self.furthest:
            self.furthest = reached
        return reached == MATCHED

    def _test(self, request: Request, now: int) -> int:
        if not self.remaining or not self.from_ns <= now < self.until_ns:
            return TOO_EARLY_OR_LATE
        if self.ops and request.op not in self.ops:
            return OTHER_OP
        if request.op == "flush":
            if self.end_sector != NEVER:
                return OTHER_SECTORS
        elif request.lba >= self.end_sector or request.lba + request.sectors <= self.first_sector:
            return OTHER_SECTORS
        return MATCHED if self.aim is None or self.aim(request) else OTHER_FILE

    def takes(self, random: Random) -> bool:
        """Count one that meets the conditions, and say whether the fault strikes it."""
        self.matched += 1
        if self.matched < self.first or random.random() >= self.share:
            return False
        self.remaining -= 1
        self.has_struck = True
        return True

    def draw_ns(self, random: Random) -> int:
        if self.distribution == "uniform":
            return self.delay_ns + int(random.random() * (self.longest_ns - self.delay_ns))
        if self.distribution == "exponential":
            return int(-log(1.0 - random.random()) * self.delay_ns)
        return self.delay_ns


class Stall:
    """A stop of the drive for `length_ns` from `start_ns`, and again each `period_ns` unless 0."""

    def __init__(self, start_ns: int, length_ns: int, period_ns: int) -> None:
        self.start_ns = start_ns
        self.length_ns = length_ns
        self.period_ns = period_ns
        self.spec = ""  # as the user wrote it
        self.has_struck = False

    def next_start(self, now: int) -> int:
        """The start of its first stop that ends after `now`, or NEVER."""
        past_end = now - self.start_ns - self.length_ns
        if past_end < 0:
            return self.start_ns
        if not self.period_ns:
            return NEVER
        return self.start_ns + (past_end // self.period_ns + 1) * self.period_ns


class FaultyDisk(DiskModel):
    def __init__(self, disk: DiskModel, seed: int = 0) -> None:
        super().__init__(disk.capacity, disk.queue_depth, disk.rotational)
        self.members = disk.members
        self.disk = disk
        self._random = Random(f"faults {seed}")
        self._rules: list[Rule] = []
        self._stalls: list[Stall] = []
        self._inside: dict[Request, int] = {}  # each request in the drive, and its extra delay
        self._delayed: list[tuple[int, int, Request]] = []  # a heap, on the drive's clock
        self._delays = 0
        self._stall_from = NEVER
        self._stall_until = NEVER
        self._stopped_at = NEVER
        self._behind_ns = 0
        self._ran_out_at = NEVER  # noted as each stall ends, since the two clocks then part further
        self._waiting: list[Request] = []  # came while the drive was stopped

    def replace_faults(self, rules: list[Rule], stalls: list[Stall], now: int) -> None:
        """This ends a stall in progress. A request keeps any delay or error that it has drawn."""
        self._rules = rules
        self._stalls = stalls
        if self._stopped_at == NEVER:
            self._plan_stall(now)
        else:
            self._stall_until = now

    def faults(self) -> list[Rule | Stall]:
        return [*self._rules, *self._stalls]

    def member_of(self, lba: int) -> int:
        return self.disk.member_of(lba)

    def credits_ran_out_at(self) -> int:
        return min(self._ran_out_at, self.disk.credits_ran_out_at() + self._behind_ns)

    def submit(self, request: Request, now: int) -> None:
        self._inside[request] = self._apply_rules(request, now) if self._rules else 0
        if now >= self._stall_from and self._stopped_at == NEVER:
            self._plan_stall(now)
            if self._stall_from == now:
                self._stopped_at = now
        if self._stopped_at == NEVER:
            self.disk.submit(request, now - self._behind_ns)
        else:
            self._waiting.append(request)
            self._note_held_up(now)

    def next_event(self) -> int:
        if self._stopped_at != NEVER:
            return self._stall_until
        due = self._due()
        return NEVER if due >= NEVER else min(due + self._behind_ns, self._stall_from)

    def advance(self, now: int) -> list[Request]:
        if self._stopped_at != NEVER:
            self._resume(now)
            return []
        drive_now = now - self._behind_ns
        if self._due() > drive_now:
            self._stopped_at = now
            if self._inside or self._delayed:
                self._note_held_up(now)
            return []
        completed = []
        while self._delayed and self._delayed[0][0] <= drive_now:
            completed.append(heappop(self._delayed)[2])
        if self.disk.next_event() <= drive_now:
            for request in self.disk.advance(drive_now):
                delay_ns = self._inside.pop(request)
                if delay_ns:
                    self._delays += 1
                    heappush(self._delayed, (drive_now + delay_ns, self._delays, request))
                else:
                    completed.append(request)
        return completed

    def _note_held_up(self, now: int) -> None:
        for stall in self._stalls:
            if stall.next_start(now) < self._stall_until:
                stall.has_struck = True

    def _due(self) -> int:
        due = self.disk.next_event()
        return min(due, self._delayed[0][0]) if self._delayed else due

    def _apply_rules(self, request: Request, now: int) -> int:
        delay_ns = 0
        for rule in self._rules:
            if rule.matches(request, now) and rule.takes(self._random):
                if rule.error:
                    request.error = rule.error
                    _mark(request, "error")
                else:
                    delay_ns += rule.draw_ns(self._random)
                    _mark(request, "delay")
        return delay_ns

    def _plan_stall(self, now: int) -> None:
        self._stall_from = self._stall_until = NEVER
        for stall in self._stalls:
            start = stall.next_start(now)
            if max(start, now) < self._stall_from:
                self._stall_from = max(start, now)
                self._stall_until = start + stall.length_ns

    def _resume(self, now: int) -> None:
        if now > self._stopped_at:
            for request in self._inside:
                _mark(request, "stall")
            for entry in self._delayed:
                _mark(entry[2], "stall")
        self._ran_out_at = self.credits_ran_out_at()
        self._behind_ns += now - self._stopped_at
        self._stopped_at = NEVER
        self._plan_stall(now)
        for request in self._waiting:
            self.disk.submit(request, now - self._behind_ns)
        self._waiting.clear()


def _mark(request: Request, fault: str) -> None:
    if fault not in request.fault:
        request.fault = f"{request.fault}+{fault}" if request.fault else fault
