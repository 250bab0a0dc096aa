"""The memory store's tree, in which the originals appear as the kernel asks for them.

A folder's `children` are those met so far and those made here. Any other name is looked for in the
folder's original, unless it is among `removed`. An original keeps its real path whatever becomes of
its name here, so renaming a folder moves one node.

What the layer has not changed follows edits from outside, between one open and the next. What it
has changed is pinned, with the folders above it, and keeps its names and attributes from then on.
"""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Final

from fuse_fs.nodes import ROOT_ID, Changes, Listed, refusal
from fuse_fs.space.extents import Extent, ExtentMap
from fuse_fs.stores import libc
from fuse_fs.stores.backing import allow_most_descriptors
from fuse_fs.stores.base import NewNode
from fuse_fs.stores.content import Content, MemoryContent
from fuse_fs.stores.layered.content import LayeredContent, Original
from fuse_fs.stores.layered.nodes import MountPoint, OriginalNode
from fuse_fs.stores.layered.originals import Originals
from fuse_fs.stores.layered.spill import MEMORY_BYTES, Spill, SpillingContent, open_spill_file
from fuse_fs.stores.memory import MemoryNode, MemoryStore

# Inode numbers of our own lie above real ones, and below what a JavaScript number holds exactly.
_FIRST_OWN_INODE: Final = 1 << 43


class LayeredStore(MemoryStore):
    valid_seconds = 1  # so that edits from outside show

    def __init__(
        self, clock: Callable[[], int], folder: str, most_memory: int = MEMORY_BYTES
    ) -> None:
        super().__init__(clock, keep_bytes=True, shared=False)
        self.originals = Originals(folder)
        self._own_count = 0  # of the inode numbers that we have given out
        self._by_inode: dict[int, OriginalNode] = {}  # under the original's number
        self._open: set[Original] = set()
        self._freed: list[Extent] = []  # by files that were deleted from outside
        file = open_spill_file(self.originals.folder)
        self._spill = file and Spill(file, most_memory, self._memory_used, self._headroom)
        with self.originals.reach(b"") as fd:
            root = self._node_for(ROOT_ID, b"", os.fstat(fd), libc.birth_time(fd))
        root.lookups = 1
        self.nodes[ROOT_ID] = root
        allow_most_descriptors()

    # Meeting the originals.

    def lookup(self, parent: MemoryNode, name: bytes) -> MemoryNode:
        known = parent.children.get(name)
        in_doubt = parent.links and (known is None or _follows(known))
        if in_doubt and isinstance(parent, OriginalNode) and name not in parent.removed:
            self._look_beneath(parent, name, known)
        return super().lookup(parent, name)

    def _look_beneath(self, parent: OriginalNode, name: bytes, known: MemoryNode | None) -> None:
        path = os.path.join(parent.original.path, name)
        try:
            with self.originals.reach(path) as fd:
                status = os.fstat(fd)
                if isinstance(known, OriginalNode) and self._is_the_same(known, status):
                    known.original.path = path  # another of its names may have gone
                    self._follow(known, status)
                    return
                birth = libc.birth_time(fd)
        except FileNotFoundError:
            self._drop(parent, name)
            return
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            if known is None:
                self._hide_mount(parent, name, path)
            return
        self._drop(parent, name)
        node = self._linked(status, birth) or self._node_for(next(self._ids), path, status, birth)
        node.names += 1
        node.links = max(node.links, node.names)
        _enter(node, parent, name)
        if stat.S_ISSOCK(node.mode):
            self.originals.note_hidden(path, "socket")

    def _is_the_same(self, node: OriginalNode, status: os.stat_result) -> bool:
        same_type = stat.S_IFMT(node.mode) == stat.S_IFMT(status.st_mode)
        return same_type and node.original.inode == self.originals.inode(status)

    def _linked(self, status: os.stat_result, birth: int | None) -> OriginalNode | None:
        """The node that was met under another name. A number alone may have been used again."""
        if status.st_nlink == 1 or stat.S_ISDIR(status.st_mode):
            return None
        node = self._by_inode.get(self.originals.inode(status))
        if node and node.links and node.birth == birth and self._is_the_same(node, status):
            return node
        return None

    def _node_for(
        self, id: int, path: bytes, status: os.stat_result, birth: int | None
    ) -> OriginalNode:
        node = OriginalNode(id, Original(self.originals, path, status), status)
        node.birth, inode = birth, node.original.inode
        node.inode = self._own_inode() if self._may_be_taken(inode) else inode
        self._by_inode[inode] = node
        return node

    def _may_be_taken(self, inode: int) -> bool:
        return inode in self._by_inode or 0 <= inode - _FIRST_OWN_INODE < self._own_count

    def _own_inode(self) -> int:
        while (inode := _FIRST_OWN_INODE + self._own_count) in self._by_inode:
            self._own_count += 1
        self._own_count += 1
        return inode

    def _hide_mount(self, parent: OriginalNode, name: bytes, path: bytes) -> None:
        """An empty file or folder stands in, on which the mount can be put again."""
        with suppress(OSError):  # the mount lies higher up, and came after its folder was met
            mode = self.originals.type_of_mount(path)
            mode |= 0o755 if stat.S_ISDIR(mode) else 0o644
            node = MountPoint(next(self._ids), NewNode(mode, parent.uid, parent.gid), parent.mtime)
            node.inode = self._own_inode()
            if stat.S_ISREG(mode):
                node.content = self._new_content()
            _enter(node, parent, name)
            self.originals.note_hidden(path, "mount")

    def show_as_link(self, path: bytes, target: bytes) -> None:
        """Let a symbolic link stand in for a folder. Call it before the mount is used."""
        *way, name = path.split(b"/")
        parent = self.nodes[ROOT_ID]
        for step in way:
            self._pin(parent)
            if step not in parent.children and not self.find(parent, step):  # on a hidden mount
                self.make(parent, step, NewNode(stat.S_IFDIR | 0o755, parent.uid, parent.gid))
            parent = parent.children[step]
        self._pin(parent)
        link = NewNode(stat.S_IFLNK | 0o777, parent.uid, parent.gid, target=target)
        node = MountPoint(next(self._ids), link, parent.mtime)
        node.inode = self._own_inode()
        _enter(node, parent, name)

    def _follow(self, node: OriginalNode, status: os.stat_result) -> None:
        if not node.opens and not node.original.matches(status):
            node.absorb(Original(self.originals, node.original.path, status), status)

    def refresh(self, node: MemoryNode) -> None:
        if isinstance(node, OriginalNode) and _follows(node) and node.links and not node.opens:
            with suppress(OSError), self.originals.reach(node.original.path) as fd:
                if self._is_the_same(node, status := os.fstat(fd)):
                    self._follow(node, status)

    def _drop(self, parent: MemoryNode, name: bytes) -> None:
        """Forget an entry that was removed from outside, with all below it."""
        ahead = [parent.children.pop(name)] if name in parent.children else []
        while ahead:
            node = ahead.pop()
            if isinstance(node, OriginalNode):
                node.names -= 1
                if node.names:
                    continue
            ahead += node.children.values()
            node.children, node.links = {}, 0
            if not node.opens:
                self._freed += node.extents
                node.extents = ExtentMap()
                self.delete(node)

    def sweep(self) -> list[Extent]:
        freed, self._freed = self._freed, []
        return freed

    def entries(self, folder: MemoryNode) -> list[Listed]:
        if not isinstance(folder, OriginalNode) or not folder.links:
            return super().entries(folder)
        path = folder.original.path
        beneath = {it[0]: it for it in self.originals.entries(path) if it[0] not in folder.removed}
        for name, node in list(folder.children.items()):
            if _follows(node) and name not in beneath:
                self._drop(folder, name)
        for name, _, mode in beneath.values():
            if stat.S_ISSOCK(mode):
                self.originals.note_hidden(os.path.join(path, name), "socket")
        ours = super().entries(folder)
        return [*ours[:2], *(beneath | {entry[0]: entry for entry in ours[2:]}).values()]

    def _has_entries(self, node: MemoryNode) -> bool:
        return stat.S_ISDIR(node.mode) and len(self.entries(node)) > 2

    def is_stranger(self, node: MemoryNode) -> bool:
        return _follows(node)

    # Changing them.

    def _pin(self, node: MemoryNode | None) -> None:
        while node and (_follows(node) or isinstance(node, MountPoint)):
            if isinstance(node, OriginalNode):
                self.refresh(node)
                node.pin()
            node = node.parent

    def _prepare_to_add(self, folder: MemoryNode) -> None:
        if not folder.links:  # it was removed from outside, and what went into it would be lost
            raise refusal(errno.ENOENT)
        self._pin(folder)

    def _attach(self, node: MemoryNode, parent: MemoryNode, name: bytes) -> None:
        super()._attach(node, parent, name)
        if isinstance(node, OriginalNode):
            node.names += 1
        _mend_links(parent)

    def _detach(self, parent: MemoryNode, name: bytes) -> MemoryNode:
        node = parent.children[name]
        self._pin(node)
        self._pin(parent)
        if isinstance(node, OriginalNode):
            node.names -= 1
        if isinstance(parent, OriginalNode) and isinstance(node, OriginalNode | MountPoint):
            parent.removed[name] = None
        super()._detach(parent, name)
        _mend_links(parent)
        return node

    def _new_node(self, parent: MemoryNode, new: NewNode) -> MemoryNode:
        self._prepare_to_add(parent)
        node = super()._new_node(parent, new)
        node.inode = self._own_inode()
        return node

    def link(self, node: MemoryNode, parent: MemoryNode, name: bytes) -> None:
        self._prepare_to_add(parent)
        self._pin(node)
        super().link(node, parent, name)

    def rename(
        self, parent: MemoryNode, name: bytes, new_parent: MemoryNode, new_name: bytes, flags: int
    ) -> MemoryNode | None:
        self._prepare_to_add(new_parent)
        self._pin(self.lookup(parent, name))
        with suppress(FileNotFoundError):
            self.lookup(new_parent, new_name)
        return super().rename(parent, name, new_parent, new_name, flags)

    def change(self, node: MemoryNode, changes: Changes) -> None:
        self._pin(node)
        super().change(node, changes)

    def modified(self, node: MemoryNode) -> None:
        self._pin(node)
        super().modified(node)

    def set_xattr(self, node: MemoryNode, name: bytes, value: bytes, flags: int) -> None:
        self._pin(node)
        super().set_xattr(node, name, value, flags)

    def remove_xattr(self, node: MemoryNode, name: bytes) -> None:
        self._pin(node)
        super().remove_xattr(node, name)

    def set_flags(self, node: MemoryNode, flags: int) -> None:
        self._pin(node)
        super().set_flags(node, flags)

    def delete(self, node: MemoryNode) -> None:
        if self._by_inode.get(node.inode) is node:
            del self._by_inode[node.inode]
        super().delete(node)

    # Their bytes.

    def open(self, node: MemoryNode, writable: bool) -> None:
        if not isinstance(node, OriginalNode) or node.opens:
            return
        try:
            if _follows(node) or self._content(node).needs_original:
                node.original.open()
                self._open.add(node.original)
        except PermissionError:
            if not writable:  # it can still be written, or replaced
                raise
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            if _follows(node):  # the kernel now looks it up again, and so learns its new size
                self.refresh(node)
                raise
        self._content(node)

    def _content(self, node: OriginalNode) -> LayeredContent:
        content = node.content
        if not isinstance(content, LayeredContent):
            content = node.content = self._new_content()
        if not content.rests_on(node.original):
            content.rest_on(node.original)
        return content

    def has_shrunk(self, node: MemoryNode) -> bool:
        content = node.content
        return isinstance(content, LayeredContent) and not content.is_placed and bool(node.extents)

    def close_file(self, node: MemoryNode) -> None:
        if isinstance(node, OriginalNode):
            self._open.discard(node.original)
            node.original.close()

    def hold(self, node: MemoryNode) -> Content:
        """It takes no descriptor, since the original stays where it is."""
        if isinstance(node, OriginalNode):
            self._pin(node)
            self._content(node)
        return super().hold(node)

    def _new_content(self) -> LayeredContent:
        memory = super()._new_content()
        if self._spill and isinstance(memory, MemoryContent):  # `ulimit -f` forbids both
            return LayeredContent(SpillingContent(memory, self._spill))
        return LayeredContent(memory)

    def _recycle(self, content: Content) -> None:
        if isinstance(content, LayeredContent) and self._arenas:
            written = content.written
            if isinstance(written, SpillingContent):
                if written.may_block:
                    content.resize(0)
                written = written.memory
            super()._recycle(written)

    def _memory_used(self) -> int:
        return sum(os.fstat(arena).st_blocks for arena in self._arenas) * 512

    def room(self) -> int:
        return self._spill.room() if self._spill else super().room()

    def close(self) -> None:
        while self._open:
            self._open.pop().close()
        if self._spill:
            self._spill.file.close()
        self.originals.close()
        super().close()


def _follows(node: MemoryNode) -> bool:
    return isinstance(node, OriginalNode) and not node.original.is_pinned


def _enter(node: MemoryNode, parent: MemoryNode, name: bytes) -> None:
    """Give a node the name that it had all along, so no time or count changes."""
    parent.children[name] = node
    node.parent, node.name = parent, name


def _mend_links(folder: MemoryNode) -> None:
    """An original's count may leave out some of its folders, and must not fall to nothing."""
    if isinstance(folder, OriginalNode):
        folder.links = max(folder.links, 2) if folder.counts_folders else 1
