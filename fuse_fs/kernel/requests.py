"""Decodes the kernel's requests, as <linux/fuse.h> lays them out. Those layouts never change.

A request becomes the name of an operation and its arguments. The first argument is a node's id, or
the number of an open file or folder. Names follow, and then the other fields in the kernel's order.
"""

import re
from collections.abc import Callable
from struct import Struct
from typing import Any, Final

from fuse_fs.names import HIDDEN_CALL_XATTR
from fuse_fs.nodes import NOW, Changes

MAX_TRANSFER: Final = 1 << 20
RECEIVE_BYTES: Final = MAX_TRANSFER + 4096

HEADER: Final = Struct("=IIQQIII4x")  # length, opcode, request id, node id, uid, gid, thread id

# These come with a read or a write.
READ_PAST_CACHE: Final = 1 << 1  # FUSE_READ_LOCKOWNER, which only direct reads carry
WRITE_FROM_CACHE: Final = 1 << 0
WRITE_DROPS_PRIVILEGES: Final = 1 << 2

_NODE: Final = "=16xQ16x"  # skips the header, but for its node id
_NO_NODE: Final = "=40x"
_TRANSFER: Final = Struct(_NO_NODE + "QQII8xI4x")  # handle, offset, size, its flags, open flags
_SETATTR: Final = Struct(_NODE + "I12xQ8xqq8xII4xI4xII")
_SETXATTR: Final = Struct(_NODE + "II")
_IOCTL: Final = Struct(_NODE + "Q4xI8xII")
_BATCH_FORGET: Final = Struct(_NO_NODE + "8x")
_FORGOTTEN: Final = Struct("=QQ")
_RETRIEVED: Final = Struct(_NO_NODE + "16xI20x")
_SECOND_WORD: Final = Struct(_NO_NODE + "8xQ")

_MODE, _UID, _GID, _SIZE, _ATIME, _MTIME = (1 << bit for bit in range(6))
_ATIME_NOW: Final = 1 << 7
_MTIME_NOW: Final = 1 << 8
_DROP_PRIVILEGES: Final = 1 << 11

_HIDDEN: Final = HIDDEN_CALL_XATTR.encode()
# The calls that FUSE lacks, by their spelling with # for a number: the operation, and what the
# spelling says of its arguments.
_HIDDEN_CALLS: Final[dict[bytes, tuple[str, tuple[bool, ...]]]] = {
    b"fsync": ("fsync_ahead", (False,)),
    b"fdatasync": ("fsync_ahead", (True,)),
    b"sync": ("syncfs", (True, False)),
    b"sync.ahead": ("syncfs", (True, True)),
    b"syncfs": ("syncfs", (False, False)),
    b"syncfs.ahead": ("syncfs", (False, True)),
    b"range.#.#.#": ("sync_file_range", ()),
    b"dontneed.#.#": ("dontneed", ()),
    b"drop_caches": ("drop_caches", ()),
}
_NUMBER: Final = re.compile(rb"\d+")

Arguments = tuple[Any, ...]
Decoder = Callable[[memoryview, int], Arguments]  # takes a message and its length


def _fields(layout: str, names: int = 0) -> Decoder:
    """A decoder of fixed fields, after which the message holds so many names."""
    fields = Struct(layout)

    def decode(message: memoryview, length: int) -> Arguments:
        values = fields.unpack_from(message)
        if not names:
            return values
        found = bytes(message[fields.size : length]).split(b"\0")[:names]
        return (values[0], *found, *values[1:])

    return decode


def _write(message: memoryview, length: int) -> Arguments:
    """The data is a view of the receive buffer, so a handler that keeps it must copy it."""
    handle, offset, _, kind, flags = _TRANSFER.unpack_from(message)
    return handle, offset, message[_TRANSFER.size : length], kind, flags


def _setattr(message: memoryview, length: int) -> Arguments:
    node_id, given, size, atime, mtime, atime_ns, mtime_ns, mode, uid, gid = _SETATTR.unpack_from(
        message
    )
    changes = Changes(
        mode=mode if given & _MODE else None,
        uid=uid if given & _UID else None,
        gid=gid if given & _GID else None,
        size=size if given & _SIZE else None,
        atime=NOW if given & _ATIME_NOW else atime * 10**9 + atime_ns if given & _ATIME else None,
        mtime=NOW if given & _MTIME_NOW else mtime * 10**9 + mtime_ns if given & _MTIME else None,
        touch=bool(given & _ATIME_NOW and given & _MTIME_NOW),
    )
    return node_id, changes, bool(given & _DROP_PRIVILEGES)


def _setxattr(message: memoryview, length: int) -> Arguments:
    node_id, size, flags = _SETXATTR.unpack_from(message)
    name = bytes(message[_SETXATTR.size : length - size - 1])
    return node_id, name, bytes(message[length - size : length]), flags


def _ioctl(message: memoryview, length: int) -> Arguments:
    node_id, handle, command, size, room = _IOCTL.unpack_from(message)
    return node_id, handle, command, bytes(message[_IOCTL.size : _IOCTL.size + size]), room


def _forget(message: memoryview, length: int) -> Arguments:
    return ([_ONE_FORGOTTEN(message, length)],)


def _batch_forget(message: memoryview, length: int) -> Arguments:
    return (list(_FORGOTTEN.iter_unpack(message[_BATCH_FORGET.size : length])),)


def _retrieved(message: memoryview, length: int) -> Arguments:
    (size,) = _RETRIEVED.unpack_from(message)
    return (bytes(message[_RETRIEVED.size : _RETRIEVED.size + size]),)


_ONE_FORGOTTEN: Final = _fields(_NODE + "Q")

# The kernel does what is left out by itself (locks, permission checks), or does without.
OPERATIONS: Final[dict[int, tuple[str, Decoder]]] = {
    1: ("lookup", _fields(_NODE, 1)),
    2: ("forget", _forget),
    3: ("getattr", _fields(_NODE)),
    4: ("setattr", _setattr),
    5: ("readlink", _fields(_NODE)),
    6: ("symlink", _fields(_NODE, 2)),
    8: ("mknod", _fields(_NODE + "II8x", 1)),  # mode, device
    9: ("mkdir", _fields(_NODE + "I4x", 1)),  # mode
    10: ("unlink", _fields(_NODE, 1)),
    11: ("rmdir", _fields(_NODE, 1)),
    12: ("rename", _fields(_NODE + "Q", 2)),  # new parent
    13: ("link", _fields(_NODE + "Q", 1)),  # the node that gets the name
    14: ("open", _fields(_NODE + "I")),  # flags
    15: ("read", _fields(_TRANSFER.format)),
    16: ("write", _write),
    17: ("statfs", _fields(_NODE)),
    18: ("release", _fields(_NO_NODE + "Q")),
    20: ("fsync", _fields(_NO_NODE + "QI")),  # whether it is fdatasync
    21: ("setxattr", _setxattr),
    22: ("getxattr", _fields(_NODE + "I4x", 1)),  # room
    23: ("listxattr", _fields(_NODE + "I")),  # room
    24: ("removexattr", _fields(_NODE, 1)),
    26: ("init", _fields(_NO_NODE + "8xIII")),  # read-ahead, and two words of features
    27: ("opendir", _fields(_NODE)),
    28: ("readdir", _fields(_NO_NODE + "QQI")),  # offset, room
    29: ("releasedir", _fields(_NO_NODE + "Q")),
    30: ("fsyncdir", _fields(_NO_NODE + "Q")),
    35: ("create", _fields(_NODE + "II8x", 1)),  # flags, mode
    36: ("interrupt", _fields(_NO_NODE)),
    39: ("ioctl", _ioctl),
    41: ("retrieved", _retrieved),
    42: ("forget", _batch_forget),
    43: ("fallocate", _fields(_NO_NODE + "QQQI")),  # offset, length, mode
    45: ("rename", _fields(_NODE + "QI4x", 2)),  # new parent, flags
    46: ("lseek", _fields(_NO_NODE + "QqI")),  # offset, whence
    47: ("copy_file_range", _fields(_NO_NODE + "QQ8xQQQ")),  # offset, target, its offset, length
    51: ("tmpfile", _fields(_NODE + "II")),  # flags, mode
    52: ("statx", _fields(_NODE)),
}
OPERATION_NAMES: Final = {name for name, _ in (*OPERATIONS.values(), *_HIDDEN_CALLS.values())}
UNANSWERED: Final = frozenset({"forget", "interrupt", "retrieved"})
_PERHAPS_BY_HANDLE: Final = ("getattr", "setattr", "statx")


def decode(opcode: int, message: memoryview, length: int) -> tuple[str, Arguments]:
    """An operation that we do not know has an empty name."""
    known = OPERATIONS.get(opcode)
    if known is None:
        return "", ()
    operation, decoder = known
    arguments = decoder(message, length)
    if operation == "getxattr" and arguments[1].startswith(_HIDDEN):
        spelling = arguments[1].removeprefix(_HIDDEN)
        if hidden := _HIDDEN_CALLS.get(_NUMBER.sub(b"#", spelling.replace(b"#", b"?"))):
            return hidden[0], (arguments[0], *hidden[1], *map(int, _NUMBER.findall(spelling)))
    return operation, arguments


def transfer_size(operation: str, arguments: Arguments) -> int:
    if operation == "read":
        return int(arguments[2])
    return len(arguments[2]) if operation == "write" else 0


def is_by_handle(operation: str, message: memoryview) -> bool:
    """Whether a request that we serve by its node was made through an open file."""
    return operation in _PERHAPS_BY_HANDLE and _SECOND_WORD.unpack_from(message)[0] != 0
