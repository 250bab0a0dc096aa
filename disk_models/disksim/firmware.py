"""A drive's firmware settings, read from the parameters of a ``disksim_disk`` block."""

from typing import Final

from disk_models.disksim.blocks import Block
from disk_models.rotating.firmware import AT_LIMIT, Firmware, Overhead

_MAX_SEGMENTS: Final = 65536
_MAX_SEGMENT_SECTORS: Final = 1 << 23
_FIRST_COME: Final = 1
_BY_POSITIONING_TIME: Final = (8, 9, 10, 11, 12, 13, 14, 15, 16, 20, 21)
# What DiskSim buffers before it writes, on a drive with the extra disconnect.
_EXTRA_DISCONNECT_LEAD: Final = 10

_QUEUE_DEFAULTS: Final = (
    "Write initiation delay",
    "Read initiation delay",
    "Sequential stream scheme",
    "Maximum concat size",
    "Overlapping request scheme",
    "Sequential stream diff maximum",
    "Scheduling timeout scheme",
    "Timeout time/weight",
    "Timeout scheduling",
    "Scheduling priority scheme",
    "Priority scheduling",
)
# The first three are not about the drive. The rest only free the bus for other drives.
_WITHOUT_EFFECT: Final = (
    "Print stats",
    "Avg sectors per cylinder",
    "Calc sector by sector",
    "Hold bus entire read xfer",
    "Hold bus entire write xfer",
    "Low (write) water mark",
    "Disconnect write if seek",
    "Write disconnect overhead",
    "Extradisc 2nd disconnect overhead",
)


class _Overheads:
    """DiskSim's many overheads, added up into those that lie on a command's critical path."""

    def __init__(self, disk: Block) -> None:
        self._disk = disk
        self._scale = disk.number("Time scale for overheads")
        self._arrival = self.ns("Per-request overhead time")
        self._preparation = self.ns("Data preparation overhead")
        self._disconnects = not disk.flag("Never disconnect")
        self._reselect = self.ns("First reselect overhead") * self._disconnects
        self.reconnect = self._reselect + self._preparation * self._disconnects

    def ns(self, key: str) -> int:
        return round(self._disk.nanoseconds(key) * self._scale)

    def read_hit(self, after: str) -> Overhead:
        command = self._arrival + self.ns(f"Read hit over. after {after}")
        return Overhead(command, command + self._preparation, self.ns("Read completion overhead"))

    def read_miss(self, after: str) -> Overhead:
        command = self._arrival + self.ns(f"Read miss over. after {after}")
        away = self.ns(f"Read disconnect after{after}") * self._disconnects + self._reselect
        bus = command + away + self._preparation
        return Overhead(command, bus, self.ns("Read completion overhead"))

    def write(self, after: str, cached: bool) -> Overhead:
        hit, miss = (self.ns(f"Write {kind} over. after {after}") for kind in ("hit", "miss"))
        command = self._arrival + (hit if cached else miss)
        finish = self.ns("Write completion overhead") + (0 if cached else self._reselect)
        return Overhead(command, command + self._preparation, finish)

    def extra_disconnect(self, cached: bool) -> Overhead:
        """A write that lets the bus go, and wins it back, before it takes any data."""
        command = self._arrival + self.ns("Extradisc command overhead")
        away = self.ns("Extradisc disconnect overhead") + self.ns(
            "Extradisc inter-disconnect delay"
        )
        reselect = self.ns("Other reselect overhead")
        return Overhead(
            command + self.ns("Extradisc seek delta"),
            command + away + self.reconnect,
            self.ns("Write completion overhead") + (0 if cached else reselect),
        )


def read_firmware(disk: Block, read_bus_ns: float, write_bus_ns: float) -> Firmware:
    overheads = _Overheads(disk)
    read_hit = (overheads.read_hit("read"), overheads.read_hit("write"))
    cached = disk.integer("Fast write level", 0, 2) > 0
    write = (overheads.write("read", cached), overheads.write("write", cached))
    extra = overheads.extra_disconnect(cached)
    has_extra = disk.flag("Extra write disconnect") and not disk.flag("Never disconnect")

    size = disk.integer("Segment size (in blks)", 1, _MAX_SEGMENT_SECTORS)
    segments = disk.integer("Number of buffer segments", 1, _MAX_SEGMENTS)
    separate = disk.flag("Use separate write segment")
    write_segments = disk.integer("Maximum number of write segments", 1, _MAX_SEGMENTS)
    if not disk.flag("Allow write prebuffering") or separate:
        write_segments = 1  # a write gets a segment only once the arm is its own
    # DiskSim's manual and source differ on these two. Its files were made for the source.
    stops = disk.integer("Buffer continuous read", 0, 4)
    read_ahead = disk.integer("Maximum read-ahead (blks)", 0, _MAX_SEGMENT_SECTORS)
    # Here the source reverses the manual, but the measured drives do as the manual says.
    over_requested = disk.integer("Read-ahead over requested", -1, 1)
    sneaky = disk.flag("Allow sneaky full read hits")

    firmware = Firmware(
        read_hit=read_hit,
        read_miss=(overheads.read_miss("read"), overheads.read_miss("write")),
        write=write,
        scattered_write=extra if has_extra else write[1],
        read_bus_ns=read_bus_ns,
        write_bus_ns=write_bus_ns,
        reconnect_ns=overheads.reconnect,
        read_lead=disk.number("High (read) water mark", 0, 1),
        read_lead_of_segment=not disk.flag("Set watermark by reqsize"),
        write_lead=_EXTRA_DISCONNECT_LEAD if has_extra else 1,
        least_write_seek_ns=disk.nanoseconds("Minimum seek delay"),
        # Some files count a miss's overhead into the seek times, but not every miss seeks.
        least_miss_ns=min(overhead.arm_ns for overhead in read_hit),
        zero_latency_read=disk.flag("Immediate buffer read"),
        zero_latency_write=disk.flag("Immediate buffer write"),
        segments=max(1, segments - separate),
        segment_sectors=size,
        caches_reads=disk.flag("Enable caching in buffer"),
        read_ahead=(read_ahead or size) if stops else 0,
        least_read_ahead=disk.integer("Minimum read-ahead (blks)", 0, size),
        read_ahead_stops=stops or AT_LIMIT,
        read_ahead_after_hit=disk.flag("Read-ahead on idle hit"),
        stops_in_sector=disk.flag("Stop prefetch in sector"),
        keeps_request=over_requested == 0,
        drops_sent=over_requested < 0,
        reads_on_arrival=disk.flag("Read any free blocks"),
        joins_read_ahead=disk.flag("Allow almost read hits"),
        hits_pass_arm=sneaky,
        writes_take_segments=not separate,
        hits_on_writes=disk.flag("Allow read hits on write data") and not separate,
        write_cache_sectors=size * write_segments if cached else 0,
        write_extents=write_segments,
        merges_writes=disk.flag("Combine seq writes"),
        reads_pass_writes=False,
        queue_depth=max(1, disk.integer("Max queue length", 0, 65536)),
        reorders=_reorders(disk.block("Scheduler")),
    )
    disk.skip(*_WITHOUT_EFFECT)
    disk.skip_at("Allow sneaky partial read hits", 0)
    disk.skip_at("Allow sneaky intermediate read hits", 0)
    disk.skip_at("Preseeking level", 0)
    for key in ("Write hit stop prefetch", "Read directly to buffer", "Immed transfer partial hit"):
        disk.skip_at(key, 1)
    return firmware


def _reorders(queue: Block) -> bool:
    """Every policy but first come, first served is taken as shortest positioning time first."""
    key = "Scheduling policy"
    policy = queue.integer(key, 1, 100)
    if policy != _FIRST_COME and policy not in _BY_POSITIONING_TIME:
        queue.disregard(key)
    queue.skip("Cylinder mapping strategy")
    for key in _QUEUE_DEFAULTS:
        queue.skip_at(key, 0)
    return policy != _FIRST_COME
