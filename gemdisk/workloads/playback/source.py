"""A trace as the simulator's source of requests."""

from collections.abc import Callable, Iterable
from typing import Final

from gemdisk.core.applications import Application
from gemdisk.core.cgroups import Cgroups
from gemdisk.core.request import Request
from gemdisk.core.units import format_duration
from gemdisk.core.wording import counted
from gemdisk.errors import suggest
from gemdisk.options.settings import Settings
from gemdisk.traces.options import PlaybackOptions
from gemdisk.traces.reading import open_trace
from gemdisk.traces.records import Trace
from gemdisk.traces.streams import Input
from gemdisk.workloads.playback.pacing import Pacer
from gemdisk.workloads.playback.placement import Placement, Stripes, layout_notes
from gemdisk.workloads.source import Source
from schedulers.base import Device

# An open loop has outrun the disk if this many requests still wait a tenth of its length later.
_TELLING_BACKLOG: Final = 100
_TELLING_OVERRUN: Final = 1.1
_MOST_SUGGESTIONS: Final = 50


def open_playback(
    source: Input,
    device: Device,
    settings: Settings,
    options: PlaybackOptions | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> "Playback":
    """Read a trace and check that it fits. `progress` hears how far the reading has got."""
    options = options or PlaybackOptions()
    trace = open_trace(source, options, progress)
    try:
        return Playback(trace, device, settings, options)
    except BaseException:
        trace.close()
        raise


class Applications:
    """A trace's applications, each made at its first request. The run's settings win."""

    def __init__(self, trace: Trace, settings: Settings) -> None:
        self.made: dict[int, Application] = {}
        self._trace = trace
        self._settings = settings
        self._cgroups = Cgroups(settings.apps)

    def get(self, index: int) -> Application:
        app = self.made.get(index)
        if app is None:
            recorded = self._trace.apps[index]
            app = self.made[index] = Application(len(self.made), recorded.name)
            self._cgroups.place(app)
            app.configure(recorded.settings, self._trace.name)
            self._settings.configure(app, recorded.name, str(recorded.pid))
        return app


class Playback(Source):
    def __init__(
        self, trace: Trace, device: Device, settings: Settings, options: PlaybackOptions
    ) -> None:
        super().__init__()
        self.trace = trace
        self._stripes = Stripes(device) if options.devices == "array" else None
        if self._stripes is None:
            self._placement = Placement(trace, device.capacity, options)
        else:
            capacity = self._stripes.member_capacity
            self._placement = Placement(trace, capacity, options, device.members)
        self._pacer = Pacer(trace, iter(trace), options)
        self._apps = Applications(trace, settings)
        self._split = 0
        self._filled = False
        self._backlog = 0  # at the last arrival
        self._last_arrival = 0
        self._last_completion = 0
        self.warnings += trace.warnings + layout_notes(trace, options)
        self.warnings += _unknown_applications(trace, settings)

    def next_arrival(self) -> int:
        return self._pacer.due

    def issue(self, now: int) -> list[Request]:
        pacer, placement = self._pacer, self._placement
        requests: list[Request] = []
        while pacer.due <= now:
            _, index, pid, device, op, lba, sectors, sync, _ = pacer.take()
            if sectors > placement.capacity:  # only a discard can be
                sectors = placement.capacity
            if sectors:
                lba = placement.place(device, lba, sectors)
            request = Request(self._apps.get(index), pid, op, lba, sectors, sync)
            if self._stripes is not None and sectors:
                requests += self._on_member(request, self._stripes, placement.member_for[device])
            else:
                requests.append(request)
        self._last_arrival = now
        self._backlog = pacer.outstanding
        if pacer.outstanding >= pacer.depth and not pacer.exhausted:
            self._filled = True
        return requests

    def complete(self, request: Request, now: int) -> None:
        self._last_completion = now
        unfinished = request.issuer
        if isinstance(unfinished, _Pieces):
            unfinished.count -= 1
            if unfinished.count:
                return
        self._pacer.completed(now)

    def fraction_done(self, now: int) -> float:
        return (self._pacer.taken - self._pacer.outstanding) / self.trace.requests

    def close(self) -> None:
        self.trace.close()
        if self._split:
            self.warnings.append(
                f"{counted(self._split, 'request')} crossed a stripe unit of the array, "
                "and each piece counts as a request"
            )
        if not self._pacer.closed:
            self._warn_if_outrun()

    def _on_member(self, whole: Request, stripes: Stripes, member: int) -> list[Request]:
        ranges = stripes.pieces(member, whole.lba, whole.sectors)
        self._split += len(ranges) > 1
        unfinished = _Pieces(len(ranges))
        requests = []
        for lba, sectors in ranges:
            request = Request(whole.app, whole.pid, whole.op, lba, sectors, whole.sync)
            request.issuer = unfinished
            requests.append(request)
        return requests

    def _warn_if_outrun(self) -> None:
        advice = "use --loop closed, a lower --speed or a faster disk"
        overran = self._last_completion > self._last_arrival * _TELLING_OVERRUN
        if self._filled:
            self.warnings.append(
                f"the disk fell {self._pacer.depth:,} requests behind the trace, so later ones "
                f"were held back and their latencies are too low; {advice}"
            )
        elif overran and self._backlog >= _TELLING_BACKLOG:
            self.warnings.append(
                f"the disk took {format_duration(self._last_completion)} over requests that "
                f"arrive in {format_duration(self._last_arrival)}, so latencies are mostly "
                f"queueing; {advice}"
            )


def _unknown_applications(trace: Trace, settings: Settings) -> list[str]:
    """A weight for a misspelt name would silently do nothing."""
    names = dict.fromkeys(app.name for app in trace.apps)
    pids = {str(app.pid) for app in trace.apps}
    return [
        f"{trace.name} has no application {name!r}, so its settings do nothing; "
        + suggest(name, list(names)[:_MOST_SUGGESTIONS])
        for name in settings.apps
        if name not in names and name not in pids and not _is_cgroup_above(name, names)
    ]


def _is_cgroup_above(path: str, names: Iterable[str]) -> bool:
    return path.startswith("/") and any(name.startswith(f"{path}/") for name in names)


class _Pieces:
    def __init__(self, count: int) -> None:
        self.count = count
