"""The process behind a `LayerMount`. It mounts one fresh layer after another, with no timing.

Each layer gets a new mount, so the kernel remembers nothing of the one before.
"""

import os
import select
import stat
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection

from msgspec import Struct, msgpack

from fuse_fs.host import Access, Done, StoreError, Work
from fuse_fs.kernel.channel import Channel
from fuse_fs.mounting import FileSystem, Served
from fuse_fs.nodes import SECTOR, Listed
from fuse_fs.stores.layered.nodes import OriginalNode
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryNode
from fuse_fs.timing import TimingModel
from gemdisk.crashes.base_folder import Used, digest_of_names
from gemdisk.crashes.layers import CAPACITY, Layer, apply_layer
from gemdisk.daemon.outsiders import Outsiders
from gemdisk.files.beneath import keep_reachable
from gemdisk.link.members import Members
from gemdisk.link.sessions import Session


class Reply(Struct):
    """One comes when a layer is mounted, and one when it is gone."""

    error: str = ""
    used: Used | None = None
    warnings: list[str] = []


class InstantHost:
    capacity = CAPACITY // SECTOR

    def wall_ns(self) -> int:
        return time.time_ns()

    def now(self) -> int:
        return 0

    def kernel_thread(self, name: str, working_for: object | None = None) -> object:
        return name

    def call_later(self, delay_ns: int, callback: Callable[[], None]) -> None:
        callback()

    def identify(self, thread_id: int) -> object | None:
        return thread_id

    def submit(
        self,
        caller: object | None,
        accesses: Sequence[Access],
        done: Done,
        work: Work | None = None,
        sync: bool = True,
    ) -> None:
        try:
            if work:
                work()
        except OSError as error:
            done(error.errno or 0)
        else:
            done(0)

    def probe(self, reply: Callable[[bytes], None]) -> None:
        reply(b"")


class UseTrackingStore(LayeredStore):
    def __init__(self, folder: str, clock: Callable[[], int] = time.time_ns) -> None:
        super().__init__(clock, folder)
        self.used = Used()

    def lookup(self, parent: MemoryNode, name: bytes) -> MemoryNode:
        try:
            node = super().lookup(parent, name)
        except FileNotFoundError:
            if isinstance(parent, OriginalNode) and name not in parent.removed:
                self.used.absent.add(os.path.join(parent.original.path, name))
            raise
        if isinstance(node, OriginalNode) and stat.S_ISDIR(node.mode):
            self.used.folders.add((node.original.path, node.original.inode))
        elif isinstance(node, OriginalNode):
            self.used.files.add(node.original.path)
        return node

    def entries(self, folder: MemoryNode) -> list[Listed]:
        listed = super().entries(folder)
        if isinstance(folder, OriginalNode):
            names = (name for name, _, _ in self.originals.entries(folder.original.path))
            self.used.listings.add((folder.original.path, digest_of_names(names)))
        return listed


def _serve(
    owner: Connection, layer: Layer, folder: str, session: Session, members: Members | None
) -> Reply:
    """Until the owner speaks again, or has gone."""
    with ExitStack() as stack:
        store = stack.enter_context(closing(UseTrackingStore(folder)))
        host, channel = InstantHost(), Channel()
        file_system = FileSystem(TimingModel(host, store, channel))
        apply_layer(layer, store, file_system.model.space)
        store.used.absent.clear()  # what the layer put there hides whatever may have come since
        shared = os.geteuid() == 0  # a server that root starts may change to a user of its own
        served = Served(
            host, session.mountpoint, channel, file_system.servers, session.folder, shared
        )
        stack.callback(served.close)
        warnings: list[str] = []
        if members:
            served.listen(Outsiders(members, warnings.append))
        waiting = select.poll()
        for file in (served.fd, owner.fileno()):
            waiting.register(file, select.POLLIN)
        try:
            owner.send_bytes(msgpack.encode(Reply()))
            while owner.fileno() not in dict(waiting.poll()):
                served.serve()
                if served.ended:
                    raise StoreError(f"{session.mountpoint} was unmounted while it was in use")
            owner.recv_bytes()
        except BaseException:
            if members:  # their paths are about to lead into the real folder
                members.kill()
            raise
        return Reply(used=store.used, warnings=warnings)


def main() -> None:
    """The arguments are the real folder, the mount point and the mount's source."""
    folder, mountpoint, source = sys.argv[1:]
    session = Session(source, mountpoint)
    if members := Members.of(session):
        keep_reachable(folder)
    owner, decoder = Connection(0), msgpack.Decoder(Layer)
    with suppress(EOFError, ConnectionError):
        while True:
            layer = decoder.decode(owner.recv_bytes())
            try:
                reply = _serve(owner, layer, folder, session, members)
            except ConnectionError:
                raise
            except (OSError, StoreError) as error:
                reply = Reply(error=str(error))
            owner.send_bytes(msgpack.encode(reply))
