"""Puts the model and its servers together."""

from typing import Any

from fuse_fs.ext4.model import Ext4
from fuse_fs.ext4.mounted.files import Ext4Files
from fuse_fs.ext4.mounted.mirror import Mirror
from fuse_fs.ext4.mounted.names import Ext4Names
from fuse_fs.ext4.mounted.orders import Ext4Xattrs
from fuse_fs.host import Host
from fuse_fs.kernel.page_cache import KernelCache
from fuse_fs.space.allocator import Allocator
from fuse_fs.stores.base import Store
from fuse_fs.stores.headroom import Headroom

_LEAST_MEMORY = 64 << 20


def ext4_servers(
    host: Host,
    store: Store[Any],
    allocator: Allocator,
    cache: KernelCache,
    memory: int | None,
    seed: int,
) -> tuple[Ext4Files, Ext4Names, Ext4Xattrs]:
    """Without a figure for `memory`, the page cache may take what this machine has free."""
    model = Ext4(host, memory or max(Headroom().measure(), _LEAST_MEMORY), seed)
    allocator.overhead, allocator.metadata_bytes = model.overhead, model.metadata_bytes
    files = Ext4Files(host, store, allocator, Mirror(model, store), cache)
    names = Ext4Names(host, store, allocator, files)
    return files, names, Ext4Xattrs(host, store, allocator, files, cache)
