"""A real folder that holds one state after another, at the cost of what differs between them."""

import os
import stat
from contextlib import suppress

from gemdisk.crashes.inotify import Inotify
from gemdisk.crashes.placing import place_tree, remove_tree, set_attributes, write_blocks
from gemdisk.crashes.states import State
from gemdisk.crashes.versions import Version


class StateFolder:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._root = os.fsencode(folder)
        self._inotify = Inotify()
        self._changed: dict[bytes, Version | None] = {}  # of the state that it holds
        self._nodes: dict[bytes, int] = {}
        self._names: dict[bytes, set[bytes]] = {}  # the paths in each folder
        self._paths: dict[int, set[bytes]] = {}
        self._versions: dict[int, Version] = {}

    def hold(self, state: State) -> None:
        spoiled = self._inotify.changes()
        try:
            if spoiled is None or not self._nodes:
                self._start_again(state)
            else:
                self._update(state, spoiled)
        except OSError:  # such as from a folder that may not be written
            self._start_again(state)
        self._changed = state.changed
        self._inotify.changes()  # our own

    def close(self) -> None:
        self._inotify.close()

    def _start_again(self, state: State) -> None:
        for table in (self._nodes, self._names, self._paths, self._versions):
            table.clear()
        remove_tree(self._root)
        self._place(state, b"")

    def _update(self, state: State, spoiled: set[tuple[int, bytes]]) -> None:
        doomed = {
            os.path.join(path, name) if name else path
            for node, name in spoiled
            for path in self._paths.get(node, ())
        }
        suspects = {path for path, _ in self._changed.items() ^ state.changed.items()}
        wanted = {path: state.find(path) for path in suspects}
        for path, version in wanted.items():
            if self._must_go(path, version):
                doomed.add(path)
        # Parents come first, so no path is followed through a link that a check has left.
        tops: set[bytes] = set()
        for path in sorted(doomed):
            if not _is_within(path, tops):
                tops.add(path)
                self._forget(path)
                remove_tree(self._real(path))
        for path, version in wanted.items():
            if version and path in self._nodes and self._versions[version.node] is not version:
                self._patch(path, version)
        for path in tops:
            self._place(state, path)
        for folder in {os.path.dirname(path) for path in tops if path}:
            if version := state.find(folder):
                os.utime(self._real(folder), ns=(version.time, version.time))

    def _must_go(self, path: bytes, wanted: Version | None) -> bool:
        if self._nodes.get(path) != (wanted and wanted.node):
            return True
        if wanted is None:
            return False
        return any(
            "." in it
            for it in self._versions[wanted.node].attributes.keys() - wanted.attributes.keys()
        )

    def _patch(self, path: bytes, version: Version) -> None:
        old, target = self._versions[version.node], self._real(path)
        if stat.S_ISREG(version.birth.mode) and old.digest != version.digest:
            os.chmod(target, 0o600)
            write_blocks(target, version, version.blocks.differences(old.blocks))
        if (old.digest, old.time) != (version.digest, version.time):
            set_attributes(target, version)
        self._versions[version.node] = version

    def _place(self, state: State, top: bytes) -> None:
        tree = list(state.tree(top))
        known = {}
        for _, version in tree:
            if paths := self._paths.get(version.node):
                known[version.node] = min(paths)
                self._patch(min(paths), version)
        place_tree(self._root, tree, known)
        for path, version in tree:
            if not self._paths.get(version.node):
                self._inotify.watch(self._real(path), version.node)
            self._nodes[path], self._versions[version.node] = version.node, version
            self._paths.setdefault(version.node, set()).add(path)
            if path:
                self._names.setdefault(os.path.dirname(path), set()).add(path)

    def _forget(self, top: bytes) -> None:
        self._names.get(os.path.dirname(top), set()).discard(top)
        ahead = [top]
        while ahead:
            path = ahead.pop()
            ahead += self._names.pop(path, ())
            with suppress(KeyError):
                self._paths[self._nodes.pop(path)].remove(path)

    def _real(self, path: bytes) -> bytes:
        return os.path.join(self._root, path) if path else self._root


def _is_within(path: bytes, folders: set[bytes]) -> bool:
    while path:
        path = os.path.dirname(path)
        if path in folders:
            return True
    return False
