"""A node that stands for something in the real folder."""

import os
import stat
from contextlib import suppress
from functools import cached_property
from typing import Final

from fuse_fs.stores.base import NewNode
from fuse_fs.stores.layered.content import LayeredContent, Original
from fuse_fs.stores.memory import MemoryNode

_READ_ON_FIRST_USE: Final = ("flags", "target", "xattrs")


class OriginalNode(MemoryNode):
    """It follows its original until the layer changes it, which pins it to that version."""

    def __init__(self, id: int, original: Original, status: os.stat_result) -> None:
        super().__init__(id, NewNode(status.st_mode, 0, 0), 0)
        self.names = 0  # how many entries of the layer lead to it; others may not have been met
        self.removed: dict[bytes, None] = {}  # a folder's names that the layer has taken away
        self.absorb(original, status)

    def absorb(self, original: Original, status: os.stat_result) -> None:
        self.original = original
        self.mode, self.size, self.device = status.st_mode, status.st_size, status.st_rdev
        self.uid, self.gid = status.st_uid, status.st_gid
        self.links = max(status.st_nlink, self.names)
        self.atime, self.mtime = status.st_atime_ns, status.st_mtime_ns
        self.ctime = status.st_ctime_ns
        self.counts_folders = status.st_nlink > 1  # on btrfs a folder always has one link
        self._original_sectors = status.st_blocks
        for attribute in _READ_ON_FIRST_USE:
            vars(self).pop(attribute, None)

    def pin(self) -> None:
        for attribute in _READ_ON_FIRST_USE:
            with suppress(OSError):
                getattr(self, attribute)
        self.original.is_pinned = True

    @cached_property
    def flags(self) -> int:  # type: ignore[override]
        return self.original.originals.flags(self.original.path)

    @cached_property
    def target(self) -> bytes:  # type: ignore[override]
        is_link = stat.S_ISLNK(self.mode)
        return self.original.originals.target(self.original.path) if is_link else b""

    @cached_property
    def xattrs(self) -> dict[bytes, bytes]:  # type: ignore[override]
        return self.original.originals.xattrs(self.original.path)

    def sectors(self) -> int:
        """A file has no extents until it is opened."""
        content = self.content
        if isinstance(content, LayeredContent) and content.rests_on(self.original):
            return super().sectors() if content.is_placed else self._original_sectors
        return self._original_sectors


class MountPoint(MemoryNode):
    """An empty file or folder for a mount that the layer hides, or a link to another disk."""
