"""Mounts a file system or a disk image for a host to serve. libfuse loads only when one does."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fuse_fs.commit_count import CommitCount
from fuse_fs.host import Host, StoreError
from fuse_fs.names import PATHLESS_STORES, Cuts
from fuse_fs.nodes import SECTOR, block_floor
from fuse_fs.probe import Probe
from fuse_fs.requirements import missing
from fuse_fs.space.placement import Placement
from fuse_fs.stores.base import Store
from fuse_fs.stores.memory import MemoryStore

if TYPE_CHECKING:
    from fuse_fs.kernel.session import Session
    from fuse_fs.power.live.supply import Supply
    from fuse_fs.power.live.wiring import Power


class Served:
    """A live mount. The host polls `fd` and calls `serve`, which says if a request was waiting."""

    def __init__(
        self,
        session: "Session",
        probe: Probe,
        resources: ExitStack,
        drain: Callable[[Callable[[], None]], None],
    ) -> None:
        self._session = session
        self.probe = probe
        self._resources = resources
        self.fd = session.fd
        self.serve = session.serve
        self.watch_calls = session.watch_calls
        self.drain = drain  # writes all dirty ranges through the host, then calls back
        self.image_had_data = False
        self.commits = CommitCount()
        self.store: Store[Any] | None = None  # of a mount with files
        self.power: Power | None = None  # of a mount with files
        self.supply: Supply | None = None
        self.warnings: list[str] = []  # what the user should know of this mount

    @property
    def ended(self) -> bool:
        return self._session.ended

    @property
    def probing(self) -> bool:
        """Whether PROBE_NAME can be looked up."""
        return self.probe.enabled

    @probing.setter
    def probing(self, enabled: bool) -> None:
        self.probe.enabled = enabled

    def close(self) -> None:
        """Unmount if need be, then save and release the store. Harmless to repeat."""
        self._session.close()
        self._resources.close()


def mount_files(
    host: Host,
    mountpoint: str | os.PathLike[str],
    *,
    source: str,
    store: str | os.PathLike[str] = "memory",
    placement: str = "packed",
    strict: bool = False,
    allow_other: bool = False,
    seed: int = 0,
    cuts: Cuts = "unasked",
    like: str | None = None,
    cache: int | None = None,
) -> Served:
    capacity = block_floor(host.capacity * SECTOR)
    if not capacity:
        raise StoreError("the disk is smaller than one 4 KiB block; choose a larger one")
    rules = Placement(placement, capacity)
    mountpoint, store = _checked(mountpoint, store)

    from fuse_fs.file_io import FileIO
    from fuse_fs.inode_flags import InodeFlags
    from fuse_fs.kernel.page_cache import KernelCache
    from fuse_fs.kernel.session import Session
    from fuse_fs.namespace import Namespace
    from fuse_fs.power.live.supply import budget_for
    from fuse_fs.power.live.wiring import Power
    from fuse_fs.space.allocator import Allocator
    from fuse_fs.xattrs import Xattrs

    with ExitStack() as resources:
        with _store_errors(store):
            tree = _open_store(host, store, capacity, allow_other)
        resources.callback(tree.close)
        allocator = Allocator(capacity, rules, tree, seed)
        kernel_cache = KernelCache()
        trio: tuple[FileIO, Namespace, Xattrs]
        if like:
            from fuse_fs.ext4.mounted.wiring import ext4_servers

            trio = ext4_servers(host, tree, allocator, kernel_cache, cache, seed)
        else:
            files = FileIO(host, tree, allocator, strict)
            trio = files, Namespace(host, tree, allocator, files), Xattrs(tree, allocator, files)
        budget = None if cuts == "recorded" else budget_for(cuts, store)
        power = Power(host, tree, allocator, trio, kernel_cache, like, budget)
        resources.callback(power.close)
        servers = (*trio, InodeFlags(tree), power.witness)
        probe = Probe(host)
        session = Session(mountpoint, servers, probe, source, allow_other)
        served = Served(session, probe, resources.pop_all(), trio[0].drain)
    session.share_with(kernel_cache)
    served.commits, served.store = trio[0].commits, tree
    served.power, served.supply = power, power.undo_log
    if strict and not session.can_map_direct_files:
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
    cuts: Cuts = "unasked",
) -> Served:
    mountpoint, store = _checked(mountpoint, store)

    from fuse_fs.image import ImageFile
    from fuse_fs.kernel.session import Session
    from fuse_fs.power.live.drive_cache import DriveCache
    from fuse_fs.power.live.supply import budget_for
    from fuse_fs.stores.raw_image import open_image

    with ExitStack() as resources:
        with _store_errors(store):
            image = open_image(store, host.capacity * SECTOR)
        resources.callback(image.content.close)
        probe = Probe(host)
        cache = DriveCache(image.content, 0 if store == "none" else budget_for(cuts, store))
        session = Session(
            mountpoint, [ImageFile(host, image, cache)], probe, source, allow_other=False
        )
        served = Served(session, probe, resources.pop_all(), lambda done: done())
    served.image_had_data, served.supply = image.had_data, cache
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


def _checked(mountpoint: str | os.PathLike[str], store: str | os.PathLike[str]) -> tuple[str, str]:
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
    if store not in PATHLESS_STORES:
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
