"""A disk file of kind ``measured``, for a drive that no physical model fits.

It has to guess between the measured depths. Hard disks gain steadily from a deeper queue, so
their latency is taken to be linear in the depth. Flash keeps its latency until a link or a
controller is saturated, so there the square of the latency is linear in that of the depth.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import log
from statistics import geometric_mean

from disk_models.disktext import Table
from disk_models.measured.drive import Curve
from disk_models.tail import LONGEST_TAIL
from gemdisk.calibration.fitting.evidence import SMALL_BYTES, Evidence, tail_ratio
from gemdisk.calibration.fitting.kinds import SLOWER, flush_us, flushes, longest_write_us
from gemdisk.calibration.fitting.search import Candidate, Knob, significant
from gemdisk.calibration.loads import MOST_DEPTH, Measurement

_FADING = 0.3  # the share of its last growth that flash is taken to keep past the last depth
_USUAL_US = {True: 8000.0, False: 100.0}  # by whether it seeks
_SMALL = 4096
_OVERLAP = 8
_SMALLER_GAIN = 1.1  # the least by which a guessed rate exceeds that of larger requests

Rates = dict[int, float]  # by depth
Shape = tuple[str, int]  # fio's rw, and the size of a request
Series = dict[Shape, list[Measurement]]


def measured(evidence: Evidence) -> Candidate:
    seeks = evidence.seeks()
    # If nothing else is known, a write and its flush can be repeated as one.
    as_one = not (evidence.plain or any(one.load.like or one.sync_tail for one in evidence.all))
    series = _series(evidence.flushing if as_one else evidence.plain)
    large = [one.mb_s for op in ("read", "write") for one in evidence.large(op)]
    usual_mb_s = max(150.0 if seeks else 500.0, *(one.mb_s for one in evidence.all))
    transfer_mb_s = max(0.001, significant(max(large, default=usual_mb_s)))
    rates = {
        (rw, size): _filled(_rates(rows, rw, evidence), seeks, _lone_us(evidence, rw, seeks))
        for (rw, size), rows in sorted(series.items())
    }
    rates |= _guessed_small(evidence, rates, seeks, transfer_mb_s)
    _order_by_size(rates, series)
    deepest = max(one.load.depth for one in evidence.all)
    table: Table = {
        "kind": "measured",
        "capacity_gb": evidence.capacity_gb(),
        "rotational": seeks,
        "queue_depth": min(MOST_DEPTH, max(32, 2 * deepest)),
        "transfer_mb_s": transfer_mb_s,
        "flush_ms": 0.0,
    }
    curves = [_curve(shape, rates[shape], series.get(shape, [])) for shape in rates]
    knobs = [] if as_one else _flush_knobs(evidence, rates, None if large else transfer_mb_s)
    read_off = {"rotational", *["curves"] * bool(series), *["transfer_mb_s"] * bool(large)}
    return Candidate(
        "measured",
        knobs,
        lambda values: table | values | {"curves": curves},
        6000,
        read_off=read_off,
        fits_sync_tail=True,
    )


def _curve(shape: Shape, rates: Rates, rows: Sequence[Measurement]) -> Table:
    tails = [
        [depth, ratio]
        for depth in sorted({one.load.depth for one in rows})
        if (ratio := tail_ratio([one for one in rows if one.load.depth == depth], LONGEST_TAIL))
    ]
    return {
        "rw": shape[0],
        "block_kib": max(0.5, shape[1] / 1024),
        "iops": [[depth, max(0.001, significant(rates[depth]))] for depth in sorted(rates)],
        **({"p99_ratio": tails} if tails else {}),
    }


def _flush_knobs(evidence: Evidence, rates: dict[Shape, Rates], mb_s: float | None) -> list[Knob]:
    """`mb_s` is a guess at the transfer rate, if no plain load showed it."""
    if not evidence.flushing:
        return []
    order = ("write", "randwrite") if evidence.flushing[0].load.sequential else ("randwrite",)
    shapes = [shape for rw in order for shape in sorted(rates) if shape[0] == rw]
    small = [shape for shape in shapes if shape[1] <= SMALL_BYTES]
    write_us = 1e6 / rates[small[0]][1] if small else _USUAL_US[False]
    least_us = evidence.flushing[0].latency_us / 50  # a knob cannot be turned from zero
    knobs = [
        Knob("flush_ms", max(least_us, flush_us(evidence, write_us)) / 1e3, 1e-4, 1e6, flushes)
    ]
    if tail := evidence.sync_tail():
        knobs.append(Knob("flush_p99_ratio", tail, 1.01, LONGEST_TAIL, flushes))
    sizes = [one.load.block_bytes for one in evidence.flushing]
    if mb_s and min(sizes) <= SMALL_BYTES < max(sizes):
        knobs.append(Knob("transfer_mb_s", mb_s, 0.01, 1e6, flushes))
    return knobs


def _guessed_small(
    evidence: Evidence, rates: dict[Shape, Rates], seeks: bool, transfer_mb_s: float
) -> dict[Shape, Rates]:
    """Curves of small requests, where no measured one could stand in for them."""
    small = {rw for rw, size in rates if size <= SMALL_BYTES}
    usual_us = max(_USUAL_US[False], _SMALL / transfer_mb_s)
    guesses_us: dict[str, float] = {}
    for rw, size in sorted(rates, reverse=True):
        op = rw.removeprefix("rand")
        if op not in small and (seeks or f"rand{op}" not in small):
            guesses_us.setdefault(op, usual_us)
            if rw == op or not seeks:
                large_us = 1e6 / rates[rw, size][1]
                # What a scattered request takes beyond its data is the time to reach it.
                reaching_us = 0.0 if rw == op else large_us - (size - _SMALL) / transfer_mb_s
                guesses_us[rw] = max(reaching_us, min(usual_us, large_us / 2))
    longest_us = longest_write_us(evidence)
    if longest_us and "write" not in small:
        scattered_us = _lone_us(evidence, "randwrite", seeks)
        if "randwrite" not in small:
            for rw in ("write", *["randwrite"] * ("randwrite" in guesses_us)):
                guesses_us[rw] = min(guesses_us.get(rw, usual_us), longest_us / 2)
        elif evidence.flushing[0].load.sequential and scattered_us > SLOWER * longest_us:
            guesses_us["write"] = min(guesses_us.get("write", longest_us), longest_us / 2)
    guesses = {(rw, _SMALL): {1: 1e6 / guess_us} for rw, guess_us in guesses_us.items()}
    if not seeks and not evidence.has_writes and (writes := guesses.get(("write", _SMALL))):
        # Nothing showed a limit on writes, so they overlap up to the transfer rate.
        writes[_OVERLAP] = max(writes[1], min(_OVERLAP * writes[1], transfer_mb_s * 1e6 / _SMALL))
    return guesses


def _order_by_size(rates: dict[Shape, Rates], series: Series) -> None:
    """Beyond its measured depths, no request is guessed to be slower than a larger one."""

    def guessed(shape: Shape, other: Shape) -> list[int]:
        known = [one.load.depth for one in series.get(shape, [])] or [0]
        return [at for at in {*rates[shape], *rates[other]} if not min(known) <= at <= max(known)]

    def rate(shape: Shape, depth: int) -> float:
        return depth * 1e9 / Curve(0, sorted(rates[shape].items())).latency_ns(depth)

    pairs = [(small, large) for small, large in pairwise(sorted(rates)) if small[0] == large[0]]
    for small, large in reversed(pairs):
        rates[small] |= {
            depth: max(rate(small, depth), rate(large, depth) * _SMALLER_GAIN)
            for depth in guessed(small, large)
        }
    for small, large in pairs:
        rates[large] |= {
            depth: min(rate(large, depth), rate(small, depth))
            for depth in guessed(large, small)
            if depth < max(rates[large])
        }


def _series(rows: Sequence[Measurement]) -> Series:
    """A mixed load stands for whichever of its two operations never ran alone."""
    alone: Series = {}
    mixed: Series = {}
    for one in rows:
        prefix = "" if one.load.sequential else "rand"
        size = -(-one.load.block_bytes // 512) * 512
        for op, share in (("read", one.load.reads), ("write", 1 - one.load.reads)):
            if share:
                (alone if share == 1 else mixed).setdefault((prefix + op, size), []).append(one)
    return mixed | alone


def _rates(rows: Sequence[Measurement], rw: str, evidence: Evidence) -> Rates:
    op = rw.removeprefix("rand")
    return {
        depth: geometric_mean(
            _own_rate(one, op, evidence) for one in rows if one.load.depth == depth
        )
        for depth in sorted({one.load.depth for one in rows})
    }


def _own_rate(row: Measurement, op: str, evidence: Evidence) -> float:
    """A mixed load's rate, less the time that its other operation is known to take."""
    load = row.load
    share = load.reads if op == "read" else 1 - load.reads
    if share == 1:
        return row.iops
    for other in evidence.plain:
        same = (load.sequential, load.block_bytes, load.depth, float(op != "read"))
        if (
            other.load.sequential,
            other.load.block_bytes,
            other.load.depth,
            other.load.reads,
        ) == same:
            return share / max(1 / row.iops - (1 - share) / other.iops, 0.1 * share / row.iops)
    return row.iops


def _lone_us(evidence: Evidence, rw: str, seeks: bool) -> float:
    """The latency of a small request at depth 1, as far as it is known."""
    op, sequential = rw.removeprefix("rand"), not rw.startswith("rand")
    rows = evidence.small(op, sequential) or evidence.small(op)
    if rows and rows[0].load.depth == 1:
        return rows[0].latency_us
    usual_us = _USUAL_US[seeks and not sequential]
    longest_us = longest_write_us(evidence) if op == "write" and not seeks else None
    return min(usual_us, longest_us / 2) if longest_us else usual_us


def _filled(rates: Rates, seeks: bool, lone_us: float) -> Rates:
    """Adds depth 1, the powers of two between the measured depths, and twice the last."""
    first, last = min(rates), max(rates)
    if first > 1:
        latency_s = min(first / rates[first], lone_us / 1e6 + 1 / rates[first])
        known = {1: 1 / latency_s} | rates
    else:
        known = rates
    depths = sorted(known)
    power = 1 if seeks else 2
    filled = dict(known)
    for depth in (1 << bits for bits in range(last.bit_length())):
        if depth not in known:
            above = next(index for index, other in enumerate(depths) if other > depth)
            filled[depth] = _along(known, depths[above - 1 : above + 1], depth, power)
    if len(rates) > 1 and rates[last] > rates[depths[-2]] and 2 * last <= MOST_DEPTH:
        growth = min(1.0, log(rates[last] / rates[depths[-2]]) / log(last / depths[-2]))
        most = rates[last] * 2 ** (growth * (1 if seeks else _FADING))
        filled[2 * last] = min(most, _along(known, depths[-2:], 2 * last, power))
    return dict(sorted(filled.items()))


def _along(rates: Rates, through: Sequence[int], depth: int, power: int) -> float:
    near, far = through
    low, high = (near / rates[near]) ** power, (far / rates[far]) ** power
    share = (depth**power - near**power) / (far**power - near**power)
    latency = max(min(low, high), low + share * (high - low)) ** (1 / power)
    return float(depth / latency)
