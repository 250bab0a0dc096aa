"""A file, folder or link as the file system and its stores both see it."""

import errno
import os
import stat
from typing import Final, NamedTuple, TypeVar

from fuse_fs.space.extents import ExtentMap
from fuse_fs.stores.content import Content

SECTOR: Final = 512
BLOCK: Final = 4096  # the unit of allocation and of caching
NAME_MAX: Final = 255
ROOT_ID: Final = 1
NOW: Final = 1 << 100  # in place of a time: whatever the host's clock says

# The flags of chattr that change what a call does.
SYNCHRONOUS: Final = 0x08
IMMUTABLE: Final = 0x10
APPEND_ONLY: Final = 0x20
PROTECTED: Final = IMMUTABLE | APPEND_ONLY

Listed = tuple[bytes, int, int]  # a folder's entry: name, inode number, mode

_NO_CONTENT: Final = Content()


class Changes(NamedTuple):
    """Attributes to set. None leaves one as it is."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    size: int | None = None
    atime: int | None = None
    mtime: int | None = None
    touch: bool = False  # both times are the present, which takes fewer rights


class Node:
    def __init__(self, id: int, mode: int, uid: int, gid: int, now: int) -> None:
        self.id = id  # the kernel's name for it; never used twice
        self.inode = id  # what stat shows
        self.mode = mode
        self.uid = uid
        self.gid = gid
        self.links = 2 if stat.S_ISDIR(mode) else 1
        self.device = 0
        self.size = 0
        self.atime = self.mtime = self.ctime = now
        self.birth: int | None = now
        self.flags = 0  # those that we must enforce, as opposed to the store
        self.lookups = 0  # references that the kernel holds
        self.opens = 0
        self.content = _NO_CONTENT
        self.extents = ExtentMap()
        self.home: int | None = None  # the place on the disk that the user chose for it
        self.last_seen = (0, -1)  # its time and size in the store when it was last closed
        self.write_error = 0  # from write-back, kept for the next fsync

    def sectors(self) -> int:
        return self.extents.total // SECTOR

    def refuse_if(self, flags: int) -> None:
        if self.flags & flags:
            raise refusal(errno.EPERM)

    def mode_without_privileges(self) -> int:
        """Set-group-id without group execution is no privilege, and stays."""
        return self.mode & ~(stat.S_ISUID | (stat.S_ISGID if self.mode & stat.S_IXGRP else 0))


class Handle:
    """One opening of a file."""

    def __init__(self, node: Node, opener: object | None, flags: int, direct: bool) -> None:
        self.node = node
        self.opener = opener
        self.direct = direct  # the kernel's page cache is bypassed
        self.is_writable = flags & os.O_ACCMODE != os.O_RDONLY
        self.is_mappable = flags & os.O_ACCMODE == os.O_RDWR  # for writing
        self.appends_only = bool(node.flags & APPEND_ONLY)  # chattr +a spares earlier handles

    def syncs_itself(self, flags: int) -> bool:
        """Whether a write with these flags is synchronous, and the kernel sends no fsync for it."""
        return self.direct if flags & os.O_DSYNC else bool(self.node.flags & SYNCHRONOUS)


class Handles(dict[int, Handle]):
    """The open files, by the number that the kernel has for each."""

    def __missing__(self, number: int) -> Handle:
        raise refusal(errno.EIO)  # a power cut has closed it


class OutlivedError(OSError):
    """A power cut has ended the node that the kernel names."""


N = TypeVar("N", bound=Node)


class Known(dict[int, N]):
    """The nodes that the kernel knows, by id. On ESTALE it looks a path up again."""

    def __missing__(self, node_id: int) -> N:
        raise OutlivedError(errno.ESTALE, os.strerror(errno.ESTALE))


def refusal(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def block_floor(offset: int) -> int:
    return offset & -BLOCK


def block_ceiling(offset: int) -> int:
    return (offset + BLOCK - 1) & -BLOCK
