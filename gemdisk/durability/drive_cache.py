"""The volatile cache of a block device: what each write since the last flush has replaced."""

import errno
import os
from collections import deque
from collections.abc import Iterator

from fuse_fs.image import ImageFile
from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import Listener
from fuse_fs.nodes import SECTOR, refusal
from fuse_fs.stores.libc import PUNCH_HOLE, ZERO_RANGE
from gemdisk.durability.volatile import BYTES_OF_A_NOTE, VolatileState, Write


class DriveCache(VolatileState, Listener):
    def __init__(self, image: ImageFile, budget: int) -> None:
        """With no budget it follows nothing."""
        super().__init__(budget)
        self._image = image
        self._content = image.content
        self._replaced: deque[tuple[int, int, bytes]] = deque()  # a start, an end, what was there
        self._writes = 0
        self._spent = 0
        self._resting = not budget
        self._torn: Write | None = None

    def read(self, call: Call, handle: int, *_: object) -> None:
        self._admit(handle, "read")

    def write(
        self, call: Call, handle: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> None:
        self._admit(handle, "write", Write(None, offset, data))
        self._writing(offset, offset + len(data))
        if flags & os.O_DSYNC:
            self._flushing(call)

    def fsync(self, call: Call, handle: int, data_only: int) -> None:
        self._admit(handle, "flush")
        self._flushing(call)

    def fallocate(self, call: Call, handle: int, offset: int, length: int, mode: int) -> None:
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            self._admit(handle, "discard")
            self._writing(offset, offset + length)

    def _admit(self, handle: int, op: str, write: Write | None = None) -> None:
        """A handle from an earlier epoch never works again."""
        if self.is_off or handle != self._image.epoch:
            raise refusal(errno.EIO)
        if self.before_call:
            self.before_call(op, (), write)

    def _writing(self, start: int, end: int) -> None:
        end = min(end, self._image.size)
        if self._resting or end <= start:
            return
        size = 0 if (self._content.seek(start, os.SEEK_DATA) or 0) >= end else end - start
        self._writes += 1
        self._spent += size + BYTES_OF_A_NOTE
        if self._spent <= self.budget:
            self._replaced.append((start, end, self._content.read(start, size) if size else b""))
        else:
            self._replaced.clear()
            self._spent = 0
            self._resting = self.overflowed = True

    def _flushing(self, call: Call) -> None:
        writes_before = self._writes
        self._resting = not self.budget

        def flushed(error: int) -> None:
            while not error and len(self._replaced) > self._writes - writes_before:
                self._spent -= len(self._replaced.popleft()[2]) + BYTES_OF_A_NOTE

        self.follow_sync(call, flushed)

    def keep_part(self, write: Write, size: int) -> None:
        """A drive writes whole sectors."""
        self._torn = write._replace(data=write.data[: size & -SECTOR])

    def cut(self) -> list[str]:
        """The power stays off until `restore`, so that the kernel's caches can be emptied."""
        self.is_off = True
        self.fail_syncs()
        problems = set()
        while self._replaced:
            start, end, old = self._replaced.pop()
            try:
                self._content.write(start, old) if old else self._content.punch(start, end)
            except OSError as error:
                problems.add(f"a write ({error.strerror})")
        torn, self._torn = self._torn, None
        if torn and torn.data:
            self._content.write(torn.offset, torn.data)
        self._spent = 0
        self._resting = not self.budget
        return list(problems)

    def restore(self, new_epoch: bool) -> None:
        self.is_off = False
        self._image.epoch += new_epoch

    def at_risk(self) -> Iterator[tuple[str, str]]:
        if size := sum(end - start for start, end, _ in self._replaced):
            yield "the drive's cache", f"{size:,} bytes"
