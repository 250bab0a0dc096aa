"""The daemon is killed under writers, and the next mount must hold what fsync had acknowledged.

The machine stays up, so this shows what a crash of the daemon loses, not what a power cut would.
"""

import mmap
import os
import random
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from benchmarks.bench import Bench, MeasurementError, need_devices, need_mounts
from benchmarks.figures import Figure, at_least, exactly, figure
from benchmarks.programs import Word, background_disk

_BLOCK_BYTES = 4096
_REGION_BLOCKS = 512
_LONGEST_WRITE_BLOCKS = 16
_LONGEST_LIFE_S = 0.1
_DISK = "--disk=constant:latency_ms=0.2,servers=4"
_stamps = count(1)


class Region:
    """Part of a file or device that one writer owns, and what each of its blocks may hold."""

    def __init__(self, name: str, first_block: int = 0, *, direct: bool) -> None:
        self._name = name  # within the mount; empty for a device
        self._first_block = first_block
        self._flags = os.O_WRONLY | (os.O_CREAT if name else 0) | (os.O_DIRECT if direct else 0)
        self._random = random.Random(f"{name} {first_block}")
        # For each acknowledged block: that write's stamp, and those of any writes after it.
        self._allowed: dict[int, list[int]] = {}
        self.acknowledged_bytes = 0

    def write_until_error(self, target: Path) -> float:
        """Write until a call fails, and return the time of that."""
        with suppress(OSError):
            file = os.open(target / self._name, self._flags, 0o600)
            try:
                while True:
                    self._write_and_sync(file)
            finally:
                os.close(file)
        return time.monotonic()

    def _write_and_sync(self, file: int) -> None:
        written = {}
        for _ in range(self._random.randint(1, 4)):
            length = self._random.randint(1, _LONGEST_WRITE_BLOCKS)
            first = self._first_block + self._random.randrange(_REGION_BLOCKS - length)
            with mmap.mmap(-1, length * _BLOCK_BYTES) as aligned:
                for block in range(first, first + length):
                    written[block] = stamp = next(_stamps)
                    aligned.write(_content(stamp))
                    if block in self._allowed:
                        self._allowed[block].append(stamp)
                if os.pwrite(file, aligned, first * _BLOCK_BYTES) != len(aligned):
                    raise OSError("a short write")
        os.fsync(file)
        self._allowed |= {block: [stamp] for block, stamp in written.items()}
        self.acknowledged_bytes += len(written) * _BLOCK_BYTES

    def lost_blocks(self, target: Path) -> int:
        """The number of blocks lost since the last count."""
        data = b""
        with suppress(FileNotFoundError), (target / self._name).open("rb") as file:
            file.seek(self._first_block * _BLOCK_BYTES)
            data = file.read(_REGION_BLOCKS * _BLOCK_BYTES)
        lost = 0
        for block, stamps in list(self._allowed.items()):
            start = (block - self._first_block) * _BLOCK_BYTES
            if data[start : start + _BLOCK_BYTES] not in map(_content, stamps):
                del self._allowed[block]
                lost += 1
        return lost


def folder_store(bench: Bench) -> Iterator[Figure]:
    """Two files are overwritten throughout, and each life of the daemon adds a new one."""
    need_mounts()
    lasting = [Region("buffered", direct=False), Region("direct", direct=True)]
    arguments = (bench.scratch / "mount", f"--store={bench.scratch / 'store'}")

    def regions(life: int) -> list[Region]:
        return [*lasting, Region(f"new-{life}", direct=life % 2 == 0)]

    yield from _kill_repeatedly(bench, "folder store", "mount", arguments, regions)


def image_store(bench: Bench) -> Iterator[Figure]:
    """Two regions are overwritten throughout, and each life of the daemon fills a new hole."""
    need_devices()
    lasting = [Region("", 0, direct=False), Region("", _REGION_BLOCKS, direct=True)]
    arguments = ("--size=1GiB", f"--store={bench.scratch / 'image'}")

    def regions(life: int) -> list[Region]:
        return [*lasting, Region("", (life + 2) * _REGION_BLOCKS, direct=life % 2 == 0)]

    yield from _kill_repeatedly(bench, "image store", "attach", arguments, regions)


def _kill_repeatedly(
    bench: Bench,
    kind: str,
    verb: str,
    arguments: Sequence[Word],
    regions_of: Callable[[int], list[Region]],
) -> Iterator[Figure]:
    """Each life checks what the one before wrote, and a last one checks everything."""
    kills, moments = bench.scale(200, 4), random.Random(0)
    every: set[Region] = set()
    regions: list[Region] = []
    lost = 0
    for life in range(kills):
        with _served(verb, arguments) as (target, pid):
            lost += sum(region.lost_blocks(target) for region in regions)
            regions = regions_of(life)
            every.update(regions)
            _kill_under_writers(pid, target, regions, moments.uniform(0, _LONGEST_LIFE_S))
    with _served(verb, arguments) as (target, _):
        lost += sum(region.lost_blocks(target) for region in every)
    acknowledged_mb = sum(region.acknowledged_bytes for region in every) / 1e6
    yield figure(f"{kind}: acknowledged over {kills} kills", acknowledged_mb, "MB", at_least(1))
    yield figure(f"{kind}: of that, lost or damaged", lost, "blocks", exactly(0))


def _kill_under_writers(pid: int, target: Path, regions: Sequence[Region], after_s: float) -> None:
    with ThreadPoolExecutor(len(regions)) as pool:
        try:
            writers = [pool.submit(region.write_until_error, target) for region in regions]
            time.sleep(after_s)
        finally:
            killed_at = time.monotonic()
            os.kill(pid, signal.SIGKILL)
    if any(writer.result() < killed_at for writer in writers):
        raise MeasurementError("a write failed while the daemon was alive")


@contextmanager
def _served(verb: str, arguments: Sequence[Word]) -> Iterator[tuple[Path, int]]:
    """The mount or device, and its daemon's pid."""
    with background_disk(verb, *arguments, _DISK) as start:
        yield Path(start.json()["target"]), start.json()["pid"]


def _content(stamp: int) -> bytes:
    return stamp.to_bytes(8) * (_BLOCK_BYTES // 8)


MEASUREMENTS = (folder_store, image_store)
