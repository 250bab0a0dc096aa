"""How large fio jobs' files are, by the rules of `filesetup.c`, and where they lie on the disk.

Files lie one after another from sector 0, in the order in which fio creates them, as on a mount
with packed placement. A name under /dev stands for the whole disk. Sizes here are in bytes.
"""

import os
from contextlib import suppress
from typing import NamedTuple

from gemdisk.core.units import SECTOR_BYTES, format_size
from gemdisk.errors import GemdiskError
from gemdisk.workloads.fio.blocks import Region
from gemdisk.workloads.fio.jobs import Job, is_device, read_jobs, uses_disk
from gemdisk.workloads.fio.syntax import Section
from gemdisk.workloads.spec import PAGE_SECTORS


class Part(NamedTuple):
    """What one copy of a job uses of one file."""

    file: str
    file_size: int
    offset: int
    size: int

    def region(self, job: Job, file_lba: int) -> Region:
        return Region(job.pattern, file_lba * SECTOR_BYTES, self.file_size, self.offset, self.size)


def with_existing_files(sections: list[Section], source: str) -> list[Section]:
    """The sections, with the sizes of real files in jobs that state too little to do without."""
    jobs = iter(read_jobs(sections, source)[0])
    return [
        section.with_found_sizes(_existing(next(jobs))) if uses_disk(section) else section
        for section in sections
    ]


def _existing(job: Job) -> dict[str, int]:
    sizes: dict[str, int] = {}
    if (job.size.bytes or job.file_size) and not _offset_is_relative(job):
        return sizes
    for file in {file: None for copy in range(job.count) for file in _files_of(job, copy)}:
        with suppress(OSError):
            if not is_device(file) and os.path.isfile(file):
                sizes[file] = os.path.getsize(file)
    return sizes


def _offset_is_relative(job: Job) -> bool:
    return bool(job.offset.percent or job.offset_increment.percent)


def _files_of(job: Job, copy: int) -> list[str]:
    names = job.filenames or [f"{job.name}.{copy}.{index}" for index in range(job.files)]
    folder = job.folders[copy % len(job.folders)]
    return [os.path.normpath(os.path.join(folder, name)) for name in names]


class Files:
    """Each job finds the files as the jobs above it have left them."""

    def __init__(self, source: str, capacity: int) -> None:
        self.warnings: dict[str, None] = {}
        self._source = source
        self._capacity = capacity * SECTOR_BYTES
        self._sizes: dict[str, int] = {}

    def use(self, job: Job, copy: int) -> tuple[int, list[Part]]:
        """The bytes in one pass of this copy, and its part of each file."""
        parts = [self._part(job, copy, file) for file in _files_of(job, copy)]
        total = sum(part.size * (job.io_size.percent or 100) // 100 for part in parts)
        size = min(job.size.bytes or total, total)
        block = max(job.pattern.sizes[direction].least for direction in job.directions)
        if not size or max(part.size for part in parts) < block:
            raise GemdiskError(
                f"{self._source}: job {job.name}: its file holds less than one block; "
                "raise its size"
            )
        return size, parts

    def _part(self, job: Job, copy: int, file: str) -> Part:
        where = f"{self._source}: job {job.name}"
        found = self._capacity if is_device(file) else job.found_sizes.get(file, 0)
        found = max(found, self._sizes.get(file, 0))
        if not (found or job.size.bytes or job.file_size):
            raise GemdiskError(
                f"{where}: the size of its file is unknown; add one, as size=1g, or create {file}"
            )
        if not found and _offset_is_relative(job):
            self._warn(
                f"job {job.name}: its file does not exist, so fio takes an offset in percent "
                "for 0; give the offset in bytes"
            )
        block = job.pattern.least
        offset = job.offset.bytes + found * job.offset.percent // 100
        offset += copy * (job.offset_increment.bytes + found * job.offset_increment.percent // 100)
        if _offset_is_relative(job):
            offset += -offset % block
        if offset % SECTOR_BYTES and job.whole_sectors:
            self._warn(
                f"job {job.name}: its offset is cut to whole sectors, which direct I/O and trims "
                "need; give a multiple of 512"
            )
            offset -= offset % SECTOR_BYTES
        size = job.size.bytes // job.files
        if job.file_size or not size:
            size = (job.file_size or found) - offset
        if size < 0:
            raise GemdiskError(f"{where}: it starts past the end of {file}; lower its offset")
        if 0 < job.size.percent < 100:
            size = min(size, (offset + size) * job.size.percent // 100) // block * block
        self._sizes[file] = max(found, offset + size)
        return Part(file, self._sizes[file], offset, size)

    def lay_out(self) -> dict[str, int]:
        """The first sector of each file."""
        devices = [file for file in self._sizes if is_device(file)]
        if devices and len(self._sizes) > 1:
            self._warn(
                f"there is one disk, so {devices[0]} and the other files or devices lie over "
                "each other"
            )
        starts, free, needed = {}, 0, 0
        for file, size in self._sizes.items():
            starts[file] = 0 if is_device(file) else free // SECTOR_BYTES
            needed = max(needed, starts[file] * SECTOR_BYTES + size)
            if not is_device(file):
                free += size + -size % (PAGE_SECTORS * SECTOR_BYTES)
        if needed > self._capacity:
            raise GemdiskError(
                f"{self._source}: the jobs need {format_size(needed)} and the disk holds "
                f"{format_size(self._capacity)}; lower their size or use a larger disk"
            )
        return starts

    def _warn(self, warning: str) -> None:
        self.warnings[warning] = None  # once, however many copies and files it holds for
