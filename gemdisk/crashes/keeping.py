"""Saves a state as a folder to look at, and as a file from which it can be built again."""

import os
import shlex
import stat
from typing import Annotated, Final

import msgspec

from fuse_fs.nodes import BLOCK
from gemdisk.crashes.placing import place_tree
from gemdisk.crashes.states import State
from gemdisk.crashes.versions import OverlayDict, Version
from gemdisk.durability.recording import Birth
from gemdisk.errors import GemdiskError

VERSION: Final = 1
_MAGIC: Final = b"gemdisk state "  # then the version, a newline, and a `_Saved` as MessagePack

_Count = Annotated[int, msgspec.Meta(ge=0, le=(1 << 63) - 1)]
_Word = Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]


class _Node(msgspec.Struct):
    mode: _Word
    uid: _Word
    gid: _Word
    device: _Word
    target: bytes
    mtime_ns: int
    size: _Count
    blocks: dict[_Count, Annotated[bytes, msgspec.Meta(min_length=BLOCK, max_length=BLOCK)]]
    xattrs: dict[bytes, bytes]


class _Saved(msgspec.Struct):
    output: bytes
    paths: list[tuple[bytes, int]]  # parents first, each with its key in `nodes`
    nodes: dict[int, _Node]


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


def keep(state: State, folder: str) -> str:
    """Returns the command that builds the state again."""
    tree = list(state.tree())
    nodes = {version.node: _saved_node(version) for _, version in tree}
    saved = _Saved(state.output, [(path, version.node) for path, version in tree], nodes)
    os.makedirs(os.path.dirname(folder), exist_ok=True)
    with open(f"{folder}.state", "xb") as file:
        file.write(b"%s%d\n" % (_MAGIC, VERSION))
        file.write(msgspec.msgpack.encode(saved))
    rebuild(file.name, folder)
    return shlex.join(["gemdisk", "rebuild", file.name, f"{folder}-again"])


def rebuild(path: str, folder: str) -> str:
    """Returns the name of the file, beside the folder, that holds what the command had printed."""
    saved = _load(path)
    check_empty(folder)
    folder = os.path.abspath(folder)
    output = f"{folder}.output"
    if os.path.lexists(output) and _read(output) != saved.output:
        raise GemdiskError(f"{output} already exists; name another folder")
    versions = {key: _version(key, node) for key, node in saved.nodes.items()}
    place_tree(os.fsencode(folder), [(name, versions[key]) for name, key in saved.paths], {})
    with open(output, "wb") as file:
        file.write(saved.output)
    return output


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _saved_node(version: Version) -> _Node:
    xattrs = {os.fsencode(name): it for name, it in version.attributes.items() if "." in name}
    mode, uid, gid = map(version.number, ("mode", "uid", "gid"))
    birth, blocks = version.birth, version.blocks.merged()
    return _Node(
        mode, uid, gid, birth.device, birth.target, version.time, version.size, blocks, xattrs
    )


def _version(key: int, node: _Node) -> Version:
    birth = Birth(node.mode, node.uid, node.gid, node.device, node.target, node.mtime_ns)
    version = Version(key, birth)
    version.size, version.blocks = node.size, OverlayDict(node.blocks)
    version.attributes = {os.fsdecode(name): it for name, it in node.xattrs.items() if b"." in name}
    return version


def _load(path: str) -> _Saved:
    with open(path, "rb") as file:
        heading = file.readline(len(_MAGIC) + 10)
        version = heading.removeprefix(_MAGIC).strip()
        if not heading.startswith(_MAGIC) or not version.isdigit():
            raise GemdiskError(f"{path} is not a saved state; name a .state file made by --keep")
        if int(version) > VERSION:
            raise GemdiskError(f"{path} was saved by a newer gemdisk; upgrade this one")
        try:
            saved = msgspec.msgpack.decode(file.read(), type=_Saved)
        except (msgspec.DecodeError, RecursionError):
            saved = None
    if saved is None or not _is_a_tree(saved):
        raise GemdiskError(f"{path} is damaged; copy it again as a binary file, or save it anew")
    return saved


def _is_a_tree(saved: _Saved) -> bool:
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
