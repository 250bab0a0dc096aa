"""A state as its difference from a real folder, and how that is put into a layered store."""

import os
import secrets
import stat
from collections import Counter
from contextlib import suppress
from itertools import count
from typing import Annotated, Final

from msgspec import Meta, Struct
from msgspec.structs import astuple

from fuse_fs.nodes import BLOCK, ROOT_ID, Changes, block_ceiling, block_floor
from fuse_fs.space.allocator import Space
from fuse_fs.stores.base import NewNode
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryNode
from gemdisk.crashes.states import State
from gemdisk.crashes.versions import Version

CAPACITY: Final = 1 << 50  # bytes, so that no original is too large for the disk that shows it
_ZEROS: Final = bytes(BLOCK)

_Count = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
_Word = Annotated[int, Meta(ge=0, lt=1 << 32)]


class SavedNode(Struct):
    """Saved states hold this, so a change to it needs a new version of their format."""

    mode: _Word
    uid: _Word
    gid: _Word
    device: _Word
    target: bytes
    mtime_ns: int
    size: _Count
    blocks: dict[_Count, Annotated[bytes, Meta(min_length=BLOCK, max_length=BLOCK)]]
    xattrs: dict[bytes, bytes]


class LayerNode(SavedNode):
    original: bytes | None = None  # its path in the real folder
    inherited: _Count = 0  # up to here, what `blocks` lacks comes from the original
    entries: dict[bytes, int] = {}  # those that differ from the original's; 0 for one that is gone


Layer = dict[int, LayerNode]  # the root's key is ROOT_ID


def saved_node(version: Version) -> SavedNode:
    xattrs = {os.fsencode(name): it for name, it in version.attributes.items() if "." in name}
    mode, uid, gid = map(version.number, ("mode", "uid", "gid"))
    birth, blocks = version.birth, version.blocks.merged()
    return SavedNode(
        mode, uid, gid, birth.device, birth.target, version.time, version.size, blocks, xattrs
    )


def layer_of(state: State) -> Layer:
    """A state that was recorded over no folder gives a layer for an empty one."""
    layer = {}
    for version in state.versions():
        layer[version.node] = node = LayerNode(*astuple(saved_node(version)))
        before = {}
        if origin := version.birth.origin:
            node.original, node.inherited, before = origin.path, version.inherited, origin.entries
        node.entries = dict.fromkeys(before, 0) | version.entries.merged()
        for name, named in before.items():
            # What stands in for a hidden mount is no original, and is made anew.
            if node.entries[name] == named and state.version(named).birth.origin:
                del node.entries[name]
    return layer


def is_a_layer(layer: Layer) -> bool:
    """Whether one that was read from a file is a tree, with no name that leads out of it."""
    named = Counter(key for node in layer.values() for key in node.entries.values() if key)
    if ROOT_ID not in layer or ROOT_ID in named or not named.keys() <= layer.keys():
        return False
    return stat.S_ISDIR(layer[ROOT_ID].mode) and all(
        (named[key] <= 1 if stat.S_ISDIR(node.mode) else not node.entries)
        and all(b"/" not in name and is_a_path(name) for name in node.entries)
        and (not node.original or is_a_path(node.original))
        and b"\0" not in node.target
        for key, node in layer.items()
    )


def is_a_path(path: bytes) -> bool:
    """Whether it stays within its folder."""
    return b"\0" not in path and {b"", b".", b".."}.isdisjoint(path.split(b"/"))


def apply_layer(layer: Layer, store: LayeredStore, space: Space) -> None:
    """The store must be fresh. Fails with OSError if the real folder lacks what is needed."""
    root = store.nodes[ROOT_ID]
    nodes = {key: _find(store, it.original) for key, it in layer.items() if it.original}
    nodes[ROOT_ID] = root
    _arrange(layer, store, nodes)
    for key, node in nodes.items():
        if node.links:
            if stat.S_ISREG(node.mode):
                _fill(store, space, node, layer[key])
            _set_attributes(store, node, layer[key])


def _find(store: LayeredStore, path: bytes) -> MemoryNode:
    node = store.nodes[ROOT_ID]
    for name in path.split(b"/"):
        node = store.lookup(node, name)
    return node


def _arrange(layer: Layer, store: LayeredStore, nodes: dict[int, MemoryNode]) -> None:
    """All that moves waits in one folder first, so that the order of the moves cannot matter."""
    root, numbers = nodes[ROOT_ID], (b"%d" % number for number in count())
    spare = store.make(root, secrets.token_hex().encode(), NewNode(stat.S_IFDIR, 0, 0))
    for key, folder in nodes.items():
        for name in layer[key].entries:
            if store.find(folder, name):
                store.rename(folder, name, spare, next(numbers), 0)
    for key, it in layer.items():
        if key not in nodes:
            new = NewNode(it.mode, it.uid, it.gid, it.device, it.target)
            nodes[key] = store.make(spare, next(numbers), new)
    for key, it in layer.items():
        for name, named in it.entries.items():
            if named and stat.S_ISDIR((node := nodes[named]).mode):
                store.rename(spare, node.name, nodes[key], name, 0)
            elif named:
                store.link(node, nodes[key], name)
    doomed = [(root, spare.name)]
    for folder, name in doomed:
        if stat.S_ISDIR((node := store.lookup(folder, name)).mode):
            doomed += [(node, entry[0]) for entry in store.entries(node)[2:]]
    for folder, name in reversed(doomed):
        store.remove(folder, name)


def _fill(store: LayeredStore, space: Space, node: MemoryNode, wanted: LayerNode) -> None:
    if not wanted.blocks and node.size == wanted.size <= wanted.inherited:
        return
    content = store.hold(node)
    if wanted.inherited < node.size:
        content.resize(wanted.inherited)
    for index, block in wanted.blocks.items():
        start = index * BLOCK
        if block == _ZEROS:
            content.punch(start, start + BLOCK)
        elif start < wanted.size:
            rest = block[: wanted.size - start]
            content.punch(start + len(rest), start + BLOCK)
            while rest:
                written = content.write(start, rest)
                start, rest = start + written, rest[written:]
            space.allocate(node, index * BLOCK, (index + 1) * BLOCK)
    for start, end in content.data_ranges():
        space.allocate(node, block_floor(start), block_ceiling(end))
    node.size = wanted.size
    store.let_go(content)


def _set_attributes(store: LayeredStore, node: MemoryNode, wanted: LayerNode) -> None:
    for name in node.xattrs.keys() - wanted.xattrs.keys():
        store.remove_xattr(node, name)
    for name, value in wanted.xattrs.items() - node.xattrs.items():
        with suppress(OSError):
            store.set_xattr(node, name, value, 0)
    owner = (wanted.mode, wanted.uid, wanted.gid)
    if (node.mode, node.uid, node.gid, node.mtime) != (*owner, wanted.mtime_ns):
        store.change(node, Changes(*owner, mtime=wanted.mtime_ns))
