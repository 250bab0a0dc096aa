"""Puts a mount's witness and history together."""

from typing import Any

from fuse_fs.file_io import FileIO
from fuse_fs.host import Host
from fuse_fs.kernel.page_cache import KernelCache
from fuse_fs.namespace import Namespace
from fuse_fs.power.live.aiming import Aim, Onlooker
from fuse_fs.power.live.restoring import Restorer
from fuse_fs.power.live.supply import Syncs
from fuse_fs.power.live.undo_log import UndoLog
from fuse_fs.power.recording import Recording
from fuse_fs.power.rules import MODELS
from fuse_fs.power.witness import DataWitness, Witness
from fuse_fs.space.allocator import Allocator
from fuse_fs.stores.base import Store
from fuse_fs.xattrs import Xattrs


class Power:
    """`witness` goes after the mount's other servers, whose handlers it wraps."""

    def __init__(
        self,
        host: Host,
        store: Store[Any],
        allocator: Allocator,
        servers: tuple[FileIO, Namespace, Xattrs],
        cache: KernelCache,
        like: str | None,
        budget: int | None,
    ) -> None:
        """With a budget of None it records."""
        self.files = files = servers[0]
        self.recording = self.undo_log = None
        self.witness: DataWitness
        if budget is None:
            self.recording = Recording(store, host)
            self.witness, syncs = Witness(self.recording, store, *servers), Syncs()
        elif budget:
            self.undo_log = UndoLog(
                store, Restorer(store, files, allocator, cache), MODELS[like], budget
            )
            files.syncing_all = self.undo_log.syncing_all
            self.witness, syncs = Witness(self.undo_log, store, *servers), self.undo_log.syncs
        else:
            onlooker = Onlooker()
            self.witness, syncs = DataWitness(onlooker, store, files), onlooker.syncs
        self.aim = Aim(store, files, syncs)

    def close(self) -> None:
        if self.undo_log:
            self.undo_log.write_back_all()  # lets go of deleted files while the store is open
