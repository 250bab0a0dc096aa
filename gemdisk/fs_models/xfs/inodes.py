"""Where inodes go. They are made in chunks of 64, and read and written in clusters of 32.

A file goes to its folder's allocation group. Each new folder goes to the next group in turn.
"""

import heapq
from collections import defaultdict
from itertools import count
from typing import Final

from gemdisk.fs_models.xfs.blocks import Blocks
from gemdisk.fs_models.xfs.inode import XfsInode
from gemdisk.fs_models.xfs.layout import FREE_INODES, HEADERS, INODES, Layout
from gemdisk.fs_models.xfs.log import CHUNK, Log

_IN_CHUNK: Final = 64
_CHUNK_BLOCKS: Final = 8
_IN_CLUSTER: Final = 32
_CLUSTER_BLOCKS: Final = 4
_RESERVED: Final = 2  # after the root


class _Chunk:
    def __init__(self, number: int, start: int) -> None:
        self.number = number
        self.blocks = range(start, start + _CHUNK_BLOCKS)
        self.free = list(range(_IN_CHUNK))


class Inodes:
    def __init__(self, layout: Layout, log: Log, blocks: Blocks) -> None:
        self._layout = layout
        self._log = log
        self._blocks = blocks
        self._chunks: dict[int, _Chunk] = {}
        self._numbers = count()
        self._with_room: defaultdict[int, dict[_Chunk, None]] = defaultdict(dict)  # by group
        self._newest: dict[int, _Chunk] = {}  # by group
        self._folders = count()
        with log.in_the_past():
            self.root, *_ = (self._new_in(0) for _ in range(1 + _RESERVED))

    def new(self, parent_group: int, is_folder: bool) -> XfsInode:
        return self._new_in(
            next(self._folders) % self._layout.groups if is_folder else parent_group
        )

    def free(self, inode: XfsInode) -> None:
        """It has been on the list of unlinked inodes, which is logged in its cluster."""
        number, slot = divmod(inode.number, _IN_CHUNK)
        chunk = self._chunks[number]
        self._log.change(inode.cluster[-1], CHUNK)
        self._mark(inode.group, (INODES, FREE_INODES))
        heapq.heappush(chunk.free, slot)
        self._with_room[inode.group][chunk] = None
        if len(chunk.free) == _IN_CHUNK:
            del self._chunks[number], self._with_room[inode.group][chunk]
            self._blocks.release_metadata(list(chunk.blocks))

    def _new_in(self, group: int) -> XfsInode:
        self._mark(group, (FREE_INODES, INODES))
        with_room = self._with_room[group]
        chunk = next(iter(with_room), None) or self._new_chunk(group)
        slot = heapq.heappop(chunk.free)
        if not chunk.free:
            del with_room[chunk]
        cluster = chunk.blocks[slot // _IN_CLUSTER * _CLUSTER_BLOCKS :][:_CLUSTER_BLOCKS]
        return XfsInode(chunk.number * _IN_CHUNK + slot, group, cluster)

    def _new_chunk(self, group: int) -> _Chunk:
        newest = self._newest.get(group)
        goal = newest.blocks.stop - 1 if newest else self._layout.start(group)
        chunk = _Chunk(next(self._numbers), self._blocks.for_metadata(goal, _CHUNK_BLOCKS))
        self._chunks[chunk.number] = self._newest[group] = chunk
        self._with_room[group][chunk] = None
        self._log.create(chunk.blocks)
        return chunk

    def _mark(self, group: int, trees: tuple[int, int]) -> None:
        start = self._layout.start(group)
        for tree in trees:
            self._log.change(start + tree)
        self._log.change(start + HEADERS, new=True)  # mounting has read this part of them
