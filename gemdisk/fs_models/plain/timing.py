"""What each call costs on the plain mount."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from fuse_fs.host import FLUSH, Access, Done, Host, Work
from fuse_fs.kernel.channel import Channel
from fuse_fs.nodes import BLOCK, SECTOR, Handle, Node, block_ceiling, block_floor
from fuse_fs.space.allocator import Allocator
from fuse_fs.space.extents import END, Extent, RangeSet
from fuse_fs.space.placement import Placement
from fuse_fs.stores.base import Store
from fuse_fs.timing import TimingModel
from gemdisk.fs_models.plain.commit_count import CommitCount
from gemdisk.fs_models.plain.writeback import WriteBack, accesses


class PlainTiming(TimingModel):
    def __init__(
        self,
        host: Host,
        store: Store[Any],
        channel: Channel,
        placement: str = "",
        strict: bool = False,
        seed: int = 0,
    ) -> None:
        capacity = block_floor(host.capacity * SECTOR)
        self._allocator = Allocator(capacity, Placement(placement, capacity), store, seed)
        super().__init__(host, store, channel, self._allocator)
        self.bypasses_cache = strict
        self.commits = CommitCount()
        self._write_back = WriteBack(host)
        # The kernel keeps a page that was written whole, but asks us for one written in part.
        # A real system would hold both.
        self._partly_written: dict[Node, RangeSet] = {}

    def list_folder(self, thread: int, folder: Node, done: Done) -> None:
        self.commits.listed(folder)
        done(0)

    def will_change(self, folder: Node) -> None:
        self.commits.named()

    def made(self, folder: Node, name: bytes | None, node: Node) -> None:
        self.commits.made(node)

    def modified(self, node: Node, resized: bool) -> None:
        self.commits.written(node, resized)

    def delete(self, thread: int, node: Node, done: Done) -> None:
        self.commits.deleted(node)
        done(0)

    def opened(self, handle: Handle, flags: int, kept_cache: bool) -> None:
        self.released(handle.node)

    def released(self, node: Node) -> None:
        self._partly_written.pop(node, None)

    def read(
        self,
        caller: object | None,
        node: Node,
        start: int,
        end: int,
        flags: int,
        cached: bool,
        done: Done,
        work: Work | None,
    ) -> None:
        ranges = [(start, end)]
        if not self._is_direct(flags):
            ranges = [(block_floor(start), block_ceiling(end))]
            if partly := self._partly_written.get(node):
                ranges = partly.gaps(*ranges[0])
        needed = accesses("read", node, ranges)
        if flags & os.O_DIRECT and node in self._write_back.files:
            self._after_cleaning(caller, node, start, end, needed, done, work)
        elif needed:
            self.host.submit(caller, needed, done, work)
        else:
            self.finish(caller, done, work)

    def write(
        self, caller: object | None, handle: Handle, start: int, end: int, flags: int, done: Done
    ) -> None:
        node = handle.node
        if not self._is_direct(flags):
            if (start | end) % BLOCK:
                pages = self._partly_written.setdefault(node, RangeSet())
                for edge in (start, end):
                    pages.cover(block_floor(edge), block_ceiling(edge))
            self._write_back.absorb(node, caller, block_floor(start), block_ceiling(end), done)
        elif node in self._write_back.files:
            needed = accesses("write", node, [(start, end)])
            self._after_cleaning(caller, node, start, end, needed, done, None)
        else:
            self.host.submit(caller, accesses("write", node, [(start, end)]), done)

    def write_through(self, node: Node, start: int, end: int, flags: int) -> Sequence[Access]:
        if self._is_direct(flags) and node not in self._write_back.files:
            return accesses("write", node, [(start, end)])
        return ()

    def _is_direct(self, flags: int) -> bool:
        return self.bypasses_cache or bool(flags & os.O_DIRECT)

    def _after_cleaning(
        self,
        caller: object | None,
        node: Node,
        start: int,
        end: int,
        needed: Sequence[Access],
        done: Done,
        work: Work | None,
    ) -> None:
        """Direct I/O waits for dirty data in its range, as on a real system, and so does fsync."""
        cleaned = self._write_back.clean(node, caller, block_floor(start), block_ceiling(end))
        cleaned.then(lambda error: self.host.submit(caller, needed, done, work))

    def discard(self, node: Node, start: int, end: int) -> None:
        self._write_back.drop(node, start, end)

    def fsync(
        self, caller: object | None, node: Node, data_only: bool, done: Done, work: Work | None
    ) -> None:
        def flushed(error: int) -> None:
            earlier, node.write_error = node.write_error, 0
            done(earlier or error)

        self.commits.synced(node, data_only)
        self._after_cleaning(caller, node, 0, END, FLUSH, flushed, work)

    def syncfs(self, thread: int, of_all_mounts: bool, done: Done) -> None:
        """This waits only on a mount that expects power cuts."""
        self.commits.synced_all(0 if self.hears_kernel_syncs else self._write_back.dirty_bytes)
        if self.hears_kernel_syncs:
            caller = self.caller(thread)
            self.drain(lambda error: self.host.submit(caller, FLUSH, done))
        else:
            done(0)

    def drain(self, done: Done) -> None:
        self._write_back.clean_all().then(done)

    def lose_caches(self) -> None:
        for node in self.dirty_nodes():
            self.discard(node, 0, END)

    def dirty_nodes(self) -> Iterable[Node]:
        return list(self._write_back.files)

    def places(self, node: Node, offset: int) -> Iterator[Extent]:
        return node.extents.following(offset)

    def move(self, node: Node, home: int) -> None:
        self._allocator.move(node, home)
