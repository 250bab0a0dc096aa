"""The whole of `gemdisk crash`: record, search, check, and explain what failed."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Final

from gemdisk.crashes.capture import capture
from gemdisk.crashes.checking import Checker, Verdict
from gemdisk.crashes.explaining import Failure, explain, marks, shrink
from gemdisk.crashes.keeping import check_empty, keep
from gemdisk.crashes.placing import remove_tree
from gemdisk.crashes.search import Search
from gemdisk.crashes.states import State, Timeline
from gemdisk.durability.rules import MODELS
from gemdisk.holding import signals_held
from gemdisk.session.relay import orphans_ended

_MOST_CAUSES: Final = 10
_MOST_SHRINKING_CHECKS: Final = 100  # for one failure
_MOST_SHRINKING_HANGS: Final = 2

Progress = Callable[[float], None]


@dataclass(frozen=True, kw_only=True)
class Plan:
    command: Sequence[str]
    check: str
    setup: str | None
    like: str | None
    states: int
    max_seconds: float
    timeout: float | None
    jobs: int
    seed: int
    keep: str | None


@dataclass
class Outcome:
    rules: str
    seed: int
    cuts: int  # the places where one can fall
    cuts_reached: int = 0
    states: int = 0
    failing_states: int = 0
    identical_skipped: int = 0
    exhaustive: bool = False
    stopped_by: str | None = None
    seconds: float = 0.0
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run_trial(plan: Plan, progress: AbstractContextManager[Progress]) -> Outcome:
    if plan.keep is not None:
        check_empty(plan.keep)
    warnings: list[str] = []
    with _scratch() as scratch, orphans_ended() as end_orphans:
        folders = [os.path.join(scratch, str(number)) for number in range(plan.jobs)]
        timeline = capture(plan.command, plan.setup, folders[0], MODELS[plan.like], warnings.append)
        end_orphans()
        if not timeline.histories:
            warnings.append(
                "the command changed no file in its working folder, so no cut could harm it; "
                "give it relative paths, or paths under $GEMDISK_MOUNT"
            )
        with closing(Checker(plan.check, folders, plan.timeout)) as checker, progress as show:
            outcome = _Trial(plan, timeline, checker, show).run()
    outcome.warnings[:0] = warnings
    return outcome


@contextmanager
def _scratch() -> Iterator[str]:
    folder = os.path.realpath(tempfile.mkdtemp(prefix="gemdisk-crash-"))
    try:
        if os.geteuid() == 0:
            os.chmod(folder, 0o711)  # for a server that changes to a user of its own
        yield folder
    finally:
        with signals_held():
            remove_tree(os.fsencode(folder))


class _Trial:
    def __init__(self, plan: Plan, timeline: Timeline, checker: Checker, show: Progress) -> None:
        self._plan = plan
        self._timeline = timeline
        self._checker = checker
        self._show = show
        self._started = time.monotonic()
        self._verdicts: dict[int, Verdict] = {}  # by digest
        self._outcome = Outcome(timeline.model.name, plan.seed, len(timeline.changes) + 1)

    def run(self) -> Outcome:
        outcome, search = self._outcome, Search(self._timeline, self._plan.seed)
        states = islice(search.states(lambda: self._time_used() >= 1), self._plan.states)
        first = next(states)
        if (verdict := self._checker.alone(first)).failed:
            self._count(first, verdict)
            self._report(first, verdict)
            outcome.stopped_by = "a check that fails with nothing lost"
        else:
            self._count(first, verdict)
        while not outcome.stopped_by and (failed := self._check_until_failure(states)):
            for state, verdict in failed:
                if not outcome.stopped_by:
                    self._look_into(state, verdict)
        outcome.exhaustive = search.complete and not outcome.stopped_by
        if not (outcome.exhaustive or outcome.stopped_by):
            outcome.stopped_by = "a lack of new states"
            if outcome.states >= self._plan.states:
                outcome.stopped_by = "--states"
            elif self._time_used() >= 1:
                outcome.stopped_by = "--max-time"
        outcome.cuts_reached, outcome.identical_skipped = len(search.cuts_reached), search.repeats
        outcome.failing_states = sum(failure.states for failure in outcome.failures)
        outcome.seconds = round(time.monotonic() - self._started, 3)
        return outcome

    def _time_used(self) -> float:
        return (time.monotonic() - self._started) / self._plan.max_seconds

    def _count(self, state: State, verdict: Verdict) -> None:
        self._outcome.states += 1
        if not verdict.failed:
            self._verdicts[state.digest] = verdict
        self._show(max(self._outcome.states / self._plan.states, self._time_used()))

    def _check_until_failure(self, states: Iterator[State]) -> list[tuple[State, Verdict]]:
        failed = []
        for state, verdict in self._checker.until_failure(states):
            self._count(state, verdict)
            if verdict.failed:
                failed.append((state, verdict))
        return failed

    def _alone(self, state: State) -> Verdict:
        if state.digest not in self._verdicts:
            self._verdicts[state.digest] = self._checker.alone(state)
        return self._verdicts[state.digest]

    def _look_into(self, state: State, verdict: Verdict) -> None:
        its_marks = marks(self._timeline, state.losses)
        for failure in self._outcome.failures:
            if failure.marks <= its_marks and failure.hung == (verdict.status is None):
                failure.states += 1
                return
        if self._checker.jobs == 1:
            self._verdicts.setdefault(state.digest, verdict)
        if not self._alone(state).failed:
            self._stop_sharing()
            return
        shrunk = self._shrunk(state)
        self._report(shrunk, self._verdicts[shrunk.digest])

    def _stop_sharing(self) -> None:
        """Checks have got in each other's way, as two servers on one port do."""
        self._checker.jobs = 1
        self._outcome.warnings.append(
            "a check failed beside others and then passed alone, so the rest ran one at a time; "
            "pass --jobs 1 if the check uses a fixed port or path"
        )

    def _shrunk(self, state: State) -> State:
        tries: list[Verdict] = []

        def fails(smaller: State) -> bool:
            if smaller.digest not in self._verdicts:
                hangs = sum(verdict.status is None for verdict in tries)
                spent = len(tries) >= _MOST_SHRINKING_CHECKS or hangs >= _MOST_SHRINKING_HANGS
                if spent or self._time_used() >= 1:
                    return False
                tries.append(self._alone(smaller))
            return self._verdicts[smaller.digest].failed

        return shrink(self._timeline, state, fails)

    def _report(self, state: State, verdict: Verdict) -> None:
        outcome, failure = self._outcome, explain(self._timeline, state, verdict)
        for known in outcome.failures:
            if (known.marks, known.hung) == (failure.marks, failure.hung):
                known.states += 1
                return
        outcome.failures.append(failure)
        if self._plan.keep is not None:
            name = f"failure-{len(outcome.failures)}"
            failure.kept = os.path.join(os.path.abspath(self._plan.keep), name)
            failure.rebuild = keep(state, failure.kept)
        if failure.hung:  # each further one would cost as long again
            outcome.stopped_by = f"a check that took over {self._checker.patience:.3g} s"
        elif len(outcome.failures) == _MOST_CAUSES:
            outcome.stopped_by = f"the limit of {_MOST_CAUSES} causes"
