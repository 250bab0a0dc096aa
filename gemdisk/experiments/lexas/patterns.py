"""Section 5's ways for a flow to choose the disk of its next request."""

from random import Random

_DISK_SECTORS = 10**12 // 512  # of the preset `constant`


class DiskChooser:
    def __init__(self, disks: int, random: Random) -> None:
        self._disks = disks
        self._random = random
        self._last = random.randrange(disks)

    def anywhere(self, fraction: float = 1.0) -> int:
        """The first sector of a random disk, among this fraction of them."""
        self._last = self._random.randrange(int(self._disks * fraction))
        return self._last * _DISK_SECTORS

    def skewed(self, chance: float, stride: int = 0) -> int:
        """A sector of the last disk with this chance, or with a `stride` of 1 of the next."""
        if self._random.random() >= chance:
            return self.anywhere()
        self._last = (self._last + stride) % self._disks
        return self._last * _DISK_SECTORS
