"""The waits of one call, file or process, added up."""

from typing import Any, Final

from gemdisk.core.histogram import Histogram

_KEPT_BITS: Final = 5  # so a percentile is within 3%, and thousands of rows stay small


class Part:
    """Those of a row's waits that had one cause."""

    __slots__ = ("bytes", "count", "wait_ns")

    def __init__(self) -> None:
        self.count = 0
        self.wait_ns = 0
        self.bytes = 0


class Row:
    def __init__(self) -> None:
        self.total_ns = 0  # as if no waits overlapped
        self.longest_ns = 0
        self.members = 1  # the files or processes that it stands for
        self.parts: dict[str, Part] = {}
        self._durations = Histogram()

    @property
    def wait_ns(self) -> int:
        return sum(part.wait_ns for part in self.parts.values())

    def part(self, cause: str) -> Part:
        return self.parts.get(cause) or self.parts.setdefault(cause, Part())

    def count(self, duration_ns: int) -> None:
        if duration_ns > self.longest_ns:
            self.longest_ns = duration_ns
        dropped = duration_ns.bit_length() - _KEPT_BITS
        if dropped > 0:
            duration_ns = (duration_ns >> dropped << 1 | 1) << (dropped - 1)
        self._durations.add(duration_ns)

    def add(self, other: "Row") -> None:
        self.total_ns += other.total_ns
        self.longest_ns = max(self.longest_ns, other.longest_ns)
        self._durations.merge(other._durations)
        for cause, theirs in other.parts.items():
            part = self.part(cause)
            part.count += theirs.count
            part.wait_ns += theirs.wait_ns
            part.bytes += theirs.bytes

    def describe(self, name: str) -> dict[str, Any]:
        return {
            "name": name,
            "count": self._durations.count,
            "wait_ns": self.wait_ns,
            "total_ns": self.total_ns,
            "p50_ns": min(self._durations.percentile(50), self.longest_ns),
            "p99_ns": min(self._durations.percentile(99), self.longest_ns),
            "max_ns": self.longest_ns,
            "members": self.members,
            "causes": {
                cause: {"count": part.count, "wait_ns": part.wait_ns, "bytes": part.bytes}
                for cause, part in sorted(self.parts.items(), key=lambda pair: -pair[1].wait_ns)
            },
        }


def merge_into(rows: dict[str, Row], name: str, row: Row) -> None:
    if name in rows:
        rows[name].add(row)
        rows[name].members += row.members
    else:
        rows[name] = row


def longest_first(rows: dict[str, Row]) -> list[dict[str, Any]]:
    described = [row.describe(name) for name, row in rows.items()]
    return sorted(described, key=lambda row: (-row["wait_ns"], row["name"]))
