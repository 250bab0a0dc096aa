"""Which steady load one report is, or why it is none."""

from dataclasses import dataclass, replace

from gemdisk.calibration.loads import Load, Measurement
from gemdisk.calibration.sources.fio.reports import OFF, Report, Side, UnusableError, directions
from gemdisk.workloads.fio.jobs import BLOCKING_ENGINES, is_device, uses_disk
from gemdisk.workloads.fio.syntax import Section

_PACING = ("rate", "rate_iops", "thinktime", "latency_target")
_PATTERNS = ("read_iolog", "zoneskip")
_MOST_CACHED_WRITES = 1000  # between syncs; with more, a job times the page cache


@dataclass(frozen=True)
class Job:
    report: Report
    device: str
    cached: bool  # by the page cache
    measurement: Measurement


def job_of(report: Report) -> Job:
    _require_usable(report)
    options = report.options
    report = replace(report, sides=_measuring_sides(report))
    sides = list(report.sides.values())
    iops = sum(side.iops for side in sides)
    engine = options.get("ioengine", "psync").lower()
    direct = (report.is_on("direct") or options.get("buffered") in OFF) and engine != "mmap"
    queued = 1 if engine in BLOCKING_ENGINES else report.amount("iodepth") or 1
    load = Load(
        reads=_read_share(report),
        sequential=_is_sequential(report),
        block_bytes=_block_bytes(report, sides, iops),
        depth=report.jobs * queued,
        jobs=report.jobs,
        span_bytes=report.amount("size") or report.amount("filesize") or None,
    )
    load = _with_syncs(load, report, direct)
    p99_us = max(side.p99_us for side in sides)
    if not load.writes_per_flush:
        # A queue may never have filled, and one report may cover more jobs than it says.
        if report.busy and not 0.5 * load.depth < report.busy < 1.5 * load.depth:
            depth = max(1, round(report.busy))
            load = replace(load, depth=depth, jobs=min(load.jobs, depth))
    elif load.depth > load.jobs:
        p99_us = 0.0  # fio's time for a queued sync depends on its engine and version
    elif not load.syncs_in_the_write:
        p99_us = report.sync_p99_us
    reaches_the_drive = 0 < load.writes_per_flush <= _MOST_CACHED_WRITES and not load.reads
    path = options.get("filename", "")
    return Job(
        report,
        device=path if is_device(path) else "",
        cached=not direct and not reaches_the_drive,
        measurement=Measurement(load, iops, p99_us or None),
    )


def _require_usable(report: Report) -> None:
    options = report.options
    rw = options.get("rw", "read")
    if report.fault:
        raise UnusableError(report.fault)
    if not uses_disk(Section(report.name, options, {})):
        raise UnusableError(f"used no disk, with ioengine={options['ioengine']}")
    if not report.sides or "trim" in {*report.sides, *directions(rw)}:
        raise UnusableError("did not just read or write")
    if not directions(rw) <= {"read", "write"}:
        raise UnusableError(f"has the unknown rw={rw[:20]}")
    for key in _PACING:
        if options.get(key, "0").strip("0,"):
            raise UnusableError(f"was held back by {key}")


def _measuring_sides(report: Report) -> dict[str, Side]:
    """A job that verifies reads its data back, which is no part of its load."""
    sides, expected = report.sides, directions(report.options.get("rw", "read"))
    if "mixed" in sides and report.is_on("verify") and "write" in expected:
        raise UnusableError("counts its verifying reads in; run it without verify")
    if sides.keys() == {"read", "write"}:
        quicker, slower = sorted(side.runtime_ms for side in sides.values())
        may_verify = report.is_on("verify") or not report.has_all_options
        if expected == {"write"} and may_verify:
            if report.is_on("verify_backlog") or (quicker == slower and not report.has_all_options):
                raise UnusableError("verified while it wrote; run it without verify")
            return {"write": sides["write"]}
        if len(expected) > 1 and (report.is_on("verify") or slower > 1.1 * quicker + 2):
            raise UnusableError("has reads that verified, or were another job's; run it alone")
    if not sides.keys() <= expected | {"mixed"}:
        raise UnusableError(
            f"did other I/O than its rw={report.options.get('rw', 'read')[:20]}, so it is the sum "
            "of unlike jobs or has another's options; use one [global] and no group_reporting"
        )
    return sides


def _read_share(report: Report) -> float:
    sides, expected = report.sides, directions(report.options.get("rw", "read"))
    if "mixed" not in sides:
        return (
            sides["read"].iops / sum(one.iops for one in sides.values()) if "read" in sides else 0
        )
    if len(expected) == 1:
        return float("read" in expected)
    for key in reversed(report.options):
        if key in ("rwmixread", "rwmixwrite"):
            share = min(100, report.amount(key)) / 100
            return share if key == "rwmixread" else 1 - share
    if not report.has_all_options:
        raise UnusableError("does not show its share of reads; paste fio's command too")
    return 0.5


def _is_sequential(report: Report) -> bool:
    options = report.options
    mode, _, modifier = options.get("rw", "read").lower().partition(":")
    is_random = mode.startswith("rand")
    odd = [key for key in _PATTERNS if report.is_on(key)]
    if modifier not in ("", "1" if is_random else "0"):
        odd.append("rw")
    given = options.get("percentage_random", "100").split(",")
    reading, writing = (one.strip() or "100" for one in (given * 2)[:2])
    shares = {{"read": reading, "write": writing}[op] for op in directions(mode)}
    if is_random and shares not in ({"0"}, {"100"}):
        odd.append("percentage_random")
    if is_random and options.get("random_distribution", "random") != "random":
        odd.append("random_distribution")
    if odd:
        setting = f"{odd[0]}={options[odd[0]][:30]}"
        raise UnusableError(f"is neither sequential nor evenly random, with {setting}")
    return not is_random or shares == {"0"}


def _block_bytes(report: Report, sides: list[Side], iops: float) -> int:
    """The mean covers every way to set the size."""
    sizes = [side.block_bytes for side in sides]
    if max(sizes) > 2.2 * min(sizes):
        raise UnusableError("read and wrote blocks of unlike sizes; measure each alone")
    size = sum(side.block_bytes * side.iops for side in sides) / iops
    # Requests in flight at the edges of a run, and rounded figures, leave the mean a little off.
    given = 0 if {"bsrange", "bssplit"} & report.options.keys() else report.amount("bs")
    if given and abs(size / given - 1) < max(0.1, 1 / iops):
        return given
    power = 1 << max(9, round(size * 1.4).bit_length() - 1)
    return power if abs(size / power - 1) < 0.1 else max(1, round(size / 512)) * 512


def _with_syncs(load: Load, report: Report, direct: bool) -> Load:
    calls = [(report.amount(key), key) for key in ("fsync", "fdatasync") if report.amount(key)]
    if report.is_on("sync"):
        calls = [(1, "dsync" if report.options["sync"].lower() == "dsync" else "sync")]
    if not calls or load.reads == 1:
        return load
    every, call = min(calls)
    return replace(
        load,
        depth=load.depth if direct else load.jobs,  # a buffered write does not queue
        writes_per_flush=every,
        sync=call,
        buffered=not direct,
    )
