"""Refuses changes by processes outside the run, whose mount lies on a folder that they all see.

An editor's save would otherwise go to the layer, and vanish with it.
"""

import errno
import os
from collections.abc import Callable
from typing import Final

from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import Listener
from fuse_fs.nodes import refusal
from gemdisk.link.members import Members, name_of

_MOST_NAMED: Final = 5


class Outsiders(Listener):
    """A write needs an open file, so it is the opening that is refused."""

    def __init__(self, members: Members, warn: Callable[[str], None]) -> None:
        self._members = members
        self._warn = warn
        self._named: set[str] = set()

    def setattr(self, call: Call, *_: object) -> None:
        if self._members.may_write(call.thread):
            return
        name = name_of(call.thread)
        if name not in self._named and len(self._named) < _MOST_NAMED:
            self._named.add(name)
            self._warn(
                f"{name}, which is not part of the run, was refused a change to the folder of "
                "--over; make that change again now"
            )
        raise refusal(errno.EROFS)

    mknod = mkdir = symlink = link = create = tmpfile = setattr
    unlink = rmdir = rename = setxattr = removexattr = setattr

    def open(self, call: Call, node_id: int, flags: int) -> None:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self.setattr(call)

    def ioctl(
        self, call: Call, node_id: int, number: int, command: int, given: bytes, room: int
    ) -> None:
        if given:
            self.setattr(call)
