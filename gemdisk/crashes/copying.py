"""Writes out a layer and the real folder beneath it as one ordinary folder."""

import os
import stat
import time
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from typing import Final

from fuse_fs.nodes import ROOT_ID
from fuse_fs.space.allocator import Space
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryNode
from gemdisk.crashes.layers import CAPACITY, Layer, apply_layer
from gemdisk.crashes.placing import set_attributes
from gemdisk.crashes.versions import Version
from gemdisk.durability.recording import Birth
from gemdisk.durability.restoring import read_data

_COPIED_TYPES: Final = (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK)


def copy_out(layer: Layer, base: str, target: bytes, left_out: Collection[bytes]) -> None:
    with closing(LayeredStore(time.time_ns, base)) as store:
        apply_layer(layer, store, Space(CAPACITY))
        copy_store(store, target, lambda path: path not in left_out)


def copy_store(store: LayeredStore, target: bytes, is_wanted: Callable[[bytes], bool]) -> None:
    """All is listed before anything is written, since the target may lie in the real folder."""
    tree = [(b"", store.nodes[ROOT_ID])]
    for path, folder in tree:
        for name, _, _ in store.entries(folder)[2:] if stat.S_ISDIR(folder.mode) else ():
            if is_wanted(inner := os.path.join(path, name)):
                tree.append((inner, store.lookup(folder, name)))
    made: dict[MemoryNode, bytes] = {}
    for path, node in tree:
        if node in made:
            os.link(made[node], os.path.join(target, path), follow_symlinks=False)
        elif _make(store, node, place := os.path.join(target, path)):
            made[node] = place
    for node, place in reversed(made.items()):  # last, as a folder's mode may shut us out
        version = Version(node.id, Birth(node.mode, node.uid, node.gid, 0, b"", node.mtime))
        version.attributes = {os.fsdecode(name): it for name, it in node.xattrs.items()}
        set_attributes(place, version)


def _make(store: LayeredStore, node: MemoryNode, path: bytes) -> bool:
    """Only root can copy a device."""
    kind = stat.S_IFMT(node.mode)
    if kind == stat.S_IFDIR:
        os.makedirs(path, 0o700, exist_ok=True)
    elif kind == stat.S_IFLNK:
        os.symlink(node.target, path)
    elif kind == stat.S_IFREG:
        _copy_file(store, node, path)
    else:
        with suppress(*[PermissionError] * (kind not in _COPIED_TYPES)):
            os.mknod(path, kind | 0o600, node.device)
    return os.path.lexists(path)


def _copy_file(store: LayeredStore, node: MemoryNode, path: bytes) -> None:
    content = store.hold(node)
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            for offset, data in read_data(content, 0, node.size):
                file.seek(offset)
                file.write(data)
            file.truncate(node.size)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fsdecode(path)) from None
    finally:
        store.let_go(content)
