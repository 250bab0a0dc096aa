"""Saves what a run created in the layer, which would otherwise vanish with it."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import Final, NamedTuple

from fuse_fs.nodes import BLOCK, ROOT_ID, block_ceiling
from fuse_fs.stores.content import stored_ranges
from fuse_fs.stores.layered.content import LayeredContent
from fuse_fs.stores.layered.nodes import MountPoint, OriginalNode
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryNode

TOO_LARGE: Final = "over the size bound"
_PIECE: Final = 1 << 20


class Export(NamedTuple):
    """Paths are from the layer's root."""

    kept: list[bytes]
    size: int  # in bytes of disk, without holes
    left_out: dict[bytes, str]  # with the reason for each


def created(store: LayeredStore) -> Iterator[tuple[bytes, MemoryNode]]:
    """New files, symbolic links and empty folders, and originals that were wholly rewritten."""
    ahead = [(b"", store.nodes[ROOT_ID])]
    while ahead:
        path, node = ahead.pop()
        ahead += [(os.path.join(path, name), child) for name, child in node.children.items()]
        if is_new(node):
            yield path, node


def is_new(node: MemoryNode) -> bool:
    if isinstance(node, OriginalNode):
        content = node.content
        is_ours = isinstance(content, LayeredContent) and not content.needs_original
        return is_ours and any(stored_ranges(content))
    if isinstance(node, MountPoint) and not node.extents:
        return False
    return stat.S_IFMT(node.mode) in (stat.S_IFREG, stat.S_IFLNK) or (
        stat.S_ISDIR(node.mode) and not node.children
    )


def export_created(store: LayeredStore, folder: str, most_bytes: int) -> Export:
    """Copy them into `folder`, which must not exist, and is made only if there is a file.

    Files that were moved in go first, since they may be the only copy, and then the smallest.
    No write may be under way, and the folder must not lie on a mount that this process serves.
    """
    names: dict[MemoryNode, list[bytes]] = {}
    for path, node in created(store):
        names.setdefault(node, []).append(path)
    kept, size = [], 0
    left_out: dict[bytes, str] = {}
    if all(stat.S_ISDIR(node.mode) for node in names):
        return Export([], 0, {})
    os.makedirs(folder, 0o700)
    costs = {node: cost(node) for node in names}
    for node in sorted(names, key=lambda it: (not _was_moved_in(it), costs[it], min(names[it]))):
        if size + costs[node] > most_bytes:
            left_out |= dict.fromkeys(names[node], TOO_LARGE)
            continue
        first = None
        for path in names[node]:
            try:
                first = save(node, os.path.join(os.fsencode(folder), path), first)
                kept.append(path)
            except OSError as error:
                left_out[path] = os.strerror(error.errno or errno.EIO)
            except RecursionError:  # from `makedirs`
                left_out[path] = "nested too deeply"
        size += costs[node] if first else 0
    return Export(sorted(kept), size, left_out)


def _was_moved_in(node: MemoryNode) -> bool:
    """`mv` copies from another file system, and then gives the copy the old file's time."""
    return node.birth is not None and node.mtime < node.birth


def cost(node: MemoryNode) -> int:
    ranges = stored_ranges(node.content, 0, node.size)
    return max(BLOCK, sum(block_ceiling(end - start) for start, end in ranges))


def save(node: MemoryNode, path: bytes, twin: bytes | None = None) -> bytes:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if twin:
        os.link(twin, path, follow_symlinks=False)
    elif stat.S_ISDIR(node.mode):
        os.mkdir(path)
    elif stat.S_ISLNK(node.mode):
        os.symlink(node.target, path)
    else:
        _copy(node, path)
    os.utime(path, ns=(node.atime, node.mtime), follow_symlinks=False)
    return path


def _copy(node: MemoryNode, path: bytes) -> None:
    """The copy is ours, so it loses any privilege, and we can always read it."""
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        for start, end in stored_ranges(node.content, 0, node.size):
            while start < end:
                start += os.pwrite(fd, node.content.read(start, min(end - start, _PIECE)), start)
        os.ftruncate(fd, node.size)
        for name, value in node.xattrs.items():
            if name.startswith(b"user."):
                with suppress(OSError):  # some file systems keep none
                    os.setxattr(fd, name, value)
        os.fchmod(fd, node.mode & 0o777 | stat.S_IRUSR)
    except OSError:
        os.unlink(path)  # a part must not pass for the whole
        raise
    finally:
        os.close(fd)
