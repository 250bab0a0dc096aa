"""The results that ``fio --output-format=json`` writes, from version 2 on."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from gemdisk.calibration.sources.fio.reports import Report, Run, Side, directions, option
from gemdisk.errors import GemdiskError

_START = re.compile(r"^[^\S\n]{0,40}([\[{])\s{0,200}[\"{]", re.MULTILINE)
# These options decide which load a job is, and its results do not show them.
_HIDDEN = (
    *("rw", "direct", "buffered", "sync", "fsync", "fdatasync", "percentage_random", "ioengine"),
    *("rate", "rate_iops", "thinktime", "latency_target", "random_distribution", "numjobs"),
)
_SIZES = ("bs", "bsrange", "bssplit")

Json = dict[str, Any]


class _Object(dict[str, Any]):
    """fio repeats a key that several [global] sections set, so the pairs are kept too."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def is_json(text: str) -> bool:
    return _START.search(text) is not None


def json_runs(text: str, source: str) -> tuple[list[Run], str]:
    """The runs, and the text around them, where warnings and plain reports may stand."""
    runs, around, position = [], [], 0
    decoder = json.JSONDecoder(object_pairs_hook=_Object)
    while start := _START.search(text, position):
        around.append(text[position : start.start()])
        try:
            value, position = decoder.raw_decode(text, start.start(1))
        except (ValueError, RecursionError) as error:
            raise GemdiskError(
                f"{source} is not whole JSON ({error}); run fio again with --output-format=json"
            ) from None
        try:
            runs += [_run(result) for result in _results(value)]
        except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError):
            raise GemdiskError(
                f"{source} is not as fio writes it: a job lacks a figure, or has one of the wrong "
                "type; give the unchanged output of fio --output-format=json"
            ) from None
    return runs, "".join([*around, text[position:]])


def _results(value: Any) -> Iterator[Json]:
    """Other tools wrap fio's results in lists and objects of their own."""
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, list):
            waiting += reversed(value)
        elif isinstance(value, dict) and _is_result(value):
            yield value
        elif isinstance(value, dict):
            waiting += reversed(value.values())


def _is_result(value: Json) -> bool:
    jobs = value.get("client_stats", value.get("jobs"))
    first = jobs[0] if isinstance(jobs, list) and jobs else None
    return "fio version" in value or (isinstance(first, dict) and "jobname" in first)


def _run(result: Json) -> Run:
    jobs = result["client_stats"] if "client_stats" in result else result["jobs"]
    jobs = [job for job in jobs if job.get("jobname") != "All clients"]
    names = [(_group(job), str(job.get("jobname"))) for job in jobs]
    copies = Counter(names)
    sections = {name: index for index, name in enumerate(copies)}
    shared = _global_values(result.get("global options") or _Object([]))
    reports = []
    for job, (group, name) in zip(jobs, names, strict=True):
        report = Report(name, group, sides=_sides(job))
        own = dict(option(*pair) for pair in job.get("job options", {}).items())
        for key in shared.keys() - own.keys():
            _inherit(report, key, shared[key], sections[group, name], len(sections))
        report.options |= own
        report.jobs = 1 if copies[group, name] > 1 else report.amount("numjobs") or 1
        _read_syncs(report, job)
        _count_unlisted_jobs(report, own, _figure(job.get("job_runtime", 0)))
        if int(job.get("error", 0)):
            report.fault = f"failed with error {job['error']}"
        elif not report.options:
            report.fault = "does not list its options; use fio 2.6 or later, or its plain output"
        reports.append(report)
    return Run(reports, max((1e3 * _figure(job.get("elapsed", 0)) for job in jobs), default=0.0))


def _group(job: Json) -> tuple[str, int]:
    return str(job.get("hostname", "")), int(job.get("groupid", 0))


def _global_values(options: _Object) -> dict[str, list[str]]:
    """Each option's values in order. One that only a later section sets begins as empty."""
    values: dict[str, list[str]] = {}
    later = False
    for key, value in (option(*pair) for pair in options.pairs):
        later = later or key in values
        values.setdefault(key, [""] * later).append(value)
    return values


def _inherit(report: Report, key: str, values: list[str], index: int, sections: int) -> None:
    """The JSON does not say which [global] section stood above a job, so its place must."""
    if key == "rw":
        done = report.sides.keys() - {"mixed"}
        exact = [one for one in values if directions(one) == done]
        values = exact or [one for one in values if done <= directions(one)] or values
    if index == sections - 1 or len(set(values)) == 1:
        value = values[-1]
    elif index == 0 or len(values) == sections:
        value = values[index]
    else:
        value = values[-1] if key == "filename" else ""
        if key in _HIDDEN:
            report.fault = f"has its {key} from one of several [global] sections; set it in the job"
    if value:
        report.options[key] = value


def _sides(job: Json) -> dict[str, Side]:
    sides: dict[str, Side] = {}
    for op in ("read", "write", "trim", "mixed"):
        side = job.get(op, {})
        if (iops := _figure(side.get("iops", 0))) and not (op == "mixed" and sides):
            if side.get("total_ios") and "io_kbytes" in side:
                size = side.get("io_bytes", 1024 * side["io_kbytes"]) / side["total_ios"]
            else:  # fio 2 counts KiB under the name io_bytes
                size = (side.get("bw_bytes") or 1024 * side["bw"]) / iops
            mean_us, whole_p99_us = _timing(side, "lat")
            p99_us = _timing(side, "clat")[1] or whole_p99_us
            sides[op] = Side(iops, _figure(size), _figure(side.get("runtime", 0)), mean_us, p99_us)
    return sides


def _read_syncs(report: Report, job: Json) -> None:
    syncs = job.get("sync", {})
    mean_us, report.sync_p99_us = _timing(syncs, "lat")
    if syncs.get("lat_ns", {}).get("N") == 0 and not (mean_us or syncs.get("total_ios")):
        for key in ("fsync", "fdatasync"):  # it may be from a [global] section below the job
            report.options.pop(key, None)


def _count_unlisted_jobs(report: Report, own: dict[str, str], all_jobs_ms: float) -> None:
    """Under group_reporting the options are the last job's alone, and the time is that of all."""
    verifies = report.is_on("verify")
    each_ms = (
        sum(one.runtime_ms for one in report.sides.values()) if verifies else report.runtime_ms
    )
    if not each_ms or all_jobs_ms <= (report.jobs + 0.25) * each_ms + 2:
        return
    report.jobs = max(report.jobs + 1, round(all_jobs_ms / each_ms))
    differ = own.keys() & {*_HIDDEN, *_SIZES, "wait_for", "startdelay"} - {"numjobs"}
    if differ or own.get("filename", "").startswith("/dev/"):
        report.fault = (
            "is the sum of several jobs, with the options of only the last; "
            "run them without group_reporting"
        )
    else:
        report.remarks.append(f"is the sum of {report.jobs} jobs; they are taken to be alike")


def _timing(side: Json, name: str) -> tuple[float, float]:
    """The mean and the 99th percentile in microseconds, each 0 if fio did not keep it."""
    scale, figures = (1e3, side[f"{name}_ns"]) if f"{name}_ns" in side else (1, side.get(name, {}))
    percentiles = figures.get("percentile", {})
    p99 = next((value for key, value in percentiles.items() if key.rstrip("0") in ("99.", "99")), 0)
    return _figure(figures.get("mean", 0)) / scale, _figure(p99) / scale


def _figure(value: Any) -> float:
    """JSON may hold NaN, which no later check would catch."""
    if not 0 <= (number := float(value)) < 1e20:
        raise ValueError(value)
    return number
