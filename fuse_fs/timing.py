"""The seam for a model of a file system, which decides how long each call takes.

The handlers carry a call out in the store, tell the model, and answer when it calls `done`. The
methods here take no time, so a model replaces only those that cost something. Offsets are in bytes.

A call on an open file comes with its `caller`, as `Host.identify` gave it. Any other comes with its
`thread`, or 0 for none, since finding out who that is would slow a model that does not care.
"""

import errno
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mypy_extensions import mypyc_attr

from fuse_fs.host import Access, Done, Host, Work
from fuse_fs.kernel.channel import Channel
from fuse_fs.nodes import Handle, Listed, Node, refusal
from fuse_fs.space.allocator import Space, space_for
from fuse_fs.space.extents import Extent
from fuse_fs.stores.base import Store


@mypyc_attr(allow_interpreted_subclasses=True)
class TimingModel:
    def __init__(
        self, host: Host, store: Store[Any], channel: Channel, space: Space | None = None
    ) -> None:
        self.host = host
        self.store = store
        self.channel = channel
        self.space = space or space_for(host.capacity, store)
        self.bypasses_cache = False  # if so, the kernel sends every read and write to us
        self.keeps_cache = False  # if so, the kernel keeps a file's pages from one open to the next
        self.direct_alignment = 1
        self.hears_copies = False  # if so, `copy` is called
        # If so, the kernel's own sync makes all durable at once: see gemdisk/daemon/sentinel.py.
        self.hears_kernel_syncs = False

    def caller(self, thread: int) -> object | None:
        return self.host.identify(thread) if thread else None

    def finish(self, caller: object | None, done: Done, work: Work | None, error: int = 0) -> None:
        """End a call for which the drive has nothing more to do, once the store has done `work`."""
        if work is None:
            done(error)
        else:
            self.host.submit(caller, (), lambda its: done(error or its), work)

    # Names and attributes. A change is only noted, and `wait` then waits for what it needed.

    def look_up(self, thread: int, folder: Node, name: bytes, done: Done) -> None:
        done(0)

    def examine(self, thread: int, node: Node, done: Done) -> None:
        done(0)

    def list_folder(self, thread: int, folder: Node, done: Done) -> None:
        done(0)

    def in_listing_order(self, entries: list[Listed]) -> list[Listed]:
        return entries

    def will_change(self, folder: Node) -> None:
        """The store still has the folder's entries as they were."""

    def require_room(self, for_folder: bool) -> None:
        """Raise ENOSPC if there is no room for one more name."""

    def made(self, folder: Node, name: bytes | None, node: Node) -> None:
        """A temporary file has no name."""

    def linked(self, folder: Node, name: bytes, node: Node) -> None:
        """A node has got another name, perhaps by a rename."""

    def unlinked(self, folder: Node, name: bytes, node: Node) -> None:
        """A node has lost a name, perhaps by a rename."""

    def replaced_by(self, thread: int, node: Node) -> None:
        """A rename has put this node in another's place."""

    def changed(self, node: Node) -> None:
        """An attribute has been set."""

    def forgotten(self, node: Node) -> None:
        """The kernel has dropped the node, as it does when memory is short."""

    def wait(self, thread: int, done: Done) -> None:
        done(0)

    def delete(self, thread: int, node: Node, done: Done) -> None:
        """The node has no name left, and is not open."""
        self.wait(thread, done)

    # Data. `flags` are those of `open`, and `cached` says that the kernel keeps these pages.

    def acquired(self, node: Node) -> None:
        """The file's content and extents have just been made ready."""

    def released(self, node: Node) -> None:
        """Its last user has gone."""

    def opened(self, handle: Handle, flags: int, kept_cache: bool) -> None:
        """The kernel drops the file's pages now, unless it has `kept_cache`."""

    def closed(self, handle: Handle) -> None:
        """The file is still acquired."""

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
        """The store's `work` fetches the bytes, and may run while the drive does."""
        self.finish(caller, done, work)

    def write(
        self, caller: object | None, handle: Handle, start: int, end: int, flags: int, done: Done
    ) -> None:
        done(0)

    def write_through(self, node: Node, start: int, end: int, flags: int) -> Sequence[Access]:
        """A write's requests, if it needs nothing else. A slow store then works during them, and
        `write` is not called.
        """
        return ()

    def copy(
        self, thread: int, source: Node, start: int, target: Node, to: int, length: int, done: Done
    ) -> None:
        """copy_file_range. After `done`, the kernel makes the copy by ordinary reads and writes."""
        done(0)

    def modified(self, node: Node, resized: bool) -> None:
        """The content has changed, by any call."""

    def discard(self, node: Node, start: int, end: int) -> None:
        """These blocks' data is gone, whether or not it has reached the drive."""

    def truncate(self, thread: int, node: Node, done: Done) -> None:
        self.wait(thread, done)

    def fallocate(
        self, thread: int, node: Node, mode: int, start: int, end: int, done: Done
    ) -> None:
        self.wait(thread, done)

    # Syncs.

    def fsync(
        self, caller: object | None, node: Node, data_only: bool, done: Done, work: Work | None
    ) -> None:
        """The node may be a folder. The store's `work` makes it last there."""
        self.finish(caller, done, work)

    def syncfs(self, thread: int, of_all_mounts: bool, done: Done) -> None:
        done(0)

    def sync_file_range(
        self, thread: int, node: Node, start: int, end: int, flags: int, done: Done
    ) -> None:
        done(0)

    def dontneed(self, thread: int, node: Node, start: int, end: int, done: Done) -> None:
        done(0)

    def drain(self, done: Done) -> None:
        """Write all that is dirty, with nobody waiting."""
        done(0)

    def drop_caches(self) -> None:
        """Make all that is clean cold."""

    def lose_caches(self) -> None:
        """The power has gone, so nothing that was dirty will be written."""

    # Places on the drive.

    def dirty_nodes(self) -> Iterable[Node]:
        """The files for which the drive may get requests although they are closed."""
        return ()

    def places(self, node: Node, offset: int) -> Iterator[Extent]:
        """Where an open or dirty file lies, from `offset` on."""
        return iter(())

    def move(self, node: Node, home: int) -> None:
        raise refusal(errno.EOPNOTSUPP)
