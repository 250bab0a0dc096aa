"""Pairs each of the store's nodes with an inode of the model.

What the store held before the mount is entered a folder at a time, when a call first comes to that
folder, as if it had been written in the order of its inode numbers.
"""

import stat
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Final

from fuse_fs.nodes import ROOT_ID, Node
from fuse_fs.stores.base import Store
from gemdisk.fs_models.ext4.inodes import Inode
from gemdisk.fs_models.ext4.model import Ext4

_SURELY_DENSE: Final = 1 << 20  # a larger file is placed when it is opened, and its holes are known


class InodeMap:
    def __init__(self, model: Ext4, store: Store[Any]) -> None:
        self._model = model
        self._store = store
        self._inodes = {store.nodes[ROOT_ID].inode: model.root}
        self._unentered = {model.root}  # folders
        self._unplaced: set[Inode] = set()

    def inode(self, node: Node, parent: Inode | None = None, name: bytes | None = None) -> Inode:
        """A node that came by another way than the mount is entered now, where it was found."""
        inode = self._inodes.get(node.inode)
        if inode is None or (inode.folder is not None) != stat.S_ISDIR(node.mode):
            inode = self._enter(node, parent or self._model.root, name)
        return inode

    def folder(self, node: Node) -> Inode:
        """The inode of a folder, with all its entries."""
        inode = self.inode(node)
        if inode in self._unentered:
            self._unentered.remove(inode)
            with suppress(OSError):
                self._enter_all(node, inode)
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
        return inode

    def inodes(self) -> Iterable[Inode]:
        return self._inodes.values()

    def _enter_all(self, folder: Node, parent: Inode) -> None:
        for name, _, _ in sorted(self._store.entries(folder)[2:], key=lambda entry: entry[1]):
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
