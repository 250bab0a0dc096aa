"""Limits on an application's rates, which hold its requests back before any scheduler sees them.

Each direction has a limiter that requests pass in order, as soon as time has paid for them. Unused
time is saved for 100 ms, as under Linux's io.max. So is the time that a request then spends waiting
for the drive, or a program that waits for each request would stay short of its limit.
"""

from math import ceil
from typing import Final

from gemdisk.core.units import SECTOR_BYTES, parse_number, parse_size
from gemdisk.errors import GemdiskError

LIMIT_NAMES: Final = ("riops", "wiops", "rbps", "wbps")
_SAVED_NS: Final = 100_000_000
_MOST_SAVED_NS: Final = 1_000_000_000
_LEAST_IOPS: Final = 0.001
_MOST_IOPS: Final = 1e12


class Limiter:
    """The limits on one application's reads, or on its writes. Zero is no limit."""

    def __init__(self) -> None:
        self.iops = 0.0
        self.bytes_per_second = 0.0
        self._requests_paid_at = 0.0
        self._bytes_paid_at = 0.0
        self._saved_ns = _SAVED_NS
        self._used = False

    def is_limiting(self) -> bool:
        return self.iops > 0.0 or self.bytes_per_second > 0.0

    def opens_at(self, sectors: int, since: int) -> int:
        """When a request may pass that has been waiting since that time."""
        request_ns, bytes_ns = self._request_ns(), self._bytes_ns(sectors)
        if not self._used:  # nothing is saved yet, but the first request need not wait
            self._used = True
            self._requests_paid_at = since - min(request_ns, float(_SAVED_NS))
            self._bytes_paid_at = since - min(bytes_ns, float(_SAVED_NS))
        oldest = float(since - self._saved_ns)
        self._requests_paid_at = max(self._requests_paid_at, oldest)
        self._bytes_paid_at = max(self._bytes_paid_at, oldest)
        return ceil(max(self._requests_paid_at + request_ns, self._bytes_paid_at + bytes_ns))

    def charge(self, sectors: int, waited: bool, now: int) -> None:
        if waited:
            self._saved_ns = _SAVED_NS
        oldest = float(now - self._saved_ns)
        self._requests_paid_at = max(self._requests_paid_at + self._request_ns(), oldest)
        self._bytes_paid_at = max(self._bytes_paid_at + self._bytes_ns(sectors), oldest)

    def served_in(self, latency_ns: int) -> None:
        self._saved_ns = max(self._saved_ns, min(_SAVED_NS + latency_ns, _MOST_SAVED_NS))

    def _request_ns(self) -> float:
        return 1e9 / self.iops if self.iops else 0.0

    def _bytes_ns(self, sectors: int) -> float:
        rate = self.bytes_per_second
        return sectors * SECTOR_BYTES * 1e9 / rate if rate else 0.0


class Limits:
    def __init__(self) -> None:
        self.reads = Limiter()
        self.writes = Limiter()

    def configure(self, name: str, value: str | float, where: str) -> None:
        """Set one of `LIMIT_NAMES`. As in Linux, ``max`` or 0 lifts it."""
        limiter = self.reads if name.startswith("r") else self.writes
        text = str(value).strip().lower()
        text = "0" if text == "max" else text
        if name.endswith("iops"):
            limiter.iops = _parse_iops(text, where)
        elif isinstance(value, float):
            limiter.bytes_per_second = float(ceil(parse_number(value, where, 0, 1e18)))
        else:
            limiter.bytes_per_second = float(parse_size(text.removesuffix("/s"), where))


def _parse_iops(text: str, where: str) -> float:
    if text in ("0", "0.0"):
        return 0.0
    try:
        return parse_number(text, where, _LEAST_IOPS, _MOST_IOPS)
    except GemdiskError as error:
        raise GemdiskError(f"{error}; give requests a second, or max for no limit") from None
