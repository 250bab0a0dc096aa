"""The start of fio jobs, each in its turn."""

from gemdisk.core.applications import Application
from gemdisk.core.cgroups import Cgroups
from gemdisk.options.settings import Settings
from gemdisk.workloads.distributions import RandomStream
from gemdisk.workloads.event_loop import Barrier, EventLoop, Program
from gemdisk.workloads.fio.files import Files
from gemdisk.workloads.fio.jobs import Job, is_device
from gemdisk.workloads.fio.program import FioProgram
from gemdisk.workloads.kernel import Kernel
from gemdisk.workloads.launch import check_names, new_application


def launch_jobs(
    jobs: list[Job], source: str, capacity: int, settings: Settings, end_ns: int
) -> EventLoop:
    events = EventLoop(source, end_ns, until_first=False)
    files = Files(source, capacity)
    uses = [[files.use(job, copy) for copy in range(job.count)] for job in jobs]
    starts = files.lay_out()
    events.warnings += files.warnings
    system = None
    if settings.like:
        from gemdisk.workloads.fio.on_file_system import Mounted  # slow to load

        kernel = Kernel(events, capacity, settings, first_id=sum(job.count for job in jobs))
        system = Mounted(kernel, settings.like, settings.cache, source)
    cgroups = Cgroups(settings.apps)
    programs: list[list[FioProgram]] = []
    for number, (job, copies) in enumerate(zip(jobs, uses, strict=True)):
        programs.append([])
        for copy, (size, parts) in enumerate(copies):
            app = new_application(events, job.name, copy, job.count)
            if not is_device(job.name):
                cgroups.place(app)
            prioritise(app, job, settings)
            draws = RandomStream(f"{settings.seed}/{number}/{copy}")
            regions = [part.region(job, 0 if system else starts[part.file]) for part in parts]
            its_files = dict(zip(regions, parts, strict=True))
            calls = system.open(app, job, its_files) if system else None
            program = FioProgram(events, app, job, size, regions, draws, calls)
            if calls:
                calls.on_return = program.returned
            programs[-1].append(program)
            events.programs.append(program)
    _set_going(jobs, programs, events)
    names = [job.name for job in jobs] + cgroups.paths()
    if system:
        system.begin()
        names += system.model.THREADS
    check_names(events, names, settings)
    return events


def prioritise(app: Application, job: Job, settings: Settings) -> None:
    """The job's own priority, and over it what the user gave for this run."""
    app.set_io_priority(*job.io_priority)
    app.weight *= job.cgroup_share
    app.given_weight = job.cgroup_share
    settings.configure(app, job.name, app.name)


def _set_going(jobs: list[Job], programs: list[list[FioProgram]], events: EventLoop) -> None:
    """A stonewall starts a stage, which waits for the whole of the one before."""
    previous: list[Program] = []
    stage: list[FioProgram] = []
    named: dict[str, list[FioProgram]] = {}
    for job, copies in zip(jobs, programs, strict=True):
        if job.stonewall and stage:
            previous, stage = list(stage), []
        stage += copies
        if awaited := [*previous, *named.get(job.wait_for, [])]:
            Barrier(awaited, list(copies))
        for program in copies:
            if job.exit_all:
                program.ends_with_it = stage
            if not awaited:
                events.wake_at(program.start_ns, program)
        named[job.name] = copies
