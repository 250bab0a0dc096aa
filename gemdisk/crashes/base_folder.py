"""The real folder of `--over`, which must stay as it was for as long as states rest on it.

Nothing is listed in advance. After each check we ask whether the originals that it used have
changed since the start, which their change times show.
"""

import errno
import hashlib
import os
import stat
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Final

from msgspec import Struct

from fuse_fs.host import StoreError
from fuse_fs.nodes import BLOCK
from fuse_fs.stores.content import FileContent, stored_ranges
from fuse_fs.stores.layered.originals import Originals, open_to_read
from gemdisk.durability.recording import Origin
from gemdisk.errors import GemdiskError, printable

_BLOCKS_REMEMBERED: Final = 8192
_BLOCKS_AT_ONCE: Final = 256
_ZEROS: Final = bytes(BLOCK)


class Used(Struct):
    """What a program learnt of the real folder through a layer, by the paths there."""

    files: set[bytes] = set()  # of every type but folders
    folders: set[tuple[bytes, int]] = set()  # each with its inode
    absent: set[bytes] = set()
    listings: set[tuple[bytes, bytes]] = set()  # each folder with the digest of its names


def digest_of_names(names: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"/".join(sorted(names))).digest()


class BaseFolder:
    def __init__(self, folder: str) -> None:
        """Open it before any mount covers it."""
        try:
            self._originals = Originals(folder)
        except StoreError as error:
            raise GemdiskError(f"--over: {error}") from None
        self.path = self._originals.folder
        self._origins: Collection[Origin] = ()
        self._sure = Used()  # what is known to have held at the start
        self._block = lru_cache(_BLOCKS_REMEMBERED)(self._read_block)
        self._outputs = set()  # the user may have sent ours to a file in the folder
        for fd in (1, 2):
            with suppress(OSError):
                self._outputs.add(os.fstat(fd)[1:3])
        self.start()

    def start(self) -> None:
        """From now on it must not change."""
        self._started = time.time_ns()

    def holds(self, path: str) -> bool:
        return Path(os.path.realpath(path)).is_relative_to(self.path)

    def rely_on(self, origins: Collection[Origin]) -> None:
        """These are the originals that a recorded run touched."""
        self._origins = origins
        self.refuse_if_edited(Used())

    def refuse_if_edited(self, used: Used) -> None:
        for origin in self._origins:
            self._refuse_unless(self._is_as_recorded(origin), origin.path)
        for path in used.files:
            self._refuse_unless(self._is_untouched(path), path)
        # A folder is touched by an editor's swap file too, so it is asked only what is in doubt.
        sure = self._sure
        for path, _ in used.folders - sure.folders:
            is_same = self._is_untouched(path) or self._is_untouched(os.path.dirname(path))
            self._refuse_unless(is_same or self._was_met(path), path)
        folders = {os.path.dirname(path) for path in used.absent - sure.absent}
        for path in folders | {path for path, _ in used.listings - sure.listings}:
            self._refuse_unless(self._is_untouched(path), path)
        sure.folders |= used.folders
        sure.absent |= used.absent
        sure.listings |= used.listings

    def _was_met(self, path: bytes) -> bool:
        return any(origin.path == path for origin in self._origins)

    def _is_as_recorded(self, origin: Origin) -> bool:
        status = self._status(origin.path)
        if status is None or self._originals.inode(status) != origin.inode:
            return False
        found = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return stat.S_ISDIR(status.st_mode) or found == (origin.size, origin.mtime, origin.ctime)

    def _is_untouched(self, path: bytes) -> bool:
        """A change time in the future was set by another clock, before we began."""
        if (status := self._status(path)) is None:
            return False
        is_recent = self._started <= status.st_ctime_ns <= time.time_ns()
        return not is_recent or status[1:3] in self._outputs

    def _status(self, path: bytes) -> os.stat_result | None:
        try:
            with self._originals.reach(path) as fd:
                return os.fstat(fd)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EXDEV):
                raise
        return None

    def _refuse_unless(self, is_unchanged: bool, path: bytes) -> None:
        if not is_unchanged:
            raise GemdiskError(
                f"{self.shown(path)} was changed from outside while the states relied on it, so "
                "no check can be trusted; leave the folder alone meanwhile, or give --over a copy"
            )

    def shown(self, path: bytes) -> str:
        return printable(os.path.join(self.path, os.fsdecode(path)).removesuffix("/"))

    def block(self, origin: Origin, index: int) -> bytes:
        """An edit spoils these bytes, but is found before any verdict on them is used."""
        return self._block(origin.path, index)

    def _read_block(self, path: bytes, index: int) -> bytes:
        try:
            with self._opened(path) as file:
                return file.read(index * BLOCK, BLOCK).ljust(BLOCK, b"\0")
        except PermissionError:
            raise GemdiskError(
                f"cannot read {self.shown(path)}, which the command changes; make it readable"
            ) from None
        except OSError:
            self.refuse_if_edited(Used())
            raise

    @contextmanager
    def _opened(self, path: bytes) -> Iterator[FileContent]:
        with self._originals.reach(path) as handle:
            if not stat.S_ISREG(os.fstat(handle).st_mode):  # a pipe would never open
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
            file = FileContent(open_to_read(handle))
        try:
            yield file
        finally:
            file.close()

    def is_our_output(self, path: bytes) -> bool:
        status = self._status(path)
        return status is not None and status[1:3] in self._outputs

    def digest(self, path: bytes) -> bytes:
        """Of its type, mode and bytes, which a faithful copy shares. Empty if it is absent."""
        if (status := self._status(path)) is None:
            return b""
        digest = hashlib.sha256(b"%o " % status.st_mode)
        if stat.S_ISLNK(status.st_mode):
            digest.update(self._originals.target(path))
        elif stat.S_ISREG(status.st_mode):
            digest.update(b"%d " % status.st_size)
            with suppress(PermissionError), self._opened(path) as file:
                for index, block in _blocks_with_data(file):
                    digest.update(index.to_bytes(8) + block)
        return digest.digest()

    def names(self, path: bytes) -> set[bytes]:
        return {name for name, _, _ in self._originals.entries(path)}

    def close(self) -> None:
        self._originals.close()


def _blocks_with_data(file: FileContent) -> Iterator[tuple[int, bytes]]:
    """Zeros are left out, since a copy may have made holes of them or filled its holes."""
    done = 0
    for start, end in stored_ranges(file):
        while (first := max(done, start // BLOCK)) * BLOCK < end:
            data, done = file.read(first * BLOCK, _BLOCKS_AT_ONCE * BLOCK), first + _BLOCKS_AT_ONCE
            for at in range(0, len(data), BLOCK):
                if (block := data[at : at + BLOCK].ljust(BLOCK, b"\0")) != _ZEROS:
                    yield first + at // BLOCK, block
