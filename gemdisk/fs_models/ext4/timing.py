"""The earlier name of the timing model."""

from gemdisk.fs_models.timing import FileSystemTiming as Ext4Timing

__all__ = ["Ext4Timing"]
