"""How full the flash is, and so how much garbage collection each write costs.

There is no page map, whose size would grow with the drive. A fixed number of regions each count
the sectors that hold data, and the cost of cleaning is its expected value under uniform random
writes. Sequential writes invalidate whole blocks, so they cost erases but no copies.
"""

from math import exp
from typing import Final

_REGIONS: Final = 4096
_RECOMPUTE_STEP: Final = 1e-4  # of utilisation


def write_amplification(utilisation: float) -> float:
    """Pages programmed for each page written, when the oldest block is cleaned first.

    A page outlives one pass over the flash with probability v = exp(-(1 - v) / utilisation), and
    cleaning a block wins back 1 - v of it.
    """
    if utilisation <= 0.0:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(40):
        valid = (low + high) / 2
        if exp((valid - 1) / utilisation) > valid:
            low = valid
        else:
            high = valid
    return 1 / (1 - low)


class FlashSpace:
    def __init__(self, capacity: int, spare: float, fill: float, block_sectors: int) -> None:
        self._physical = capacity * (1 + spare)
        self._block_sectors = block_sectors
        self._region_sectors = -(-capacity // _REGIONS)
        self._sizes = [
            min(self._region_sectors, capacity - start)
            for start in range(0, capacity, self._region_sectors)
        ]
        self._held = [size * fill for size in self._sizes]
        self._valid = capacity * fill
        self.erased = self._physical * (1 - fill)  # sectors that can be written without cleaning
        self._utilisation = 0.0
        self._copies_per_sector = 0.0

    def write(self, lba: int, sectors: int, sequential: bool) -> float:
        """The sectors that cleaning must copy to make room."""
        whole_blocks = sequential or sectors >= self._block_sectors
        self._change(lba, sectors, 1.0, whole_blocks)
        unprepared = max(0.0, sectors - self.erased)
        self.erased = max(0.0, self.erased - sectors)
        if whole_blocks or not unprepared:
            return 0.0
        utilisation = self._valid / self._physical
        if abs(utilisation - self._utilisation) > _RECOMPUTE_STEP:
            self._utilisation = utilisation
            self._copies_per_sector = write_amplification(utilisation) - 1
        return unprepared * self._copies_per_sector

    def discard(self, lba: int, sectors: int) -> None:
        before = self._valid
        self._change(lba, sectors, -1.0, True)
        if sectors >= self._block_sectors:
            self.erased += before - self._valid

    def _change(self, lba: int, sectors: int, sign: float, in_full: bool) -> None:
        end = lba + sectors
        while lba < end:
            region = lba // self._region_sectors
            part = min(end, (region + 1) * self._region_sectors) - lba
            held = self._held[region]
            size = float(self._sizes[region])
            # A write at a random place finds it empty as often as the region is.
            change = sign * part if in_full else part * (1 - held / size)
            self._held[region] = min(size, max(0.0, held + change))
            self._valid += self._held[region] - held
            lba += part
