"""Inodes, and the groups that they go to.

A file goes to its folder's flexible group. So does a folder, while that group is not crowded. A
folder in the root starts a group of its own (Orlov's rule).
"""

import heapq
from collections import Counter, defaultdict
from typing import Final

from gemdisk.fs_models.ext4.layout import FLEX, GROUP, INODES_IN_BLOCK, Layout
from gemdisk.fs_models.ext4.metadata import Metadata
from gemdisk.fs_models.inode import Inode

_RESERVED: Final = 11
_READ_AHEAD: Final = 32  # blocks of an inode table
_GOLDEN: Final = (5**0.5 - 1) / 2


class InodeTables:
    def __init__(self, layout: Layout, metadata: Metadata, blocks_in_flex: Counter[int]) -> None:
        self._layout = layout
        self._metadata = metadata
        self._blocks_in_flex = blocks_in_flex
        self._reached: Counter[int] = Counter({0: _RESERVED})  # by group: none beyond was used
        self._freed: defaultdict[int, list[int]] = defaultdict(list)
        self._folders: Counter[int] = Counter()  # by flexible group
        self._top_folders = 0
        self.root = Inode(1, 0)

    def new(self, parent: Inode, is_folder: bool) -> Inode:
        layout = self._layout
        flex = self._flex_for_folder(parent) if is_folder else parent.group // FLEX
        group = self._group_with_room(flex * FLEX)
        self._folders[group // FLEX] += is_folder
        self._metadata.change(layout.inode_bitmap(group), new=not self._reached[group])
        self._metadata.change(layout.descriptor(group), new=True)
        if self._freed[group]:
            index, first_in_block = heapq.heappop(self._freed[group]), False
        else:
            index = self._reached[group] % layout.inodes_in_group
            first_in_block = not index % INODES_IN_BLOCK
            self._reached[group] += 1
        inode = Inode(group * layout.inodes_in_group + index, group)
        if first_in_block:
            self._metadata.change(layout.inode_block(inode.number), new=True)
        self.change(inode, data=True)
        return inode

    def free(self, inode: Inode) -> None:
        self.change(inode)
        self._metadata.change(self._layout.inode_bitmap(inode.group))
        self._metadata.change(self._layout.descriptor(inode.group), new=True)
        self._folders[inode.group // FLEX] -= inode.folder is not None
        heapq.heappush(self._freed[inode.group], inode.number % self._layout.inodes_in_group)

    def need(self, inode: Inode) -> int:
        """Returns its block. A cold one is read with its neighbours, as far as any is in use."""
        block, table = self._layout.inode_block(inode.number), self._layout.inode_table(inode.group)
        first = max(block - block % _READ_AHEAD, table)
        in_use = min(self._reached[inode.group], self._layout.inodes_in_group)
        end = min(first + _READ_AHEAD, table + in_use // INODES_IN_BLOCK) + 1
        self._metadata.need(block, range(first, end))
        return block

    def change(self, inode: Inode, data: bool = False) -> None:
        """With `data`, the change is one that reading the file's data depends on."""
        inode.changed_in = self._metadata.change(self.need(inode))
        if data:
            inode.data_changed_in = inode.changed_in

    def _group_with_room(self, first: int) -> int:
        """We never refuse a file, so if every table is full, inodes share their places."""
        layout = self._layout
        for step in range(layout.groups):
            group = (first + step) % layout.groups
            if self._reached[group] < layout.inodes_in_group or self._freed[group]:
                return group
        return first

    def _flex_for_folder(self, parent: Inode) -> int:
        flexes = self._layout.flexes
        if parent is self.root:
            # ext4 draws this place. We begin at the median distance from the journal, and spread.
            self._top_folders += 1
            return int((0.25 + (self._top_folders - 1) * _GOLDEN) % 1 * flexes)
        home = parent.group // FLEX
        usual_blocks = self._blocks_in_flex.total() // flexes
        for step in range(flexes):
            flex = (home + step) % flexes
            few_folders = self._folders[flex] < self._layout.inodes_in_group
            if few_folders and self._blocks_in_flex[flex] <= usual_blocks + FLEX * GROUP // 4:
                return flex
        return home
