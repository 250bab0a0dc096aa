"""The saved extent map of a folder store: a log that a crash can only cut short.

After a header come batches, each with its length and CRC-32. A batch is a MessagePack map from
inode numbers to records, and replaces earlier ones; an empty record deletes. Every batch leaves
the map consistent, so whatever prefix survives is good. The map holds timing, never data: a file
that it has lost is simply placed again.
"""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from struct import Struct
from typing import Final

import msgspec

from fuse_fs.host import StoreError
from fuse_fs.space.extents import Extent

VERSION: Final = 1
_MAGIC: Final = b"gemdisk extents\n"
_NAME: Final = "extents"
_HEADER: Final = Struct("<16sIQ")  # magic, version, the inode number of the store's folder
_BATCH: Final = Struct("<QI")
_TRIPLE: Final = Struct("<QQQ")  # a record is (0, 0, the file's size), then its extents
_SLACK_BYTES: Final = 1 << 20


def encode(size: int, extents: Iterable[Extent]) -> bytes:
    body = b"".join(_TRIPLE.pack(*extent) for extent in extents)
    return body and _TRIPLE.pack(0, 0, size) + body


def decode(record: bytes) -> tuple[int, list[Extent]]:
    triples = list(_TRIPLE.iter_unpack(record))
    return (triples[0][2], triples[1:]) if triples else (0, [])


class ExtentLog:
    def __init__(self, folder_fd: int, store_inode: int, store: str) -> None:
        self.records: dict[int, bytes] = {}
        self._folder = folder_fd
        self._header = _HEADER.pack(_MAGIC, VERSION, store_inode)
        self._unsaved: dict[int, bytes] = {}
        self._length = 0  # of the sound part of the file; 0 calls for a new one
        self._rewrite_at = 0
        with suppress(FileNotFoundError), open(self._open(_NAME, os.O_RDONLY), "rb") as file:
            self._load(file.read(), store)

    def _open(self, name: str, flags: int) -> int:
        return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644, dir_fd=self._folder)

    def _load(self, data: bytes, store: str) -> None:
        known = len(data) >= _HEADER.size and data.startswith(_MAGIC)
        if known and _HEADER.unpack_from(data)[1] > VERSION:
            raise StoreError(f"store {store} was written by a newer gemdisk; upgrade this one")
        if not data.startswith(self._header):  # damaged, or copied and so with other inodes
            return
        position = _HEADER.size
        while position + _BATCH.size <= len(data):
            length, checksum = _BATCH.unpack_from(data, position)
            body = data[position + _BATCH.size : position + _BATCH.size + length]
            if not body or zlib.crc32(body) != checksum:
                break
            try:
                self.records.update(msgspec.msgpack.decode(body, type=dict[int, bytes]))
            except msgspec.DecodeError:
                break
            position += _BATCH.size + length
        self.records = {key: record for key, record in self.records.items() if record}
        self._length = position if position == len(data) else 0
        self._rewrite_at = 2 * sum(len(each) + 10 for each in self.records.values()) + _SLACK_BYTES

    def used_ranges(self, capacity: int) -> list[tuple[int, int]]:
        """The ranges rise. A map that does not fit this disk is given up."""
        if not any(len(record) % _TRIPLE.size for record in self.records.values()):
            triples = _TRIPLE.iter_unpack(b"".join(self.records.values()))
            used = sorted([(at, at + high - low) for low, high, at in triples if high > low])
            bounded = pairwise([*used, (capacity, capacity)])
            if all(one[1] <= other[0] for one, other in bounded):
                return used
        self.records = {}
        self._length = 0
        return []

    def put(self, key: int, record: bytes) -> None:
        if record == self.records.get(key, b""):
            return
        self._unsaved[key] = record
        if record:
            self.records[key] = record
        else:
            del self.records[key]

    def save(self) -> None:
        if not self._unsaved:
            return
        with suppress(OSError):  # on a full disk the old map stays, and the next save tries again
            length, self._length = self._length, 0
            if 0 < length < self._rewrite_at:
                self._length = length + self._write(_NAME, os.O_APPEND, _batch(self._unsaved))
            else:
                self._rewrite()
            self._unsaved = {}

    def _rewrite(self) -> None:
        draft = _NAME + ".new"
        with suppress(FileNotFoundError):
            os.unlink(draft, dir_fd=self._folder)
        length = self._write(draft, os.O_CREAT | os.O_EXCL, self._header + _batch(self.records))
        os.rename(draft, _NAME, src_dir_fd=self._folder, dst_dir_fd=self._folder)
        self._length = length
        self._rewrite_at = 2 * length + _SLACK_BYTES

    def _write(self, name: str, flags: int, data: bytes) -> int:
        with open(self._open(name, os.O_WRONLY | flags), "wb") as file:
            return file.write(data)


def _batch(records: dict[int, bytes]) -> bytes:
    body = msgspec.msgpack.encode(records)
    return _BATCH.pack(len(body), zlib.crc32(body)) + body
