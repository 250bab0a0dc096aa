"""Chooses the timing model of a mount."""

from functools import partial
from typing import TYPE_CHECKING, Final

from fuse_fs.mounting import ModelMaker
from fuse_fs.stores.headroom import Headroom
from gemdisk.fs_models.plain.timing import PlainTiming

if TYPE_CHECKING:
    from gemdisk.fs_models.file_system import FileSystem

_LEAST_MEMORY: Final = 64 << 20


def model_maker(
    like: str | None = None,
    cache: int | None = None,
    placement: str = "",
    strict: bool = False,
    seed: int = 0,
) -> ModelMaker:
    """Without a figure for `cache`, the page cache may take what this machine has free."""
    if not like:
        return partial(PlainTiming, placement=placement, strict=strict, seed=seed)
    from gemdisk.fs_models.timing import FileSystemTiming

    memory = cache or max(Headroom().measure(), _LEAST_MEMORY)
    return partial(FileSystemTiming, kind=file_system(like), memory=memory, seed=seed)


def file_system(like: str) -> "type[FileSystem]":
    """Each is slow to load, so only the one that is asked for is."""
    if like == "xfs":
        from gemdisk.fs_models.xfs.model import Xfs

        return Xfs
    from gemdisk.fs_models.ext4.model import Ext4

    return Ext4
