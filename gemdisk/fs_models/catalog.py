"""Chooses the timing model of a mount."""

from functools import partial
from typing import Final

from fuse_fs.mounting import ModelMaker
from fuse_fs.stores.headroom import Headroom
from gemdisk.fs_models.plain.timing import PlainTiming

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
    from gemdisk.fs_models.ext4.timing import Ext4Timing

    return partial(Ext4Timing, memory=cache or max(Headroom().measure(), _LEAST_MEMORY), seed=seed)
