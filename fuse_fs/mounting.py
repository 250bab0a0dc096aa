"""Mounts a file system or a disk image for a host to serve. libfuse loads only when one does."""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fuse_fs.file_io import FileIO
from fuse_fs.host import Host, StoreError
from fuse_fs.image import ImageFile
from fuse_fs.inode_flags import InodeFlags
from fuse_fs.kernel.channel import Channel
from fuse_fs.kernel.dispatch import Dispatcher
from fuse_fs.names import PATHLESS_STORES
from fuse_fs.namespace import Namespace
from fuse_fs.nodes import SECTOR, block_floor
from fuse_fs.open_files import OpenFiles
from fuse_fs.probe import Probe
from fuse_fs.requirements import missing
from fuse_fs.stores.base import Store
from fuse_fs.stores.layered.store import LayeredStore
from fuse_fs.stores.memory import MemoryStore
from fuse_fs.stores.raw_image import open_image
from fuse_fs.syncs import Syncs
from fuse_fs.timing import TimingModel
from fuse_fs.xattrs import Xattrs

ModelMaker = Callable[[Host, Store[Any], Channel], TimingModel]


class FileSystem:
    """The handlers of a mount with files, over one store and one timing model."""

    def __init__(self, model: TimingModel) -> None:
        self.model = model
        self.store = model.store
        self.files = files = OpenFiles(model)
        self.names = names = Namespace(files)
        self.syncs = syncs = Syncs(files, names)
        self.servers = (
            *(files, names, syncs),
            *(
                FileIO(files, syncs),
                Xattrs(files),
                InodeFlags(model.store, files.refuse_if_outlived),
            ),
        )


class Served:
    """A live mount. The host polls `fd` and calls `serve`, which says if a request was waiting."""

    def __init__(
        self,
        host: Host,
        mountpoint: str,
        channel: Channel,
        servers: Sequence[object],
        source: str,
        allow_other: bool,
    ) -> None:
        from fuse_fs.kernel.session import Session

        self.channel = channel
        self.probe = Probe(host)
        dispatcher = Dispatcher(channel, servers, self.probe)
        self._session = Session(mountpoint, channel, dispatcher, source, allow_other)
        self.fd = self._session.fd
        self.serve = self._session.serve
        self.listen = dispatcher.listen
        self.resources = ExitStack()  # released after the unmounting
        self.file_system: FileSystem | None = None  # one of these two is set
        self.image: ImageFile | None = None
        self.warnings: list[str] = []  # what the user should know of this mount

    @property
    def ended(self) -> bool:
        return self._session.ended

    def close(self) -> None:
        """Unmount if need be, then save and release the store. Harmless to repeat."""
        self._session.close()
        self.resources.close()


def mount_files(
    host: Host,
    mountpoint: str | os.PathLike[str],
    make_model: ModelMaker,
    *,
    source: str,
    store: str | os.PathLike[str] = "memory",
    allow_other: bool = False,
    over: str | os.PathLike[str] | None = None,
) -> Served:
    """`over` is a folder to lay a layer over, unless it is the `store` too. Either way the mount
    may lie on that folder, which is reached only through a descriptor.
    """
    capacity = block_floor(host.capacity * SECTOR)
    if not capacity:
        raise StoreError("the disk is smaller than one 4 KiB block; choose a larger one")
    writes_through = over is not None and over == store
    mountpoint, store = _checked(mountpoint, store, may_cover=writes_through)
    if over is not None and store != "memory" and not writes_through:
        raise StoreError("a layer over a folder is a store of its own; name one or the other")
    with ExitStack() as resources:
        with _store_errors(store):
            if over is None or writes_through:
                tree = _open_store(host, store, capacity, allow_other)
            else:
                tree = LayeredStore(host.wall_ns, os.fspath(over))
        resources.callback(tree.close)
        channel = Channel()
        file_system = FileSystem(make_model(host, tree, channel))
        served = Served(host, mountpoint, channel, file_system.servers, source, allow_other)
        served.file_system, served.resources = file_system, resources.pop_all()
    if isinstance(tree, LayeredStore):
        served.warnings = tree.originals.warnings  # which grows as the mount is used
    if file_system.model.bypasses_cache and not channel.can_map_direct_files:
        served.warnings.append(
            "in strict mode a shared mmap fails with ENODEV, because Linux before 6.6 cannot map "
            "a file that bypasses its cache; leave strict mode off for programs that need one"
        )
    return served


def mount_image(
    host: Host,
    mountpoint: str | os.PathLike[str],
    *,
    source: str,
    store: str | os.PathLike[str] = "memory",
) -> Served:
    mountpoint, store = _checked(mountpoint, store)
    with ExitStack() as resources:
        with _store_errors(store):
            raw = open_image(store, host.capacity * SECTOR)
        resources.callback(raw.content.close)
        image = ImageFile(host, raw)
        served = Served(host, mountpoint, Channel(), [image], source, allow_other=False)
        served.image, served.resources = image, resources.pop_all()
    return served


def _open_store(host: Host, store: str, capacity: int, allow_other: bool) -> Store[Any]:
    if store in PATHLESS_STORES:
        return MemoryStore(host.wall_ns, keep_bytes=store == "memory", shared=allow_other)
    if allow_other and os.geteuid() != 0:
        raise StoreError(
            "only root can keep other users' files in a folder under their own names; "
            "run as root, or use the memory store"
        )
    from fuse_fs.stores.folder import FolderStore

    return FolderStore(host, store, capacity)


def _checked(
    mountpoint: str | os.PathLike[str], store: str | os.PathLike[str], may_cover: bool = False
) -> tuple[str, str]:
    if problems := missing():
        raise StoreError("\n".join(problems))
    folder, store = os.path.realpath(mountpoint), os.fspath(store)
    try:
        if not stat.S_ISDIR(os.stat(folder).st_mode):
            raise StoreError(f"cannot mount on {folder}, which is not a folder; name an empty one")
    except OSError as error:
        dead = error.errno == errno.ENOTCONN
        fix = "release the dead mount with 'gemdisk umount'" if dead else "name a folder of yours"
        raise StoreError(f"cannot mount on {folder}: {error.strerror}; {fix}") from None
    if not store:
        raise StoreError("the store's name is empty; give memory, none or a path")
    if store not in PATHLESS_STORES and not (may_cover and store == folder):
        real = Path(os.path.realpath(store))
        if real.is_relative_to(folder) or Path(folder).is_relative_to(real):
            raise StoreError(
                f"store {store} and mount point {folder} lie one inside the other, so the mount "
                "would wait on itself; choose separate places"
            )
    return folder, store


@contextmanager
def _store_errors(store: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"cannot use store {store}: {error.strerror}; choose a place that you can write to"
        ) from None
