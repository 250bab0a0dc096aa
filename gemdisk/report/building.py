"""A report that takes runs one at a time, so that only one trace need be in memory."""

from collections.abc import Iterable, Sequence
from typing import Any

from gemdisk.analysis.fairness import Sharing
from gemdisk.analysis.results import Comparison, Run
from gemdisk.analysis.tables import add_featured
from gemdisk.analysis.thresholds import Failure
from gemdisk.analysis.trace import Key, LoadedTrace
from gemdisk.files.outputs import check_output, write_output
from gemdisk.report.page import plotting_library, render
from gemdisk.report.series import reduce_trace


class ReportBuilder:
    def __init__(self, path: str, runs: int, inputs: Iterable[str], *, force: bool) -> None:
        """Refuse now what would otherwise fail after the runs."""
        check_output(path, force=force, inputs=inputs)
        plotting_library()
        self.path, self._force = path, force
        self._points_each = max(4_000, min(40_000, 80_000 // max(runs, 1)))
        self._featured: list[Key] = []
        self._charts: list[dict[str, Any]] = []

    def add(self, trace: LoadedTrace, sharing: Sharing | None, run: Run) -> None:
        add_featured(self._featured, run)
        self._charts.append(reduce_trace(trace, sharing, self._featured, self._points_each))

    def write(self, comparison: Comparison, failures: Sequence[Failure] = ()) -> None:
        page = render(comparison, self._featured, self._charts, failures)
        write_output(self.path, [page], force=self._force)
