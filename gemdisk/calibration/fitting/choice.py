"""Tries the kinds of model that the measurements suggest, and keeps the first that fits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from math import log, sqrt
from statistics import fmean, median

from disk_models.base import DiskError
from disk_models.diskfile import ARRAY_KINDS, MAX_DRIVES
from disk_models.disktext import Table, format_disk_file, parse_settings
from gemdisk.calibration.fitting import kinds
from gemdisk.calibration.fitting.curves import measured
from gemdisk.calibration.fitting.evidence import Evidence
from gemdisk.calibration.fitting.gaps import gaps
from gemdisk.calibration.fitting.search import Candidate, search, simulated
from gemdisk.calibration.loads import Load, Measurement, Prediction
from gemdisk.errors import GemdiskError, suggest

KINDS = ("rotating", "ssd", "volume", "measured", *ARRAY_KINDS)
_NETWORK_US = 220  # a read from local flash is quicker
_CHECKING_EFFORT = 3  # times the requests of one step of the search
# These are the factors by which a model's p99 may be off. A sync's is what its test is run for.
_TAIL_TOLERANCE, _SYNC_TAIL_TOLERANCE = 3.0, 1.3
_NOTED_TAIL = 2.0


@dataclass(frozen=True)
class Fit:
    table: Table
    rows: list[tuple[Measurement, Prediction]]
    assumed: list[str]  # the keys that the measurements do not determine
    notes: list[str]

    @property
    def kind(self) -> str:
        return str(self.table["kind"])

    @property
    def errors(self) -> list[float]:
        return [found.iops / row.iops - 1 for row, found in self.rows]

    @property
    def median_error(self) -> float:
        return median(map(abs, self.errors))

    @property
    def spread(self) -> float:
        """The root mean square of the errors, as logarithms."""
        return sqrt(fmean(log(1 + error) ** 2 for error in self.errors))

    @property
    def tails(self) -> list[tuple[Measurement, float]]:
        """Each measurement whose p99 tells of the drive, with the model's p99 over its own."""
        return [
            (row, found.p99_us / row.p99_us)
            for row, found in self.rows
            if row.p99_us and (row.sync_tail or not row.load.writes_per_flush)
        ]

    @property
    def worst_tail(self) -> float | None:
        """The greatest factor by which a p99 is off, either way."""
        return max((_factor(ratio) for _, ratio in self.tails), default=None)

    @property
    def misses_tails(self) -> bool:
        syncs = [_factor(ratio) for row, ratio in self.tails if row.sync_tail]
        others = [_factor(ratio) for row, ratio in self.tails if not row.sync_tail]
        # No other kind knows that distance matters, which is worth a looser fit.
        allowed = _TAIL_TOLERANCE if self.kind == "rotating" else _SYNC_TAIL_TOLERANCE
        return median(syncs or [1]) > allowed or median(others or [1]) > _TAIL_TOLERANCE

    def disk_file(self, description: str) -> str:
        table = {"kind": self.kind, "description": description} | self.table
        return format_disk_file(table, dict.fromkeys(self.assumed, "not determined"))


def _factor(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def parse_kind(text: str | None) -> Table:
    """``raid5:count=8`` as the keys that the fit must keep."""
    if text is None:
        return {}
    name, _, pairs = text.partition(":")
    kind = name.strip().lower()
    if kind not in KINDS:
        raise GemdiskError(f"--kind: cannot fit {name!r}; {suggest(name, KINDS)}")
    try:
        given = parse_settings(pairs) | {"kind": kind}
    except DiskError as error:
        raise GemdiskError(f"--kind {text}: {error}") from None
    if kind in ARRAY_KINDS:
        count = given.get("count")
        if type(count) is not int or not 1 <= count <= MAX_DRIVES:
            raise GemdiskError(f"--kind {text}: give the number of members, as in {kind}:count=8")
        if not isinstance(given.setdefault("members", {}), dict):
            raise GemdiskError(
                f"--kind {text}: the members are fitted; give their keys, as in members.rpm=7200"
            )
    return given


def fit(
    measurements: Sequence[Measurement],
    given: Table | None = None,
    seed: int = 0,
    report: Callable[[float], None] = lambda fraction: None,
    capacity_bytes: int | None = None,
) -> Fit:
    """`given` is from `parse_kind`."""
    evidence = Evidence(measurements, capacity_bytes)
    given = given or {}

    def attempt(candidate: Candidate) -> Fit:
        try:
            return _fit_one(candidate, evidence, measurements, given, seed)
        except DiskError as error:
            cause = "--kind" if given else f"no {candidate.kind} drive is like these measurements"
            raise GemdiskError(f"{cause}: {error}") from None

    if given:
        return min(map(attempt, _asked_for(evidence, given)), key=lambda one: one.spread)
    misses: list[Fit] = []
    enough = 0.0  # the error in the rates that is allowed
    for candidate in _plausible(evidence):
        report(0.2 + 0.4 * len(misses))
        physical = attempt(candidate)
        enough = candidate.tolerance + evidence.noise
        if physical.spread <= enough and not physical.misses_tails:
            return physical
        misses.append(physical)
    best = min(
        [*misses, attempt(measured(evidence))],
        key=lambda one: (max(one.spread, enough), one.misses_tails, one.worst_tail or 1),
    )
    for other in misses:
        if other is not best:
            fault = f"is up to {max(map(abs, other.errors)):.0%} off"
            if other.spread <= enough:
                fault = f"its p99 is up to {other.worst_tail:.1f} times off"
            best.notes.insert(0, f"the {other.kind} model was tried, and {fault}")
    return best


def _asked_for(evidence: Evidence, given: Table) -> list[Candidate]:
    kind = given["kind"]
    if kind in ARRAY_KINDS:
        return kinds.array(kind, given["count"], evidence, given)
    if kind == "rotating":
        return [kinds.rotating(evidence, given)]
    return [{"ssd": kinds.ssd, "volume": kinds.volume, "measured": measured}[kind](evidence)]


def _plausible(evidence: Evidence) -> Iterator[Candidate]:
    rows = evidence.scattered()
    if evidence.seeks():
        if evidence.has_one_arm():
            if evidence.access_us() < 50_000:
                yield kinds.rotating(evidence, {})
        elif rows[1].iops / rows[1].load.depth > 0.95 * rows[0].iops / rows[0].load.depth:
            yield kinds.volume(evidence)  # requests do not collide, as they would on a few arms
        return
    latency_us = evidence.latency_us("read") or evidence.latency_us("write")
    peak = max((one.iops for one in rows), default=0.0)
    if latency_us is None:
        remote = evidence.is_throttled() and peak < 90_000
    else:
        overlaps = peak * latency_us > 1.5e6  # a card or a USB bridge takes one at a time
        remote = latency_us >= _NETWORK_US and (overlaps or evidence.is_throttled())
    if remote:
        yield kinds.volume(evidence)
    if peak > 10 or not rows:
        yield kinds.ssd(evidence)


def _fit_one(
    candidate: Candidate,
    evidence: Evidence,
    measurements: Sequence[Measurement],
    given: Table,
    seed: int,
) -> Fit:
    table, known = search(candidate, evidence.all, given, seed)
    is_array = candidate.kind in ARRAY_KINDS
    drive, fixed = (table["members"][0], given["members"]) if is_array else (table, given)
    known |= {"kind", *candidate.read_off, *fixed}
    known |= {"capacity_gb", "size"} if evidence.capacity_bytes else set()
    assumed = [key for key in drive if key not in known]
    if is_array:
        own = [key for key in table if key not in given]
        assumed = [*own, *(f"members.{key}" for key in assumed)]

    @cache
    def predicted(load: Load) -> Prediction:
        # Another seed than the search's, so that a fit to its noise would show.
        return simulated(table, load, _CHECKING_EFFORT * candidate.requests, seed + 1)

    rows = [(one, predicted(one.load)) for one in measurements]
    fitted = Fit(table, rows, assumed, gaps(evidence, table, drive))
    if off := sum(_factor(ratio) > _NOTED_TAIL for _, ratio in fitted.tails):
        advice = "" if candidate.kind == "measured" else "; --kind measured follows them"
        fitted.notes.insert(
            0,
            f"the p99 is over {_NOTED_TAIL:g} times off for {off} of {len(fitted.tails)} "
            f"measurements, so do not rely on this disk's tails{advice}",
        )
    return fitted
