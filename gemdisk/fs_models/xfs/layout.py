"""Where mkfs.xfs puts things on a single disk of a given size, with its default settings."""

from collections.abc import Iterator
from typing import Final

from fuse_fs.space.extents import Range

# The first blocks of each allocation group. The last four are the roots of its B+trees.
HEADERS: Final = 0
FREE_BY_PLACE: Final = 1
FREE_BY_SIZE: Final = 2
INODES: Final = 3
FREE_INODES: Final = 4

_FIXED: Final = 6  # with the root of the tree of shared blocks
_FREE_LIST: Final = 4  # blocks kept for those trees to grow into
_LARGEST_GROUP: Final = (1 << 28) - 1
_SMALLEST_GROUP: Final = 4096
_SMALLEST_DISK: Final = 76_800  # mkfs refuses less than 300 MiB, and we make one small group
_SMALLEST_LOG: Final = 16_384
_LARGEST_LOG: Final = 521_728


class Layout:
    def __init__(self, blocks: int) -> None:
        is_tiny = blocks < _SMALLEST_DISK
        self.group_blocks = blocks if is_tiny else min(-(-blocks // 4), _LARGEST_GROUP)
        self.groups, rest = divmod(blocks, self.group_blocks)
        self.groups += rest >= _SMALLEST_GROUP
        self.blocks = min(blocks, self.groups * self.group_blocks)
        usual_log = min(max(blocks // 2048, _SMALLEST_LOG), _LARGEST_LOG)
        self.log_blocks = blocks // 8 if is_tiny else usual_log
        self.log_start = self.start(self.groups // 2) + _FIXED

    def start(self, group: int) -> int:
        return group * self.group_blocks

    def end(self, group: int) -> int:
        return min(self.start(group + 1), self.blocks)

    def group_of(self, block: int) -> int:
        return block // self.group_blocks

    def free(self) -> Iterator[Range]:
        """What each group of a new file system has left."""
        for group in range(self.groups):
            log = self.log_blocks * (group == self.groups // 2)
            yield self.start(group) + _FIXED + log + _FREE_LIST, self.end(group)
