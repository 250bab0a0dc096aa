"""A file or folder, as the models of ext4 and XFS know it. Places and lengths are in blocks."""

from typing import Protocol

from fuse_fs.space.extents import ExtentMap, RangeSet
from gemdisk.fs_models.dirty import DirtyFile


class Entries(Protocol):
    """A folder's entries, which each file system keeps in its own way."""

    def blocks(self) -> list[int]: ...


class Inode(DirtyFile):
    def __init__(self, number: int, group: int) -> None:
        super().__init__()
        self.number = number  # from 0
        self.group = group
        self.folder: Entries | None = None  # its entries, if it is one
        self.size = 0  # bytes
        self.extents = ExtentMap()
        self.unwritten = RangeSet()  # has a place, and reads as zeros
        self.reserved = ExtentMap()  # places kept for it to grow into
        self.tree: list[int] = []  # blocks of extents that the inode has no room for
        self.writers = 0
        self.cached: dict[int, int] = {}  # masks of pages, by chunk
        self.shown: dict[int, int] = {}  # those of them that the machine's own cache holds
        self.error = 0  # of write-back, for the next fsync
        self.changed_in = 0  # the transaction that fsync must commit
        self.data_changed_in = 0  # and fdatasync
        self.stamp = -1  # the tick of its modification time
        self.read_since_change = False
        self.was_emptied = False  # or on XFS cut short, by truncation, since it was opened
        self.node_id = 0  # on a mount, the kernel's name for it
        self.name: tuple[Inode, bytes] | None = None  # the folder and name that last led to it
