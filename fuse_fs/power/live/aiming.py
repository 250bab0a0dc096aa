"""Says which files a request to the drive belongs to, for faults that are aimed at a path."""

from collections.abc import Callable
from typing import Any

from fuse_fs.file_io import FileIO
from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import SECTOR, Node
from fuse_fs.power.changes import Change
from fuse_fs.power.live.supply import Syncs
from fuse_fs.stores.base import Store


class Onlooker:
    """The history of a store that no cut may touch. It knows only which syncs are waiting."""

    def __init__(self) -> None:
        self.syncs = Syncs()

    def writing(self, call: Call, node: Node, offset: int, data: memoryview, _: object) -> None:
        return None

    def syncing(self, call: Call, node: Node, sync: Change) -> Call:
        return self.syncs.watched(call, node, lambda error: None)


class Aim:
    def __init__(self, store: Store[Any], files: FileIO, syncs: Syncs) -> None:
        self._store = store
        self._files = files
        self._syncs = syncs

    def holds(self, matches: Callable[[bytes], bool], lba: int, sectors: int) -> bool:
        """Whether a matching file lies in these sectors. Only an open or dirty one has requests."""
        start, end = lba * SECTOR, (lba + sectors) * SECTOR
        return any(
            place < end and start < place + high - low
            for node in self._files.busy_nodes()
            if matches(self._store.path(node))
            for low, high, place in self._files.places(node, 0)
        )

    def is_syncing(self, matches: Callable[[bytes], bool], thread: int) -> bool:
        """Whether a flush is for a matching file. One that is no sync's own serves them all."""
        every = self._syncs.waiting | self._files.committing
        waiting = {call: node for call, node in every.items() if node}
        nodes = [node for call, node in waiting.items() if call.thread == thread]
        paths = (self._store.path(node) for node in nodes or waiting.values())
        return any(map(matches, paths))
