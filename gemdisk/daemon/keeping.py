"""Saves the files that would vanish with a layer: those moved in at once, the others at the end."""

import itertools
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Final

from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import Listener
from fuse_fs.nodes import NOW, Changes
from fuse_fs.stores.layered import export
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryNode
from gemdisk.files import kept
from gemdisk.link.members import name_of

# These give a new file an old time too, and never remove its source.
_COPIERS: Final = ("cp", "cpio", "git", "install", "tar", "touch", "unzip")
_MOST_NAMED: Final = 3


class MovedIn(Listener):
    """A move from another file system copies a file, gives the copy the old time, and removes the
    source. We save the copy before that time is confirmed, so even our death loses nothing.
    """

    def __init__(self, store: LayeredStore, folder: str, warn: Callable[[str], None]) -> None:
        self._store = store
        self._folder = os.fsencode(folder)
        self._warn = warn
        self._copies: dict[MemoryNode, bytes] = {}
        self._size = 0
        self._is_certain = False  # that a file was moved, so that no bound on size applies
        self._is_full = False
        self._repeats = itertools.count(1)

    def setattr(self, call: Call, node_id: int, changes: Changes, _: bool) -> None:
        if changes.mtime is None or changes.mtime == NOW:
            return
        node = self._store.nodes[node_id]
        is_file = node.links and not stat.S_ISDIR(node.mode) and export.is_new(node)
        if not is_file or changes.mtime >= node.mtime or (name := name_of(call.thread)) in _COPIERS:
            return
        size = export.cost(node)
        if name == "mv" or self._size + size <= kept.BYTES_OF_A_RUN:
            self._is_certain |= name == "mv"
            self._size += size
            self._save(node, changes.mtime)
        elif not self._is_full:
            self._is_full = True
            self._warn(
                f"{name} copied or moved in over {kept.BYTES_OF_A_RUN >> 30} GiB, and not all of "
                "that was kept; only mv can safely move in so much"
            )

    def _save(self, node: MemoryNode, mtime: int) -> None:
        path = self._store.path(node)
        try:
            os.makedirs(self._folder, 0o700, exist_ok=True)
            copy = self._free_path(path)
            export.save(node, copy)
            os.utime(copy, ns=(mtime, mtime), follow_symlinks=False)
        except OSError as error:
            self._warn(
                f"{os.fsdecode(path)} may have been moved in, and no copy could be kept in "
                f"{os.fsdecode(self._folder)}: {error.strerror}"
            )
            return
        if node in self._copies:
            self._discard(self._copies[node])
        self._copies[node] = copy

    def _free_path(self, path: bytes) -> bytes:
        """A name may be used again, for a file or for a folder."""
        copy = os.path.join(self._folder, path)
        while True:
            with suppress(NotADirectoryError, FileExistsError):
                if not _has_link(copy, self._folder) and not os.path.lexists(copy):
                    os.makedirs(os.path.dirname(copy), exist_ok=True)
                    return copy
            copy = os.path.join(self._folder, b"again-%d" % next(self._repeats), path)

    def _discard(self, copy: bytes) -> None:
        with suppress(OSError):
            os.unlink(copy)
            while (copy := os.path.dirname(copy)).startswith(self._folder):
                os.rmdir(copy)

    def end(self) -> None:
        if self._copies:
            if not self._is_certain:
                kept.note_size(os.fsdecode(self._folder), self._size)
            self._warn(
                f"{_files(len(self._copies))} may have been moved in, and would be lost with the "
                f"layer; a copy is kept for up to {kept.DAYS} days in {os.fsdecode(self._folder)}"
            )


def keep_created(store: LayeredStore, folder: str, warn: Callable[[str], None]) -> None:
    try:
        saved = export.export_created(store, folder, kept.BYTES_OF_A_RUN)
    except OSError as error:
        warn(f"the files that were created could not be kept in {folder}: {error.strerror}")
        return
    if os.path.isdir(folder):
        kept.note_size(folder, saved.size)
    if saved.kept:
        warn(
            f"{store.originals.folder} is unchanged; what the command created "
            f"({_files(len(saved.kept))}) is kept for up to {kept.DAYS} days in {folder}"
        )
    for reason in dict.fromkeys(saved.left_out.values()):
        paths = [os.fsdecode(path) for path, its in saved.left_out.items() if its == reason]
        named = ", ".join(paths[:_MOST_NAMED]) + (", ..." if len(paths) > _MOST_NAMED else "")
        bound = f" of {kept.BYTES_OF_A_RUN >> 30} GiB" if reason == export.TOO_LARGE else ""
        warn(
            f"{_files(len(paths))} that the command created could not be kept ({named}): "
            f"{reason}{bound}; write such files outside the folder, or pass --keep-changes"
        )


def _has_link(path: bytes, top: bytes) -> bool:
    """A link that we saved earlier could lead a later copy anywhere."""
    for name in os.path.relpath(path, top).split(b"/"):
        if os.path.islink(top := os.path.join(top, name)):
            return True
    return False


def _files(count: int) -> str:
    return "1 file" if count == 1 else f"{count:,} files"
