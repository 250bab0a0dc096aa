"""fio's system calls on the model of a file system: its files, their page cache and their syncs."""

from collections.abc import Callable
from typing import Final

from gemdisk.core.applications import Application
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.errors import GemdiskError
from gemdisk.fs_models.catalog import file_system
from gemdisk.fs_models.flusher import FLUSHER_THREAD
from gemdisk.fs_models.inode import Inode
from gemdisk.fs_models.usual_costs import usual_cost_ns
from gemdisk.fs_models.waiting import Steps, Wait, run
from gemdisk.workloads.fio.blocks import Region
from gemdisk.workloads.fio.files import Part
from gemdisk.workloads.fio.jobs import READ, TRIM, Job, is_device
from gemdisk.workloads.kernel import Kernel
from gemdisk.workloads.readahead import ReadAhead

DEFAULT_CACHE: Final = 8 << 30  # a fixed size, so that a run is the same on every machine
_READ_AHEAD_SECTORS: Final = 256


class _File:
    def __init__(self, inode: Inode) -> None:
        self.inode = inode
        self.reading: dict[Wait, tuple[int, int]] = {}  # bytes that are on their way to the cache


class Mounted:
    def __init__(self, kernel: Kernel, like: str, cache: int | None, source: str) -> None:
        self.kernel = kernel
        self.model = file_system(like)(kernel, cache or DEFAULT_CACHE)
        self.users = 0
        self._source = source
        self._files: dict[str, _File] = {}
        self._sizes: dict[str, int] = {}

    def open(self, app: Application, job: Job, parts: dict[Region, Part]) -> "Calls":
        return Calls(self, app, job, parts)

    def prepare(self, job: Job, part: Part) -> _File:
        """As fio does before any job starts: it fills a file that will be read, or reserves one."""
        if is_device(part.file) or TRIM in job.directions:
            raise GemdiskError(
                f"{self._source}: job {job.name} trims or names a device, and so passes the file "
                "system by; have it read or write a file, or leave out --like"
            )
        model = self.model
        if part.file not in self._files:
            name = part.file.encode(errors="surrogateescape")
            self._files[part.file] = _File(model.make(model.root, name, is_folder=False))
        inode = self._files[part.file].inode
        size = max(inode.size, part.file_size)
        self._sizes[part.file] = max(size, self._sizes.get(part.file, 0))
        room = self.kernel.capacity * SECTOR_BYTES - model.overhead
        if sum(self._sizes.values()) > room:
            raise GemdiskError(
                f"{self._source}: the files need more than the {room >> 20:,} MiB that "
                f"{model.NAME} offers on this disk; make them smaller, or choose a larger disk"
            )
        inode.writers += 1
        if READ in job.directions or job.overwrites or part.file in job.found_sizes:
            run(model.allocate(inode, None, 0, size, size))
            model.adopt(inode, size, [(0, size)])
        elif job.preallocates:
            run(model.allocate(inode, None, 0, size, size))
        return self._files[part.file]

    def begin(self) -> None:
        run(self.model.drain(None))
        self.kernel.timing = True

    def leave(self) -> None:
        """After the last job, what is dirty is written, as at the end of a live run."""
        self.users -= 1
        if not self.users:
            run(self.model.drain(self.kernel.kernel_thread(FLUSHER_THREAD)))


class _OpenFile:
    def __init__(self, file: _File, part: Part) -> None:
        self.file = file
        self.part = part
        self.read_ahead = ReadAhead(_READ_AHEAD_SECTORS, indirect_blocks=False)
        self.left_in_lap = 0  # bytes


class Calls:
    """Those of one copy of a job. Each calls `on_return` when it ends, and never at once."""

    def __init__(
        self, system: Mounted, app: Application, job: Job, parts: dict[Region, Part]
    ) -> None:
        self.on_return: Callable[[bool], None] = lambda was_sync: None
        self._system = system
        self._model = system.model
        self._job = job
        self._thread = system.kernel.thread(app)
        self._open = {
            region: _OpenFile(system.prepare(job, part), part) for region, part in parts.items()
        }
        system.users += 1

    def transfer(self, region: Region, reads: bool) -> None:
        start, size = region.start, region.length
        steps = self._transfer(self._open[region], reads, start, start + size)
        self._call(
            steps,
            usual_cost_ns("read" if reads else "write", size * self._job.buffered),
            was_sync=False,
        )

    def sync(self, region: Region, data_only: bool) -> None:
        steps = self._model.fsync(self._open[region].file.inode, self._thread, data_only)
        self._call(steps, usual_cost_ns("fsync", 0), was_sync=True)

    def end(self) -> None:
        for opened in self._open.values():
            self._model.close(opened.file.inode, self._thread)
        self._system.leave()

    def _call(self, steps: Steps, cost_ns: int, was_sync: bool) -> None:
        kernel = self._system.kernel
        run(steps, lambda error: kernel.call_later(cost_ns, lambda: self.on_return(was_sync)))

    def _transfer(self, opened: _OpenFile, reads: bool, start: int, end: int) -> Steps:
        model, inode, part = self._model, opened.file.inode, opened.part
        if not self._job.buffered:
            direct = model.read_direct if reads else model.write_direct
            yield from direct(inode, self._thread, start, end)
            return
        if opened.left_in_lap <= 0:
            opened.left_in_lap = part.size
            opened.read_ahead.open(start // SECTOR_BYTES)
            if self._job.invalidates:
                yield from model.let_go(inode, self._thread, part.offset, part.offset + part.size)
        opened.left_in_lap -= end - start
        if reads:
            yield from self._read(opened, start, end)
        else:
            yield from model.write(inode, self._thread, start, end, shown=False)

    def _read(self, opened: _OpenFile, start: int, end: int) -> Steps:
        """fio tells the kernel if a job is random, and then nothing is read ahead."""
        file, last = opened.file, end // SECTOR_BYTES
        if not self._job.random:
            for lba in range(start // SECTOR_BYTES, last, _READ_AHEAD_SECTORS):
                sectors = min(last - lba, _READ_AHEAD_SECTORS)
                file_end = file.inode.size // SECTOR_BYTES
                for first, count in opened.read_ahead.read(lba, sectors, file_end):
                    self._fetch(file, first * SECTOR_BYTES, (first + count) * SECTOR_BYTES)
        self._fetch(file, start, end)
        yield from [it for it, (low, high) in file.reading.items() if low < end and start < high]

    def _fetch(self, file: _File, start: int, end: int) -> None:
        wait = Wait()
        file.reading[wait] = (start, end)
        wait.then(lambda error: file.reading.__delitem__(wait))
        run(self._model.read(file.inode, self._thread, start, end, shown=False), wait.end_part)
