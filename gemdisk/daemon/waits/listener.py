"""Hears one mount's calls, and enters those that wait in the ledger.

A call that its handler answers at once has not waited, and costs us little. Any other is charged
from when the program made it until the event that let it return, whoever's requests those were.
"""

import os
from functools import partial
from typing import Any, Final

from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.requests import READ_PAST_CACHE, WRITE_FROM_CACHE
from fuse_fs.listeners import CarriedOut, Hook, Listener
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import Changes, Node
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.waits.blocking import Blocking
from gemdisk.daemon.waits.file_use import FileUse, FileUses
from gemdisk.daemon.waits.ledger import Ledger, Wait
from gemdisk.daemon.waits.titles import Titles
from gemdisk.fs_models.timing import FileSystemTiming

_SHORTEST_NS: Final = 5_000  # no drive answers so soon; only the store has worked
# The operations on a folder and a name, and those on a node, each with the call that it stands for.
_BY_NAME: Final = {"create": "open"} | {
    name: name
    for name in ("lookup", "mknod", "mkdir", "symlink", "link", "unlink", "rmdir", "rename")
}
_BY_NODE: Final = {"getattr": "stat", "statx": "stat", "tmpfile": "open"} | {
    name: name for name in ("setxattr", "removexattr")
}


class WaitListener(Listener):
    """While the kernel reads ahead it is the channel's watcher too, to see who is blocked."""

    def __init__(
        self, files: FileSystem, driver: Driver, ledger: Ledger, titles: Titles, prefix: str
    ) -> None:
        """`prefix` is the path of this mount from the root of the profile, with its slash."""
        self.written_bytes = 0
        self._files = files
        self._nodes = files.store.nodes
        self._handles = files.files.handles
        self._present = driver.present
        self._processes = driver.processes
        self._ledger = ledger
        self._titles = titles
        self._prefix = prefix
        self._blocking = Blocking(driver.clock)
        self._uses = FileUses()
        self._whole_mount = FileUse()
        self._next_fsync: dict[int, str] = {}  # by thread: whose it is, or "" if it is paid for
        self._reading_ahead: dict[int, int] = {}  # by thread, how many requests
        self._blocked_since_ns = 0  # of the thread whose read is being answered
        self._last_ended: tuple[Wait, Node, int] | None = None
        self._heard: tuple[Any, ...] = ()  # of the call whose handler is running
        self._last_path: tuple[Node | None, str] = (None, "")
        self._channel = files.model.channel
        self._watcher = self._channel.watcher

    def arrived(self, thread: int) -> None:
        if self._watcher:
            self._watcher.arrived(thread)

    def answering(self, thread: int, operation: str, size: int) -> None:
        if operation == "read" and thread in self._reading_ahead:
            self._blocked_since_ns = self._blocking.for_page_since_ns(thread, self._present.now())
        if self._watcher:
            self._watcher.answering(thread, operation, size)

    def hook(self, operation: str) -> Hook | None:
        if operation in _BY_NAME:
            return partial(self._by_name, _BY_NAME[operation])
        if operation in _BY_NODE:
            return partial(self._by_node, _BY_NODE[operation])
        return super().hook(operation)

    # Names and attributes.

    def _by_name(
        self, name: str, call: Call, folder: int, entry: bytes, *_: Any
    ) -> CarriedOut | None:
        self._last_path = (None, "")  # this call may change it
        return self._follow(call, name, "names", self._nodes[folder], entry=entry)

    def _by_node(self, name: str, call: Call, node_id: int, *_: Any) -> CarriedOut | None:
        return self._follow(call, name, "names", self._nodes[node_id])

    def setattr(self, call: Call, node_id: int, changes: Changes, *_: Any) -> CarriedOut | None:
        return self._by_node("setattr" if changes.size is None else "truncate", call, node_id)

    def fallocate(self, call: Call, number: int, *_: Any) -> CarriedOut | None:
        return self._follow(call, "fallocate", "names", self._handles[number].node)

    def readdir(self, call: Call, number: int, *_: Any) -> CarriedOut | None:
        return self._follow(call, "readdir", "names", self._files.names.folder_to_sync(number))

    # Data.

    def read(
        self, call: Call, number: int, offset: int, size: int, kind: int, flags: int
    ) -> CarriedOut | None:
        node = self._handles[number].node
        size = max(min(size, node.size - offset), 0)
        if kind & READ_PAST_CACHE:
            return self._follow(call, "read", "direct", node, size)
        if self._is_cloning(node):
            return None
        cause, carries_on = self._uses[node.id].read(offset, offset + size)
        return self._follow(call, "read", cause, node, size, may_be_ahead=carries_on)

    def write(
        self, call: Call, number: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> CarriedOut | None:
        handle, size = self._handles.get(number), len(data)
        if handle is None:
            return None
        if self._is_cloning(handle.node):
            return self._follow(call, "copy_file_range", "names", handle.node)
        node, use = handle.node, self._uses[handle.node.id]
        self.written_bytes += size
        use.unsynced += size
        self._whole_mount.unsynced += size
        if not flags & os.O_DIRECT:
            use.write(offset, offset + size)
        if kind & WRITE_FROM_CACHE:
            return None
        if (flags & os.O_DSYNC or node.flags) and handle.syncs_itself(flags):
            cause, size = use.sync(max(node.size, offset + size))
        elif flags & os.O_DIRECT:
            cause = "direct"
        else:
            cause = ""  # only the model can tell, once it has the call
            if flags & os.O_DSYNC:
                self._next_fsync[call.thread] = "write"
        return self._follow(call, "write", cause, node, size)

    def copy_file_range(self, call: Call, number: int, *_: Any) -> CarriedOut | None:
        """Where blocks are shared, it waits for the source's dirty pages to be written."""
        return self._follow(call, "copy_file_range", "bulk_sync", self._handles[number].node)

    def dontneed(self, call: Call, node_id: int, *_: Any) -> CarriedOut | None:
        self._uses[node_id].forget_cached()
        return self._follow(call, "fadvise", "bulk_sync", self._nodes[node_id])

    def drop_caches(self, call: Call, node_id: int) -> CarriedOut | None:
        self._uses.clear()
        return self._follow(call, "sync", "bulk_sync", self._nodes[node_id])

    # Syncs.

    def fsync_ahead(self, call: Call, node_id: int, data_only: bool) -> CarriedOut | None:
        self._next_fsync.pop(call.thread, None)
        carried_out = self._sync(call, self._nodes[node_id], data_only)
        self._next_fsync[call.thread] = ""
        return carried_out

    def fsync(self, call: Call, number: int, data_only: int) -> CarriedOut | None:
        return self._sync(call, self._handles[number].node, bool(data_only))

    def fsyncdir(self, call: Call, number: int) -> CarriedOut | None:
        return self._sync(call, self._files.names.folder_to_sync(number), False)

    def _sync(self, call: Call, node: Node, data_only: bool) -> CarriedOut | None:
        name = self._next_fsync.pop(call.thread, "fdatasync" if data_only else "fsync")
        if not name:
            return None
        cause, size = self._uses[node.id].sync(node.size)
        return self._follow(call, name, cause, node, size, always_counts=True)

    def syncfs(
        self, call: Call, node_id: int, of_all_mounts: bool, is_ahead: bool
    ) -> CarriedOut | None:
        if is_ahead != self._files.model.hears_kernel_syncs:
            return None
        cause, size = self._whole_mount.sync(0)
        name = "sync" if of_all_mounts else "syncfs"
        return self._follow(call, name, cause, self._nodes[node_id], size, always_counts=True)

    def sync_file_range(self, call: Call, node_id: int, *_: Any) -> CarriedOut | None:
        return self._follow(call, "sync_file_range", "bulk_sync", self._nodes[node_id])

    # From a call to a wait.

    def _follow(
        self,
        call: Call,
        name: str,
        cause: str,
        node: Node,
        size: int = 0,
        entry: bytes = b"",
        may_be_ahead: bool = False,
        always_counts: bool = False,
    ) -> CarriedOut | None:
        thread, last = call.thread, self._last_ended
        if not thread:
            return None
        is_rival = last and last[1] is node and last[0].thread != thread
        queued = self._queued_behind(thread) if is_rival else None
        self._heard = (call, queued, always_counts, name, cause, node, size, entry, may_be_ahead)
        return self._carried_out

    def _carried_out(self) -> None:
        call, queued, always_counts, name, cause, node, size, entry, may_be_ahead = self._heard
        if call.is_answered and not queued and not always_counts:
            return
        if queued and call.is_answered:
            cause = queued[1]
        cause = cause or ("throttled" if self._is_throttling() else "partial_write")
        thread = call.thread
        process = self._processes.last_known(thread)
        wait = Wait(name, cause, self._path(node, entry), size, thread, process)
        wait.may_be_ahead = may_be_ahead and not call.is_answered
        self._ledger.begin(wait, queued[0] if queued else self._present.now())
        if wait.may_be_ahead:
            self._reading_ahead[thread] = self._reading_ahead.get(thread, 0) + 1
            self._channel.watcher = self
        if call.is_answered:
            self._end(wait, node, always_counts, 0)
        else:
            call.when_answered(partial(self._end, wait, node, always_counts))

    def _is_throttling(self) -> bool:
        model = self._files.model
        return isinstance(model, FileSystemTiming) and model.is_throttling

    def _is_cloning(self, node: Node) -> bool:
        model = self._files.model
        return isinstance(model, FileSystemTiming) and model.is_cloning(node)

    def _queued_behind(self, thread: int) -> tuple[int, str] | None:
        """Since when, and why, if this call was made during the last wait, on the same node."""
        assert self._last_ended
        other, _, ended_ns = self._last_ended
        if began_ns := self._blocking.call_began_ns(thread):
            since_ns = max(began_ns, self._ledger.last_end_ns.get(thread, 0))
            if since_ns < ended_ns - _SHORTEST_NS:
                return since_ns, other.cause
        return None

    def _end(self, wait: Wait, node: Node, always_counts: bool, error: int) -> None:
        ledger, thread, now_ns = self._ledger, wait.thread, self._present.now()
        if wait.may_be_ahead:
            if left := self._reading_ahead.pop(thread) - 1:
                self._reading_ahead[thread] = left
            elif not self._reading_ahead:
                self._channel.watcher = self._watcher
            since_ns = now_ns if ledger.is_waiting(thread) else self._blocked_since_ns
            wait.began_ns = max(wait.began_ns, since_ns, ledger.last_end_ns.get(thread, 0))
        if now_ns - wait.began_ns < _SHORTEST_NS and not always_counts:
            ledger.cancel(wait)
            return
        self._titles.note_wait(wait.process)
        self._last_ended = (wait, node, now_ns)
        ledger.end(wait, now_ns)

    def _path(self, node: Node, entry: bytes) -> str:
        if entry or node is not self._last_path[0]:
            path = b"/".join(filter(None, (self._files.store.path(node), entry)))
            text = (self._prefix + path.decode(errors="backslashreplace")).rstrip("/") or "."
            self._last_path = (None if entry else node, text)
        return self._last_path[1]
