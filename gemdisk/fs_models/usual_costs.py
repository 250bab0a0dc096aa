"""The processor time that Linux takes for each kind of call on ext4, when all of it is cached.

A virtual clock charges this in place of the time that the call took on its way through us. The
figures are rounded from loops of each call on an x86-64 server. What the kernel does for FUSE and
ext4 alike, such as walking a cached path, is in them once for each call.
"""

from typing import Final

_ANY_OTHER_NS: Final = 1_000
_BYTES_READ_IN_NS: Final = 6
_BYTES_WRITTEN_IN_NS: Final = 3
_NS_BY_OPERATION: Final = {
    "open": 1_500,
    "setattr": 2_500,
    "symlink": 14_000,
    "rename": 15_000,
    "rmdir": 20_000,
    "mkdir": 25_000,
    **dict.fromkeys(("setxattr", "readdir"), 4_000),
    **dict.fromkeys(("mknod", "create", "tmpfile", "link", "unlink", "fallocate"), 12_000),
}


def usual_cost_ns(operation: str, size: int) -> int:
    """`size` is that of a read or a write, and otherwise 0."""
    copying_ns = size // (_BYTES_READ_IN_NS if operation == "read" else _BYTES_WRITTEN_IN_NS)
    return _NS_BY_OPERATION.get(operation, _ANY_OTHER_NS) + copying_ns
