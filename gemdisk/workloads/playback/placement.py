"""Where a trace's addresses fall on the disk that plays it."""

from bisect import bisect_left
from typing import Final

from gemdisk.core.units import SECTOR_BYTES, format_size
from gemdisk.errors import GemdiskError
from gemdisk.traces.options import PlaybackOptions
from gemdisk.traces.records import Trace, device_order, list_devices
from schedulers.base import Device

_DEVICE_ALIGNMENT: Final = 2048  # 1 MiB, as partitions have
_PAGE_SECTORS: Final = 8
_ZONES: Final = 1024


class Placement:
    """The trace's devices, laid out in one address space that is fitted to the disk."""

    def __init__(
        self, trace: Trace, capacity: int, options: PlaybackOptions, members: int = 1
    ) -> None:
        """`capacity` is that of one member, if the devices are dealt out to several."""
        self.capacity = capacity
        self.bases, self.member_for, self.span = lay_out(trace, options, members)
        self._fit = options.fit if self.span > capacity else None
        if trace.largest > capacity:
            raise GemdiskError(
                f"{trace.name} has a request of {_size(trace.largest)}, but the disk holds only "
                f"{_size(capacity)}; use a larger one"
            )
        if self.span > capacity and options.fit is None:
            raise _too_large(trace, self.span, capacity, members)
        self._wrap_at = capacity // _PAGE_SECTORS * _PAGE_SECTORS or capacity
        zone = capacity // _ZONES // _DEVICE_ALIGNMENT * _DEVICE_ALIGNMENT
        self._zone = min(zone or _DEVICE_ALIGNMENT, self._wrap_at)
        self._zones = capacity // self._zone

    def place(self, device: str, lba: int, sectors: int) -> int:
        """The first sector on the disk of a request that is no larger than it."""
        lba += self.bases[device]
        if self._fit is None:
            return lba
        if self._fit == "wrap":
            lba %= self._wrap_at
        else:
            # Scaling the zone and keeping the offset in it leaves sequential runs sequential.
            lba = lba * self._zones // self.span * self._zone + lba % self._zone
        if lba + sectors > self.capacity:
            return (self.capacity - sectors) // _PAGE_SECTORS * _PAGE_SECTORS
        return lba


def lay_out(
    trace: Trace, options: PlaybackOptions, members: int = 1
) -> tuple[dict[str, int], dict[str, int], int]:
    """Each device's first sector and member, and the sectors that the fullest member needs."""
    bases, member_for, ends = {}, {}, [0] * members
    for index, device in enumerate(sorted(trace.extents, key=device_order)):
        member = member_for[device] = index % members
        aligned_end = -(-ends[member] // _DEVICE_ALIGNMENT) * _DEVICE_ALIGNMENT
        bases[device] = 0 if options.devices == "overlay" else aligned_end
        ends[member] = max(ends[member], bases[device] + trace.extents[device])
    return bases, member_for, max(ends)


def layout_notes(trace: Trace, options: PlaybackOptions) -> list[str]:
    if len(trace.extents) == 1 or options.devices is not None:
        return []
    names = list_devices(sorted(trace.extents, key=device_order))
    return [
        f"{trace.name}: its {len(trace.extents)} devices ({names}) were laid end to end; "
        "pick one with --device, or see --devices"
    ]


class Stripes:
    """The map from a member's addresses to the array's own, for arrays without redundancy."""

    def __init__(self, device: Device) -> None:
        self.members = device.members
        self.unit = _first_stretch(device)
        rows = device.capacity // (self.unit * self.members)
        self.member_capacity = rows * self.unit
        probes = [
            ((row * self.members + member) * self.unit + offset, member)
            for row in {0, min(1, rows - 1), rows // 2, rows - 1}
            for member in range(self.members)
            for offset in (0, self.unit - 1)
        ]
        if self.members < 2 or not rows or any(device.member_of(at) != m for at, m in probes):
            raise GemdiskError(
                "--devices array needs a --disk that stripes or joins equal members, with no "
                "mirror or parity; on any other, use --devices concat"
            )

    def pieces(self, member: int, lba: int, sectors: int) -> list[tuple[int, int]]:
        """A range of a member as ranges of the array: one for each stripe unit that it touches."""
        pieces = []
        while sectors:
            row, offset = divmod(lba, self.unit)
            length = min(sectors, self.unit - offset)
            pieces.append(((row * self.members + member) * self.unit + offset, length))
            lba += length
            sectors -= length
        return pieces


def _first_stretch(device: Device) -> int:
    """How many sectors lie on the first member before the second begins."""
    beyond = 1
    while beyond < device.capacity and device.member_of(beyond) == 0:
        beyond *= 2
    candidates = range(min(beyond, device.capacity))
    return max(1, bisect_left(candidates, True, key=lambda lba: device.member_of(lba) != 0))


def _size(sectors: int) -> str:
    return format_size(sectors * SECTOR_BYTES)


def _too_large(trace: Trace, span: int, capacity: int, members: int) -> GemdiskError:
    several = len(trace.extents) > 1
    lines = [
        f"{trace.name} spans {_size(span)} ({span:,} sectors), but "
        f"{'a member' if members > 1 else 'the disk'} holds {_size(capacity)} ({capacity:,}). "
        "Use a larger one, or:",
        "  --fit scale    shrink the distances between requests in proportion",
        "  --fit wrap     start again at sector 0 past the end",
    ]
    if several:
        names = list_devices(sorted(trace.extents, key=device_order))
        lines.append(f"  --device NAME  play one of its devices: {names}")
    return GemdiskError("\n".join(lines))
