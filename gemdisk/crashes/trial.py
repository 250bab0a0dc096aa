"""The whole of `gemdisk crash`: record, search, check, and explain what failed."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Final

from gemdisk.crashes.base_folder import BaseFolder
from gemdisk.crashes.capture import capture, recording_settings
from gemdisk.crashes.checking import Checker, Verdict
from gemdisk.crashes.explaining import Failure, explain, marks, shrink
from gemdisk.crashes.keeping import Keeper, check_empty
from gemdisk.crashes.search import Search
from gemdisk.crashes.states import State, Timeline
from gemdisk.crashes.workspaces import open_workspaces, scratch_folder
from gemdisk.durability.rules import MODELS
from gemdisk.errors import GemdiskError

MOST_CAUSES: Final = 10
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
    over: str | None = None
    no_namespace: bool = False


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
    live = recording_settings(plan.over, plan.no_namespace)
    with _noted_on_errors(warnings), ExitStack() as stack:
        base = stack.enter_context(closing(BaseFolder(live.over))) if live.over else None
        scratch = stack.enter_context(scratch_folder(base))
        timeline = capture(
            plan.command, plan.setup, live, base, scratch, MODELS[plan.like], warnings.append
        )
        if not timeline.histories:
            warnings.append(
                f"the command changed no file in {base.shown(b'')}, so no cut could harm it; "
                "give --over the folder that holds its data"
                if base
                else "the command changed no file in its working folder, so no cut could harm it; "
                "give it relative paths, or name the folder that holds its data with --over"
            )
        with (
            open_workspaces(
                scratch, plan.jobs, base, live.no_namespace, warnings.append
            ) as workspaces,
            closing(Checker(plan.check, workspaces, plan.timeout)) as checker,
            progress as show,
        ):
            keeper = Keeper(plan.keep, base)
            outcome = _Trial(plan, timeline, checker, keeper, show).run()
        keeper.finish()
    outcome.warnings[:0] = warnings
    return outcome


@contextmanager
def _noted_on_errors(warnings: list[str]) -> Iterator[None]:
    """One may say where a file that was moved into the layer has been kept."""
    try:
        yield
    except GemdiskError as error:
        for warning in dict.fromkeys(warnings):
            error.add_note(warning)
        raise


class _Trial:
    def __init__(
        self, plan: Plan, timeline: Timeline, checker: Checker, keeper: Keeper, show: Progress
    ) -> None:
        self._plan = plan
        self._timeline = timeline
        self._checker = checker
        self._keeper = keeper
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
        failure.kept, failure.rebuild = self._keeper.keep(state, verdict.used)
        if failure.hung:  # each further one would cost as long again
            outcome.stopped_by = f"a check that took over {self._checker.patience:.3g} s"
        elif len(outcome.failures) == MOST_CAUSES:
            outcome.stopped_by = f"the limit of {MOST_CAUSES} causes"
