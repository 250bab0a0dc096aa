"""Saves a state as a file from which it can be built again.

Version 1 holds a whole tree, and is still written for one. Version 2 holds a layer over the folder
of `--over`, with a digest of each original that the layer or the failing check used.
"""

import os
import shlex
import stat
from collections.abc import Callable
from contextlib import closing
from functools import cache
from typing import Final

import msgspec

from gemdisk.crashes.base_folder import BaseFolder, Used, digest_of_names
from gemdisk.crashes.copying import copy_out
from gemdisk.crashes.layers import Layer, SavedNode, is_a_layer, is_a_path, layer_of, saved_node
from gemdisk.crashes.placing import place_tree
from gemdisk.crashes.states import State
from gemdisk.crashes.versions import OverlayDict, Version
from gemdisk.durability.recording import Birth
from gemdisk.errors import GemdiskError, printable

VERSION: Final = 2
_MAGIC: Final = b"gemdisk state "  # then the version, a newline, and MessagePack


class _SavedTree(msgspec.Struct):
    output: bytes
    paths: list[tuple[bytes, int]]  # parents first, each with its key in `nodes`
    nodes: dict[int, SavedNode]


class _SavedLayer(msgspec.Struct):
    output: bytes
    folder: bytes
    layer: Layer
    digests: dict[bytes, bytes]  # by path in the folder; empty for one that must be absent
    listings: dict[bytes, bytes]  # the digests of folders' names
    left_out: list[bytes]  # what --keep itself made in the folder


class Keeper:
    """Saves states in the folder of `--keep`, if there is one."""

    def __init__(self, folder: str | None, base: BaseFolder | None) -> None:
        self._folder = folder and os.path.abspath(folder)
        self._base = base
        self._count = 0
        self._waiting: dict[str, tuple[State, Used]] = {}

    def keep(self, state: State, used: Used | None) -> tuple[str | None, str | None]:
        """Returns where the state will be, and the command that builds it again."""
        if not self._folder:
            return None, None
        self._count += 1
        place = os.path.join(self._folder, f"failure-{self._count}")
        file = f"{place}.state"
        if self._base:  # no folder is built, since that would copy all of the real one
            self._waiting[file] = (state, used or Used())
            return file, shlex.join(["gemdisk", "rebuild", file, place])
        _write(file, 1, _saved_tree(state))
        rebuild(file, place)
        return place, shlex.join(["gemdisk", "rebuild", file, f"{place}-again"])

    def finish(self) -> None:
        """Layers are saved after the last check, since `--keep` may lie in the real folder."""
        if not (self._folder and (base := self._base)):
            return
        stems = [file.removesuffix(".state") for file in self._waiting]
        made = [stem + ending for stem in stems for ending in ("", ".state", ".output")]
        left_out = sorted({part for path in made for part in _new_part(base, path)})
        digest = cache(base.digest)
        saved = {
            file: _saved_layer(state, used, base, digest, left_out)
            for file, (state, used) in self._waiting.items()
        }
        for file, each in saved.items():
            _write(file, VERSION, each)


def check_empty(folder: str) -> None:
    if not folder:
        raise GemdiskError("the name of the folder is empty; give one")
    if os.path.lexists(folder) and (not os.path.isdir(folder) or os.listdir(folder)):
        raise GemdiskError(f"{folder} exists and is not an empty folder; name a new one")
    nearest = os.path.abspath(folder)
    while not os.path.exists(nearest):
        nearest = os.path.dirname(nearest)
    if not os.path.isdir(nearest) or not os.access(nearest, os.W_OK):
        raise GemdiskError(f"cannot make {folder}; name a place in a folder that you can write to")


def _write(path: str, version: int, saved: msgspec.Struct) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "xb") as file:
        file.write(b"%s%d\n" % (_MAGIC, version))
        file.write(msgspec.msgpack.encode(saved))


def _saved_tree(state: State) -> _SavedTree:
    tree = list(state.tree())
    nodes = {version.node: saved_node(version) for _, version in tree}
    return _SavedTree(state.output, [(path, version.node) for path, version in tree], nodes)


def _saved_layer(
    state: State,
    used: Used,
    base: BaseFolder,
    digest: Callable[[bytes], bytes],
    left_out: list[bytes],
) -> _SavedLayer:
    paths = {*used.files, *(path for path, _ in used.folders)}
    digests = {path: digest(path) for path in sorted(paths) if not base.is_our_output(path)}
    base.refuse_if_edited(used)
    digests |= dict.fromkeys(sorted(used.absent.difference(left_out)), b"")
    folder, listings = os.fsencode(base.path), dict(used.listings)
    return _SavedLayer(state.output, folder, layer_of(state), digests, listings, left_out)


def _new_part(base: BaseFolder, path: str) -> list[bytes]:
    """What making this path would add to the real folder: its first missing part, if any."""
    path = os.path.realpath(path)
    if not base.holds(path) or os.path.lexists(path):
        return []
    while not os.path.lexists(os.path.dirname(path)):
        path = os.path.dirname(path)
    return [os.fsencode(os.path.relpath(path, base.path))]


def rebuild(path: str, folder: str, over: str | None = None) -> str:
    """Returns the name of the file, beside the folder, that holds what the command had printed.

    `over` is a copy of the folder that the state rests on, to use in its place.
    """
    saved = _load(path)
    check_empty(folder)
    folder = os.path.abspath(folder)
    output = f"{folder}.output"
    if os.path.lexists(output) and _read(output) != saved.output:
        raise GemdiskError(f"{output} already exists; name another folder")
    if isinstance(saved, _SavedLayer):
        _rebuild_layer(saved, os.fsdecode(saved.folder) if over is None else over, folder)
    elif over is not None:
        raise GemdiskError(f"{path} holds a whole state, and rests on no folder; leave out --over")
    else:
        versions = {key: _version(key, node) for key, node in saved.nodes.items()}
        place_tree(os.fsencode(folder), [(name, versions[key]) for name, key in saved.paths], {})
    with open(output, "wb") as file:
        file.write(saved.output)
    return output


def _rebuild_layer(saved: _SavedLayer, over: str, target: str) -> None:
    fix = "name a copy of the folder as it was then, with --over"
    if not os.path.isdir(over):
        raise GemdiskError(f"the state rests on {printable(over)}, which is no folder now; {fix}")
    with closing(BaseFolder(over)) as base:
        if (path := _first_mismatch(saved, base)) is not None:
            raise GemdiskError(
                f"the state rests on {base.shown(path)}, which is not as it was when the state "
                f"was saved; {fix}"
            )
        copy_out(saved.layer, base.path, os.fsencode(target), saved.left_out)


def _first_mismatch(saved: _SavedLayer, base: BaseFolder) -> bytes | None:
    for path, digest in saved.digests.items():
        if base.digest(path) != digest:
            return path
    for path, digest in saved.listings.items():
        names = (it for it in base.names(path) if os.path.join(path, it) not in saved.left_out)
        if digest_of_names(names) != digest:
            return path
    return None


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _version(key: int, node: SavedNode) -> Version:
    birth = Birth(node.mode, node.uid, node.gid, node.device, node.target, node.mtime_ns)
    version = Version(key, birth)
    version.size, version.blocks = node.size, OverlayDict(node.blocks)
    version.attributes = {os.fsdecode(name): it for name, it in node.xattrs.items() if b"." in name}
    return version


def _load(path: str) -> _SavedTree | _SavedLayer:
    with open(path, "rb") as file:
        heading = file.readline(len(_MAGIC) + 10)
        version = heading.removeprefix(_MAGIC).strip()
        if not heading.startswith(_MAGIC) or not version.isdigit():
            raise GemdiskError(f"{path} is not a saved state; name a .state file made by --keep")
        if int(version) > VERSION:
            raise GemdiskError(f"{path} was saved by a newer gemdisk; upgrade this one")
        saved: _SavedTree | _SavedLayer | None
        try:
            if int(version) == VERSION:
                saved = msgspec.msgpack.decode(file.read(), type=_SavedLayer)
            else:
                saved = msgspec.msgpack.decode(file.read(), type=_SavedTree)
        except (msgspec.DecodeError, RecursionError):
            saved = None
    if saved is None or not _is_sound(saved):
        raise GemdiskError(f"{path} is damaged; copy it again as a binary file, or save it anew")
    return saved


def _is_sound(saved: _SavedTree | _SavedLayer) -> bool:
    if isinstance(saved, _SavedTree):
        return _is_a_tree(saved)
    paths = filter(None, [*saved.digests, *saved.listings])
    return is_a_layer(saved.layer) and all(map(is_a_path, paths))


def _is_a_tree(saved: _SavedTree) -> bool:
    """Each path must lie in a folder listed before it, so that none leads out of the tree."""
    is_folder: dict[bytes, bool] = {}
    for path, key in saved.paths:
        if key not in saved.nodes or path in is_folder or b"\0" in path + saved.nodes[key].target:
            return False
        parent, name = os.path.split(path)
        if is_folder and (not is_folder.get(parent) or name in (b"", b".", b"..")):
            return False
        is_folder[path] = stat.S_ISDIR(saved.nodes[key].mode)
    return is_folder.get(b"", False)
