"""Reaches the files of a folder store without ever leaving it.

A path is walked one name at a time from the store's own descriptor, following no link, and must
end at the expected inode. Calls then go through that descriptor, so nothing can be swapped in.
"""

import errno
import itertools
import os
import resource
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Final

from fuse_fs.nodes import Node, refusal
from fuse_fs.stores.base import NewNode
from fuse_fs.stores.content import FileContent

_HANDLE_ONLY: Final = os.O_PATH | os.O_NOFOLLOW


class FolderNode(Node):
    def __init__(self, id: int, key: int, status: os.stat_result) -> None:
        super().__init__(id, status.st_mode, 0, 0, 0)
        self.inode = key
        self.birth = None  # until somebody asks
        self.names: dict[tuple[FolderNode, bytes], None] = {}  # those seen, as (parent, name)
        self.writable = False  # whether its open content is, at any offset
        self.size_when_closed = 0
        self.is_ours = False  # whether it was made through the mount
        self.namings = 0
        self.namings_synced = -1
        # Times on the host's clock, kept where that differs from the backing file system's.
        self.unsaved_mtime: int | None = None
        self.own_ctime: int | None = None
        self.absorb(status)

    def absorb(self, status: os.stat_result) -> None:
        self.mode, self.links, self.size = status.st_mode, status.st_nlink, status.st_size
        self.uid, self.gid, self.device = status.st_uid, status.st_gid, status.st_rdev
        self.atime = status.st_atime_ns
        self.mtime = self.unsaved_mtime or status.st_mtime_ns
        self.ctime = self.own_ctime or status.st_ctime_ns
        self._backing_sectors = status.st_blocks

    def sectors(self) -> int:
        return super().sectors() or self._backing_sectors  # a file has no extents until opened

    def name(self, parent: "FolderNode", name: bytes) -> None:
        if self.links <= 1 or stat.S_ISDIR(self.mode):
            self.names.clear()
        self.names[parent, name] = None

    def ancestry(self) -> Iterator[tuple["FolderNode", bytes]]:
        """Each parent up to the root, with the name that it gives to the one before."""
        node = self
        while node.names:
            node, name = next(reversed(node.names))
            yield node, name


class Backing:
    def __init__(self, root_fd: int) -> None:
        self.root_fd = root_fd
        self._root = os.fstat(root_fd)

    def key(self, device: int, inode: int) -> int:
        return unique_inode(self._root.st_dev, device, inode)

    @contextmanager
    def reach(self, node: FolderNode) -> Iterator[int]:
        """A descriptor for the node, good for fstat, for `*at` calls and for `by_descriptor`."""
        if isinstance(node.content, FileContent):
            yield node.content.fd
        elif node.inode == self._root.st_ino:
            yield self.root_fd
        else:
            fd = self._find(node)
            try:
                yield fd
            finally:
                os.close(fd)

    @contextmanager
    def opened(self, node: FolderNode) -> Iterator[int]:
        """A descriptor for a file or folder that is good for ioctls too."""
        with self.reach(node) as handle:
            fd = reopen(handle, os.O_RDONLY)
        try:
            yield fd
        finally:
            os.close(fd)

    def _find(self, node: FolderNode) -> int:
        for parent, name in node.names:
            try:
                fd = self._walk([*reversed([each for _, each in parent.ancestry()]), name])
            except (FileNotFoundError, NotADirectoryError):
                continue
            status = os.fstat(fd)
            same_type = stat.S_IFMT(status.st_mode) == stat.S_IFMT(node.mode)
            if same_type and self.key(status.st_dev, status.st_ino) == node.inode:
                return fd
            os.close(fd)
        raise refusal(errno.ESTALE)  # moved from outside; the kernel looks the path up again

    def _walk(self, names: list[bytes]) -> int:
        fd = self.root_fd
        for name in names:
            parent = fd
            try:
                fd = os.open(name, _HANDLE_ONLY, dir_fd=parent)
            finally:
                if parent != self.root_fd:
                    os.close(parent)
        return fd

    def syncer(self, node: FolderNode) -> Callable[[], None]:
        """Also syncs the folders that lead to it, unless they have been since it got its name."""
        chain = [node, *(parent for parent, _ in node.ancestry())]
        unsynced = [
            pair for pair in itertools.pairwise(chain) if pair[0].namings_synced < pair[0].namings
        ]
        namings = [(child, child.namings) for child, _ in unsynced]
        folders = [parent for _, parent in unsynced] + [node] * stat.S_ISDIR(node.mode)
        content = node.content
        fds: list[int] = []
        for folder in folders:
            try:
                with self.reach(folder) as fd:
                    fds.append(reopen(fd, os.O_RDONLY | os.O_DIRECTORY))
            except OSError as error:
                if error.errno not in (errno.ESTALE, errno.EACCES):  # gone, or not ours to read
                    _close_all(fds)
                    raise

        def work() -> None:
            try:
                content.sync()
                for fd in fds:
                    os.fsync(fd)
            finally:
                _close_all(fds)
            for child, count in namings:
                child.namings_synced = count

        return work

    def all_keys(self) -> set[int]:
        """The key of every file in the store. Raises OSError unless it could see them all."""

        def give_up(error: OSError) -> None:
            raise error

        keys = set()
        for _, _, names, fd in os.fwalk(".", dir_fd=self.root_fd, onerror=give_up):
            for name in names:
                status = os.lstat(name, dir_fd=fd)
                keys.add(self.key(status.st_dev, status.st_ino))
        return keys


def unique_inode(root_device: int, device: int, inode: int) -> int:
    """An inode number that is unique in a folder, which may span subvolumes."""
    return inode if device == root_device else (inode ^ device << 44) % (1 << 64)


def _close_all(fds: list[int]) -> None:
    for fd in fds:
        os.close(fd)


def allow_most_descriptors() -> None:
    """Each file that is open on the mount takes one of ours."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def by_descriptor(fd: int) -> str:
    """A path to the very inode, for calls that take no O_PATH descriptor. It ends at a link."""
    return f"/proc/self/fd/{fd}"


def reopen(fd: int, flags: int) -> int:
    """Open despite the mode: the kernel has let the caller in, as it does a file's creator."""
    path = by_descriptor(fd)
    try:
        return os.open(path, flags)
    except PermissionError as error:
        status = os.fstat(fd)
        if error.errno != errno.EACCES or status.st_uid != os.geteuid():
            raise
    os.chmod(path, status.st_mode | stat.S_IRUSR | stat.S_IWUSR)
    try:
        return os.open(path, flags)
    finally:
        os.chmod(path, status.st_mode)


def create(folder: int, name: bytes, new: NewNode) -> None:
    """Make an entry with exactly the owner and mode asked for, whatever our own umask."""
    kind = stat.S_IFMT(new.mode)
    if kind == stat.S_IFREG:
        os.close(os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600, dir_fd=folder))
    elif kind == stat.S_IFDIR:
        os.mkdir(name, 0o700, dir_fd=folder)
    elif kind == stat.S_IFLNK:
        os.symlink(new.target, name, dir_fd=folder)
    else:
        os.mknod(name, kind | 0o600, new.device, dir_fd=folder)
    fd = os.open(name, _HANDLE_ONLY, dir_fd=folder)
    try:
        _hand_over(fd, new)
    finally:
        os.close(fd)


def create_unnamed(folder: int, new: NewNode) -> int:
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o600, dir_fd=folder)
    try:
        _hand_over(fd, new)
    except OSError:
        os.close(fd)
        raise
    return fd


def _hand_over(fd: int, new: NewNode) -> None:
    status = os.fstat(fd)
    mode = new.mode
    if (status.st_uid, status.st_gid) != (new.uid, new.gid):
        try:
            os.chown(by_descriptor(fd), new.uid, new.gid)
        except PermissionError:  # it stays ours, so it must not run as us
            mode &= ~(stat.S_ISUID | stat.S_ISGID)
    if status.st_mode != mode:
        with suppress(PermissionError):  # some file systems keep no modes
            os.chmod(by_descriptor(fd), stat.S_IMODE(mode))


def type_of(entry: os.DirEntry[str]) -> int:
    if entry.is_file(follow_symlinks=False):
        return stat.S_IFREG
    if entry.is_dir(follow_symlinks=False):
        return stat.S_IFDIR
    return entry.stat(follow_symlinks=False).st_mode
