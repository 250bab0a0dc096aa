"""The figures of one report in fio's plain output, and the options that they give away."""

import re
from dataclasses import dataclass, field

from gemdisk.calibration.sources.fio.reports import Report, Side, directions

# Each pattern ends with the mark after its number, so that a number that was cut does not count.
_NUMBER = r"\d{1,18}(?:\.\d{1,9})?[kmgtp]?"
_MICROSECONDS = {"n": 1e-3, "u": 1.0, "m": 1e3}
_SYNCS = "fsync/fdatasync/sync_file_range"
_QUICKEST_DRIVE_US = 6.0
_QUICKEST_DIRECT_WRITE_US = 15.0
_LEAST_BUSY = 0.4  # the share of its time for which a job that is not held back waits for I/O


@dataclass
class Block:
    """It holds a report's text in lower case, on one line. Its title may have been cut off."""

    name: str
    group: int | None
    jobs: int
    title: str
    sides: dict[str, str] = field(default_factory=dict)

    @property
    def end(self) -> str:
        """What follows the last side tells of the whole job."""
        return next(reversed(self.sides.values()), "")


def quantity(text: str, base: int) -> float:
    """The value of ``23.3k`` or ``4096kib``."""
    found = re.match(r"(\d{1,18}(?:\.\d{1,9})?) ?([kmgtp]?)", text)
    return float(found[1]) * float(base ** " kmgtp".index(found[2] or " ")) if found else 0.0


def read_block(block: Block) -> Report:
    report = Report(block.name, ("", block.group or 0), jobs=block.jobs or 1)
    issued = _issued(block)
    for op, text in block.sides.items():
        side = _side(text.partition(_SYNCS)[0], issued[op == "write"] if issued else 0)
        if side is None and not (op == "mixed" and report.sides):
            report.fault = f"has a {op} line that is cut short or changed; paste it whole"
        elif side and not (op == "mixed" and report.sides):
            report.sides[op] = side
    report.sync_p99_us = _p99_us(block.end.partition(_SYNCS)[2], "sync")
    if (error := re.match(r"err= ?(\d{1,9})", block.title)) and int(error[1]):
        report.fault = f"failed with error {error[1]}"
    elif not block.sides:
        report.fault = "has no line with its IOPS; paste all of the output"
    return report


def _issued(block: Block) -> list[int]:
    """The counts of reads, writes, trims and, in later versions, syncs."""
    found = re.search(r"issued[ a-z/]*: total=([\d,/=rwd]{1,90}) ", block.end)
    counts = [int(count) for count in re.findall(r"\d+", found[1])] if found else []
    return counts if len(counts) > 2 else []


def _side(text: str, issued: int) -> Side | None:
    rate = re.search(rf"\biops= ?({_NUMBER}) ?,", text)
    bandwidth = re.search(rf"\bbw= ?({_NUMBER}) ?i?b/s", text)
    if not rate or not bandwidth:
        return None
    runtime = re.search(r"(?:/|runt= ?)(\d{1,12})msec", text)
    runtime_ms = float(runtime[1]) if runtime else 0.0
    iops = quantity(rate[1], 1000)
    # The printed rate has three or four digits and no fraction, and the counts give the rest.
    if runtime_ms and issued and abs(issued * 1e3 / runtime_ms - iops) <= max(1, 0.01 * iops):
        iops = issued * 1e3 / runtime_ms
    if not iops:
        return None
    mean_us = _mean_us(text, "lat") or _mean_us(text, "clat") + _mean_us(text, "slat")
    size = quantity(bandwidth[1], 1024) / iops
    return Side(iops, size, runtime_ms, mean_us, _p99_us(text, "c?lat"))


def _mean_us(text: str, name: str) -> float:
    found = re.search(rf"\b{name} \(([num])sec\): min=[^:]{{0,60}}?avg= ?({_NUMBER}) ?,", text)
    return quantity(found[2], 1000) * _MICROSECONDS[found[1]] if found else 0.0


def _p99_us(text: str, name: str) -> float:
    found = re.search(
        rf"\b{name} percentiles \(([num])sec\):[^:]{{0,900}}?\b99\.0+th=\[ ?(\d{{1,18}})\]", text
    )
    return int(found[2]) * _MICROSECONDS[found[1]] if found else 0.0


def infer_options(report: Report, block: Block) -> None:
    """Where the job's options were not pasted, its figures must show how it ran."""
    expected = directions(report.options.get("rw", "read")) & {"read", "write"}
    is_cut = "cpu :" not in block.end
    if is_cut and expected - report.sides.keys() and "mixed" not in report.sides:
        report.fault = report.fault or "is cut off before its writes; paste all of the output"
    if report.has_all_options or report.fault:
        return
    options = report.options
    slowest_us = max(side.mean_us for side in report.sides.values())
    options.setdefault("direct", str(int(not 0 < slowest_us < _QUICKEST_DRIVE_US)))
    writes = report.sides.get("write")
    if writes and (every := _writes_per_sync(report, block, writes)):
        # fio counts only fsync among what it issued.
        options["fsync" if any(_issued(block)[3:]) else "fdatasync"] = str(every)
        if 0 < writes.mean_us < _QUICKEST_DIRECT_WRITE_US or report.amount("bs") % 512:
            options["direct"] = "0"
        return
    if report.amount("bs") % 512:
        options["direct"] = "0"
    idles = 0 < report.busy < _LEAST_BUSY * report.jobs
    if writes and is_cut and (idles or not report.is_on("direct")):
        report.fault = "is cut off before its syncs; paste all of the output"
    elif idles and report.is_on("direct"):
        report.fault = (
            "mostly did not wait for reads or writes, so it was paced or synced; "
            "paste fio's command above its output"
        )
    elif writes and is_cut:
        report.remarks.append("is cut off before any syncs would show, and is taken to have none")


def _writes_per_sync(report: Report, block: Block, writes: Side) -> int:
    sync_us = _mean_us(block.end.partition(_SYNCS)[2], "sync")
    if not sync_us:
        return 0
    count = writes.iops * writes.runtime_ms / 1e3
    depths = re.search(r"io depths : (.{0,120}?>=64=[\d.]{1,9}%)", block.end)
    # The shares of the depths count syncs too, and so add up to over 100%.
    extra = sum(quantity(one, 1) for one in re.findall(r"=([\d.]+)%", depths[1])) if depths else 0
    if any(issued := _issued(block)[3:]):
        every = count / issued[0]
    elif extra > 101:
        every = 100 / (extra - 100) * writes.iops / sum(one.iops for one in report.sides.values())
    else:
        every = sync_us * writes.iops / 1e6 / max(report.jobs - report.busy, 1e-6)
    only_at_the_end = count and every > count / 2 / report.jobs
    return 0 if only_at_the_end else max(1, round(every))
