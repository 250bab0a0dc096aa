"""What an fio job's options mean, and which of them the simulator cannot honour."""

import re
from typing import Final

from gemdisk.core.units import SECTOR_BYTES
from gemdisk.errors import GemdiskError, suggest
from gemdisk.workloads.event_loop import MOST_WAITING
from gemdisk.workloads.fio.blocks import BlockSizes, Pattern
from gemdisk.workloads.fio.options import Options
from gemdisk.workloads.fio.syntax import Section
from gemdisk.workloads.spec import MOST_APPLICATIONS, MOST_DEPTH

READ: Final = 0
WRITE: Final = 1
TRIM: Final = 2
NO_CACHE: Final = "buffered I/O is not honoured"  # begins a warning

_DIRECTIONS = {
    "read": (READ,),
    "write": (WRITE,),
    "trim": (TRIM,),
    "rw": (READ, WRITE),
    "trimwrite": (TRIM, WRITE),
}
_MODES = (*_DIRECTIONS, "readwrite", *(f"rand{mode}" for mode in _DIRECTIONS))
BLOCKING_ENGINES = ("psync", "sync", "vsync", "pvsync", "pvsync2", "mmap", "splice", "sg")
_QUEUEING_ENGINES = ("libaio", "io_uring", "io_uring_cmd", "posixaio", "windowsaio", "solarisaio")
_DISKLESS_ENGINES = ("null", "cpuio", "exec", "net", "netsplice", "rdma")
_BEST_EFFORT = 2
# These change nothing that reaches the disk, or ask for what the simulator does anyway.
_WITHOUT_BEARING = (
    *("description", "thread", "group_reporting", "new_group", "clocksource", "gtod_reduce"),
    *("unlink", "refill_buffers", "zero_buffers", "softrandommap", "randrepeat"),
)


class Job:
    """One section's options. A list has an entry for reads, writes and trims."""

    def __init__(self, name: str, options: Options, engine: str) -> None:
        mode, _, modifier = options.text("rw", "read").lower().partition(":")
        if mode not in _MODES:
            options.fail("rw", f"unknown mode; {suggest(mode, _MODES)}")
        self.random = mode.startswith("rand")
        self.directions = _DIRECTIONS[mode.removeprefix("rand").replace("readwrite", "rw")]
        filenames = _names(options.text("filename"))
        files = options.integer("nrfiles", 1, 1, MOST_WAITING)
        if not filenames and files == 1 and is_device(name):
            filenames = [name]
        depth = options.integer("iodepth", 1, 1, MOST_DEPTH)
        self.runtime_ns = options.time_range("runtime", "s")[1]
        self.time_based = options.flag("time_based") and self.runtime_ns > 0
        caching = options.last_of("direct", "buffered")
        self.buffered = options.flag(caching) != (caching == "direct")
        # It passes the page cache by, so the kernel refuses any other block.
        self.whole_sectors = not self.buffered or TRIM in self.directions
        self.pattern = _pattern(options, self.random, modifier, self.time_based, self.whole_sectors)
        end_fsync = options.flag("end_fsync") | options.flag("fsync_on_close")
        o_sync = options.only("sync", "0", "none", "1", "sync", "dsync")
        intervals = [options.integer("fsync", 0), options.integer("fdatasync", 0)]
        mix = options.last_of("rwmixread", "rwmixwrite")
        mix_share = options.integer(mix, 50, 0, 100) / 100
        options.only("random_distribution", "random")
        options.only("file_service_type", "roundrobin")
        options.only("rw_sequencer", "sequential")
        self.name = name
        self.count = options.integer("numjobs", 1, 1, MOST_APPLICATIONS)
        self.io_priority = _io_priority(options)  # class and level, as Linux numbers them
        self.cgroup_share = options.integer("cgroup_weight", 100, 1, 10_000) / 100
        self.depth = 1 if engine in BLOCKING_ENGINES else depth
        # The engine takes a request first and completes it later.
        self.queues = engine == "vsync" or engine not in BLOCKING_ENGINES
        self.read_share = mix_share if mix == "rwmixread" else 1 - mix_share
        self.random_shares = [
            self.random * share / 100 for share in options.amounts("percentage_random", 100)
        ]
        self.jump_every = max(1, options.amount("rw", modifier)) if modifier and self.random else 1
        self.folders = _names(options.text("directory")) or ["."]  # dealt out to the copies
        self.filenames = filenames  # none if each copy makes its own
        self.files = len(filenames) or files
        self.found_sizes = options.found_sizes  # of the files that exist, where that matters
        self.size = options.extent("size")
        self.file_size = _file_size(options)  # bytes
        self.io_size = options.extent("io_size")
        self.offset = options.extent("offset")
        self.offset_increment = options.extent("offset_increment")
        self.loops = max(1, options.integer("loops", 1))
        self.number_ios = options.integer("number_ios", 0)
        self.start_ns = options.time_range("startdelay", "s")
        self.think_ns = options.time_range("thinktime", "us")[1]
        self.think_blocks = max(1, options.integer("thinktime_blocks", 1))
        self.rates = _rates(options, self.pattern.sizes)  # bytes a second; 0 for no limit
        self.poisson = options.only("rate_process", "linear", "poisson") == "poisson"
        self.fsync_intervals = [interval for interval in intervals if interval]
        self.full_sync_every = intervals[0]  # writes; a sync at any other interval is an fdatasync
        self.syncs_each_write = o_sync not in ("0", "none")
        self.syncs_only_data = o_sync == "dsync"  # when it syncs each write
        # Linux's own asynchronous calls block on a buffered file.
        self.depth_if_buffered = depth if engine == "io_uring" else 1
        self.invalidates = options.text("invalidate", "1") != "0"
        self.overwrites = options.text("overwrite", "0") != "0"
        self.preallocates = options.text("fallocate").lower() not in ("none", "0", "truncate")
        self.end_fsync = end_fsync and WRITE in self.directions
        self.stonewall = options.flag("stonewall")
        self.wait_for = options.text("wait_for")
        self.exit_all = options.flag("exitall")


def read_jobs(sections: list[Section], source: str) -> tuple[list[Job], list[str]]:
    """The jobs, and warnings that name whatever is not honoured."""
    jobs: list[Job] = []
    warnings = []
    unhonoured: dict[str, None] = {}
    for section in sections:
        options = Options(section)
        engine = options.text("ioengine", "psync").lower()
        if not uses_disk(section):
            warnings.append(f"job {section.name} is left out: ioengine={engine} uses no disk")
            continue
        if engine not in BLOCKING_ENGINES + _QUEUEING_ENGINES:
            options.decline("ioengine")
        job = Job(options.text("name") or section.name, options, engine)
        if job.wait_for and all(earlier.name != job.wait_for for earlier in jobs):
            options.fail("wait_for", "name a job that stands above this one")
        jobs.append(job)
        for key in _WITHOUT_BEARING:
            options.text(key)
        unhonoured |= dict.fromkeys(options.unhonoured())
    _check_population(jobs, source)
    if buffered := ", ".join({job.name: None for job in jobs if job.buffered}):
        warnings.append(
            f"{NO_CACHE}: {buffered} ran as with direct=1; "
            "--like ext4 runs a job through the page cache"
        )
    if unhonoured:
        warnings.append(f"fio options not honoured: {', '.join(unhonoured)}")
    return jobs, warnings


def uses_disk(section: Section) -> bool:
    return section.options.get("ioengine", "").lower() not in _DISKLESS_ENGINES


def _check_population(jobs: list[Job], source: str) -> None:
    if not jobs:
        raise GemdiskError(f"{source}: no job uses a disk; choose an ioengine such as psync")
    if sum(job.count for job in jobs) > MOST_APPLICATIONS:
        raise GemdiskError(f"{source}: over {MOST_APPLICATIONS:,} jobs; lower numjobs")
    if sum(job.count * max(job.depth, job.files) for job in jobs) > MOST_WAITING:
        raise GemdiskError(
            f"{source}: over {MOST_WAITING:,} requests at once, or files; "
            "lower numjobs, iodepth or nrfiles"
        )


def is_device(file: str) -> bool:
    return file.startswith("/dev/") and not file.startswith("/dev/shm/")


def _names(text: str) -> list[str]:
    return [name.replace("\\:", ":") for name in re.split(r"(?<!\\):", text) if name]


def _pattern(
    options: Options, random: bool, modifier: str, time_based: bool, whole_sectors: bool
) -> Pattern:
    sizes = options.block_sizes(whole_sectors)
    aligns = [
        options.block("ba", text, whole_sectors) if text else size.least
        for text, size in zip(options.by_direction("ba"), sizes, strict=True)
    ]
    repeats = options.flag("norandommap") or aligns != [size.least for size in sizes]
    skip = _skip(options, modifier, whole_sectors) if modifier and not random else 0
    return Pattern(sizes, aligns, repeats, skip, time_based)


def _skip(options: Options, modifier: str, whole_sectors: bool) -> int:
    """``rw=write:4k`` leaves a hole after each block, and a negative one walks backwards."""
    size = options.amount("rw", modifier.removeprefix("-"))
    if whole_sectors and size % SECTOR_BYTES:
        options.decline("rw")
        return 0
    return size * (-1 if modifier.startswith("-") else 1)


def _file_size(options: Options) -> int:
    """A range of sizes is taken at its middle, and named."""
    ends = [
        options.amount("filesize", end) for end in re.split("[-:]", options.text("filesize", "0"))
    ]
    if len(set(ends)) > 1:
        options.decline("filesize")
    return sum(ends) // len(ends)


def _rates(options: Options, sizes: list[BlockSizes]) -> list[float]:
    if any(options.amounts("rate", 0)) and any(options.amounts("rate_iops", 0)):
        options.decline("rate_iops")  # fio refuses the two together
        return [float(rate) for rate in options.amounts("rate", 0)]
    limits = zip(options.amounts("rate", 0), options.amounts("rate_iops", 0), sizes, strict=True)
    return [float(rate or iops * size.least) for rate, iops, size in limits]


def _io_priority(options: Options) -> tuple[int, int]:
    """Once either option is given, fio takes no class for best-effort and no level for 0."""
    if "prio" not in options and "prioclass" not in options:
        return 0, 0
    return options.integer("prioclass", 0, 0, 3) or _BEST_EFFORT, options.integer("prio", 0, 0, 7)
