"""The drive that a DiskSim description gives."""

from pathlib import Path
from typing import Final

from disk_models.base import DiskError, DiskModel, Request, SerialModel
from disk_models.disksim.blocks import Block
from disk_models.disksim.bus import bus_times
from disk_models.disksim.firmware import read_firmware
from disk_models.disksim.mapped import read_mapped_layout
from disk_models.disksim.patterned import read_patterned_layout
from disk_models.disksim.seeks import SEEK_KEYS, read_seek_curve
from disk_models.disksim.syntax import Files, ReadText
from disk_models.disksim.zoned import MAX_CYLINDERS, read_zoned_layout
from disk_models.rotating.drive import RotatingDrive
from disk_models.rotating.layout import Layout
from disk_models.rotating.mechanism import Mechanism
from disk_models.rotating.zones import ZonedLayout

_CREDIBLE_SHARE_OF_SKEW: Final = 1 / 4
_MOST_SPARE_SHARE: Final = 0.1


class _ConstantAccess(SerialModel):
    def __init__(self, capacity: int, access_ns: int) -> None:
        super().__init__(capacity, rotational=True)
        self._access_ns = access_ns

    def service_ns(self, request: Request, now: int) -> int:
        request.transfer_ns = self._access_ns if request.op in ("read", "write") else 0
        return request.transfer_ns


def load_diskspecs(
    path: Path, read_text: ReadText, drive: str | None = None
) -> tuple[DiskModel, list[str]]:
    """The drive, and the names of the parameters that it ignores.

    `drive` names one of several in the file.
    """
    files = Files(read_text)
    blocks = files.blocks(path)
    disk = _pick_drive(path, blocks, drive)
    model = disk.block("Model")
    layout = _read_layout(model, files)
    mechanics = model.block("Mechanical Model")
    access = mechanics.choice(
        "Access time type", ("trackSwitchPlusRotation", "averageRotation", "constant")
    )
    if access == "constant":
        mechanics.skip(*SEEK_KEYS)
        constant = _ConstantAccess(layout.capacity, mechanics.nanoseconds("Constant access time"))
        return constant, list(dict.fromkeys(disk.ignored()))
    rpm = mechanics.number("Rotation speed (in rpms)", 100, 100_000)
    sector_ns = 60e9 / rpm / layout.locate(0).per_track
    read_bus_ns, write_bus_ns = bus_times(disk, blocks, path, files, sector_ns)
    mechanism = Mechanism(
        layout,
        read_seek_curve(mechanics, layout.cylinders, files),
        read_firmware(disk, read_bus_ns, write_bus_ns),
        rpm=rpm,
        head_switch_ns=mechanics.nanoseconds("Head switch time"),
        write_settle_ns=mechanics.nanoseconds("Add. write settling delay", -1000),
        average_rotation=access == "averageRotation",
    )
    mechanics.skip("Constant access time")
    mechanics.skip_at("Percent error in rpms", 0)
    stated_ns, mechanism.head_switch_ns = mechanism.head_switch_ns, _head_switch_ns(mechanism)
    if mechanism.head_switch_ns != stated_ns:
        mechanics.note(
            f"Head switch time ({stated_ns / 1e6:g} ms is far below the track skew; "
            f"using {mechanism.head_switch_ns / 1e6:.2f} ms)"
        )
    return RotatingDrive(mechanism), list(dict.fromkeys(disk.ignored()))


def _head_switch_ns(mechanism: Mechanism) -> int:
    """The file's head switch time, unless the drive's own format contradicts it.

    A maker sizes the track skew to just cover a head switch and the write settle, since any more
    is lost throughput. Some automatically extracted files state a small fraction of that. The
    skew is then the better witness, up to the time of a seek to the next cylinder. An exact 0
    is somebody's choice, not a measurement, and stands.
    """
    layout, stated_ns = mechanism.layout, mechanism.head_switch_ns
    if not stated_ns or not isinstance(layout, ZonedLayout) or layout.zones[0].heads == 1:
        return stated_ns
    skew_ns = int(min(zone.track_skew for zone in layout.zones) * mechanism.turn_ns)
    if stated_ns >= skew_ns * _CREDIBLE_SHARE_OF_SKEW:
        return stated_ns
    implied_ns = skew_ns - max(0, mechanism.write_settle_ns)
    return max(stated_ns, min(implied_ns, mechanism.curve.time_ns(1)))


def _pick_drive(path: Path, blocks: list[Block], name: str | None) -> Block:
    drives = [block for block in blocks if block.kind == "disksim_disk"]
    names = ", ".join(block.name for block in drives)
    if not drives:
        raise DiskError(f"{path}: no disksim_disk block; give the drive's .diskspecs file")
    if name is None:
        if len(drives) > 1:
            raise DiskError(f"{path}: describes {names}; pick one with {path}:drive=NAME")
        return drives[0]
    for block in drives:
        if block.name.lower() == name.lower():
            return block
    raise DiskError(f"{path}: drive: none is called {name!r}; choose from {names}")


def _read_layout(model: Block, files: Files) -> Layout:
    heads = model.integer("Number of data surfaces", 1, 256)
    cylinders = model.integer("Number of cylinders", 1, MAX_CYLINDERS)
    sectors = model.integer("Block count", 1)
    block = model.block("Layout Model")
    if block.kind == "dm_layout_g1":
        layout = read_zoned_layout(block, heads)
    elif block.kind == "dm_layout_g2":
        layout = read_mapped_layout(block, files)
    elif block.kind == "dm_layout_g4":
        layout = read_patterned_layout(block, sectors, cylinders)
    else:
        raise model.error(
            "Layout Model",
            f"{block.kind} is unknown; use dm_layout_g1, dm_layout_g2 or dm_layout_g4",
        )
    # As in DiskSim, the zones have the last word, but for the spares at the end of the disk.
    if 0 <= layout.capacity - sectors <= layout.capacity * _MOST_SPARE_SHARE:
        layout.capacity = sectors
    else:
        model.disregard("Block count")
    return layout
