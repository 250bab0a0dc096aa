"""What is written to the layer: in memory at first, and then in one nameless file on a real disk.

A file's bytes are divided into chunks. Once memory is full, a write moves its chunk to a slot of
the spill file. Both places are sparse, so a chunk costs only the blocks that were written.
"""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Final

from fuse_fs.nodes import BLOCK
from fuse_fs.space.extents import END, ExtentMap
from fuse_fs.stores.content import Content, FileContent, stored_ranges
from fuse_fs.stores.headroom import Headroom
from fuse_fs.stores.layered.syscalls import file_system_type

MEMORY_BYTES: Final = 256 << 20
_CHUNK: Final = 1 << 20
_STEP: Final = 8 << 20  # we measure memory again after writing this much
_NOT_DISKS: Final = (0x01021994, 0x858458F6, 0x65735546)  # tmpfs, ramfs and FUSE


class Spill:
    """It serves all the files of a store, from any thread."""

    def __init__(
        self, file: FileContent, most_memory: int, memory_used: Callable[[], int], room: Headroom
    ) -> None:
        self.file = file
        self._most_memory = most_memory
        self._memory_used = memory_used
        self._headroom = room
        self._credit = 0
        self._lock = threading.RLock()  # the collector may free a held file at any point
        self._free_slots: list[int] = []
        self._end = 0

    def memory_takes(self, size: int) -> bool:
        with self._lock:
            if size > self._credit:
                self._credit = min(self._most_memory - self._memory_used(), _STEP)
                if size > self._credit or not self._headroom.spend(self._credit):
                    self._credit = 0
                    return False
            self._credit -= size
            return True

    def take_slot(self) -> int:
        with self._lock:
            if self._free_slots:
                return self._free_slots.pop()
            self.file.resize(self._end + _CHUNK)
            self._end += _CHUNK
            return self._end - _CHUNK

    def give_back(self, start: int, end: int) -> None:
        self.file.punch(start, end)
        with self._lock:
            self._free_slots += reversed(range(start, end, _CHUNK))

    def room(self) -> int:
        figures = os.statvfs(self.file.fd)
        in_memory = max(0, self._most_memory - self._memory_used())
        return figures.f_bavail * figures.f_frsize + min(in_memory, self._headroom.measure())


def open_spill_file(protected: str) -> FileContent | None:
    """In the first usual place that is on a disk with holes. No name appears in `protected`."""
    places = (os.environ.get("TMPDIR"), "/var/tmp", "/tmp", os.environ.get("HOME"))
    for folder in filter(None, places):
        with suppress(OSError):
            file = FileContent(_nameless_file(folder, protected))
            with suppress(OSError):
                if file_system_type(file.fd) not in _NOT_DISKS:
                    file.punch(0, _CHUNK)
                    return file
            file.close()
    return None


def _nameless_file(folder: str, protected: str) -> int:
    if Path(os.path.realpath(folder)).is_relative_to(protected):
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o600)
    with tempfile.TemporaryFile(dir=folder) as file:  # which has a name briefly, if it must
        return os.dup(file.fileno())


class SpillingContent(Content):
    """Its user must keep threads from calling it at the same time."""

    def __init__(self, memory: Content, spill: Spill) -> None:
        self.memory = memory
        self.largest = memory.largest
        self._spill = spill
        self._slots = ExtentMap()  # the chunks that have moved, and where they are

    def _parts(self, start: int, end: int) -> Iterator[tuple[Content, int, int, int]]:
        """Each stretch's holder, its start and end in the file, and its start in the holder."""
        for low, high, place in self._slots.following(start):
            if low >= end:
                break
            if start < low:
                yield self.memory, start, low, start
            first, start = max(start, low), min(high, end)
            yield self._spill.file, first, start, place + first - low
        if start < end:
            yield self.memory, start, end, start

    def read_at_once(self, offset: int, size: int) -> bytes | None:
        found = []
        for holder, low, high, place in self._parts(offset, offset + size):
            if (data := holder.read_at_once(place, high - low)) is None:
                return None
            found.append(data)
        return b"".join(found)

    def read(self, offset: int, size: int) -> bytes:
        parts = self._parts(offset, offset + size)
        return b"".join([holder.read(place, high - low) for holder, low, high, place in parts])

    def write(self, offset: int, data: bytes | memoryview) -> int:
        end, view, count = offset + len(data), memoryview(data), 0
        staying = self._slots.gaps(offset, end)
        if staying and not self._spill.memory_takes(len(data) + 2 * BLOCK):
            for low, high in staying:
                for chunk in range(low - low % _CHUNK, high, _CHUNK):
                    self._move_out(chunk)
        for holder, low, high, place in self._parts(offset, end):
            try:
                count += holder.write(place, view[low - offset : high - offset])
            except OSError:
                if not count:
                    raise
            if offset + count < high:
                break
        return count

    def _move_out(self, chunk: int) -> None:
        slot = self._spill.take_slot()
        try:
            for low, high in stored_ranges(self.memory, chunk, chunk + _CHUNK):
                while low < high:
                    data = self.memory.read(low, high - low)
                    low += self._spill.file.write(slot + low - chunk, data)
        except OSError:
            self._spill.give_back(slot, slot + _CHUNK)
            raise
        self._slots.add(chunk, chunk + _CHUNK, slot)
        self.memory.punch(chunk, chunk + _CHUNK)
        self.may_block = True

    def punch(self, start: int, end: int) -> None:
        self.memory.punch(start, end)
        for low, high, place in self._slots.remove(start + -start % _CHUNK, end - end % _CHUNK):
            self._spill.give_back(place, place + high - low)
        for low, high, place in self._slots.pieces(start, end):
            self._spill.file.punch(place, place + high - low)
        self.may_block = bool(self._slots)

    def seek(self, offset: int, whence: int) -> int:
        for holder, low, high, place in self._parts(offset, self.largest):
            found = holder.seek(place, whence)
            if found is not None and found - place < high - low:
                return low + found - place
        return END if whence == os.SEEK_DATA else self.largest
