"""What XFS keeps for a file, beyond what every model does."""

from typing import Final

from fuse_fs.space.extents import RangeSet
from gemdisk.fs_models.inode import Inode

FORK_BYTES: Final = 336  # what an inode of 512 bytes has left for extents or a folder's entries
EXTENT_BYTES: Final = 16


class XfsInode(Inode):
    def __init__(self, number: int, group: int, cluster: range) -> None:
        super().__init__(number, group)
        self.cluster = cluster  # the blocks that are read and written with it
        self.delayed = RangeSet()  # is promised a place
        self.logged_size = 0  # write-back moves it after the data
        self.allocated_to = 0  # the block that fallocate reached, perhaps past the end
        self.keeps_speculation = False  # only its first closing frees what lies past its end

    def extent_count(self) -> int:
        """An unwritten part in the midst of an extent makes three of it."""
        return len(self.extents) + max(2 * len(self.unwritten) - 1, 0)
