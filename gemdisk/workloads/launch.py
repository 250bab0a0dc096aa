"""The set-up of a workload's applications on a disk of a given size."""

from gemdisk.core.applications import Application
from gemdisk.core.cgroups import Cgroups
from gemdisk.core.units import SECTOR_BYTES, format_size
from gemdisk.errors import GemdiskError, suggest
from gemdisk.options.settings import Settings
from gemdisk.workloads.access import Access, Mix
from gemdisk.workloads.arrivals import Arrivals
from gemdisk.workloads.distributions import RandomStream, sectors_in
from gemdisk.workloads.event_loop import EventLoop, Program
from gemdisk.workloads.programs import ClosedLoop, OpenLoop
from gemdisk.workloads.spec import PAGE_SECTORS
from gemdisk.workloads.workload_file import AccessSpec, ApplicationSpec, Workload
from schedulers.base import NEVER


def launch_workload(
    workload: Workload, capacity: int, settings: Settings, end_ns: int
) -> EventLoop:
    _check_it_ends(workload, end_ns)
    events = EventLoop(workload.source, end_ns, workload.until_first)
    cgroups = Cgroups(settings.apps)
    for spec in workload.applications:
        for copy in range(spec.count):
            app = new_application(events, spec.name, copy, spec.count)
            cgroups.place(app)
            app.configure(spec.settings, workload.source)
            settings.configure(app, spec.name, app.name)
            program = _program(events, app, spec, copy, capacity, settings.seed)
            events.programs.append(program)
            events.wake_at(program.start_ns + copy * spec.stagger_ns, program)
    check_names(
        events, [*(spec.name for spec in workload.applications), *cgroups.paths()], settings
    )
    return events


def new_application(events: EventLoop, name: str, copy: int, count: int) -> Application:
    return Application(len(events.programs), copy_name(name, copy, count))


def copy_name(name: str, copy: int, count: int) -> str:
    return name if count == 1 else f"{name}-{copy + 1}"


def check_names(events: EventLoop, groups: list[str], settings: Settings) -> None:
    """A weight for a misspelt name would silently do nothing."""
    known = {*groups, *(program.app.name for program in events.programs)}
    for name in settings.apps:
        if name not in known:
            hint = suggest(name, groups[:50])
            raise GemdiskError(f"{events.name} has no application {name!r}; {hint}")


def _check_it_ends(workload: Workload, end_ns: int) -> None:
    endless = [spec.name for spec in workload.applications if not spec.ends]
    one_ends = len(endless) < len(workload.applications)
    if endless and end_ns >= NEVER and not (workload.until_first and one_ends):
        raise GemdiskError(
            f"{workload.source}: application {endless[0]} would never end; give it 'bytes', "
            "'requests' or 'duration', or give the whole run a duration"
        )


def _program(
    events: EventLoop, app: Application, spec: ApplicationSpec, copy: int, capacity: int, seed: int
) -> Program:
    # Separate streams, so that what is asked for does not depend on the order of completions.
    places, delays, times = (RandomStream(f"{seed}/{app.name}/{use}") for use in "pdt")
    where = f"{events.name}: application {app.name}"
    accesses = [
        Access(access, *_place(spec, access, copy, capacity, where), places)
        for access in spec.accesses
    ]
    mix = Mix(accesses, places)
    if not spec.phases:
        return ClosedLoop(events, app, spec, mix, delays)
    return OpenLoop(
        events, app, spec, mix, delays, Arrivals(spec.phases, spec.repeat, times, where)
    )


def _place(
    spec: ApplicationSpec, access: AccessSpec, copy: int, capacity: int, where: str
) -> tuple[int, int]:
    """The first sector of one copy's span, and the one after its last."""
    first = access.offset.on(capacity) + copy * spec.stride.on(capacity)
    room = capacity - first
    span = room if access.span is None else access.span.on(capacity)
    if room <= 0 or span > room:
        reach = format_size((first + max(span, 0)) * SECTOR_BYTES)
        raise GemdiskError(
            f"{where} reaches {reach} into a disk of {format_size(capacity * SECTOR_BYTES)}; "
            'lower its offset or span, give them as shares such as "50%", or use a larger disk'
        )
    if spec.spread and spec.count > 1:
        if access.span is None:
            span = _whole_pages(room // spec.count)
        first += _whole_pages((room - span) * copy // (spec.count - 1))
    smallest = sectors_in((access.run or access.size).least)
    if span < smallest:
        raise GemdiskError(
            f"{where}: its span of {format_size(span * SECTOR_BYTES)} cannot hold "
            f"{format_size(smallest * SECTOR_BYTES)}; widen the span or lower the size"
        )
    return first, first + span


def _whole_pages(sectors: int) -> int:
    return sectors - sectors % PAGE_SECTORS
