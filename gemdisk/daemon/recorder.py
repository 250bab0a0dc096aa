"""Keeps a live run's trace and figures, and judges how well it kept to the model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Final

from mypy_extensions import mypyc_attr

from gemdisk.clocks.real import RealClock
from gemdisk.core.engine import Engine
from gemdisk.core.histogram import Histogram
from gemdisk.core.request import Request
from gemdisk.core.summary import Delivery
from gemdisk.core.tally import Tally
from gemdisk.core.units import format_duration
from gemdisk.traces.writer import TraceWriter

_TOLERATED_SHARE: Final = 0.05  # of the model's latency that lateness may add without a warning
_FEWEST_JUDGED: Final = 20


@mypyc_attr(allow_interpreted_subclasses=True)
class Recorder:
    def __init__(self, clock: RealClock, trace: TraceWriter | None = None, disk: str = "") -> None:
        self.tally = Tally()
        self.trace = trace
        self._disk = disk
        self._clock = clock
        self._lateness = Histogram()
        self._modelled_ns = 0

    def add(self, request: Request, waited_for: bool) -> None:
        self.tally.add(request)
        if self.trace is not None:
            self.trace.add(request, self._disk)
        if waited_for:
            late_ns = self._clock.lateness(request.delivered_ns, request.complete_ns)
            self._lateness.add(max(late_ns, 0))
            self._modelled_ns += request.complete_ns - request.arrival_ns

    def flush(self) -> None:
        if self.trace is not None:
            self.trace.flush()

    def delivery(self, time_mode: str, engine: Engine) -> Delivery:
        clock = self._clock
        virtual_ns, wall_ns = clock.now(), clock.real_elapsed()
        return Delivery(
            time_mode=time_mode,
            virtual_ns=virtual_ns,
            wall_ns=wall_ns if clock.virtual else virtual_ns,
            hidden_ns=max(wall_ns + clock.skipped_ns - virtual_ns, 0) if clock.virtual else 0,
            skipped_ns=clock.skipped_ns,
            path_delay_ns=clock.path_delay_ns,
            late_mean_ns=self._lateness.mean(),
            late_p50_ns=self._lateness.percentile(50),
            late_p99_ns=self._lateness.percentile(99),
            late_max_ns=self._lateness.most,
            most_outstanding=engine.most_outstanding,
            most_in_drive=engine.most_in_flight,
            outside_waits=clock.outside_waits(),
        )

    def warnings(self) -> list[str]:
        found = []
        late = self._lateness
        if late.count >= _FEWEST_JUDGED and late.total > _TOLERATED_SHARE * self._modelled_ns:
            fix = "free a core" if self._clock.virtual else "free a core, or use --time steal"
            found.append(
                f"this machine could not keep up: requests took {format_duration(late.mean())} "
                f"longer on average than the model's "
                f"{format_duration(self._modelled_ns / late.count)}; {fix}"
            )
        if self.trace is not None and self.trace.error is not None:
            found.append(
                f"the trace {self.trace.path} stops early, at a whole row: "
                f"{self.trace.error.strerror}; put it where there is room"
            )
        return found


def delivery_of_all(time_mode: str, disks: Sequence[tuple[Recorder, Engine]]) -> Delivery:
    """Joins the disks of one clock. The most requests at once are those of any one disk."""
    together = Recorder(disks[0][0]._clock)
    for recorder, _ in disks:
        together._lateness.merge(recorder._lateness)
    fullest = max((engine for _, engine in disks), key=lambda engine: engine.most_outstanding)
    most_in_drive = max(engine.most_in_flight for _, engine in disks)
    return replace(together.delivery(time_mode, fullest), most_in_drive=most_in_drive)
