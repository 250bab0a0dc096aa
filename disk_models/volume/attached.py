"""The volumes within any disk, and the one machine to which those of a run are attached."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from disk_models.arrays.array import Array
from disk_models.base import DiskError, DiskModel
from disk_models.faults import FaultyDisk

if TYPE_CHECKING:
    from disk_models.volume.drive import Volume


def drives_of(disk: DiskModel) -> list[DiskModel]:
    if isinstance(disk, FaultyDisk):
        return drives_of(disk.disk)
    if isinstance(disk, Array):
        return [drive for member in disk.drives for drive in drives_of(member.disk)]
    return [disk]


def volumes_of(disk: DiskModel) -> list["Volume"]:
    # Every run asks, and one that has built no volume need not wait for their code to load.
    if "disk_models.volume.drive" not in sys.modules:
        return []
    from disk_models.volume.drive import Volume

    return [drive for drive in drives_of(disk) if isinstance(drive, Volume)]


def share_machine(volumes: Sequence["Volume"]) -> None:
    """Attach all to the machine that any of them names, with the fewest credits that any gives."""
    machines = [volume.machine for volume in volumes if volume.machine is not None]
    names = list(dict.fromkeys(machine.name for machine in machines))
    if len(names) > 1:
        raise DiskError(
            f"the volumes of a run share one machine, but one has {names[0]} and another "
            f"{names[1]}; give the machine's keys once, or the same on each"
        )
    shared = min(machines, key=lambda machine: machine.credits, default=None)
    for volume in volumes:
        volume.machine = shared


def time_held(disk: DiskModel) -> dict[str, int]:
    """For how long each limit has held requests back. An array gives its longest held member's."""
    longest: dict[str, int] = {}
    for volume in volumes_of(disk):
        for name, held_ns in volume.held_ns.items():
            longest[name] = max(held_ns, longest.get(name, 0))
    return longest
