"""What a live run cannot do with a given drive."""

from typing import Final

from disk_models.base import DiskModel
from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.core.units import SECTOR_BYTES, format_duration, format_size
from gemdisk.core.wording import counted
from gemdisk.errors import GemdiskError
from gemdisk.fs_models.plain.commit_count import CommitCount
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import Settings

_SMALLEST_SIZE: Final = 1 << 20
_SAMPLE_READS: Final = 16
_SAMPLE_SECTORS: Final = 8
# Answering early hides the path's mean delay but not its spread, which is about as large.
_SAFE_RATIO: Final = 4
_LEAST_EMULATED_NS: Final = 250_000
_FEWEST_TELLING_FLUSHES: Final = 100
_FEWEST_TELLING_TRIPS: Final = 10
_TELLING_SHARE: Final = 0.25
_TELLING_BYTES: Final = 4 << 20


def check_size(live: LiveSettings, disk: DiskModel) -> None:
    whole = disk.capacity * SECTOR_BYTES
    if live.size is not None and not _SMALLEST_SIZE <= live.size <= whole:
        raise GemdiskError(f"--size: give from 1MiB to the drive's {format_size(whole)}")


def small_read_ns(settings: Settings) -> int:
    """The mean time of a scattered 4 KiB read, on a drive of its own."""
    engine = Settings(disk=settings.disk, scheduler="fifo", seed=settings.seed).build_engine()
    span = max(engine.disk.capacity // _SAMPLE_SECTORS, 1)
    sectors = min(_SAMPLE_SECTORS, engine.disk.capacity)
    reader = Application(0, "sample")
    for sample in range(_SAMPLE_READS):
        lba = span * (sample * 7 % _SAMPLE_READS) // _SAMPLE_READS * _SAMPLE_SECTORS
        engine.submit(Request(reader, 0, "read", lba, sectors), engine.now)
        while not engine.step():
            pass
    return engine.now // _SAMPLE_READS


def too_fast(read_ns: int, path_delay_ns: int) -> str | None:
    if read_ns >= max(_SAFE_RATIO * path_delay_ns, _LEAST_EMULATED_NS):
        return None
    return (
        f"this drive is faster than real time can emulate here: it reads 4 KiB in "
        f"{format_duration(read_ns)}, and the way through the kernel alone takes "
        f"{format_duration(path_delay_ns)}; use --time steal, or 'gemdisk simulate'"
    )


def journals_less(live: LiveSettings, flushes: int) -> str | None:
    """A file's time changes once a real tick, and only a change is journalled by fsync."""
    if not live.fs or live.time != "fast" or flushes < _FEWEST_TELLING_FLUSHES:
        return None
    return (
        f"{live.fs} stamps files by the kernel's real clock, so in skipped time an fsync after an "
        "overwrite has less to journal, and can seem twice as fast; check with --time steal"
    )


def cheaper_than_ext4(
    live: LiveSettings, count: CommitCount, read_ns: int, busy_ns: int
) -> str | None:
    """Each trip to the journal, or to a cold inode or folder, is priced as one scattered read."""
    if live.is_device or live.settings.like:
        return None
    kinds = (
        (count.commits, f"{count.commits:,} of its syncs would also commit the journal"),
        (count.cold_folders, f"{counted(count.cold_folders, 'cold folder')} would have to be read"),
    )
    reasons = [
        reason
        for trips, reason in kinds
        if trips >= _FEWEST_TELLING_TRIPS and 2 * trips * read_ns > _TELLING_SHARE * busy_ns
    ]
    if count.unwaited_bytes >= _TELLING_BYTES:
        reasons.append(f"its sync would wait for {format_size(count.unwaited_bytes)} to be written")
    if not reasons:
        return None
    in_the_way = " and ".join(live.plain_mount_options)
    fix = f"give --like ext4 in place of {in_the_way}" if in_the_way else "add --like ext4"
    return f"this run would take longer on ext4, where {' and '.join(reasons)}; {fix}"
