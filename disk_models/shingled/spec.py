"""The keys of a disk file of kind ``shingled``: those of a rotating drive, and its cache's."""

from math import ceil
from typing import Annotated

from msgspec import Meta

from disk_models.base import SECTOR_BYTES, DiskError, DiskModel
from disk_models.rotating.spec import RotatingSpec
from disk_models.shingled.cache import PersistentCache
from disk_models.shingled.drive import ShingledDrive

_MIB = (1 << 20) // SECTOR_BYTES
_Mebibytes = Annotated[float, Meta(ge=1, le=4096)]
_Seconds = Annotated[float, Meta(ge=0, le=3600)]


class ShingledSpec(RotatingSpec, kw_only=True):
    persistent_cache_gib: Annotated[
        float, Meta(ge=0.001, le=1024, description="size of the log of scattered writes")
    ] = 20
    cache_entries: Annotated[
        int, Meta(ge=1, le=10_000_000, description="scattered writes that fill it, however small")
    ] = 200_000
    band_mib: Annotated[_Mebibytes, Meta(description="tracks that are rewritten together")] = 30
    clean_s: Annotated[_Seconds, Meta(description="time to clean one band")] = 1.1
    idle_s: Annotated[_Seconds, Meta(description="quiet time before cleaning begins")] = 1
    stream_mib: Annotated[_Mebibytes, Meta(description="a longer run passes the cache by")] = 8
    fill: Annotated[
        float, Meta(ge=0, le=1, description="share of the cache in use at the start")
    ] = 0

    @property
    def stream_sectors(self) -> int:
        return round(self.stream_mib * _MIB)

    def build(self, seed: int) -> DiskModel:
        mechanism = self.mechanism(seed)
        capacity = mechanism.layout.capacity
        sectors = round(self.persistent_cache_gib * 1024 * _MIB)
        band, stream = round(self.band_mib * _MIB), self.stream_sectors
        if not stream <= sectors <= capacity:
            raise DiskError(
                "persistent_cache_gib must lie between stream_mib and the capacity; give "
                f"{stream / 1024 / _MIB:.3g} to {capacity / 1024 / _MIB:.3g}"
            )
        old_bands = min(ceil(self.fill * self.cache_entries), ceil(capacity / band))
        cache = PersistentCache(sectors, band, old_bands, round(self.fill * sectors))
        return ShingledDrive(self, mechanism, cache)
