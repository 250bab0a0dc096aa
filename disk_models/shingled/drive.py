"""A shingled track overlaps the next, so only a whole band of them can be rewritten.

After Aghayev and Desnoyers, "Skylight: A Window on Shingled Disk Operation" (FAST 2015). A long
sequential write goes to its bands. Any other goes to a log at the outer edge, from where it is
read until its band is cleaned. The drive cleans while it is idle, and when the log is full, while
every command waits. Idle cleaning makes no events: the next command finds out how much was done.
"""

from typing import TYPE_CHECKING, Final

from disk_models.base import Part, Request
from disk_models.rotating.drive import RotatingDrive
from disk_models.rotating.mechanism import Mechanism
from disk_models.shingled.cache import PersistentCache
from disk_models.streams import Streams

if TYPE_CHECKING:
    from disk_models.shingled.spec import ShingledSpec

# Sectors. A cache with few entries fills sooner, but its writes are no slower for that.
_LONGEST_PADDED: Final = 256


class ShingledDrive(RotatingDrive):
    def __init__(self, spec: "ShingledSpec", mechanism: Mechanism, cache: PersistentCache) -> None:
        super().__init__(mechanism)
        self._cache = cache
        # This is the least that a scattered write counts as.
        self._entry_sectors = cache.sectors // spec.cache_entries
        self._stream_sectors = spec.stream_sectors
        self._clean_ns = round(spec.clean_s * 1e9)
        self._idle_ns = round(spec.idle_s * 1e9)
        self._streams = Streams()
        self._quiet_from = 0
        self._spare_ns = 0  # spent on a band that is not yet clean

    def serve(self, request: Request, arrived: int, now: int) -> int:
        self._clean_while_idle(now)
        if request.op == "write":
            done = self._write(request, arrived, now)
        elif request.op == "read" and request.sectors:
            runs = self._cache.places(request.lba, request.sectors)
            done = self._serve_runs(request, runs, arrived, now)
        else:
            done = super().serve(request, arrived, now)
        self._quiet_from = done
        return done

    def _clean_while_idle(self, now: int) -> None:
        self._spare_ns += max(0, now - self._quiet_from - self._idle_ns)
        while self._cache.used and self._spare_ns >= self._clean_ns:
            self._cache.clean_band()
            self._spare_ns -= self._clean_ns
        if not self._cache.used:
            self._spare_ns = 0

    def _write(self, request: Request, arrived: int, now: int) -> int:
        cache, lba, sectors = self._cache, request.lba, request.sectors
        streamed = self._streams.follow(lba, sectors)
        if not sectors or streamed + sectors >= self._stream_sectors:
            cache.forget(lba, sectors)
            return super().serve(request, arrived, now)
        space = sectors if streamed else max(sectors, self._entry_sectors)
        while cache.used + space > cache.sectors:
            cache.clean_band()
            now += self._clean_ns
        length = max(sectors, min(space, _LONGEST_PADDED))
        place = cache.append(lba, sectors, space, length)
        return self._serve_runs(request, [(place, length)], arrived, now)

    def _serve_runs(
        self, request: Request, runs: list[tuple[int, int]], arrived: int, now: int
    ) -> int:
        request.seek_ns = request.rotation_ns = request.transfer_ns = 0
        for lba, sectors in runs:
            part = Part(request.op, lba, sectors)
            self.controller.catch_up(now)
            now = self.controller.serve(part, arrived, now)
            request.seek_ns += part.seek_ns
            request.rotation_ns += part.rotation_ns
            request.transfer_ns += part.transfer_ns
        return now
