"""The runs that a sweep's journal lacks, and the table of them all."""

from collections.abc import Callable, Sequence
from contextlib import closing

from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.sweeps.corrections import was_corrected
from gemdisk.sweeps.executors import Results, Task
from gemdisk.sweeps.grid import Grid, Point
from gemdisk.sweeps.journal import Journal
from gemdisk.sweeps.results import Table, rows_of
from gemdisk.sweeps.tasks import Outcome

_MOST_WARNINGS = 20


class SweepRun:
    def __init__(self, grid: Grid, journal: Journal | None) -> None:
        self._grid = grid
        self._journal = journal
        self._outcomes: dict[str, Outcome] = {}
        self._keys = [point.case.key() for point in grid.points]
        self._points: dict[str, Point] = {}
        self.missing: list[Task] = []
        self.outdated = 0  # in the journal, but with figures that have been corrected since
        self._foreign = 0  # taken from the journal, though another release made them
        for key, point in dict(zip(self._keys, grid.points, strict=True)).items():
            self._plan(
                point, [Task(f"{key}/{seed}", point.case, seed) for seed in grid.sweep.seeds]
            )
        self.total = len(self._points)
        self.done = self.total - len(self.missing)

    def _plan(self, point: Point, tasks: list[Task]) -> None:
        kept, made_by = (
            (self._journal.outcomes, self._journal.made_by) if self._journal else ({}, {})
        )
        corrected = any(made_by.get(task.key) == "" for task in tasks) and was_corrected(point.case)
        for task in tasks:
            self._points[task.key] = point
            release = made_by.get(task.key)
            if release is None or (corrected and not release):
                self.missing.append(task)
                self.outdated += release is not None
            else:
                self._outcomes[task.key] = kept[task.key]
                self._foreign += release != point.case.release

    def run(
        self, execute: Callable[[Sequence[Task]], Results], progress: Callable[[float], None]
    ) -> None:
        if not self.missing:
            return
        progress(self.done / self.total)
        with closing(execute(self.missing)) as results:
            for task, outcome in results:
                if "error" in outcome:
                    point = self._points[task.key]
                    raise GemdiskError(f"{point}, seed {task.seed}: {outcome['error']}")
                self._outcomes[task.key] = outcome
                if self._journal:
                    self._journal.add(task.key, outcome, task.case.release)
                self.done += 1
                progress(self.done / self.total)

    def table(self, per_app: bool) -> Table:
        """The table, which is the same whatever order the runs finished in."""
        sweep, rows = self._grid.sweep, []
        first_seen: dict[str, Point] = {}
        for key, point in zip(self._keys, self._grid.points, strict=True):
            outcomes = [self._outcomes[f"{key}/{seed}"] for seed in sweep.seeds]
            rows += rows_of(point, outcomes, sweep.confidence, per_app)
            for warning in next((one["warnings"] for one in outcomes if one["warnings"]), []):
                first_seen.setdefault(str(warning), point)
        warnings = [f"{warning} (first in {point})" for warning, point in first_seen.items()]
        if len(warnings) > _MOST_WARNINGS:
            warnings[_MOST_WARNINGS:] = [f"and {len(warnings) - _MOST_WARNINGS:,} more warnings"]
        notes = list(dict.fromkeys(self._grid.warnings))
        if self._journal and self._foreign:
            notes.append(
                f"this table holds {counted(self._foreign, 'run')} that another release of gemdisk "
                "made, whose figures may differ from this one's; for this release's alone, "
                f"run the sweep again without {self._journal.path}"
            )
        return Table(sweep.confidence, sweep.seeds, rows, notes + warnings)
