"""What has been done to each file, from which the cause of a wait on it can be told."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Final

from fuse_fs.nodes import BLOCK

_MOST_FILES: Final = 20_000
_CHUNK: Final = 1024  # pages in one mask
_BULK_BYTES: Final = 1 << 20  # a hard disk takes as long to write this as to seek


class FileUse:
    __slots__ = ("_cached", "_written_end", "_written_start", "read_end", "synced_size", "unsynced")

    def __init__(self) -> None:
        self.unsynced = 0  # bytes written since the last sync
        self.synced_size: int | None = None
        self.read_end = -1
        self._cached: dict[int, int] = {}  # the pages that have ever been in the cache
        self._written_start = self._written_end = 0  # the latest run of writes, not yet among them

    def write(self, start: int, end: int) -> None:
        if not self._written_start <= start <= self._written_end:
            self._note_cached(self._written_start, self._written_end)
            self._written_start, self._written_end = start, end
        elif end > self._written_end:
            self._written_end = end

    def _note_cached(self, start: int, end: int) -> bool:
        """Returns whether all of these bytes have been in the cache before."""
        cached, is_known = self._cached, True
        for chunk, mask in _masks(start // BLOCK, -(-end // BLOCK)):
            before = cached.get(chunk, 0)
            if mask & ~before:
                cached[chunk], is_known = before | mask, False
        return is_known

    def forget_cached(self) -> None:
        """The program has dropped its pages itself, so the cache's size is not to blame."""
        self._cached.clear()
        self._written_start = self._written_end = 0

    def read(self, start: int, end: int) -> tuple[str, bool]:
        """The cause of a wait for this cached read, and whether it carries on from the last."""
        carries_on, self.read_end = start == self.read_end, end
        if self._written_end:
            self._note_cached(self._written_start, self._written_end)
            self._written_start = self._written_end = 0
        if self._note_cached(start, end):
            return "reread", carries_on
        return "stream" if carries_on else "scattered" if start else "first_read", carries_on

    def sync(self, size: int) -> tuple[str, int]:
        """The cause of a wait for this sync, and the bytes that it covers."""
        has_grown = self.synced_size is not None and size > self.synced_size
        unsynced, self.unsynced, self.synced_size = self.unsynced, 0, size
        if unsynced >= _BULK_BYTES:
            return "bulk_sync", unsynced
        return "growing_sync" if has_grown else "small_sync", unsynced


class FileUses(OrderedDict[int, FileUse]):
    """By node. Those met longest ago are forgotten."""

    def __missing__(self, node_id: int) -> FileUse:
        if len(self) >= _MOST_FILES:
            self.popitem(last=False)
        use = self[node_id] = FileUse()
        return use


def _masks(first: int, last: int) -> Iterator[tuple[int, int]]:
    for chunk in range(first // _CHUNK, -(-last // _CHUNK)):
        base = chunk * _CHUNK
        yield chunk, (1 << min(last - base, _CHUNK)) - (1 << max(first - base, 0))
