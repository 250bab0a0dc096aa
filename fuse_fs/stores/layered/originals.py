"""Reads the real folder. Nothing else in the layer touches it, and nothing here can write to it.

Every path starts at one descriptor, since our mount may come to cover the folder. No path follows
a link or enters another mount: that mount may be our own, and we would wait on ourselves.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Final

from fuse_fs.host import StoreError
from fuse_fs.nodes import Listed, refusal
from fuse_fs.stores import libc
from fuse_fs.stores.backing import by_descriptor, type_of, unique_inode
from fuse_fs.stores.layered import syscalls

_HANDLE_ONLY: Final = os.O_PATH | os.O_NOFOLLOW
_GONE: Final = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
_TOO_MUCH_FOR_ONE_CALL: Final = (errno.ENOSYS, errno.EPERM, errno.ENAMETOOLONG)
_MOST_WARNINGS: Final = 20  # of each kind


class Originals:
    """Paths are from the folder's root, whose own is empty."""

    def __init__(self, folder: str) -> None:
        self.folder = os.path.realpath(folder)
        self.hidden: dict[bytes, str] = {}  # each "mount" and "socket" met so far
        self.changed: set[bytes] = set()  # files whose reads have failed for that reason
        self.warnings: list[str] = []
        if self.folder == "/":
            raise StoreError("cannot put a layer over /; name the folder that holds the data")
        try:
            self._root = os.open(folder, os.O_PATH | os.O_DIRECTORY)
        except OSError as error:
            raise StoreError(
                f"cannot put a layer over {folder}: {error.strerror}; name a folder that exists"
            ) from None
        self._device = os.fstat(self._root).st_dev
        self._mount = syscalls.mount_id(self._root)
        # Reading a symbolic link sets its access time, unless the mount is read-only.
        self._root_for_links = self._root
        with suppress(OSError):
            self._root_for_links = syscalls.read_only_view(self._root)

    def inode(self, status: os.stat_result) -> int:
        return unique_inode(self._device, status.st_dev, status.st_ino)

    @contextmanager
    def reach(self, path: bytes, flags: int = 0) -> Iterator[int]:
        """A descriptor that is good for `fstat`. Fails with EXDEV at a mount, or with ENOENT."""
        fd = self._find(self._root, path, flags)
        try:
            yield fd
        finally:
            os.close(fd)

    def _find(self, root: int, path: bytes, flags: int) -> int:
        if not path:
            return os.dup(root)
        try:
            try:
                return syscalls.open_in_mount(root, path, _HANDLE_ONLY | flags)
            except OSError as error:
                if error.errno not in _TOO_MUCH_FOR_ONE_CALL:
                    raise
            return self._walk(root, path, flags)
        except OSError as error:
            raise refusal(errno.ENOENT) if error.errno in _GONE else error from None

    def _walk(self, root: int, path: bytes, flags: int) -> int:
        mount = self._mount if root == self._root else syscalls.mount_id(root)
        *folders, last = path.split(b"/")
        fd = os.dup(root)
        for name, more in [*((name, 0) for name in folders), (last, flags)]:
            parent = fd
            try:
                fd = os.open(name, _HANDLE_ONLY | more, dir_fd=parent)
            finally:
                os.close(parent)
            if syscalls.mount_id(fd) != mount:
                os.close(fd)
                raise refusal(errno.EXDEV)
        return fd

    def type_of_mount(self, path: bytes) -> int:
        """Whether a folder or a file is mounted there, which the kernel knows without asking it."""
        folder, name = os.path.split(path)
        with self.reach(folder) as parent:
            try:
                os.close(os.open(name, _HANDLE_ONLY | os.O_DIRECTORY, dir_fd=parent))
            except NotADirectoryError:
                return stat.S_IFREG
        return stat.S_IFDIR

    def entries(self, path: bytes) -> list[Listed]:
        """Empty if the folder has gone."""
        try:
            with self.reach(path, os.O_DIRECTORY) as handle:
                fd = open_to_read(handle)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EXDEV):
                raise
            return []
        listed = []
        try:
            device = os.fstat(fd).st_dev
            with os.scandir(fd) as found:
                for entry in found:
                    inode = unique_inode(self._device, device, entry.inode())
                    try:  # noqa: SIM105 (`suppress` would add half to a large folder's time)
                        listed.append((os.fsencode(entry.name), inode, type_of(entry)))
                    except FileNotFoundError:
                        pass
        finally:
            os.close(fd)
        return listed

    def target(self, path: bytes) -> bytes:
        fd = self._find(self._root_for_links, path, 0)
        try:
            return os.readlink(b"", dir_fd=fd)
        finally:
            os.close(fd)

    def xattrs(self, path: bytes) -> dict[bytes, bytes]:
        """Those that we may read."""
        found = {}
        with suppress(OSError), self.reach(path) as fd:
            for name in os.listxattr(by_descriptor(fd)):
                with suppress(OSError):
                    found[os.fsencode(name)] = os.getxattr(by_descriptor(fd), name)
        return found

    def flags(self, path: bytes) -> int:
        """Those of lsattr. A device or a pipe has none, and opening it could have effects."""
        with suppress(OSError), self.reach(path) as handle:
            if stat.S_IFMT(os.fstat(handle).st_mode) in (stat.S_IFREG, stat.S_IFDIR):
                fd = open_to_read(handle)
                try:
                    return libc.get_flags(fd)
                finally:
                    os.close(fd)
        return 0

    def note_hidden(self, path: bytes, kind: str) -> None:
        if path not in self.hidden:
            self.hidden[path] = kind
            effect = "looks empty" if kind == "mount" else "takes no connections"
            problem = f"the {kind} {self._shown(path)} is hidden by the layer, and {effect} there"
            self._warn(problem, len(self.hidden), "more mounts or sockets are hidden")

    def note_changed(self, path: bytes) -> None:
        if path not in self.changed:
            self.changed.add(path)
            problem = (
                f"{self._shown(path)} was changed from outside while the layer relied on it, so "
                "its reads failed; leave the folder alone during a run"
            )
            self._warn(problem, len(self.changed), "more files were changed from outside")

    def _warn(self, problem: str, count: int, and_so_on: str) -> None:
        if count <= _MOST_WARNINGS + 1:
            self.warnings.append(problem if count <= _MOST_WARNINGS else and_so_on)

    def _shown(self, path: bytes) -> str:
        text = os.path.join(self.folder, os.fsdecode(path))
        return text if text.isprintable() else ascii(text)

    def close(self) -> None:
        for fd in {self._root, self._root_for_links} - {-1}:
            os.close(fd)
        self._root = self._root_for_links = -1


def open_to_read(handle: int) -> int:
    """Only root and a file's owner can ask that its access time be left alone."""
    try:
        return os.open(by_descriptor(handle), os.O_RDONLY | os.O_NOATIME)
    except PermissionError as error:
        if error.errno != errno.EPERM:
            raise
    return os.open(by_descriptor(handle), os.O_RDONLY)
