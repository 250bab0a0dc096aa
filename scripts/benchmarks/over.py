"""What `--over` costs on a large folder, and on a large change."""

import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

import gemdisk
from benchmarks.bench import Bench, MeasurementError, UnavailableError, need_mounts
from benchmarks.disks import INSTANT
from benchmarks.figures import Figure, adds_under, figure, under
from benchmarks.programs import GEMDISK, run
from gemdisk.link.sessions import find_session

_DISK = f"{INSTANT},capacity_gb=1000"
_MODELS = {"plain": None, "like ext4": "ext4"}
_BLOCK = bytes(range(256)) * 16


def large_folder(bench: Bench) -> Iterator[Figure]:
    """All the files lie in one folder, which is the worst case for the model of ext4."""
    need_mounts("cat", "dd")
    count, size = bench.scale(100_000, 3000), bench.scale(20 * 10**9, 10**8)
    _need_room(bench, size)
    empty, full = bench.scratch / "empty", bench.scratch / "full"
    for folder, files in ((empty, 1), (full, count)):
        folder.mkdir()
        for number in range(files):
            (folder / str(number)).write_bytes(b"data")
    # Space that is only allocated would count as a hole, which needs no place on the disk.
    fill = (f"of={full}/large", "bs=1MB", f"count={size // 10**6}", "conv=fsync", "oflag=nocache")
    run("dd", "if=/dev/zero", *fill)
    for model, like in _MODELS.items():
        base = ("one file", _seconds_to_run(bench, empty, like))
        name = f"a run that reads one of {count:,} files, {model}"
        yield figure(name, _seconds_to_run(bench, full, like), "s", adds_under(0.5), base)
        with gemdisk.mount(over=full, disk=_DISK, like=like) as disk:
            daemon, large = _daemon_of(disk), disk.path / "large"
            large.stat()
            before, start = _memory_of(daemon), time.perf_counter()
            with open(large, "r+b", buffering=0) as file:
                os.pwrite(file.fileno(), _BLOCK, size // 2 // len(_BLOCK) * len(_BLOCK))
                os.fsync(file)
            taken, grown = time.perf_counter() - start, _memory_of(daemon) - before
        name = f"opening, overwriting and syncing 4 KiB of {size / 1e9:g} GB, {model}"
        yield figure(name, 1e3 * taken, "ms", under(50))
        yield figure(f"memory for that, {model}", grown / 1e6, "MB", under(1))


def large_change(bench: Bench) -> Iterator[Figure]:
    need_mounts("dd")
    megabytes = bench.scale(4000, 400)
    _need_room(bench, megabytes * 10**6)
    for model, like in _MODELS.items():
        with gemdisk.mount(over=bench.scratch, disk=_DISK, like=like) as disk:
            daemon, peak = _daemon_of(disk), 0
            write = ("dd", "if=/dev/urandom", f"of={disk.path}/new", "bs=1MB", f"count={megabytes}")
            writer = threading.Thread(target=run, args=(*write, "conv=fsync"))
            writer.start()
            while writer.is_alive():
                peak = max(peak, _memory_of(daemon))
                writer.join(0.05)
            if (disk.path / "new").stat().st_size != megabytes * 10**6:
                raise MeasurementError("dd did not write the whole file")
        name = f"the daemon and its memory files, writing {megabytes / 1e3:g} GB, {model}"
        yield figure(name, peak / 1e6, "MB", under(1000))


def _need_room(bench: Bench, size: int) -> None:
    if shutil.disk_usage(bench.scratch).free < size + 2 * 10**9:
        raise UnavailableError(f"needs {size / 1e9 + 2:g} GB free in the temporary folder")


def _seconds_to_run(bench: Bench, folder: Path, like: str | None) -> float:
    options = [f"--over={folder}", f"--disk={_DISK}", *([f"--like={like}"] if like else [])]
    command = (*GEMDISK, "run", *options, "cat", folder / "0")
    return median(run(*command).seconds for _ in range(bench.scale(5, 1)))


def _daemon_of(disk: gemdisk.LiveDisk) -> psutil.Process:
    return psutil.Process(find_session(str(disk.path)).ask("status")["pid"])


def _memory_of(daemon: psutil.Process) -> int:
    """Its resident pages, and those of its memory files, which are not mapped."""
    held = {}
    for link in Path(f"/proc/{daemon.pid}/fd").iterdir():
        with suppress(OSError):
            if os.readlink(link).startswith("/memfd:"):
                status = link.stat()
                held[status.st_ino] = status.st_blocks * 512
    return int(daemon.memory_info().rss) + sum(held.values())


MEASUREMENTS = (large_folder, large_change)
