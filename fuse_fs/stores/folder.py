"""A PATH store: ordinary files in a folder, served in place.

The folder is the only truth about names, attributes and bytes, and nothing is read before the
kernel asks for it. So a crash or an edit from outside leaves nothing to repair.
"""

import errno
import fcntl
import itertools
import os
import stat
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import Final
from weakref import WeakValueDictionary

from fuse_fs.host import Host, StoreError
from fuse_fs.names import STORE_FOLDER_NAME
from fuse_fs.nodes import APPEND_ONLY, ROOT_ID, Changes, Known, Listed, refusal
from fuse_fs.space.extents import Extent, ExtentMap
from fuse_fs.stores import libc
from fuse_fs.stores.backing import (
    Backing,
    FolderNode,
    allow_most_descriptors,
    by_descriptor,
    create,
    create_unnamed,
    reopen,
    type_of,
)
from fuse_fs.stores.base import EXCHANGE, NewNode, Store
from fuse_fs.stores.content import Content, FileContent
from fuse_fs.stores.extent_log import ExtentLog
from fuse_fs.stores.locking import lock
from fuse_fs.stores.saved_extents import SavedExtents

OWN_FOLDER: Final = STORE_FOLDER_NAME.encode()
_FOLDER: Final = os.O_RDONLY | os.O_DIRECTORY
_SAME_CLOCK_NS: Final = 5 * 10**6  # about the grain of a file system's own times


class FolderStore(Store[FolderNode]):
    keeps_extents = True
    valid_seconds = 1  # so that edits from outside show

    def __init__(self, host: Host, path: str, capacity: int) -> None:
        self._host = host
        self._capacity = capacity
        self._ids = itertools.count(ROOT_ID)
        self._known: WeakValueDictionary[int, FolderNode] = WeakValueDictionary()
        self._swept = False
        if os.path.exists(path) and not os.path.isdir(path):
            raise StoreError(
                f"store {path} is not a folder; name a folder, new or with files in it"
            )
        os.makedirs(path, exist_ok=True)
        with ExitStack() as resources:
            root_fd = os.open(path, _FOLDER)
            resources.callback(os.close, root_fd)
            lock(root_fd, path)
            with suppress(FileExistsError):
                os.mkdir(OWN_FOLDER, dir_fd=root_fd)
            own_fd = os.open(OWN_FOLDER, _FOLDER | os.O_NOFOLLOW, dir_fd=root_fd)
            resources.callback(os.close, own_fd)
            status = os.fstat(root_fd)
            self._saved = SavedExtents(host, ExtentLog(own_fd, status.st_ino, path))
            self._resources = resources.pop_all()
        self._backing = Backing(root_fd)
        self._root = self._node_for(status)
        self._root.lookups = 1
        self.nodes = Known({ROOT_ID: self._root})
        allow_most_descriptors()

    def _node_for(self, status: os.stat_result) -> FolderNode:
        key = self._backing.key(status.st_dev, status.st_ino)
        node = self._known.get(key)
        if node is not None and stat.S_IFMT(node.mode) == stat.S_IFMT(status.st_mode):
            node.absorb(status)
            return node
        if node is not None:  # deleted from outside, and its number used again
            self._saved.collect()
            _orphan(node)
        node = self._known[key] = FolderNode(next(self._ids), key, status)
        if stat.S_ISREG(node.mode):
            self._saved.load(node)
        return node

    def _check_name(self, parent: FolderNode, name: bytes, error: int) -> None:
        if parent is self._root and name == OWN_FOLDER:
            raise refusal(error)

    def _child(self, parent: FolderNode, fd: int, name: bytes) -> FolderNode:
        node = self._node_for(os.lstat(name, dir_fd=fd))
        if stat.S_ISDIR(node.mode) and node in (parent, *(up for up, _ in parent.ancestry())):
            raise refusal(errno.ELOOP)  # a bind mount of a folder below itself
        node.name(parent, name)
        return node

    def lookup(self, parent: FolderNode, name: bytes) -> FolderNode:
        self._check_name(parent, name, errno.ENOENT)
        with self._backing.reach(parent) as fd:
            return self._child(parent, fd, name)

    def refresh(self, node: FolderNode) -> None:
        if node.links:
            with self._backing.reach(node) as fd:
                node.absorb(os.fstat(fd))
        elif isinstance(node.content, FileContent):
            node.absorb(os.fstat(node.content.fd))

    def find_birth(self, node: FolderNode) -> None:
        if node.birth is None and (node.links or node.opens):
            with self._backing.reach(node) as fd:
                node.birth = libc.birth_time(fd)

    def entries(self, folder: FolderNode) -> list[Listed]:
        parent = next(folder.ancestry(), (folder,))[0]
        listed = [(b".", folder.inode, stat.S_IFDIR), (b"..", parent.inode, stat.S_IFDIR)]
        with self._backing.reach(folder) as fd, os.scandir(by_descriptor(fd)) as found:
            device = os.fstat(fd).st_dev
            for entry in found:
                name = os.fsencode(entry.name)
                if folder is not self._root or name != OWN_FOLDER:
                    listed.append((name, self._backing.key(device, entry.inode()), type_of(entry)))
        return listed

    def path(self, node: FolderNode) -> bytes:
        return b"/".join(reversed([name for _, name in node.ancestry()]))

    def way_to(self, folder: FolderNode) -> list[FolderNode]:
        return [folder, *(parent for parent, _ in folder.ancestry())]

    def make(self, parent: FolderNode, name: bytes, new: NewNode) -> FolderNode:
        self._check_name(parent, name, errno.EPERM)
        with self._backing.reach(parent) as fd:
            create(fd, name, new)
            node = self._child(parent, fd, name)
        self._begin(node)
        self.modified(parent)
        return node

    def make_unnamed(self, parent: FolderNode, new: NewNode) -> FolderNode:
        with self._backing.reach(parent) as folder:
            fd = create_unnamed(folder, new)
        node = self._node_for(os.fstat(fd))
        node.content = FileContent(fd)
        node.name(parent, b"#%d" % node.inode)  # for the placement's patterns
        self._begin(node)
        return node

    def _begin(self, node: FolderNode) -> None:
        if node.extents:  # left by an earlier owner of the inode number
            node.size_when_closed = 1
        node.is_ours = True
        node.birth = now = self._own_time()
        if now is not None:
            self.change(node, Changes(atime=now, mtime=now))

    def target(self, node: FolderNode) -> bytes:
        with self._backing.reach(node) as fd:
            return os.readlink(b"", dir_fd=fd)

    def link(self, node: FolderNode, parent: FolderNode, name: bytes) -> None:
        self._check_name(parent, name, errno.EPERM)
        with self._backing.reach(node) as fd, self._backing.reach(parent) as folder:
            os.link(by_descriptor(fd), name, dst_dir_fd=folder, follow_symlinks=True)
            node.own_ctime = self._own_time()
            self._child(parent, folder, name)
        if node.links == 1 and node.extents:  # they were not saved while it had no name
            self._saved.note(node)
        node.namings += 1
        self.modified(parent)

    def remove(self, parent: FolderNode, name: bytes) -> FolderNode:
        with self._backing.reach(parent) as fd:
            node = self._child(parent, fd, name)
            (os.rmdir if stat.S_ISDIR(node.mode) else os.unlink)(name, dir_fd=fd)
        self._unname(node, parent, name)
        self.modified(parent)
        return node

    def _unname(self, node: FolderNode, parent: FolderNode, name: bytes) -> None:
        del node.names[parent, name]
        node.links = 0 if stat.S_ISDIR(node.mode) else node.links - 1
        node.own_ctime = self._own_time()

    def rename(
        self, parent: FolderNode, name: bytes, new_parent: FolderNode, new_name: bytes, flags: int
    ) -> FolderNode | None:
        self._check_name(new_parent, new_name, errno.EPERM)
        other = None
        with self._backing.reach(parent) as fd, self._backing.reach(new_parent) as new_fd:
            node = self._child(parent, fd, name)
            with suppress(FileNotFoundError):
                other = self._child(new_parent, new_fd, new_name)
            libc.rename(fd, name, new_fd, new_name, flags)
        if other is node:
            return None
        self._move(node, (parent, name), (new_parent, new_name))
        if other is not None and flags & EXCHANGE:
            self._move(other, (new_parent, new_name), (parent, name))
            other = None
        elif other is not None:
            self._unname(other, new_parent, new_name)
        self.modified(parent)
        self.modified(new_parent)
        return other

    def _move(
        self, node: FolderNode, old: tuple[FolderNode, bytes], new: tuple[FolderNode, bytes]
    ) -> None:
        del node.names[old]
        node.name(*new)
        node.namings += 1
        node.own_ctime = self._own_time()

    def _own_time(self) -> int | None:
        """The host's time, or None if the backing file system's own stamps are as good."""
        now = self._host.wall_ns()
        return now if abs(now - time.time_ns()) > _SAME_CLOCK_NS else None

    def modified(self, node: FolderNode) -> None:
        node.unsaved_mtime = node.own_ctime = self._own_time()
        if not node.opens:
            self._save_mtime(node)

    def _save_mtime(self, node: FolderNode) -> None:
        mtime, node.unsaved_mtime = node.unsaved_mtime, None
        if mtime is not None:
            with suppress(OSError), self._backing.reach(node) as fd:  # only its owner may
                os.utime(by_descriptor(fd), ns=(os.fstat(fd).st_atime_ns, mtime))

    def change(self, node: FolderNode, changes: Changes) -> None:
        self._save_mtime(node)
        mode, uid, gid, _, atime, mtime, touch = changes
        with self._backing.reach(node) as fd:
            path = by_descriptor(fd)
            if uid is not None or gid is not None:
                os.chown(path, -1 if uid is None else uid, -1 if gid is None else gid)
            if mode is not None:
                os.chmod(path, stat.S_IMODE(mode))
            if atime is not None or mtime is not None:
                status = os.fstat(fd)
                atime = status.st_atime_ns if atime is None else atime
                try:
                    os.utime(path, ns=(atime, status.st_mtime_ns if mtime is None else mtime))
                except PermissionError:
                    if not touch:
                        raise
                    os.utime(path)
            node.own_ctime = self._own_time()
            node.absorb(os.fstat(fd))

    def open(self, node: FolderNode, writable: bool) -> None:
        """All handles on a file share one descriptor."""
        if node.opens and (node.writable or not writable):
            return
        with self._backing.reach(node) as fd:
            try:
                opened = reopen(fd, os.O_RDWR if writable else os.O_RDONLY)
                node.writable = writable
            except PermissionError as error:
                if not writable or error.errno != errno.EPERM:
                    raise
                opened = reopen(fd, os.O_RDWR | os.O_APPEND)  # it may be append-only
        node.flags = libc.get_flags(opened)  # a closed file's are left to the backing file system
        node.absorb(os.fstat(opened))
        if isinstance(node.content, FileContent):
            os.dup2(opened, node.content.fd, inheritable=False)  # safe under reads in flight
            os.close(opened)
        else:
            node.content = FileContent(opened)

    def close_file(self, node: FolderNode) -> None:
        self._save_mtime(node)
        node.size_when_closed = node.size
        node.content.close()
        node.content = Content()
        node.flags = 0
        node.writable = False

    def delete(self, node: FolderNode) -> None:
        if self._known.get(node.inode) is node:
            del self._known[node.inode]
            if stat.S_ISREG(node.mode):
                self._saved.drop(node)

    def hold(self, node: FolderNode) -> Content:
        with self._backing.reach(node) as fd:
            return FileContent(reopen(fd, os.O_RDONLY))

    def let_go(self, content: Content) -> None:
        content.close()

    def is_stranger(self, node: FolderNode) -> bool:
        return not (node.is_ours or node.namings)

    def syncer(self, node: FolderNode) -> Callable[[], None] | None:
        self._save_mtime(node)
        self._saved.save_if_quick()
        return self._backing.syncer(node)

    def get_xattr(self, node: FolderNode, name: bytes) -> bytes:
        with self._backing.reach(node) as fd:
            return os.getxattr(by_descriptor(fd), name)

    def set_xattr(self, node: FolderNode, name: bytes, value: bytes, flags: int) -> None:
        with self._backing.reach(node) as fd:
            os.setxattr(by_descriptor(fd), name, value, flags)

    def list_xattrs(self, node: FolderNode) -> list[bytes]:
        with self._backing.reach(node) as fd:
            return list(map(os.fsencode, os.listxattr(by_descriptor(fd))))

    def remove_xattr(self, node: FolderNode, name: bytes) -> None:
        with self._backing.reach(node) as fd:
            os.removexattr(by_descriptor(fd), name)

    def get_flags(self, node: FolderNode) -> int:
        with self._backing.opened(node) as fd:
            return libc.get_flags(fd)

    def set_flags(self, node: FolderNode, flags: int) -> None:
        self._save_mtime(node)
        with self._backing.opened(node) as fd:
            libc.set_flags(fd, flags)
        node.own_ctime = self._own_time()
        if isinstance(node.content, FileContent):
            node.flags = flags
            if not flags & APPEND_ONLY:
                status = fcntl.fcntl(node.content.fd, fcntl.F_GETFL)
                fcntl.fcntl(node.content.fd, fcntl.F_SETFL, status & ~os.O_APPEND)

    def extents_changed(self, node: FolderNode) -> None:
        self._saved.note(node)

    def has_shrunk(self, node: FolderNode) -> bool:
        return node.size < node.size_when_closed

    def used_ranges(self) -> Iterable[tuple[int, int]]:
        return self._saved.log.used_ranges(self._capacity)

    def files_placed(self) -> int:
        return len(self._saved.log.records)

    def sweep(self) -> list[Extent]:
        """Walks the whole store, so only once in a mount."""
        if self._swept:
            return []
        self._swept = True
        try:
            alive = self._backing.all_keys()
        except OSError:
            return []
        alive.update(key for key, node in self._known.items() if node.opens)
        freed = self._saved.drop_all_but(alive)
        for key, node in list(self._known.items()):
            if stat.S_ISREG(node.mode) and key not in alive:
                del self._known[key]
                _orphan(node)
        return freed

    def room(self) -> int:
        figures = os.statvfs(self._backing.root_fd)
        return figures.f_bavail * figures.f_frsize

    def close(self) -> None:
        self._saved.close()
        for node in list(self._known.values()):
            if node.opens:
                self.close_file(node)
        self._resources.close()


def _orphan(node: FolderNode) -> None:
    """Cut off a node whose file was deleted from outside."""
    node.links = 0
    node.names.clear()
    node.extents = ExtentMap()
