"""What a model gives for writes that were synced through a file system.

Such a sync also commits the journal, so it is several writes and flushes of the drive. The load
runs here as an fio job, as ``gemdisk simulate --like`` would run it.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

from disk_models.base import NEVER, DiskModel
from gemdisk.calibration.loads import Load, Prediction, percentile_99, request_count
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.options.settings import Settings
from gemdisk.simulation.driver import Driver
from gemdisk.workloads.fio.jobs import read_jobs
from gemdisk.workloads.fio.launch import launch_jobs
from gemdisk.workloads.fio.program import FioProgram
from gemdisk.workloads.fio.syntax import read_sections

_SOURCE = "the synced load"
_REQUESTS_PER_SYNC = 6  # roughly; it keeps the effort near that of other loads
_LEAST_SYNCS = 4  # of each job
_MOST_WRITES = 8000
_MOST_JOBS = 256
_LARGEST_FILES = 8 << 30  # together; larger ones are slow to lay out


class _Calls:
    """Counts reads and writes, and times syncs. A job makes each call as its last one returns."""

    def __init__(self, load: Load, now: Callable[[], int]) -> None:
        self.transfers = 0
        self.syncs_ns: list[int] = []
        self.last_ns = 0
        self._load = load
        self._now = now
        self._began_ns: dict[FioProgram, int] = {}

    def returned(self, program: FioProgram, was_sync: bool) -> None:
        self.last_ns = self._now()
        if was_sync:
            self.syncs_ns.append(self.last_ns - self._began_ns.get(program, program.began_ns))
        else:
            self.transfers += 1
        if was_sync or not self._load.syncs_in_the_write:
            self._began_ns[program] = self.last_ns


def predict_synced(disk: DiskModel, load: Load, requests: int, seed: int = 0) -> Prediction:
    settings = Settings(scheduler="none", seed=seed, like=load.like)
    text = _job_file(load, request_count(load, requests // _REQUESTS_PER_SYNC), disk.capacity)
    jobs, _ = read_jobs(read_sections(text, _SOURCE, None), _SOURCE)
    agenda = launch_jobs(jobs, _SOURCE, disk.capacity, settings, NEVER)
    calls = _Calls(load, lambda: agenda.now)
    for program in cast(list[FioProgram], agenda.programs):
        program.on_return = partial(calls.returned, program)
    driver = Driver(agenda, settings.build_engine(disk), NEVER)
    while driver.advance(10_000):
        pass
    iops = calls.transfers * 1e9 / max(calls.last_ns, 1)
    return Prediction(iops, percentile_99(calls.syncs_ns or [calls.last_ns]) / 1e3)


def _job_file(load: Load, count: int, capacity: int) -> str:
    """One stage fills new files and another overwrites, in the shares that were measured."""
    every, block = load.writes_per_flush, load.block_bytes
    room = min(_LARGEST_FILES, capacity * SECTOR_BYTES // 3)
    jobs = min(load.jobs, _MOST_JOBS, max(1, room // block))
    each = every * max(_LEAST_SYNCS, count // jobs // every)
    each = min(each, max(_LEAST_SYNCS, request_count(load, _MOST_WRITES) // jobs))
    size = each * block if load.sequential else min(load.span_bytes or room, room) // jobs
    lines = [
        "[global]",
        f"rw={load.rw}",
        f"rwmixread={round(100 * load.reads)}",
        f"bs={block}",
        f"size={max(block, min(size, room // jobs))}",
        f"numjobs={jobs}",
        f"iodepth={max(1, load.depth // load.jobs)}",
        f"ioengine={'libaio' if load.depth > load.jobs else 'psync'}",
        f"buffered={int(load.buffered)}",
        f"fallocate={'native' if load.preallocated else 'none'}",
        f"sync={load.sync}" if load.syncs_in_the_write else f"{load.sync}={every}",
        "norandommap",
        "invalidate=0",
        "end_fsync=1" if every > 1 else "",
    ]
    overwrites = round(each * load.overwritten)
    for overwrite, writes in enumerate((each - overwrites, overwrites)):
        if writes:
            lines += [f"[stage{overwrite}]", "stonewall", f"overwrite={overwrite}"]
            lines += [f"number_ios={writes}", f"io_size={writes * block}" * overwrite]
    return "\n".join(lines)
