"""A mount with one file, the whole disk, for a loop device to stand on.

Nothing is cached or queued here. The loop driver hides who asked, so the host finds that out.
"""

import errno
import os
import stat
from typing import Final

from fuse_fs.host import FLUSH, Access, Host, Work
from fuse_fs.kernel import replies
from fuse_fs.kernel.calls import Call
from fuse_fs.names import IMAGE_NAME
from fuse_fs.nodes import ROOT_ID, SECTOR, Changes, Node, refusal
from fuse_fs.stores.libc import PUNCH_HOLE, ZERO_RANGE
from fuse_fs.stores.raw_image import RawImage
from fuse_fs.transfers import Fetch

_IMAGE_ID: Final = ROOT_ID + 1
_VALID_SECONDS: Final = 86400


class ImageFile:
    def __init__(self, host: Host, image: RawImage) -> None:
        self.epoch = 0  # the number of each handle that is given out now
        self._host = host
        self.content = image.content
        self.had_data = image.had_data
        self.size = image.size
        owner = (os.geteuid(), os.getegid(), host.wall_ns())
        self._nodes = {
            ROOT_ID: Node(ROOT_ID, stat.S_IFDIR | 0o700, *owner),
            _IMAGE_ID: Node(_IMAGE_ID, stat.S_IFREG | 0o600, *owner),
        }
        self._nodes[_IMAGE_ID].size = image.size

    def lookup(self, call: Call, parent: int, name: bytes) -> None:
        if name != IMAGE_NAME.encode():
            raise refusal(errno.ENOENT)
        call.entry(self._nodes[_IMAGE_ID], _VALID_SECONDS)

    def getattr(self, call: Call, node_id: int) -> None:
        call.attributes(self._nodes[node_id], _VALID_SECONDS)

    def setattr(self, call: Call, node_id: int, changes: Changes, drop_privileges: bool) -> None:
        raise refusal(errno.EPERM)

    def opendir(self, call: Call, node_id: int) -> None:
        call.opened(0)

    def release(self, call: Call, handle: int) -> None:
        call.finish()

    releasedir = release

    def readdir(self, call: Call, handle: int, offset: int, room: int) -> None:
        dots = [(name, ROOT_ID, stat.S_IFDIR) for name in (b".", b"..")]
        call.listing([*dots, (IMAGE_NAME.encode(), _IMAGE_ID, stat.S_IFREG)], offset, room)

    def statfs(self, call: Call, node_id: int) -> None:
        call.data(replies.space(self.size, 0, 0))

    def open(self, call: Call, node_id: int, flags: int) -> None:
        call.opened(self.epoch, direct=True)

    def read(self, call: Call, handle: int, offset: int, size: int, kind: int, flags: int) -> None:
        size = min(size, self.size - offset)
        if size <= 0:
            call.data(b"")
            return
        fetch = Fetch(call, self.content, offset, size)
        self._host.submit(None, _sectors("read", offset, size), fetch.answer, fetch.work())

    def write(
        self, call: Call, handle: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> None:
        size = min(len(data), self.size - offset)
        if size <= 0:
            raise refusal(errno.ENOSPC)
        needed = _sectors("write", offset, size)
        done = call.then(call.count, size)
        if flags & os.O_DSYNC:
            done = call.then(self._host.submit, None, FLUSH, done, self._syncer())
        if self.content.may_block:
            kept = memoryview(bytes(data[:size]))
            self._host.submit(None, needed, done, lambda: self._write_all(offset, kept))
        else:
            self._write_all(offset, data[:size])
            self._host.submit(None, needed, done)

    def _write_all(self, offset: int, data: memoryview) -> None:
        """A block device has no short writes; trying again brings out the error."""
        while data:
            count = self.content.write(offset, data)
            offset, data = offset + count, data[count:]

    def _syncer(self) -> Work | None:
        return self.content.sync if self.content.may_block else None

    def fsync(self, call: Call, handle: int, data_only: int) -> None:
        self._host.submit(None, FLUSH, call.finish, self._syncer())

    def fallocate(self, call: Call, handle: int, offset: int, length: int, mode: int) -> None:
        end = offset + length
        if not mode & (PUNCH_HOLE | ZERO_RANGE):
            raise refusal(errno.EOPNOTSUPP)
        if end > self.size:
            raise refusal(errno.EINVAL)
        needed = _sectors("discard", offset, length)
        if self.content.may_block:
            self._host.submit(None, needed, call.finish, lambda: self.content.punch(offset, end))
        else:
            self.content.punch(offset, end)
            self._host.submit(None, needed, call.finish)


def _sectors(operation: str, offset: int, size: int) -> list[Access]:
    first = offset // SECTOR
    return [(operation, first, (offset + size + SECTOR - 1) // SECTOR - first)]
