"""From fio's runs to measurements. Jobs that had the drive at the same time make one load."""

from dataclasses import replace

from gemdisk.calibration.loads import Load, Measurement
from gemdisk.calibration.sources.fio.job_load import Job, job_of
from gemdisk.calibration.sources.fio.json_form import json_runs
from gemdisk.calibration.sources.fio.reports import Report, Run, UnusableError
from gemdisk.calibration.sources.fio.text_form import text_runs
from gemdisk.calibration.sources.found import MOST_MEASUREMENTS, Found
from gemdisk.errors import GemdiskError
from gemdisk.workloads.fio.syntax import TIME_UNITS, parse_amount

_LEAST_TOGETHER = 0.5  # the share of their whole time for which jobs of one load all run
_STARTING_MS = 50  # fio takes longer than this to start a group


def read_fio(text: str, source: str, found: Found) -> None:
    runs, around = json_runs(text, source)
    known = {_identity(report) for run in runs for report in run.reports}
    # fio may write one run in both forms.
    runs += [run for run in text_runs(around) if _identity(run.reports[0]) not in known]
    if not runs:
        raise GemdiskError(f"{source} holds no results of fio's jobs; give all of fio's output")
    if sum(len(run.reports) for run in runs) > MOST_MEASUREMENTS:
        raise GemdiskError(f"{source}: over {MOST_MEASUREMENTS:,} jobs; give fewer")
    jobs: list[Job] = []
    for run in runs:
        # fio fills the files that will be read before any job starts.
        filled = {one.options.get("filename") for one in run.reports if _only_reads(one)}
        for stage in _stages(run):
            try:
                jobs.append(_together(stage, filled))
            except UnusableError as reason:
                found.note(f"{source}: left out job {stage[0].name}, which {reason}")
            filled |= {one.options.get("filename") for one in stage}
    any_direct = any(not job.cached for job in jobs)
    for job in jobs:
        name = job.report.name
        if job.cached:
            verdict = "left out" if any_direct else "may have measured the page cache in"
            ran = "ran" if job.report.has_all_options else "seems to have run"
            found.note(f"{source}: {verdict} job {name}, which {ran} without direct=1")
        if not (job.cached and any_direct):
            found.add(job.device, job.measurement, f"{source}, job {name}", not job.device)
            for remark in job.report.remarks:
                found.note(f"{source}: job {name} {remark}")
            if not job.report.has_all_options:
                found.note(
                    f"{source}: fio's plain output does not show direct, sync, pacing, strides or "
                    "wait_for, so its jobs are taken as plain direct I/O unless their figures say "
                    "otherwise; paste the command or job file above the output"
                )


def _identity(report: Report) -> tuple[str, int, float]:
    return report.name, report.group[1], report.runtime_ms


def _only_reads(report: Report) -> bool:
    return report.sides.keys() == {"read"}


def _stages(run: Run) -> list[list[Report]]:
    """A new group follows the last, unless it was made by new_group and not by stonewall."""
    groups: dict[tuple[str, int], list[Report]] = {}
    for report in run.reports:
        groups.setdefault(report.group, []).append(report)
    eras: list[list[Report]] = []
    for group in groups.values():
        first = group[0]
        goes_on = first.is_on("new_group") and not first.is_on("stonewall")
        if eras and goes_on and eras[-1][0].group[0] == first.group[0]:
            eras[-1] += group
        else:
            eras.append(group)
    if len(eras) > 1 and len({host for host, _ in groups}) == 1:
        eras = _by_the_clock(eras, run)
    return [stage for era in eras for stage in _overlapping(era)]


def _by_the_clock(eras: list[list[Report]], run: Run) -> list[list[Report]]:
    """fio 3.33 lists neither of those flags, but groups in turn would have taken longer."""
    times_ms = sorted(max(one.runtime_ms for one in era) for era in eras)
    too_quick = 0 < run.elapsed_ms < sum(times_ms) + _STARTING_MS
    if not too_quick and run.most_at_once <= max(sum(one.jobs for one in era) for era in eras):
        unsure = [era[0] for era in eras[1:] if not era[0].is_on("stonewall")]
        if unsure and run.elapsed_ms and sum(times_ms[:-1]) < 1000:  # it counts whole seconds
            unsure[0].remarks.append(
                "is taken to follow a stonewall, since the run is too short to show a new_group"
            )
        return eras
    everyone = run.most_at_once == sum(one.jobs for one in run.reports)
    if len(eras) == 2 or everyone or 0 < run.elapsed_ms < times_ms[0] + times_ms[1]:
        return [run.reports]
    for report in run.reports:
        report.fault = "may have run beside another group; use stonewall in place of new_group"
    return eras


def _overlapping(era: list[Report]) -> list[list[Report]]:
    """wait_for and startdelay part the jobs of one group."""
    ends: dict[str, float] = {}
    spans = []
    for report in era:
        delay = report.options.get("startdelay", "0").partition("-")[0]
        delay_ms = (parse_amount(delay, {"": 10**9} | TIME_UNITS) or 0) / 1e6
        start = max(delay_ms, ends.get(report.options.get("wait_for", "").lower(), 0.0))
        end = start + (report.runtime_ms or 1.0)
        ends[report.name.lower()] = max(end, ends.get(report.name.lower(), 0.0))
        spans.append((start, end, report))
    stages: list[list[tuple[float, float, Report]]] = []
    busy_until = 0.0
    for span in sorted(spans, key=lambda span: span[0]):
        if span[0] >= busy_until:
            stages.append([])
        stages[-1].append(span)
        busy_until = max(busy_until, span[1])
    for stage in stages:
        starts, stops, reports = zip(*stage, strict=True)
        shared = (min(stops) - max(starts)) / (max(stops) - min(starts))
        if shared < _LEAST_TOGETHER and len({one.name for one in reports}) > 1:
            reports[0].fault = reports[0].fault or (
                f"ran beside job {reports[-1].name} for only part of the time; "
                "part them with stonewall"
            )
    return [[report for _, _, report in stage] for stage in stages]


def _together(stage: list[Report], filled: set[str | None]) -> Job:
    """`filled` names the files that hold data already."""
    jobs = [job_of(report) for report in stage]
    for job in jobs:
        if _likeness(job) != _likeness(jobs[0]):
            raise UnusableError(
                f"ran beside the unlike job {job.report.name}; part them with stonewall"
            )
    each = [job.measurement for job in jobs]
    iops = sum(one.iops for one in each)
    load = replace(
        each[0].load,
        reads=round(sum(one.iops * one.load.reads for one in each) / iops, 2),
        depth=sum(one.load.depth for one in each),
        jobs=sum(one.load.jobs for one in each),
    )
    first = stage[0]
    if load.span_bytes and "filename" not in first.options:
        load = replace(load, span_bytes=load.span_bytes * load.jobs)  # each has its own file
    if load.writes_per_flush:
        was_filled = first.options.get("filename") in filled - {None, "?"}
        load = _with_its_file(load, first, iops, was_filled)
    p99_us = max(one.p99_us or 0.0 for one in each) or None
    return replace(jobs[0], measurement=Measurement(load, iops, p99_us))


def _likeness(job: Job) -> tuple[object, ...]:
    load = job.measurement.load
    return load.sequential, load.block_bytes, load.writes_per_flush, job.device, job.cached


def _with_its_file(load: Load, report: Report, iops: float, was_filled: bool) -> Load:
    """Only the first write to a block changes the file system's own records."""
    written = iops * load.block_bytes * report.runtime_ms / 1e3
    size = load.span_bytes or written
    if not report.has_all_options:
        size += load.jobs << 20  # fio prints a file's size in whole MiB, rounded down
    overwritten = 1 - size / written if written > size else 0.0
    if was_filled or load.reads or report.is_on("overwrite"):
        overwritten = 1.0
    return replace(
        load,
        overwritten=round(overwritten, 1),
        preallocated=report.options.get("fallocate", "").lower() not in ("none", "0", "truncate"),
    )
