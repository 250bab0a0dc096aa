"""The keys of a disk file of kind ``ssd``."""

from typing import Annotated

from msgspec import Meta, Struct

from disk_models.base import SECTOR_BYTES, DiskError
from disk_models.schema import Gigabytes, Microseconds, Milliseconds, QueueDepth, Rate
from disk_models.ssd.drive import Ssd
from disk_models.ssd.flash import Flash
from disk_models.ssd.slc import SlcCache

_SECTORS_PER_KIB = 1024 // SECTOR_BYTES
_DENSE_BITS = 4  # a block holds up to this many times less as SLC
_BusyTime = Annotated[Microseconds, Meta(description="such a command has the controller to itself")]
_CacheSize = Annotated[float, Meta(ge=0, le=1e6)]


class SsdSpec(Struct, frozen=True, kw_only=True):
    capacity_gb: Gigabytes
    link_mb_s: Annotated[Rate, Meta(description="data rate of the host link")]
    channels: Annotated[int, Meta(ge=1, le=64, description="buses from controller to flash")]
    dies_per_channel: Annotated[int, Meta(ge=1, le=64, description="dies on each")]
    read_us: Annotated[Microseconds, Meta(description="time to sense a page")]
    program_us: Annotated[Microseconds, Meta(description="time to program a page")]
    erase_ms: Annotated[Milliseconds, Meta(description="time to erase a block")] = 3.5
    channel_mb_s: Annotated[Rate, Meta(description="data rate of one channel")] = 533
    page_kib: Annotated[int, Meta(ge=1, le=1024, description="size of a page")] = 16
    planes: Annotated[int, Meta(ge=1, le=16, description="pages a die programs at once")] = 1
    pages_per_block: Annotated[int, Meta(ge=1, le=65536, description="pages erased at once")] = 768
    controller_us: Annotated[Microseconds, Meta(description="latency added to a command")] = 20
    link_command_us: Annotated[Microseconds, Meta(description="link time besides the data")] = 0
    discard_us: Annotated[Microseconds, Meta(description="time of a discard")] = 200
    queue_depth: Annotated[QueueDepth, Meta(description="commands accepted at once")] = 32
    buffer_mib: Annotated[float, Meta(gt=0, le=65536, description="size of the write buffer")] = 8
    read_ahead_kib: Annotated[
        int, Meta(ge=0, le=16384, description="read ahead of a sequential reader")
    ] = 128
    power_loss_protection: Annotated[
        bool, Meta(description="the buffer is safe, so a flush need not empty it")
    ] = False
    spare: Annotated[
        float, Meta(ge=0.01, le=10, description="flash beyond the capacity, as a share of it")
    ] = 0.07
    fill: Annotated[
        float, Meta(ge=0, le=1, description="share in use at the start; 1 is a full drive")
    ] = 0
    random_read_us: _BusyTime = 0
    sequential_read_us: _BusyTime = 0
    random_write_us: _BusyTime = 0
    sequential_write_us: _BusyTime = 0
    flush_us: Annotated[Microseconds, Meta(description="to save the map, if unprotected")] = 0
    slc_gb: Annotated[_CacheSize, Meta(description="size of the SLC cache; 0 for none")] = 0
    slc_full_gb: Annotated[_CacheSize, Meta(description="what a full drive keeps of it")] = 0
    slc_program_us: Annotated[Microseconds, Meta(description="time to program a page of it")] = 200
    slc_idle_ms: Annotated[Milliseconds, Meta(description="pause before it is emptied")] = 1000
    slc_drain_mb_s: Annotated[Rate, Meta(description="rate at which it is emptied")] = 100

    @property
    def page_sectors(self) -> int:
        return self.page_kib * _SECTORS_PER_KIB

    @property
    def buffer_sectors(self) -> int:
        return int(self.buffer_mib * 1024 * _SECTORS_PER_KIB)

    def build(self, seed: int = 0) -> Ssd:
        if self.buffer_sectors < self.page_sectors * self.planes:
            least = self.page_kib * self.planes / 1024
            raise DiskError(f"buffer_mib cannot hold a page for each plane; give {least} or more")
        return Ssd(self, Flash(self, self._slc_cache()))

    def notes(self) -> list[str]:
        if self.flush_us and self.power_loss_protection:
            return [
                "flush_us has no effect on a protected buffer; "
                "set power_loss_protection=false, or flush_us=0"
            ]
        return []

    def _slc_cache(self) -> SlcCache | None:
        """Most of the cache is borrowed from the space that is free at the start."""
        free_gb = self.capacity_gb * (1 - self.fill)
        size_gb = min(self.slc_gb, self.slc_full_gb + free_gb / _DENSE_BITS)
        if not size_gb:
            return None
        return SlcCache(
            round(size_gb * 1e9) // SECTOR_BYTES,
            round(self.slc_program_us * 1e3),
            round(self.slc_idle_ms * 1e6),
            self.slc_drain_mb_s / 1e3 / SECTOR_BYTES,
        )
