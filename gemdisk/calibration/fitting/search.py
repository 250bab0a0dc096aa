"""Turns a model's knobs until its simulated rates match the measured ones.

It is damped least squares on logarithms. A weak pull towards the starting values keeps a knob
that the measurements say nothing about where it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import NDArray

from disk_models.base import DiskModel
from disk_models.diskfile import ARRAY_KINDS, DiskLoader
from disk_models.disktext import Table, merged
from gemdisk.calibration.loads import Load, Measurement, Prediction, predict
from gemdisk.calibration.synced import predict_synced
from gemdisk.files.text import read_text

_NOISE = 0.03  # of a measured rate
_TAIL_WEIGHT = 0.3  # a percentile is noisier, and less the drive's own
_PROBE = 0.25  # large, since a simulated rate is noisy too
_LONGEST_STEP = 0.8
_MOST_STEPS = 7
_VAGUE = 0.3  # a knob that is known no better than this share was not determined
_MOST_DEPTHS = 4  # of each series, to keep the search short

Vector = NDArray[np.float64]


@dataclass(frozen=True)
class Knob:
    key: str
    start: float
    low: float
    high: float
    affects: Callable[[Load], bool] = lambda load: True

    def at(self, logarithm: float) -> float:
        """A knob whose bounds are integers is one too."""
        value = min(self.high, max(self.low, float(np.exp(logarithm))))
        return round(value) if isinstance(self.low, int) else significant(value)


@dataclass(frozen=True)
class Candidate:
    kind: str
    knobs: list[Knob]
    describe: Callable[[dict[str, float]], Table]  # the disk file for these values of the knobs
    requests: int = 1200  # to simulate for each load
    tolerance: float = 0.04  # the error up to which this kind is believed
    read_off: set[str] = field(default_factory=set)  # keys taken straight from the measurements
    fits_tail: bool = False  # to the 99th percentile of lone random reads
    fits_sync_tail: bool = False  # to that of syncs


def significant(value: float) -> float:
    return float(f"{value:.4g}")


def build(table: Table, seed: int = 0) -> DiskModel:
    return DiskLoader(read_text).load_table(table, seed)


def simulated(table: Table, load: Load, requests: int, seed: int) -> Prediction:
    return (predict_synced if load.like else predict)(build(table, seed), load, requests, seed)


def search(
    candidate: Candidate, measurements: Sequence[Measurement], given: Table, seed: int
) -> tuple[Table, set[str]]:
    """The disk file with the `given` keys kept, and the knobs that the measurements determine."""
    rows = _thinned(measurements)
    fixed = given["members"] if candidate.kind in ARRAY_KINDS else given
    knobs = [
        knob
        for knob in candidate.knobs
        if knob.key not in fixed and any(knob.affects(row.load) for row in rows)
    ]
    held = {knob.key: knob.at(np.log(knob.start)) for knob in candidate.knobs}
    held |= {key: fixed[key] for key in held if isinstance(fixed.get(key), int | float)}

    def table_at(point: Sequence[float]) -> Table:
        values = {knob.key: knob.at(at) for knob, at in zip(knobs, point, strict=True)}
        table = merged(candidate.describe(held | values), given)
        if table["kind"] in ARRAY_KINDS:
            table["members"] = [table.pop("members")]
        return table

    @cache
    def miss(point: tuple[float, ...], row: Measurement) -> Vector:
        """The error in the rate, and in the tail."""
        effort = 3 if row.load.depth == 1 and row.load.reads else 1  # cheap, and all rests on it
        found = simulated(table_at(point), row.load, effort * candidate.requests, seed)
        lone = candidate.fits_tail and (row.load.rw, row.load.depth) == ("randread", 1)
        wanted = lone or (candidate.fits_sync_tail and row.sync_tail)
        tail = np.log(found.p99_us / row.p99_us) if wanted and row.p99_us else 0.0
        return np.array([np.log(found.iops / row.iops), _TAIL_WEIGHT * tail])

    def misses(point: Vector) -> Vector:
        return np.concatenate([miss(tuple(point), row) for row in rows])

    def slopes(point: Vector) -> Vector:
        columns = np.zeros((len(rows), 2, len(knobs)))
        for index, knob in enumerate(knobs):
            moved = point.copy()
            step = max(_PROBE, np.log(1 + 1 / knob.at(point[index])) * isinstance(knob.low, int))
            step *= 1 if point[index] + step <= high[index] else -1
            moved[index] += step
            for at, row in enumerate(rows):
                if knob.affects(row.load):
                    columns[at, :, index] = (
                        miss(tuple(moved), row) - miss(tuple(point), row)
                    ) / step
        return columns.reshape(-1, len(knobs)) / _NOISE

    def cost(point: Vector) -> float:
        return float(np.sum((misses(point) / _NOISE) ** 2) + np.sum((point - start) ** 2))

    if not knobs:
        return table_at(()), set()
    low, high = np.log([knob.low for knob in knobs]), np.log([knob.high for knob in knobs])
    point = start = np.clip(np.log([knob.start for knob in knobs]), low, high)
    identity = np.eye(len(knobs))
    for _ in range(_MOST_STEPS):
        slope = slopes(point)
        curvature = slope.T @ slope + identity
        downhill = slope.T @ misses(point) / _NOISE + point - start
        steps = [
            np.linalg.solve(curvature + damping * identity, downhill) for damping in (0, 9, 99)
        ]
        tries = [point - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) for step in steps]
        best = min((np.clip(one, low, high) for one in tries), key=cost)
        enough = cost(best) > 0.95 * cost(point) - 0.1
        point = min(point, best, key=cost)
        if enough:
            break
    spreads = np.sqrt(np.diag(np.linalg.inv(curvature)))
    known = {knob.key for knob, spread in zip(knobs, spreads, strict=True) if spread < _VAGUE}
    return table_at(tuple(point)), known


def _thinned(measurements: Sequence[Measurement]) -> list[Measurement]:
    """A few depths of each kind of load, at its smallest and its largest block."""
    series: dict[tuple[str, bool, bool], dict[int, dict[int, Measurement]]] = {}
    for one in measurements:
        kind = one.load.rw, one.load.writes_per_flush > 0, one.load.like is None
        sizes = series.setdefault(kind, {})
        sizes.setdefault(one.load.block_bytes, {}).setdefault(one.load.depth, one)
    rows = []
    for sizes in series.values():
        for size in sorted({min(sizes), max(sizes)}):
            depths = sorted(sizes[size])
            picks = np.linspace(0, len(depths) - 1, min(_MOST_DEPTHS, len(depths)))
            rows += [sizes[size][depths[round(pick)]] for pick in picks]
    return rows
