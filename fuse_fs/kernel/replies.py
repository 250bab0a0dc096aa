"""Encodes our replies and notices to the kernel, as <linux/fuse.h> lays them out."""

import mmap
import os
import stat
from collections.abc import Sequence
from struct import Struct
from typing import Final

from fuse_fs.kernel.requests import MAX_TRANSFER
from fuse_fs.nodes import BLOCK, NAME_MAX, Listed, Node

HEADER: Final = Struct("=IiQ")  # length, minus the errno or else a notice's kind, request id
COUNT: Final = Struct("=I4x")  # of the bytes written, or of those in an attribute
POSITION: Final = Struct("=Q")
IOCTL: Final = bytes(16)  # success; the output follows
_INIT: Final = Struct("=IIIIHHIIHHI28x")
_OPEN: Final = Struct("=QI4x")
_ENTRY: Final = Struct("=Q8xQQ8x")
_VALIDITY: Final = Struct("=Q8x")
_ATTRIBUTES: Final = Struct("=QQQqqqIII IIIIII4x")
_STATX: Final = Struct("=Q24x II8xIIIH2x QQQ8x qI4xqI4xqI4xqI4x II120x")
_SPACE: Final = Struct("=QQQQQIII28x")
_FOLDER_ENTRY: Final = Struct("=QQII")
_RETRIEVE: Final = Struct("=IiQ QQQI4x")
_INVALIDATE: Final = Struct("=IiQ Qqq")

_NOTIFY_INVALIDATE: Final = 2
_NOTIFY_RETRIEVE: Final = 5
_STATX_BASIC: Final = 0x7FF
_STATX_BIRTH: Final = 0x800

_ASYNC_READ: Final = 1 << 0
_BIG_WRITES: Final = 1 << 5
_ASYNC_DIO: Final = 1 << 15
_PARALLEL_DIROPS: Final = 1 << 18
_MAX_PAGES: Final = 1 << 22
_HANDLE_KILLPRIV_V2: Final = 1 << 28  # spares a GETXATTR before every write
_INIT_EXT: Final = 1 << 30
DIRECT_IO_ALLOW_MMAP: Final = 1 << 36
_WANTED: Final = (
    _ASYNC_READ
    | _BIG_WRITES
    | _ASYNC_DIO
    | _PARALLEL_DIROPS
    | _MAX_PAGES
    | _HANDLE_KILLPRIV_V2
    | _INIT_EXT
    | DIRECT_IO_ALLOW_MMAP
)
_PROTOCOL: Final = (7, 31)  # the requests' layouts are those of this version
_MAX_BACKGROUND: Final = 0xFFFF  # any lower limit is a first-come queue before the scheduler

_DIRECT_IO: Final = 1 << 0
_KEEP_CACHE: Final = 1 << 1
_PARALLEL_DIRECT_WRITES: Final = 1 << 6


def negotiate(read_ahead: int, offered: int, more: int) -> tuple[int, bytes]:
    """The features agreed on, and the reply to INIT."""
    agreed = (offered | (more << 32 if offered & _INIT_EXT else 0)) & _WANTED
    reply = _INIT.pack(
        *_PROTOCOL,
        read_ahead,
        agreed & 0xFFFFFFFF,
        _MAX_BACKGROUND,
        _MAX_BACKGROUND,
        MAX_TRANSFER,
        1,  # times are exact to the nanosecond
        MAX_TRANSFER // mmap.PAGESIZE,
        0,
        agreed >> 32,
    )
    return agreed, reply


def opened(handle: int, direct: bool, keep_cache: bool) -> bytes:
    """Without `keep_cache` the kernel drops the file's pages, so the open is cold."""
    flags = _DIRECT_IO | _PARALLEL_DIRECT_WRITES if direct else 0
    return _OPEN.pack(handle, flags | _KEEP_CACHE * keep_cache)


def attributes(node: Node, valid_seconds: int) -> bytes:
    return _VALIDITY.pack(valid_seconds) + _attributes(node)


def entry(node: Node, name_seconds: int, attribute_seconds: int) -> bytes:
    return _ENTRY.pack(node.id, name_seconds, attribute_seconds) + _attributes(node)


def _attributes(node: Node) -> bytes:
    atime, mtime, ctime = node.atime, node.mtime, node.ctime
    return _ATTRIBUTES.pack(
        *(node.inode, node.size, node.sectors()),
        *(atime // 10**9, mtime // 10**9, ctime // 10**9),
        *(atime % 10**9, mtime % 10**9, ctime % 10**9),
        *(node.mode, node.links, node.uid, node.gid, node.device & 0xFFFFFFFF, BLOCK),
    )


def statx(node: Node, valid_seconds: int) -> bytes:
    known = _STATX_BASIC if node.birth is None else _STATX_BASIC | _STATX_BIRTH
    times = (node.atime, node.birth or 0, node.ctime, node.mtime)
    return _STATX.pack(
        *(valid_seconds, known, BLOCK, node.links, node.uid, node.gid, node.mode),
        *(node.inode, node.size, node.sectors()),
        *(part for time in times for part in divmod(time, 10**9)),
        *(os.major(node.device), os.minor(node.device)),
    )


def listing(entries: Sequence[Listed], first: int, room: int) -> bytes:
    """Encodes as many entries from `first` on as fit in `room` bytes."""
    parts = []
    for index in range(first, len(entries)):
        name, inode, mode = entries[index]
        fixed = _FOLDER_ENTRY.pack(inode, index + 1, len(name), stat.S_IFMT(mode) >> 12)
        part = fixed + name + bytes(-len(name) % 8)
        room -= len(part)
        if room < 0:
            break
        parts.append(part)
    return b"".join(parts)


def space(total: int, free: int, available: int) -> bytes:
    """Sizes are in bytes. Any free block could hold one more file."""
    blocks = (size // BLOCK for size in (total, free, available, total, free))
    return _SPACE.pack(*blocks, BLOCK, NAME_MAX, BLOCK)


def without_free_blocks(reply: bytes) -> bytes:
    """A reply of `space`, as a full disk gives it."""
    total, _, _, *rest = _SPACE.unpack(reply)
    return _SPACE.pack(total, 0, 0, *rest)


def invalidate(node_id: int, offset: int, size: int) -> bytes:
    """Makes the kernel forget a node's attributes, and its pages unless `offset` is negative."""
    return _INVALIDATE.pack(_INVALIDATE.size, _NOTIFY_INVALIDATE, 0, node_id, offset, size)


def retrieve(question_id: int, node_id: int, offset: int, size: int) -> bytes:
    """Asks for a copy of cached pages. The answer comes as a request with this id."""
    return _RETRIEVE.pack(_RETRIEVE.size, _NOTIFY_RETRIEVE, 0, question_id, node_id, offset, size)
