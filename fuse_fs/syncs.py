"""The calls that wait for the drive, those that FUSE itself lacks among them.

Those come as the reading of an attribute (see `names.HIDDEN_CALL_XATTR`), from the clock library or
from whoever has trapped the program's call. So they are answered as an empty attribute.
"""

import errno
import os
from typing import Final

from fuse_fs.host import Done
from fuse_fs.kernel.calls import Call
from fuse_fs.namespace import Namespace
from fuse_fs.nodes import Node, refusal
from fuse_fs.open_files import OpenFiles
from fuse_fs.space.extents import END

_LOOK_EVERY_NS: Final = 1_000_000


class Syncs:
    def __init__(self, files: OpenFiles, names: Namespace) -> None:
        self.waiting: dict[Call, Node] = {}
        self._files = files
        self._names = names
        self._model = model = files.model
        self._store = model.store
        self._synced_ahead: dict[int, tuple[Node, int]] = {}  # by thread, with an errno

    def fsync(self, call: Call, number: int, data_only: int) -> None:
        handle = self._files.handles[number]
        caller = self._model.caller(call.thread) or handle.opener
        self.sync_node(call, handle.node, caller, bool(data_only), call.finish)

    def fsyncdir(self, call: Call, number: int) -> None:
        folder = self._names.folder_to_sync(number)
        self.sync_node(call, folder, self._model.caller(call.thread), False, call.finish)

    def sync_node(
        self, call: Call, node: Node, caller: object | None, data_only: bool, done: Done
    ) -> None:
        work, ahead = self._store.syncer(node), self._synced_ahead.pop(call.thread, None)
        self._note_waiting(call, node)
        if ahead and ahead[0] is node:
            self._model.finish(caller, done, work, ahead[1])
        else:
            self._model.fsync(caller, node, data_only, done, work)

    def fsync_ahead(self, call: Call, node_id: int, data_only: bool) -> None:
        """Do the waiting of the fsync that this thread makes next, while FUSE holds no lock."""
        node = self._store.nodes[node_id]

        def synced(error: int) -> None:
            self._synced_ahead[call.thread] = (node, error)
            call.count(0)

        self._note_waiting(call, node)
        self._model.fsync(self._model.caller(call.thread), node, data_only, synced, None)

    def _note_waiting(self, call: Call, node: Node) -> None:
        self.waiting[call] = node
        call.when_answered(lambda error: self._end_waiting(call))

    def _end_waiting(self, call: Call) -> None:
        del self.waiting[call]

    def syncfs(self, call: Call, node_id: int, of_all_mounts: bool, is_ahead: bool) -> None:
        """This comes both ahead of the kernel's own sync and after it, and one of the two waits.

        If we hear the kernel's, it makes all durable at once, so the waiting must be over by then.
        """
        if is_ahead == self._model.hears_kernel_syncs:
            self._model.syncfs(call.thread, of_all_mounts, call.then(call.count, 0))
        else:
            call.count(0)

    def sync_file_range(self, call: Call, node_id: int, offset: int, size: int, flags: int) -> None:
        node, end = self._store.nodes[node_id], offset + size if size else END
        self._model.sync_file_range(call.thread, node, offset, end, flags, call.then(call.count, 0))

    def dontneed(self, call: Call, node_id: int, offset: int, size: int) -> None:
        node, end = self._store.nodes[node_id], offset + size if size else END
        self._model.dontneed(call.thread, node, offset, end, call.then(call.count, 0))

    def drop_caches(self, call: Call, node_id: int) -> None:
        if call.uid not in (0, os.geteuid()):
            raise refusal(errno.EINVAL)
        self._model.syncfs(call.thread, True, call.then_anyway(self._drop_caches, call))

    def _drop_caches(self, call: Call) -> None:
        self._model.drop_caches()
        self._await_kernel(call)

    def _await_kernel(self, call: Call) -> None:
        if call.channel.is_dropping:
            self._model.host.call_later(_LOOK_EVERY_NS, lambda: self._await_kernel(call))
        else:
            call.count(0)
