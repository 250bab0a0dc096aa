"""Puts a drive that does not rotate under a few steady loads. Writes go to a scratch file only."""

import errno
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from random import Random

from gemdisk.calibration.aio import Queue
from gemdisk.calibration.loads import Load, Measurement
from gemdisk.core.units import format_size
from gemdisk.errors import GemdiskError

SCRATCH_BYTES = 256 << 20
_SMALL, _LARGE = 4096, 1 << 20
_SECONDS = 1.5
_WARM_UP = 0.4  # of the time; a volume lets up to a second's worth through at once
_LEAST_ROUNDS = 3  # of the whole queue
_BUSY_HOST = 0.9
_NO_AIO = (errno.ENOSYS, errno.EPERM)


class NoQueueError(Exception):
    """This machine or container has no asynchronous I/O."""


def loads(reads: float, block_bytes: int) -> list[Load]:
    small = max(_SMALL, block_bytes)
    return [
        *(Load(reads, False, small, depth) for depth in (1, 4, 16, 64)),
        *(Load(reads, True, _LARGE, depth) for depth in (1, 8)),
        *([] if reads else [Load(reads, True, small, 1, writes_per_flush=1)]),
    ]


def measure_loads(
    target: int, scratch: int | None, block_bytes: int, seed: int, report: Callable[[float], None]
) -> tuple[list[Measurement], list[str]]:
    """Reads the descriptor `target`, and writes `scratch` if there is one."""
    plan = [(target, load) for load in loads(1.0, block_bytes)]
    if scratch is not None:
        plan += [(scratch, load) for load in loads(0.0, block_bytes)]
    random = Random(seed)
    measurements, host_bound = [], False
    for descriptor, load in plan:
        began, computed = time.monotonic(), time.process_time()
        try:
            measurements.append(_measure(descriptor, load, random))
        except OSError as error:
            if error.errno in _NO_AIO and not measurements:
                raise NoQueueError from None
            raise GemdiskError(f"{load.rw} failed: {error.strerror}; check the drive") from None
        host_bound |= time.process_time() - computed > _BUSY_HOST * (time.monotonic() - began)
        report(len(measurements) / len(plan))
    notes = ["this program was the limit at times, so the drive may be faster; use fio and --from"]
    return measurements, notes * host_bound


def _measure(descriptor: int, load: Load, random: Random) -> Measurement:
    blocks = os.lseek(descriptor, 0, os.SEEK_END) // load.block_bytes
    block = random.randrange(blocks)
    began = [0.0] * load.depth
    latencies: list[float] = []
    free = list(range(load.depth))
    now = counted_from = time.monotonic()
    warm_at, end_at = now + _WARM_UP * _SECONDS, now + _SECONDS
    with closing(Queue(descriptor, load.depth, load.block_bytes, not load.reads)) as queue:
        while now < end_at or len(latencies) < _LEAST_ROUNDS * load.depth:
            requests = []
            for slot in free:
                block = (block + 1) % blocks if load.sequential else int(random.random() * blocks)
                requests.append((slot, block * load.block_bytes))
                began[slot] = now
            queue.start(requests)
            free = queue.wait()
            if load.writes_per_flush:
                began[free[0]] = time.monotonic()  # the percentile is that of the sync alone
                os.fdatasync(descriptor)
            now = time.monotonic()
            if counted_from < warm_at:
                counted_from = now
            else:
                latencies += [now - began[slot] for slot in free]
    p99 = sorted(latencies)[len(latencies) * 99 // 100]
    return Measurement(load, len(latencies) / (now - counted_from), p99 * 1e6)


@contextmanager
def scratch_file(folder: str, report: Callable[[float], None]) -> Iterator[int]:
    """A filled file for direct I/O. It has no name, so nothing is left even after a kill."""
    try:
        if (free := shutil.disk_usage(folder).free) < 2 * SCRATCH_BYTES:
            raise GemdiskError(
                f"--write: {folder} has only {format_size(free)} free; "
                f"make room for {2 * SCRATCH_BYTES >> 20} MiB, or leave --write out"
            )
        file = tempfile.TemporaryFile(prefix=".gemdisk-", dir=folder, buffering=0)  # noqa: SIM115
    except OSError as error:
        raise _cannot_write(folder, error) from None
    with file:
        try:
            while file.tell() < SCRATCH_BYTES:
                file.write(os.urandom(_LARGE))
                report(file.tell() / SCRATCH_BYTES)
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            direct = os.open(f"/proc/self/fd/{file.fileno()}", os.O_RDWR | os.O_DIRECT)
        except OSError as error:
            raise _cannot_write(folder, error) from None
        try:
            yield direct
        finally:
            os.close(direct)


def _cannot_write(folder: str, error: OSError) -> GemdiskError:
    cause = "it has no direct I/O" if error.errno == errno.EINVAL else error.strerror
    return GemdiskError(
        f"--write: cannot use a scratch file in {folder}: {cause}; "
        "name a folder on the drive that you may write to"
    )
