"""The checks that the kernel leaves to us: the flags of chattr, and set-user-id bits on a write."""

import os
from typing import Any, Final

from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import IMMUTABLE, PROTECTED, Changes, Handle, Node
from fuse_fs.stores.base import Store

_PRIVILEGES: Final = 0o6000


def check_open(node: Node, flags: int) -> None:
    if flags & os.O_ACCMODE != os.O_RDONLY:
        node.refuse_if(IMMUTABLE if flags & os.O_APPEND else PROTECTED)


def check_write(handle: Handle, offset: int) -> None:
    node = handle.node
    node.refuse_if(PROTECTED if handle.appends_only and offset != node.size else IMMUTABLE)


def drop_privileges(call: Call, store: Store[Any], node: Node) -> None:
    if node.mode & _PRIVILEGES:
        store.change(node, Changes(mode=node.mode_without_privileges()))
        call.channel.expire_attributes(node.id)
