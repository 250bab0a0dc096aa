"""For each physical model: which of its keys a fit may turn, and where they start."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, log2

from disk_models.disktext import Table
from gemdisk.calibration.fitting.evidence import SMALL_BYTES, Evidence
from gemdisk.calibration.fitting.search import Candidate, Knob, significant
from gemdisk.calibration.loads import Load

SLOWER = 1.2  # by more than a measurement's noise
_SATA_IOPS = 105_000
_PAGE_BYTES = 16384
_CHANNEL_MB_S = 2400


def _reads(load: Load) -> bool:
    return load.reads > 0


def _writes(load: Load) -> bool:
    return load.reads < 1


def flushes(load: Load) -> bool:
    return load.writes_per_flush > 0


def _is_large(load: Load) -> bool:
    return load.block_bytes > SMALL_BYTES


def _small(op: str, sequential: bool) -> Callable[[Load], bool]:
    has_op = _reads if op == "read" else _writes
    return lambda load: has_op(load) and load.sequential == sequential and not _is_large(load)


def longest_write_us(evidence: Evidence) -> float | None:
    """The most that a small write can take, if the flushing jobs did nothing else."""
    return min((one.latency_us / _requests(one.load)[0] for one in evidence.flushing), default=None)


def flush_us(evidence: Evidence, write_us: float) -> float:
    """What each flush of the flushing jobs took beyond their writes."""
    if not evidence.flushing:
        return 0.0
    first = evidence.flushing[0]
    writes, flush_count = _requests(first.load)
    writing_us = writes * write_us
    if writing_us > SLOWER * first.latency_us:  # that write was scattered, and these are in order
        writing_us = first.latency_us / 2
    return max(0.0, (first.latency_us - writing_us) / flush_count)


def _requests(load: Load) -> tuple[float, float]:
    """The drive's writes and flushes for each write of a job, roughly. A commit adds to both."""
    commits = (1 - load.overwritten) * bool(load.like) / load.writes_per_flush
    return 1 + 2 * commits, 1 / load.writes_per_flush + commits


def rotating(evidence: Evidence, given: Table, caches_writes: bool | None = None) -> Candidate:
    """Rates do not tell rotation from seeking, so the speed is the usual one for such a time."""
    access_ms = evidence.access_us() / 1e3
    # Seeks within a file are short, so there a quick read does not prove a quick spindle.
    limits = (3.6, 4.8, 16.5) if evidence.span_gb() else (6.2, 8.7, 16.5)
    rpm = next(
        (r for r, ms in zip((15000, 10000, 7200), limits, strict=True) if access_ms < ms), 5400
    )
    rpm = given["rpm"] if isinstance(given.get("rpm"), int | float) and given["rpm"] > 0 else rpm
    seek_ms = min(400.0, max(0.3, access_ms - 30_000 / rpm - 0.2))
    reads, writes = evidence.small("read", False), evidence.small("write", False)
    if caches_writes is None:
        slow_alone = writes and writes[0].load.depth == 1 and writes[0].latency_us > 900 * access_ms
        caches_writes = not (reads and slow_alone)
    queues = len(reads) < 2 or reads[-1].load.depth < 8 or reads[-1].iops > 1.08 * reads[0].iops
    rate = evidence.peak_mb_s("read") or evidence.peak_mb_s("write") or 150.0
    streamed = evidence.peak_iops("read", True) or evidence.peak_iops("write", True) or 10_000
    knobs = [
        Knob("average_seek_ms", seek_ms, 0.1, 300.0, lambda load: not load.sequential),
        Knob("settle_ms", seek_ms / 4, 0.05, 300.0, lambda load: not load.sequential),
        Knob("outer_mb_s", rate, 0.2, 1e4, _is_large),
        Knob("hit_overhead_ms", 900 / streamed, 1e-3, 100.0, _small("read", True)),
    ]
    if writes:
        knobs.append(Knob("write_settle_ms", 0.4, 0.01, 50.0, _small("write", False)))
    if queues and len({one.load.depth for one in reads}) > 2:
        late = any(one.load.depth > 2 and one.iops < 1.08 * reads[0].iops for one in reads)
        share = 0.5 if late else 1.0
        knobs.append(Knob("reorder_share", share, 0.05, 1.0, lambda load: load.depth > 2))
    if reads and reads[0].load.depth == 1 and reads[0].p99_us:
        knobs.append(Knob("full_seek_ms", 2.0, 1.4, 2.99, lambda load: not load.sequential))
    if caches_writes:
        knobs.append(Knob("write_cache_extents", 24, 1, 256, _small("write", False)))

    def describe(values: dict[str, float]) -> Table:
        settle_ms = significant(min(values["settle_ms"], 0.98 * values["average_seek_ms"]))
        if "full_seek_ms" in values and "full_seek_ms" not in given:
            # The knob is how far it lies above the settling time, in units of the average's lead.
            lead_ms = values["full_seek_ms"] * (values["average_seek_ms"] - settle_ms)
            values = values | {"full_seek_ms": round(min(1000.0, settle_ms + lead_ms), 6)}
        return {
            "kind": "rotating",
            "capacity_gb": max(0.001, evidence.span_gb() or evidence.capacity_gb()),
            "rpm": rpm,
            **values,
            "settle_ms": settle_ms,
            "track_seek_ms": min(0.8, settle_ms),
            "bus_mb_s": max(550, ceil(2 * values["outer_mb_s"])),
            "write_cache_kib": 16384 if caches_writes else 0,
            "queue_depth": 32 if queues else 1,
        }

    # No other kind knows that distance matters, which is worth a looser fit.
    read_off = {"queue_depth"} if len(reads) > 1 else set()
    read_off |= {"write_cache_kib"} if reads and writes else set()
    return Candidate("rotating", knobs, describe, 600, 0.06, read_off, fits_tail=True)


def ssd(evidence: Evidence, members: int = 1) -> Candidate:
    """The controller's turn on each kind of command sets its peak rate, and the dies the way up."""
    fastest = max(one.iops for one in evidence.all) / members
    deepest = max(one.load.depth for one in evidence.all)
    read_peak = (evidence.peak_iops("read", False) or 0.0) / members
    busiest = max((one.iops / one.load.depth for one in evidence.all if one.is_peak), default=1.0)
    read_us = evidence.latency_us("read") or min(90.0, 0.5e6 / busiest)
    write_us = evidence.latency_us("write") or min(read_us, 30.0)
    # What is left of the latency once the command has had its turn.
    sensing_us = max(0.5, read_us - (1e6 / read_peak if read_peak else 0.0))
    controller_us = min(sensing_us, write_us) / 2
    moved = {op: (evidence.peak_mb_s(op) or 0.0) / members for op in ("read", "write")}
    least_mb_s = 1.1 * max(one.mb_s for one in evidence.all) / members
    usual_mb_s = 560.0 if fastest < _SATA_IOPS else 3400.0
    link_mb_s = max(moved.values()) if moved["read"] else max(usual_mb_s, least_mb_s)
    flash_mb_s = moved["write"] or max(link_mb_s, least_mb_s)
    # Enough dies for the reads, but no more than the writes keep busy, or a program would be slow.
    reading = max(4 * read_peak / 1e6, 2 * link_mb_s / _PAGE_BYTES) * read_us
    all_dies = 2 ** ceil(log2(min(256, max(1, reading, min(32, 1000 * flash_mb_s / _PAGE_BYTES)))))
    channels = min(all_dies, 16 if max(fastest * 4096 / 1e6, link_mb_s) > 1000 else 8)
    dies = min(16, all_dies // channels)
    unit_us = channels * dies * _PAGE_BYTES / flash_mb_s
    planes = min(4, ceil(300 / unit_us))
    moving_us = planes * _PAGE_BYTES / _CHANNEL_MB_S
    program_us = max(1.0, planes * unit_us - moving_us)
    saving_us = flush_us(evidence, write_us)
    # A flush that is quicker than a program shows that the buffer is protected.
    protected = bool(evidence.flushing) and saving_us < 200
    if evidence.flushing and not moved["write"] and not protected:
        program_us = min(program_us, saving_us / 2)
    knobs = [
        Knob("controller_us", controller_us, 0.1, 1e6, lambda load: not _is_large(load)),
        Knob("read_us", max(0.2, sensing_us - controller_us - 15), 0.1, 1e6, _reads),
        Knob("link_mb_s", link_mb_s, 0.01, 1e6, _is_large),
        Knob("program_us", program_us, 1.0, 1e6, lambda load: _is_large(load) and _writes(load)),
    ]
    if len({one.load.depth for one in evidence.small("read", False)}) > 2:
        knobs.append(Knob("dies_per_channel", dies, 1, 16, _small("read", False)))
    if evidence.flushing and not protected:
        knobs.append(Knob("flush_us", max(10.0, saving_us - program_us), 1.0, 1e7, flushes))
    turns = {}  # each key, and the one that it follows
    for op, latency_us in (("read", read_us), ("write", write_us)):
        for sequential, key in ((False, f"random_{op}_us"), (True, f"sequential_{op}_us")):
            rows = evidence.small(op, sequential)
            if rows and rows[-1].load.depth > 1:
                turn_us = 1e6 * members / max(one.iops for one in rows)
                if len(rows) > 1 and rows[-1].latency_us < 2 * rows[0].latency_us:
                    turn_us /= 1.5  # so short a queue is not yet at its limit
                knobs.append(Knob(key, turn_us, 0.01, 1e6, _small(op, sequential)))
            elif rows and op == "write" and not sequential:
                turn_us = max(0.1, latency_us - controller_us)
                knobs.append(Knob(key, turn_us, 0.01, 1e6, _small(op, sequential)))
            elif sequential and op == "read":
                turns[key] = "random_read_us"

    def describe(values: dict[str, float]) -> Table:
        found_dies = values.get("dies_per_channel", dies)
        unit_mib = channels * found_dies * planes * _PAGE_BYTES / 2**20
        return {
            "kind": "ssd",
            "capacity_gb": evidence.capacity_gb(),
            "channels": channels,
            "dies_per_channel": dies,
            "planes": planes,
            "channel_mb_s": _CHANNEL_MB_S,
            **values,
            # More dies must not make the drive write faster.
            "program_us": significant(min(1e7, values["program_us"] * found_dies / dies)),
            **{key: values[other] for key, other in turns.items() if other in values},
            "buffer_mib": max(4, ceil(2 * unit_mib)),
            "read_ahead_kib": 512 if channels > 8 else 128,
            "power_loss_protection": protected,
            "queue_depth": 32 if fastest < _SATA_IOPS and deepest <= 32 else 256,
        }

    read_off = {"power_loss_protection"} if evidence.flushing else set()
    return Candidate("ssd", knobs, describe, read_off=read_off)


def volume(evidence: Evidence) -> Candidate:
    """A limit that the measurements never reached stays at the most that they did reach."""
    knobs = []
    latencies = {}
    for op, prefix, has_op in (("read", "", _reads), ("write", "write_", _writes)):
        rows = evidence.small(op)
        peak, latency_us = evidence.peak_iops(op), evidence.latency_us(op)
        if peak and (latency_us is None or (len(rows) > 1 and peak * latency_us < 1.02e6)):
            latency_us = min(1000.0, 0.3e6 * rows[0].load.depth / peak)  # the limit hides it
        if latency_us:
            latencies[op] = latency_us
            knobs.append(Knob(f"{op}_ms", latency_us / 1e3, 1e-3, 1e6, has_op))
        if peak:
            knobs.append(Knob(f"{prefix}iops", peak, 0.01, 1e8, has_op))
        if rate := evidence.peak_mb_s(op):
            knobs.append(Knob(f"{prefix}throughput", rate, 0.01, 1e6, _is_large))
    if any(_is_large(one.load) for one in evidence.all):
        each_mb_s = max(500.0, *(2 * one.mb_s / one.load.depth for one in evidence.all))
        knobs.append(Knob("transfer_mb_s", each_mb_s, 0.01, 1e6, _is_large))
    if "write" not in latencies and (write_us := longest_write_us(evidence)):
        knobs.append(Knob("write_ms", write_us / 1e3, 1e-3, 1e6, _writes))
    elif evidence.flushing:
        saving_us = flush_us(evidence, latencies["write"])
        knobs.append(Knob("flush_ms", max(0.01, saving_us / 1e3), 1e-3, 1e6, flushes))
    p99_ratio = evidence.p99_ratio()
    sync_tail = None if p99_ratio else evidence.sync_tail()
    if sync_tail:
        knobs.append(Knob("p99_ratio", sync_tail, 1.05, 14.0, flushes))

    def describe(values: dict[str, float]) -> Table:
        usual_ms = values.get("read_ms") or values.get("write_ms") or 1.0
        shared = {key.removeprefix("write_"): values[key] for key in values if key != "write_ms"}
        return {
            "kind": "volume",
            "size": f"{evidence.capacity_gb():.12g}GB",
            "throughput_unit": "MB/s",
            "read_ms": usual_ms,
            "write_ms": usual_ms,
            **shared,  # reads are held to the limit on writes, if theirs was not measured
            "p99_ratio": p99_ratio or 2,
            **values,
            "queue_depth": 256,
        }

    read_off = {"throughput_unit", *(["p99_ratio"] if p99_ratio else [])}
    return Candidate(
        "volume", knobs, describe, 3000, read_off=read_off, fits_sync_tail=bool(sync_tail)
    )


def array(kind: str, count: int, evidence: Evidence, given: Table) -> list[Candidate]:
    """Like members, which are fitted through the array."""
    parities = {"raid5": 1, "raid6": 2}.get(kind, 0)
    if not evidence.seeks():
        members = [ssd(evidence, count)]
    else:
        caching = (False, True) if evidence.has_writes else (not parities,)
        members = [rotating(evidence, given.get("members", {}), caches) for caches in caching]
    holding = 1 if kind == "mirror" else max(1, count - parities)

    def around(member: Candidate) -> Candidate:
        def describe(values: dict[str, float]) -> Table:
            table = member.describe(values)
            # A little over, so that whole chunks still hold what was measured.
            table["capacity_gb"] = significant(1.001 * table["capacity_gb"] / holding + 0.001)
            return {"kind": kind, **({"bitmap_mib": 64} if parities else {}), "members": table}

        return replace(member, kind=kind, describe=describe, requests=3 * member.requests)

    return [around(member) for member in members]
