"""A file's life: opening and closing it, changing its size, and deleting it once it is unused."""

import errno
import itertools
import os
from collections.abc import Callable
from contextlib import suppress

from fuse_fs.host import Done, ignore
from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import Handle, Handles, Node, block_ceiling, block_floor, refusal
from fuse_fs.permissions import check_open
from fuse_fs.space.extents import END
from fuse_fs.space.holes import Mappable
from fuse_fs.timing import TimingModel


class OpenFiles:
    def __init__(self, model: TimingModel) -> None:
        self.model = model
        self.handles = Handles()
        self.mappable: dict[Node, Mappable] = {}
        self._store = model.store
        self._space = model.space
        self.numbers = itertools.count(1)  # of handles, on folders too
        self.first_since_cut = 0  # a lower number was given out before the last power cut
        # Which files' pages the kernel may not keep, so that each read reaches us as it was made.
        self.must_bypass_cache: Callable[[Node], bool] | None = None

    def open(self, call: Call, node_id: int, flags: int) -> None:
        node = self._store.nodes[node_id]
        self.acquire(node, writable=flags & os.O_ACCMODE != os.O_RDONLY)
        try:
            check_open(node, flags)
        except OSError:
            self.let_go(node)
            raise
        call.opened(*self.new_handle(call, node, flags))

    def release(self, call: Call, number: int) -> None:
        if number in self.handles:
            self.close_handle(number)
        call.finish()

    def close_all(self) -> None:
        """The power has been cut."""
        for number in list(self.handles):
            self.close_handle(number)
        self.first_since_cut = next(self.numbers)

    def refuse_if_outlived(self, number: int) -> None:
        """What was done through a handle before a cut may be lost, so no sync can vouch for it."""
        if number < self.first_since_cut:
            raise refusal(errno.EIO)

    def acquire(self, node: Node, writable: bool, new: bool = False) -> None:
        """Make a file's content and extents ready, until `let_go`."""
        if not node.links and not node.opens and not new:
            raise refusal(errno.ESTALE)  # replaced since its lookup, which the kernel now repeats
        self._store.open(node, writable)
        node.opens += 1
        if node.opens == 1:
            try:
                self._adopt(node)
            except OSError:
                self.let_go(node)
                raise

    def _adopt(self, node: Node) -> None:
        """Give space to data that came into the store by another way."""
        if self._store.has_shrunk(node):
            self.cut(node, block_ceiling(node.size), END)
        for start, end in node.content.data_ranges():
            self._space.allocate_all(node, block_floor(start), block_ceiling(end))
        self.model.acquired(node)

    def let_go(self, node: Node) -> None:
        node.opens -= 1
        if not node.opens:
            self.model.released(node)
            self._space.close_windows(node)
            self._store.close_file(node)
            self.delete_if_unused(node)

    def delete_if_unused(self, node: Node, thread: int = 0, done: Done = ignore) -> None:
        if node.links or node.opens:
            self.model.wait(thread, done)
        else:
            self.cut(node, 0, END)
            self._store.delete(node)
            self.model.delete(thread, node, done)

    def new_handle(self, call: Call, node: Node, flags: int) -> tuple[int, bool, bool]:
        """A handle on an acquired file: its number, and if it bypasses or keeps the page cache."""
        model, must_bypass = self.model, self.must_bypass_cache
        bypasses = model.bypasses_cache or (must_bypass is not None and must_bypass(node))
        if call.channel.can_map_direct_files:
            direct = bypasses or bool(flags & os.O_DIRECT)
        else:  # SQLite must be able to map its index of the write-ahead log
            direct = bypasses and not self._store.path(node).endswith(b"-shm")
        number = next(self.numbers)
        handle = self.handles[number] = Handle(node, model.caller(call.thread), flags, direct)
        if handle.is_mappable:
            self.mappable.setdefault(node, Mappable()).handles += 1
        # A folder store's file may have been edited from outside, so then the kernel asks afresh.
        keep = model.keeps_cache and (node.opens > 1 or node.last_seen == (node.mtime, node.size))
        model.opened(handle, flags, keep)
        return number, direct, keep

    def close_handle(self, number: int) -> None:
        handle = self.handles.pop(number)
        node = handle.node
        self.model.closed(handle)
        if handle.is_mappable:
            self.mappable[node].handles -= 1
            if not self.mappable[node].handles:
                del self.mappable[node]
        self.let_go(node)
        if self.model.keeps_cache and not node.opens:
            with suppress(OSError):
                self._store.refresh(node)
                node.last_seen = (node.mtime, node.size)

    def resize(self, node: Node, size: int) -> None:
        """Set the size of an acquired file."""
        if size > node.content.largest:
            raise refusal(errno.EFBIG)
        self.model.modified(node, resized=True)
        node.content.resize(size)
        if size <= node.size:
            self.cut(node, block_ceiling(size), END)
        node.size = size
        self._store.modified(node)

    def cut(self, node: Node, start: int, end: int) -> None:
        self.model.discard(node, start, end)
        self._space.release(node, start, end)
