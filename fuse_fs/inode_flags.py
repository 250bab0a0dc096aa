"""The flags of lsattr and chattr, with ext4's rules for setting and inheriting them."""

import errno
import stat
from collections.abc import Callable
from struct import Struct
from typing import Any, Final

from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.replies import IOCTL
from fuse_fs.nodes import APPEND_ONLY, IMMUTABLE, PROTECTED, SYNCHRONOUS, Node, refusal
from fuse_fs.stores.base import Store

_NO_DUMP: Final = 0x40
_NO_ATIME: Final = 0x80
_SYNCHRONOUS_FOLDER: Final = 0x10000
_TOP_FOLDER: Final = 0x20000
_EXTENTS: Final = 0x80000
_UNUSED: Final = 0x8407  # s, u, c, m and t, which have no effect on ext4 either

_INHERITED: Final = SYNCHRONOUS | _NO_DUMP | _NO_ATIME | _UNUSED
_FOR_FILES: Final = _INHERITED | PROTECTED | _EXTENTS
_FOR_FOLDERS: Final = _FOR_FILES | _SYNCHRONOUS_FOLDER | _TOP_FOLDER

# An ioctl's type and number. Its other bits differ among architectures.
_GET_FLAGS: Final = 0x6601
_SET_FLAGS: Final = 0x6602
_GET_FSXATTR: Final = 0x581F
_SET_FSXATTR: Final = 0x5820
_FLAGS: Final = Struct("=I")
_FSXATTR: Final = Struct("=II4xII8x")  # flags, extent size, project, copy-on-write extent size
_IN_FSXATTR: Final = {
    IMMUTABLE: 0x08,
    APPEND_ONLY: 0x10,
    SYNCHRONOUS: 0x20,
    _NO_ATIME: 0x40,
    _NO_DUMP: 0x80,
}


def first_flags(mode: int, parent_flags: int) -> int:
    if stat.S_ISDIR(mode):
        return _EXTENTS | parent_flags & (_INHERITED | _SYNCHRONOUS_FOLDER)
    return _EXTENTS | parent_flags & _INHERITED


class InodeFlags:
    def __init__(self, store: Store[Any], refuse_if_outlived: Callable[[int], None]) -> None:
        self._store = store
        self._refuse_if_outlived = refuse_if_outlived

    def ioctl(
        self, call: Call, node_id: int, number: int, command: int, given: bytes, room: int
    ) -> None:
        # A hidden call names no handle, so the clock library's `syncfs` tests its own with this.
        self._refuse_if_outlived(number)
        node = self._store.nodes[node_id]
        command &= 0xFFFF
        answer = b""
        if command == _GET_FLAGS and room >= _FLAGS.size:
            answer = _FLAGS.pack(self._store.get_flags(node))
        elif command == _SET_FLAGS and len(given) >= _FLAGS.size:
            self._set(call, node, _FLAGS.unpack_from(given)[0])
        elif command == _GET_FSXATTR and room == _FSXATTR.size:
            flags = self._store.get_flags(node)
            translated = sum(theirs for ours, theirs in _IN_FSXATTR.items() if flags & ours)
            answer = _FSXATTR.pack(translated, 0, 0, 0)
        elif command == _SET_FSXATTR and len(given) == _FSXATTR.size:
            wanted, *settings = _FSXATTR.unpack(given)
            if any(settings) or wanted & ~sum(_IN_FSXATTR.values()):
                raise refusal(errno.EOPNOTSUPP)
            translated = sum(ours for ours, theirs in _IN_FSXATTR.items() if wanted & theirs)
            self._set(call, node, self._store.get_flags(node) & ~sum(_IN_FSXATTR) | translated)
        else:
            raise refusal(errno.ENOTTY)
        call.data(IOCTL + answer)

    def _set(self, call: Call, node: Node, flags: int) -> None:
        changed = flags ^ self._store.get_flags(node)
        # Linux before 5.13 leaves this check to us.
        if call.uid and (call.uid != node.uid or changed & PROTECTED):
            raise refusal(errno.EPERM)
        if changed & ~(_FOR_FOLDERS if stat.S_ISDIR(node.mode) else _FOR_FILES):
            raise refusal(errno.EOPNOTSUPP)
        if changed and flags & ~changed & IMMUTABLE:
            raise refusal(errno.EPERM)
        self._store.set_flags(node, flags)
        call.channel.expire_attributes(node.id)
