"""The copies under way on a mount that the modelled file system would make by sharing blocks.

The kernel copies the bytes by ordinary reads and writes, so that stores, power cuts and faults need
know nothing of it. Those calls are recognised here, and do not reach the drive.
"""

from gemdisk.fs_models.inode import Inode


class Clone:
    def __init__(
        self, caller: object | None, source: Inode, start: int, to: int, length: int
    ) -> None:
        self.caller = caller
        self.source = source
        self.start = start
        self.target_bytes = range(to, to + length)
        self.read_to = start  # with what the kernel has read ahead


class Clones:
    def __init__(self) -> None:
        self.by_target: dict[Inode, Clone] = {}

    def involve(self, inode: Inode | None) -> bool:
        return inode in self.by_target or any(it.source is inode for it in self.by_target.values())

    def claims_read(self, caller: object | None, inode: Inode, start: int, end: int) -> bool:
        for clone in self.by_target.values():
            if clone.source is inode and clone.caller == caller and start >= clone.start:
                clone.read_to = max(clone.read_to, end)
                return True
        return False

    def of_write(self, caller: object | None, inode: Inode, start: int) -> Clone | None:
        clone = self.by_target.get(inode)
        return clone if clone and clone.caller == caller and start in clone.target_bytes else None
