"""Why a program waited: the few causes that cost it much, each with evidence and what to try."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from gemdisk.core.summary import LIMITS
from gemdisk.core.units import format_duration, format_size
from gemdisk.core.wording import counted
from gemdisk.profiling.measuring import Measurement
from gemdisk.profiling.results import Finding, Part, Row, Waits, parts_of

SMALL_SYNCS = ("small_sync", "growing_sync")
WORTH_TELLING = 0.1  # of the elapsed time

_MOST_FINDINGS = 4
# Any program waits a few times as it starts, which says nothing about it.
_FEWEST_WAITS = 10
_SHORT_NS, _LONG_NS = 50_000_000, 250_000_000
_SMALL_BYTES = 64 << 10
_JOURNALED = "the file system had to commit its journal too"


def is_costly(part: Part, waits: Waits) -> bool:
    least_ns = _SHORT_NS if part.count >= _FEWEST_WAITS else _LONG_NS
    return part.wait_ns >= max(least_ns, WORTH_TELLING * waits.elapsed_ns)


def find(measured: Measurement) -> list[Finding]:
    """The costliest comes first, unless the disk's own limits explain most of the waiting."""
    waits = measured.waits
    found = [
        explain(measured, part)
        for causes, explain in _RULES
        if is_costly(part := waits.because_of(*causes), waits)
    ]
    found += _growth_beside_syncs(measured, found)
    found.sort(key=lambda finding: -finding.wait_ns)
    for finding in sorted(_of_the_disk(measured), key=lambda finding: finding.wait_ns):
        if is_costly(Part(sum(row.count for row in waits.calls), finding.wait_ns), waits):
            ahead = sum(other.wait_ns > finding.wait_ns for other in found)
            found.insert(0 if explains_most(finding, waits) else ahead, finding)
    return found[:_MOST_FINDINGS]


def explains_most(finding: Finding, waits: Waits) -> bool:
    return 2 * finding.wait_ns >= waits.wait_ns


def _cost(part: Part, noun: str, waits: Waits) -> str:
    share = part.wait_ns / waits.elapsed_ns
    return (
        f"{counted(part.count, noun)} took {format_duration(part.wait_ns)}, {share:.0%} of the run"
    )


def _mean_size(part: Part) -> str:
    return format_size(part.bytes / max(part.count, 1))


def _costliest(waits: Waits, *causes: str) -> Row:
    return max(waits.files, key=lambda row: parts_of([row], *causes).wait_ns)


def _where(waits: Waits, *causes: str) -> str:
    """The file that has most of these waits, as the end of a sentence."""
    row = _costliest(waits, *causes)
    share = parts_of([row], *causes).wait_ns / max(waits.because_of(*causes).wait_ns, 1)
    if share < 0.25:
        return ""
    name = "the folder itself" if row.name == "." else row.name
    return f", {'all' if share > 0.995 else f'{share:.0%} of that'} on {name}"


def _small_syncs(measured: Measurement, part: Part) -> Finding:
    waits = measured.waits
    growing = waits.because_of("growing_sync")
    evidence = (
        f"{_cost(part, 'sync', waits)}{_where(waits, *SMALL_SYNCS)}. "
        f"On average a sync covered {_mean_size(part)}."
    )
    advice = "Let several writes share a sync, as in one transaction or a group commit."
    if growing.wait_ns < 0.6 * part.wait_ns:
        advice += " Or choose a disk that flushes quickly, such as one with power-loss protection."
        return Finding(
            "small_syncs", "A sync for every small write", evidence, advice, part.wait_ns
        )
    log = _growing_log(measured, growing)
    return replace(
        log,
        title="A sync for every small write, to a log that grows with each sync",
        evidence=f"{evidence} {growing.count:,} found the file longer, so {_JOURNALED}.",
        advice=f"{advice} {log.advice}",
        wait_ns=part.wait_ns,
    )


def _growing_log(measured: Measurement, part: Part) -> Finding:
    waits = measured.waits
    return Finding(
        "growing_log",
        "A log that grows with each sync",
        f"{_cost(part, 'sync', waits)}{_where(waits, 'growing_sync')}. "
        f"Each found the file longer, so {_JOURNALED}.",
        "Fill the log with zeros beforehand, or reuse an old one, and sync it with fdatasync.",
        part.wait_ns,
    )


def _growth_beside_syncs(measured: Measurement, found: list[Finding]) -> list[Finding]:
    growing = measured.waits.because_of("growing_sync")
    is_told = any(finding.cause == "growing_log" for finding in found)
    if is_told or not is_costly(growing, measured.waits):
        return []
    return [_growing_log(measured, growing)]


def _bulk_syncs(measured: Measurement, part: Part) -> Finding:
    return Finding(
        "bulk_syncs",
        "Syncs that wait for much data to be written",
        f"{_cost(part, 'sync', measured.waits)}{_where(measured.waits, 'bulk_sync')}. "
        f"The program wrote {format_size(measured.waits.written_bytes)} in all.",
        "Write less, or in the file's order, or choose a disk with more throughput.",
        part.wait_ns,
    )


def _throttled(measured: Measurement, part: Part) -> Finding:
    return Finding(
        "throttled_writes",
        "Writes that outrun the disk, and are throttled",
        f"{_cost(part, 'write', measured.waits)}{_where(measured.waits, 'throttled')}. The "
        f"{format_size(measured.waits.written_bytes)} written are more than the page cache may "
        "hold unwritten.",
        "Write less, or in the file's order. More memory absorbs a burst, and a longer stream "
        "needs a disk with more throughput.",
        part.wait_ns,
    )


def _cold_data(measured: Measurement, part: Part) -> Finding:
    """The first reads of data that outgrows the cache are part of the same trouble."""
    waits, cache = measured.waits, measured.live.settings.cache
    again, scattered = waits.because_of("reread"), waits.because_of("scattered")
    cost = _cost(part, "read", waits) + _where(waits, "reread", "scattered", "stream")
    if again.wait_ns >= 0.2 * part.wait_ns or 2 * again.count >= part.count:
        return Finding(
            "outgrows_cache",
            "Data that outgrows the cache",
            f"{cost}. {again.count:,} of them, which took {format_duration(again.wait_ns)}, were "
            "of data that had been in the page cache"
            f"{f' of {format_size(cache)}' if cache else ''}, and was pushed out.",
            "Add memory (--cache tries a size), or work through the data in parts that fit.",
            part.wait_ns,
        )
    if 2 * scattered.wait_ns >= part.wait_ns:
        return Finding(
            "scattered_reads",
            "Scattered reads of data that is not in the cache",
            f"{cost}. They were of {_mean_size(part)} on average, mostly out of order.",
            "Read in the file's order or in larger pieces, keep several reads in flight, or warm "
            "the cache first. On a hard disk each costs a seek, which an SSD spares.",
            part.wait_ns,
        )
    return Finding(
        "streaming_reads",
        "Long cold reads, at the disk's pace",
        f"{cost}. They went through files in order, and none was in the cache.",
        "Read less, compress the data, or choose a disk with more throughput.",
        part.wait_ns,
    )


def _many_files(measured: Measurement, part: Part) -> Finding:
    names, reads = map(measured.waits.because_of, ("names", "first_read"))
    return Finding(
        "cold_files",
        "Many files whose names and first blocks are not in the cache",
        f"{_cost(part, 'wait', measured.waits)}: {format_duration(names.wait_ns)} for lookups and "
        f"other metadata, and {format_duration(reads.wait_ns)} for "
        f"{counted(reads.count, 'first read')} of a file.",
        "Use fewer and larger files, or visit several at once. A second run on a real machine "
        "would find them cached.",
        part.wait_ns,
    )


def _direct(measured: Measurement, part: Part) -> Finding:
    is_small = part.bytes < _SMALL_BYTES * part.count
    return Finding(
        "direct_io",
        f"{'Small direct' if is_small else 'Direct'} reads or writes, which bypass the cache",
        f"{_cost(part, 'call', measured.waits)}{_where(measured.waits, 'direct')}. "
        f"They moved {_mean_size(part)} on average.",
        "Make them larger, keep more of them in flight, or enlarge the program's own cache."
        if is_small
        else "Keep more of them in flight, or choose a disk with more throughput.",
        part.wait_ns,
    )


def _partial_writes(measured: Measurement, part: Part) -> Finding:
    return Finding(
        "partial_writes",
        "Writes that must first read from the disk",
        f"{_cost(part, 'write', measured.waits)}{_where(measured.waits, 'partial_write')}. "
        "A write to part of a page that is not in the cache has to fetch the rest.",
        "Write whole pages, at multiples of 4 KiB.",
        part.wait_ns,
    )


_RULES: list[tuple[tuple[str, ...], Callable[[Measurement, Part], Finding]]] = [
    (SMALL_SYNCS, _small_syncs),
    (("bulk_sync",), _bulk_syncs),
    (("throttled",), _throttled),
    (("reread", "scattered", "stream"), _cold_data),
    (("names", "first_read"), _many_files),
    (("direct",), _direct),
    (("partial_write",), _partial_writes),
]


def _of_the_disk(measured: Measurement) -> Iterator[Finding]:
    """These overlap with the other findings, and may have held up only background writes."""
    summary, waits = measured.summary, measured.waits
    if idle_ns := min(summary.scheduler_idle_ns or 0, waits.wait_ns):
        yield Finding(
            "scheduler_idled",
            "A scheduler that idled",
            f"{measured.live.settings.scheduler} left the drive empty for "
            f"{format_duration(idle_ns)}, {idle_ns / waits.elapsed_ns:.0%} of the run, while "
            "requests waited. It was expecting more from the process that it had just served.",
            "Use a scheduler that does not idle, such as mq-deadline or none.",
            idle_ns,
        )
    if summary.limits_met:
        yield _limit(measured)


def _limit(measured: Measurement) -> Finding:
    summary = measured.summary
    name, share = next(iter(summary.limits_met.items()))
    held_ns = min(round(share * measured.waits.elapsed_ns), measured.waits.wait_ns)
    evidence = f"Requests waited on {LIMITS[name]} for {share:.0%} of the time."
    whose = "machine" if name.startswith("machine") else "volume"
    if name.endswith("credits"):
        if summary.credits_ran_out_ns is not None:
            evidence += f" They ran out after {format_duration(summary.credits_ran_out_ns)}."
        title = f"A {whose} that is out of burst credits, and held to its baseline limit"
        advice = f"Choose a {whose} whose baseline covers the load."
        return Finding(f"{whose}_credits", title, evidence, advice, held_ns)
    is_iops = name.endswith("iops")
    advice = "Choose a larger machine" if whose == "machine" else "Buy a higher limit"
    advice += ", or make fewer and larger requests." if is_iops else ", or move less data."
    title = f"A {whose} at its limit on {'IOPS' if is_iops else 'throughput'}"
    return Finding(f"{whose}_limit", title, evidence, advice, held_ns)
