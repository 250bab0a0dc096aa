"""Notes the names that programs look for in vain in the root of a mount."""

import os
import stat
from typing import Any, Final

from fuse_fs.nodes import ROOT_ID, Node
from fuse_fs.stores.base import NewNode, Store

_MOST_NAMES: Final = 1000


class MissedNames:
    """It puts itself before two methods of the store, which every kind of mount goes through."""

    def __init__(self, store: Store[Any]) -> None:
        self._store = store
        self._lookup, self._make = store.lookup, store.make
        self._missed: dict[bytes, Node | None] = {}  # with what was then made under that name
        self._latest: set[bytes] = set()  # missed since anything was last made
        vars(store).update(lookup=self._noting_lookup, make=self._noting_make)

    def _noting_lookup(self, parent: Node, name: bytes) -> Any:
        try:
            return self._lookup(parent, name)
        except FileNotFoundError:
            if parent.id == ROOT_ID and len(self._missed) < _MOST_NAMES:
                self._missed.setdefault(name)
                self._latest.add(name)
            raise

    def _noting_make(self, parent: Node, name: bytes, new: NewNode) -> Any:
        node = self._make(parent, name, new)
        self._latest.clear()
        if parent.id == ROOT_ID and name in self._missed:
            self._missed[name] = node
        return node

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
