"""The whole of `gemdisk fail`: learn from clean runs, try each point, and confirm what fails."""

import os
import shutil
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Final

from gemdisk.core.wording import counted
from gemdisk.crashes.capture import command_failure
from gemdisk.crashes.checking import FIRST_PATIENCE_S, patience_after
from gemdisk.crashes.failing.baseline import Baseline
from gemdisk.crashes.failing.explaining import Cause, Failure, cause_of, explain
from gemdisk.crashes.failing.jobs import Job
from gemdisk.crashes.failing.judging import Finding, Level, ending, judge
from gemdisk.crashes.failing.learning import MOST_CALLS
from gemdisk.crashes.failing.points import Point, own_code, points_of
from gemdisk.crashes.failing.runner import MOST_OUTPUT, parse_point
from gemdisk.crashes.failing.runs import Difference, Entry, Order, Run
from gemdisk.crashes.failing.staging import Plan, Stage, open_stage
from gemdisk.crashes.keeping import check_empty
from gemdisk.crashes.placing import remove_tree
from gemdisk.crashes.trial import MOST_CAUSES, Progress
from gemdisk.errors import GemdiskError

# How far ahead one clean run's clock is set, so that each field up to the day differs. A program
# that cannot bear that, perhaps for a lease that ends, gets the next.
_CLOCK_LEADS_NS: Final = (90_061_370_000_000, 61_370_000_000, 0)
_REAL_GAP_S: Final = 1.05
_REPEATS: Final = 2  # of a failure, alone, before it is reported
_MOST_CLEAN_RUNS: Final = 12  # that are kept to learn from
_KIND_OF_ERROR: Final = {"flush": "sync", "write": "overwrite"}
_MOST_NOTES: Final = 20
_VIRTUAL_PATIENCE_S: Final = 3600


@dataclass
class Coverage:
    points: int = 0
    passed: int = 0
    failed: int = 0
    undecided: int = 0  # only a check could judge it, or it did not fail again
    not_reached: int = 0
    not_tried: int = 0


@dataclass
class Outcome(Coverage):
    seed: int = 0
    runs: int = 0  # of the command, clean ones and repeats among them
    kinds: dict[str, Coverage] = field(default_factory=dict)
    exhaustive: bool = False
    stopped_by: str | None = None
    seconds: float = 0.0
    failures: list[Failure] = field(default_factory=list)
    needs_check: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run_search(plan: Plan, progress: AbstractContextManager[Progress]) -> Outcome:
    if plan.keep is not None:
        check_empty(plan.keep)
    given = [_given_point(fault) for fault in plan.point]
    outcome = Outcome(seed=plan.seed)
    with open_stage(plan, outcome.warnings.append) as stage:
        try:
            with progress as show:
                _Search(plan, stage, outcome, show).run(given)
        except GemdiskError:
            stage.finish()  # which names an edit from outside, if that was the true cause
            raise
        stage.finish()  # the folder of --keep may lie beneath a mount
        for number, failure in enumerate(outcome.failures, start=1):
            if plan.keep is not None and failure.kept:
                failure.kept = _move(failure.kept, plan.keep, f"failure-{number}")
    return outcome


def _given_point(fault: str) -> Point:
    if not (calls := parse_point(fault).calls):
        raise GemdiskError(
            f"--point {fault}: a point is a fault on calls; add nth=1, or copy one from a report"
        )
    kind, ops = calls[0].kind, calls[0].rule.ops
    names = {"error": _KIND_OF_ERROR.get(ops[0], ops[0]), "damage": calls[0].how, "delay": "stall"}
    return Point(names.get(kind, kind), fault)


def _move(kept: str, folder: str, name: str) -> str:
    os.makedirs(folder, exist_ok=True)
    place = os.path.join(os.path.abspath(folder), name)
    shutil.move(f"{kept}.output", f"{place}.output")
    return shutil.move(kept, place)


class _Search:
    def __init__(self, plan: Plan, stage: Stage, outcome: Outcome, show: Progress) -> None:
        self._plan = plan
        self._stage = stage
        self._outcome = outcome
        self._show = show
        self._jobs = list(stage.jobs)
        self._started = time.monotonic()
        self._causes: dict[Cause, Failure] = {}
        self._doubts: dict[Cause, Failure] = {}
        self._notes: Counter[str] = Counter()
        self._hanging_kinds: set[str] = set()
        self._contents: dict[bytes, Entry] = {}
        self._tried = 0
        self._slowest = self._slowest_check = 0.0

    def run(self, given: list[Point]) -> None:
        outcome, first = self._outcome, self._first_run()
        if first.check and first.check.failed:
            outcome.failures.append(explain(None, first, self._judge(first)))
            outcome.stopped_by = "a check that fails with no fault"
        else:
            self._clean = Baseline([first, self._run_clocks_apart(), self._clean_run(0)])
            points = given or self._points_of(first)
            self._warn_of_gaps(first, points)
            for point in points:
                self._count(point, "points")
            self._try(deque(points))
        for each in (outcome, *outcome.kinds.values()):
            tried = each.passed + each.failed + each.undecided + each.not_reached
            each.not_tried = each.points - tried
        outcome.exhaustive = not (outcome.not_tried or outcome.not_reached or outcome.stopped_by)
        outcome.needs_check = list(self._doubts.values())
        outcome.notes += [
            f"at {counted(count, 'point')}, {note}"
            for note, count in self._notes.most_common(_MOST_NOTES)
        ]
        outcome.seconds = round(time.monotonic() - self._started, 3)

    def _points_of(self, first: Run) -> list[Point]:
        plan = self._plan
        if code := own_code(first, plan.command):
            files = os.fsdecode(min(code)) + f" and {len(code) - 1:,} more" * (len(code) > 1)
            self._outcome.notes.append(f"no read of {files} was a point, as that is program code")
        return points_of(first.calls, code, self._clean.names, plan.kinds, plan.seed)

    def _warn_of_gaps(self, first: Run, points: list[Point]) -> None:
        if not points:
            self._outcome.warnings.append(
                "the command read and changed no file in its folder, so no fault could meet it; "
                "give it relative paths, or name the folder that holds its data with --over"
            )
        if len(first.calls) == MOST_CALLS:
            self._outcome.warnings.append(
                f"only the first {MOST_CALLS:,} calls became points; give the command less to do"
            )

    # Runs.

    def _order(self, fault: str | None, ahead_ns: int = 0) -> Order:
        plan, stall = self._plan, 0.0
        if fault:
            stall = max(it.rule.longest_ns for it in parse_point(fault).calls) / 1e9
        patience = virtual = None
        if self._slowest:
            # A program that the clock does not reach waits a stall out in real time.
            patience = (plan.timeout or patience_after(self._slowest)) + stall
            virtual = 10 * (self._longest_virtual + stall + patience) + _VIRTUAL_PATIENCE_S
        check = None
        if plan.check and (fault or not self._slowest):
            learnt = patience_after(self._slowest_check) if self._slowest else FIRST_PATIENCE_S
            check = plan.timeout or learnt
        return Order(fault, ahead_ns, patience or plan.timeout, virtual, check)

    def _alone(self, order: Order) -> Run:
        self._jobs[0].send("run", order)
        return self._receive(self._jobs[0])

    def _receive(self, job: Job) -> Run:
        run: Run = job.receive()
        self._outcome.runs += 1
        self._stage.refuse_if_edited(run.used)
        return run

    def _first_run(self) -> Run:
        run, command = self._alone(self._order(None)), self._plan.command
        if run.status is None:
            raise GemdiskError(f"{command[0]} took longer than --timeout with no fault; raise that")
        if run.status:
            message = command_failure(command, run.status, is_over=bool(self._plan.over))
            said = "".join(f"\n  | {line}" for line in run.said.splitlines()[-6:])
            raise GemdiskError(message + said)
        if len(run.output) > MOST_OUTPUT:
            raise GemdiskError(
                f"the command printed over {MOST_OUTPUT >> 20} MiB; make it print less"
            )
        self._slowest, self._slowest_check = run.seconds, run.check_seconds
        self._longest_virtual = run.virtual_seconds
        self._share_contents(run)
        return run

    def _run_clocks_apart(self) -> Run:
        if not self._stage.is_virtual:
            time.sleep(_REAL_GAP_S)
            return self._clean_run(0)
        for lead_ns in _CLOCK_LEADS_NS[:-1]:
            if (run := self._alone(self._order(None, lead_ns))).status == 0:
                return run
        return self._clean_run(_CLOCK_LEADS_NS[-1])

    def _clean_run(self, ahead_ns: int) -> Run:
        run = self._alone(self._order(None, ahead_ns))
        if run.status != 0:
            ended = "hung" if run.status is None else f"ended with status {run.status}"
            raise GemdiskError(
                f"{self._plan.command[0]} succeeded once and then {ended} with no fault, so no run "
                "can be judged; it must do the same each time, and keep its state in its folder"
            )
        self._slowest = max(self._slowest, run.seconds)
        self._share_contents(run)
        return run

    def _share_contents(self, run: Run) -> None:
        """Clean runs are kept, and mostly leave the same bytes."""
        known = self._contents
        for path, (before, after) in run.differences.items():
            sides = (it and known.setdefault(it.digest, it) for it in (before, after))
            run.differences[path] = Difference(*sides)
        for history in run.histories:
            history.versions = [
                (at, known.setdefault(it.digest, it)) for at, it in history.versions
            ]

    # The search.

    def _try(self, points: deque[Point]) -> None:
        while points and not self._outcome.stopped_by:
            for point, run in list(self._until_new_failure(points)):
                self._look_into(point, run)

    def _until_new_failure(self, points: deque[Point]) -> Iterator[tuple[Point, Run]]:
        """No run starts after one that fails anew, so that it can be repeated alone."""
        free, busy, has_failed = list(self._jobs), dict[Job, Point](), False
        while True:
            while free and not has_failed and (point := self._next(points)):
                busy[job := free.pop()] = point
                job.send("run", self._order(point.fault))
            if not busy:
                return
            free.append(job := next(iter(busy)))  # in order, so that a seed gives one report
            point, run = busy.pop(job), self._receive(job)
            if not self._is_settled(point, run):
                has_failed = True
                yield point, run

    def _next(self, points: deque[Point]) -> Point | None:
        plan, outcome = self._plan, self._outcome
        while points and points[0].kind in self._hanging_kinds:
            points.popleft()
        used = (time.monotonic() - self._started) / plan.max_seconds
        self._show(max(used, self._tried / min(plan.points, outcome.points)))
        if points and (self._tried >= plan.points or (used >= 1 and self._tried)):
            outcome.stopped_by = "--points" if self._tried >= plan.points else "--max-time"
        if not points or outcome.stopped_by:
            return None
        self._tried += 1
        return points.popleft()

    def _judge(self, run: Run) -> list[Finding]:
        if run.check is None:
            return judge(run, self._clean)
        notes = [finding._replace(level=Level.NOTE) for finding in ending(run)]
        if not run.check.failed:
            return notes
        words = "the check hung" if run.check.status is None else "the check failed"
        return [Finding(Level.FAILURE, "check", "", words), *notes]

    def _is_settled(self, point: Point, run: Run) -> bool:
        """Count the point, unless its run must be looked into alone."""
        if run.strike is None:
            if run.status != 0 and len(self._jobs) > 1:  # another job may have been in its way
                return False
            self._count(point, "not_reached")
            return True
        findings = self._judge(run)
        level = findings[0].level if findings else Level.NOTE
        if level == Level.FAILURE:
            if not (known := self._causes.get(cause_of(point, run, findings[0]))):
                return False
            known.points += 1
        elif level == Level.UNDECIDED:
            self._doubt(point, run, findings[0])
        else:
            self._notes.update({finding.words for finding in findings})
        self._count(point, ("passed", "undecided", "failed")[level])
        if run.status is None and run.seconds > (self._order(point.fault).patience or 0):
            self._give_up_on(point.kind)
        return True

    def _doubt(self, point: Point, run: Run, finding: Finding) -> None:
        cause = cause_of(point, run, finding)
        if cause in self._doubts:
            self._doubts[cause].points += 1
        elif len(self._doubts) < MOST_CAUSES:
            self._doubts[cause] = replace(explain(point, run, [finding]), advice="")

    def _give_up_on(self, kind: str) -> None:
        """Each further hang would cost as long again."""
        self._hanging_kinds.add(kind)
        self._outcome.warnings.append(f"after a hang, no further {kind} point was tried")

    def _look_into(self, point: Point, run: Run) -> None:
        if run.strike is None:
            run = self._alone(self._order(point.fault))
            if run.strike is None:
                self._count(point, "not_reached")
                return
            self._stop_sharing()
        if self._is_settled(point, run):
            return
        self._confirm(point, run)

    def _learn_more(self, run: Run) -> None:
        """A clean run whose clock starts where this one's ended shows what time alone changes."""
        runs = self._clean.runs
        if len(runs) == _MOST_CLEAN_RUNS:
            del runs[len(runs) // 2]
        self._clean = Baseline([*runs, self._clean_run(int(run.virtual_seconds * 1e9))])

    def _confirm(self, point: Point, run: Run) -> None:
        cause, kept = cause_of(point, run, self._judge(run)[0]), None
        order = self._order(point.fault)
        if self._plan.keep is not None:
            kept = os.path.join(self._stage.scratch, f"kept-{len(self._causes)}")
        is_slow = run.seconds + run.check_seconds > FIRST_PATIENCE_S / 6
        for left in reversed(range(1 if is_slow else _REPEATS)):
            for path in (kept, f"{kept}.output") if kept else ():
                remove_tree(os.fsencode(path))
            again = self._alone(replace(order, keep=None if left else kept))
            if not self._plan.check:
                self._learn_more(again)
            findings = [it for it in self._judge(again) if it.level == Level.FAILURE]
            if not (again.strike and findings):
                if not self._is_settled(point, run):
                    self._did_not_recur(point, run, again)
                return
        failure = replace(explain(point, again, findings), points=0, kept=kept)
        known = self._causes.setdefault(cause_of(point, again, findings[0]), failure)
        self._causes.setdefault(cause, known)
        if known is failure:
            self._outcome.failures.append(failure)
        self._is_settled(point, again)
        if again.check and again.check.status is None:
            self._give_up_on(point.kind)
        if len(self._outcome.failures) >= MOST_CAUSES:
            self._outcome.stopped_by = f"the limit of {MOST_CAUSES} causes"

    def _did_not_recur(self, point: Point, run: Run, again: Run) -> None:
        if (
            len(self._jobs) > 1 and self._plan.check
        ):  # most likely the checks got in each other's way
            self._stop_sharing()
            self._is_settled(point, again)
            return
        self._count(point, "undecided")
        cause = explain(point, run, self._judge(run)).cause
        self._notes[f"a failure did not recur when it was repeated alone: {cause}"] += 1
        self._stop_sharing()

    def _stop_sharing(self) -> None:
        """Runs have got in each other's way, as two servers on one port do."""
        if len(self._jobs) > 1:
            del self._jobs[1:]
            self._outcome.warnings.append(
                "a run went wrong beside others and not alone, so the rest ran one at a time; "
                "pass --jobs 1 if the command or the check uses a fixed port or path"
            )

    def _count(self, point: Point, result: str) -> None:
        for each in (self._outcome, self._outcome.kinds.setdefault(point.kind, Coverage())):
            setattr(each, result, getattr(each, result) + 1)
