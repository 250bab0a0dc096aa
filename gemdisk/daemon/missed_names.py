"""Notes the names that programs look for in vain in the root of a mount."""

import errno
import os
import stat
from functools import partial
from typing import Any, Final

from fuse_fs.kernel.calls import Call
from fuse_fs.listeners import CarriedOut, Listener
from fuse_fs.nodes import ROOT_ID, Node
from fuse_fs.stores.base import Store

_MOST_NAMES: Final = 1000


class MissedNames(Listener):
    def __init__(self, store: Store[Any]) -> None:
        self._store = store
        self._missed: dict[bytes, Node | None] = {}  # with what was then made under that name
        self._latest: set[bytes] = set()  # missed since anything was last made

    def lookup(self, call: Call, parent: int, name: bytes) -> None:
        if parent == ROOT_ID and len(self._missed) < _MOST_NAMES:
            call.when_answered(partial(self._looked_up, name))

    def _looked_up(self, name: bytes, error: int) -> None:
        if error == errno.ENOENT:
            self._missed.setdefault(name)
            self._latest.add(name)

    def create(self, call: Call, parent: int, name: bytes, *_: object) -> CarriedOut:
        return partial(self._made, parent, name)

    mknod = mkdir = symlink = create

    def _made(self, parent: int, name: bytes) -> None:
        self._latest.clear()
        if parent == ROOT_ID and name in self._missed:
            self._missed[name] = self._store.find(self._store.nodes[ROOT_ID], name)

    def report(self) -> dict[str, list[str]]:
        """The names that are still absent, the latest of them, and those made but left empty."""
        present = {name for name, _, _ in self._store.entries(self._store.nodes[ROOT_ID])}
        absent = [name for name, node in self._missed.items() if not node and name not in present]
        empty = [
            name
            for name, node in self._missed.items()
            if node and name in present and node.links and stat.S_ISREG(node.mode) and not node.size
        ]
        latest = [name for name in absent if name in self._latest]
        found = {"absent": absent, "latest": latest, "empty": empty}
        return {kind: [os.fsdecode(name) for name in names] for kind, names in found.items()}
