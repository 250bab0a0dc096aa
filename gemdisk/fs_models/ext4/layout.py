"""Where mkfs.ext4 puts things on a disk of a given size, with its default settings."""

from collections.abc import Iterator
from typing import Final

from fuse_fs.nodes import BLOCK

GROUP: Final = 8 * BLOCK  # as many blocks as one bitmap covers
FLEX: Final = 16  # groups whose bitmaps and inode tables lie together, in the first of them
INODES_IN_BLOCK: Final = 16
SUPERBLOCK: Final = 0

_DESCRIPTORS_IN_BLOCK: Final = 64
# The journal's size, for a disk of fewer than so many blocks.
_JOURNALS: Final = (
    (1 << 15, 1024),
    (1 << 18, 4096),
    (1 << 19, 8192),
    (1 << 22, 16384),
    (1 << 23, 32768),
    (1 << 24, 65536),
    (1 << 25, 131072),
)
_LARGEST_JOURNAL: Final = 262144


class Layout:
    def __init__(self, blocks: int) -> None:
        self.blocks = blocks
        self.groups = -(-blocks // GROUP)
        self.flexes = -(-self.groups // FLEX)
        blocks_for_inode = 4 if blocks < 1 << 30 else 8 if blocks < 1 << 32 else 16
        self._table = max(min(blocks, GROUP) // blocks_for_inode // INODES_IN_BLOCK, 1)
        self.inodes_in_group = self._table * INODES_IN_BLOCK
        descriptors = -(-self.groups // _DESCRIPTORS_IN_BLOCK)
        # Room is kept for the descriptors of a file system 1024 times as large.
        grown = -(-1024 * blocks // GROUP // _DESCRIPTORS_IN_BLOCK)
        self._header = 1 + min(grown, descriptors + 1024)
        size = next((size for below, size in _JOURNALS if blocks < below), _LARGEST_JOURNAL)
        self.journal_blocks = min(size, blocks // 4)
        middle = self.groups // 2
        group = middle - middle % FLEX + 1 if middle > FLEX else middle
        self.journal_start = group * GROUP + self._overhead(group)

    def descriptor(self, group: int) -> int:
        return 1 + group // _DESCRIPTORS_IN_BLOCK

    def block_bitmap(self, group: int) -> int:
        return self._flex_start(group) + group % FLEX

    def inode_bitmap(self, group: int) -> int:
        return self.block_bitmap(group) + self._flex_groups(group)

    def inode_table(self, group: int) -> int:
        return self._flex_start(group) + 2 * self._flex_groups(group) + group % FLEX * self._table

    def inode_block(self, number: int) -> int:
        group, index = divmod(number, self.inodes_in_group)
        return self.inode_table(group) + index // INODES_IN_BLOCK

    def used(self) -> Iterator[tuple[int, int]]:
        """What a new file system has taken, in rising order."""
        taken = [(self.journal_start, self.journal_start + self.journal_blocks)]
        for group in {*range(0, self.groups, FLEX), *self._backups()}:
            taken.append((group * GROUP, group * GROUP + self._overhead(group)))
        reached = 0
        for start, end in sorted(taken):
            if min(end, self.blocks) > reached:
                yield max(start, reached), (reached := min(end, self.blocks))

    def _flex_start(self, group: int) -> int:
        return (group - group % FLEX) * GROUP or self._header

    def _flex_groups(self, group: int) -> int:
        """mkfs leaves room for a whole flexible group, if the last has only one member."""
        members = min(FLEX, self.groups - (group - group % FLEX))
        return FLEX if members == 1 and self.groups > 1 else members

    def _backups(self) -> set[int]:
        """The groups that hold a copy of the superblock and the descriptors."""
        powers = {base**power for base in (3, 5, 7) for power in range(20)}
        return {group for group in (0, *powers) if group < self.groups}

    def _overhead(self, group: int) -> int:
        if group % FLEX:
            return self._header if group in self._backups() else 0
        return self.inode_table(group) + self._flex_groups(group) * self._table - group * GROUP
