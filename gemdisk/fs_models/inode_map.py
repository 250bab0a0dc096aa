"""Pairs each of the store's nodes with an inode of the model.

What the store held before the mount is entered a folder at a time, when a call first comes to that
folder, as if it had been written in the order of its inode numbers. A huge folder is entered a
batch of neighbours at a time, so that using one of its files does not cost a look at each.
"""

import stat
from collections.abc import Iterable
from contextlib import suppress
from operator import itemgetter
from typing import Any, Final

from fuse_fs.nodes import ROOT_ID, Node
from fuse_fs.stores.base import Store
from gemdisk.fs_models.file_system import FileSystem
from gemdisk.fs_models.inode import Inode

_SURELY_DENSE: Final = 1 << 20  # a larger file is placed when it is opened, and its holes are known
_MOST_ENTERED_AT_ONCE: Final = 2048
_BATCH: Final = 512  # the inodes that ext4 reads together


class InodeMap:
    def __init__(self, model: FileSystem, store: Store[Any]) -> None:
        self._model = model
        self._store = store
        self._inodes = {store.nodes[ROOT_ID].inode: model.root}
        self._unentered = {model.root}  # folders
        self._batches: dict[Inode, dict[bytes, list[bytes]]] = {}  # of huge folders, by each name
        self._listed: set[Inode] = set()  # huge folders
        self._unplaced: set[Inode] = set()

    def inode(self, node: Node, parent: Inode | None = None, name: bytes | None = None) -> Inode:
        """A node that came by another way than the mount is entered now, where it was found."""
        inode = self._inodes.get(node.inode)
        if inode is None or (inode.folder is not None) != stat.S_ISDIR(node.mode):
            inode = self._enter(node, parent or self._model.root, name)
        return inode

    def folder(self, node: Node, name: bytes = b"") -> Inode:
        """The inode of a folder, with its entries. Of a huge one's, `name` is sure to be there."""
        inode = self.inode(node)
        if inode in self._unentered:
            self._unentered.remove(inode)
            with suppress(OSError):
                self._meet(node, inode)
        if (batches := self._batches.get(inode)) and (batch := batches.get(name)):
            for each in batch:
                del batches[each]
            self._enter_all(node, inode, batch)
        return inode

    def listed_folder(self, node: Node) -> Inode:
        """The inode of a folder, with a block for every name."""
        inode = self.folder(node)
        if inode in self._batches and inode not in self._listed:
            self._listed.add(inode)
            self._model.adopt_names(inode, self._batches[inode])
        return inode

    def content(self, node: Node) -> Inode:
        """The inode of a file that has just been opened, with a place for all its data."""
        inode = self.inode(node)
        if inode in self._unplaced or inode.size != node.size:
            self._unplaced.discard(inode)
            self._model.adopt(inode, node.size, self._data_of(node))
        return inode

    def make(self, parent: Inode, name: bytes | None, node: Node) -> Inode:
        inode = self._inodes[node.inode] = self._model.make(parent, name, stat.S_ISDIR(node.mode))
        return inode

    def known(self, node: Node) -> Inode | None:
        return self._inodes.get(node.inode)

    def remove(self, node: Node) -> Inode | None:
        if inode := self._inodes.pop(node.inode, None):
            self._unentered.discard(inode)
            self._unplaced.discard(inode)
            self._listed.discard(inode)
            self._batches.pop(inode, None)
        return inode

    def inodes(self) -> Iterable[Inode]:
        return self._inodes.values()

    def _meet(self, folder: Node, parent: Inode) -> None:
        names = [entry[0] for entry in sorted(self._store.entries(folder)[2:], key=itemgetter(1))]
        if len(names) <= _MOST_ENTERED_AT_ONCE:
            self._enter_all(folder, parent, names)
            return
        batches = self._batches[parent] = {}
        for start in range(0, len(names), _BATCH):
            batch = names[start : start + _BATCH]
            batches |= dict.fromkeys(batch, batch)

    def _enter_all(self, folder: Node, parent: Inode, names: list[bytes]) -> None:
        for name in names:
            with suppress(OSError):
                node = self._store.lookup(folder, name)
                if linked := self._inodes.get(node.inode):
                    with self._model.metadata.in_the_past():
                        self._model.link(parent, name, linked)
                else:
                    self._enter(node, parent, name)

    def _enter(self, node: Node, parent: Inode, name: bytes | None) -> Inode:
        with self._model.metadata.in_the_past():
            inode = self.make(parent, name, node)
        if stat.S_ISDIR(node.mode):
            self._unentered.add(inode)
        elif stat.S_ISREG(node.mode) and node.size > _SURELY_DENSE:
            self._unplaced.add(inode)
        elif stat.S_ISREG(node.mode):
            self._model.adopt(inode, node.size, [(0, node.size)])
        return inode

    def _data_of(self, node: Node) -> Iterable[tuple[int, int]]:
        return ((start, end) for start, end, _ in node.extents.pieces(0, node.size))
