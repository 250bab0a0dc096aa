"""What a replay measured."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, Final

from gemdisk.core.histogram import Histogram
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.replay.issuer import Issued

LATE_NS: Final = 1_000_000


@dataclass(frozen=True)
class Percentiles:
    count: int
    mean_ns: float
    p50_ns: int
    p95_ns: int
    p99_ns: int
    max_ns: int


@dataclass(frozen=True, kw_only=True)
class ReplayResult:
    trace: str
    format: str
    target: str
    loop: str
    direct: bool
    interrupted: bool
    requests: int
    bytes: int
    read_bytes: int
    written_bytes: int
    left_out: int  # by --writes
    errors: int
    duration_ns: int
    most_in_flight: int
    late_requests: int  # by more than a millisecond
    final_lateness_ns: int  # of the last request: the drift
    lateness: Percentiles  # from when a request was due to its system call
    latency: Percentiles  # of the system call
    latency_by_op: dict[str, Percentiles]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


class Measurements:
    def __init__(self) -> None:
        self.lateness = Histogram()
        self.latency = Histogram()
        self.latency_by_op: dict[str, Histogram] = {}
        self.moved: Counter[str] = Counter()  # bytes, by operation
        self.errors: Counter[str] = Counter()  # by operation and cause
        self.late = 0
        self.last_due_ns = 0
        self.final_lateness_ns = 0
        self.duration_ns = 0

    def add(self, issued: Issued) -> None:
        op = issued.record.op
        lateness, latency = issued.issued_ns - issued.due_ns, issued.returned_ns - issued.issued_ns
        self.lateness.add(lateness)
        self.late += lateness > LATE_NS
        if issued.due_ns >= self.last_due_ns:
            self.last_due_ns, self.final_lateness_ns = issued.due_ns, lateness
        self.duration_ns = max(self.duration_ns, issued.returned_ns)
        if issued.error is not None:
            self.errors[f"{op}: {issued.error.strerror}"] += 1
            return
        if op not in self.latency_by_op:
            self.latency_by_op[op] = Histogram()
        self.latency_by_op[op].add(latency)
        self.latency.add(latency)
        self.moved[op] += issued.record.sectors * SECTOR_BYTES


def percentiles_of(histogram: Histogram) -> Percentiles:
    p50, p95, p99 = map(histogram.percentile, (50, 95, 99))
    return Percentiles(histogram.count, histogram.mean(), p50, p95, p99, histogram.most)
