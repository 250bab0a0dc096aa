"""Our speed beside the first release's, and the mount's beside libfuse's pass-through in C."""

import random
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks.bench import Bench, MeasurementError, UnavailableError, need_mounts
from benchmarks.disks import INSTANT, MIB, fill
from benchmarks.figures import Figure, at_least, at_least_times, figure, within
from benchmarks.fio import RANDOM_READS, FioResult, at_depth, lasting, on, random_reads, run_fio
from benchmarks.programs import GEMDISK, Word, fuse_server, run
from benchmarks.simulator import random_readers

_RELEASE = "2b7fae7"
_CHECKOUT = Path(__file__).parents[2]
_EXAMPLE = Path("/usr/share/doc/libfuse3-dev/examples/passthrough_ll.c")
Command = tuple[Word, ...]


def beside_the_release(bench: Bench) -> Iterator[Figure]:
    need_mounts("fio", "git", "cc")
    released = _build_release(bench.scratch)
    yield from _no_delay(bench, released)
    yield from _fast_time(bench, released)
    yield from _offline(bench, released)


def _no_delay(bench: Bench, released: Command) -> Iterator[Figure]:
    with _pass_through(bench.scratch) as file:
        for depth in (1, 32):
            options = ("--size=64m", "--norandommap", *lasting(bench.seconds(2)), *at_depth(depth))
            rounds = [
                (
                    _reads_under(GEMDISK, f"--disk={INSTANT}", *options).iops,
                    _reads_under(released, f"--disk={INSTANT}", *options).iops,
                    random_reads(on(file), *options).iops,
                )
                for _ in range(bench.scale(3, 1))
            ]
            ours, before, in_c = map(median, zip(*rounds, strict=True))
            name = f"no delay, direct 4 KiB random reads, depth {depth}"
            yield figure(name, ours, "IOPS", at_least_times(1.5), ("released", before))
            yield figure(name, ours, "IOPS", None, ("libfuse's example", in_c))


def _fast_time(bench: Bench, released: Command) -> Iterator[Figure]:
    """The whole command: mounting, writing the file, and reading each of its blocks once."""
    job = ("--size=256m", f"--io_size={bench.scale(256, 8)}m")
    real = _reads_under(GEMDISK, "--time=real", *job, f"--runtime={bench.seconds(10)}").iops
    fast = [_reads_under(command, "--time=fast", *job) for command in (GEMDISK, released)]
    sooner = [reads.requests / real / reads.wall_seconds for reads in fast]
    name = "fast, random reads of 256 MiB on hdd-7200"
    yield figure(f"{name}: sooner by", sooner[0], "times", at_least(50), ("released", sooner[1]))
    yield figure(f"{name}: fio's rate", fast[0].iops, "IOPS", within(3), ("real time", real))


def _offline(bench: Bench, released: Command) -> Iterator[Figure]:
    """Whole commands that write a trace, in turns. The best of each is least marred by the host."""
    count, places = bench.scale(600_000, 8000), random.Random(1)
    readers, text = random_readers(bench, 8, count), bench.scratch / "disksim.txt"
    text.write_text(
        "".join(f"{20 * row} 0 {8 * places.randrange(2_000_000)} 8 1\n" for row in range(count))
    )
    options = (f"--disk={bench.disk}", f"--trace={bench.scratch}/trace.csv", "--force")
    for name, job in (
        ("eight readers under bfq", (readers, "--scheduler=bfq")),
        ("a text trace under fifo", (text, "--scheduler=fifo")),
    ):
        rounds = [
            [run(*command, "simulate", *job, *options).seconds for command in (GEMDISK, released)]
            for _ in range(bench.scale(7, 1))
        ]
        ours, before = (count / min(times) for times in zip(*rounds, strict=True))
        yield figure(name, ours, "requests/s", at_least_times(1.5), ("released", before))


def _reads_under(command: Command, option: str, *job: str) -> FioResult:
    return run_fio(*RANDOM_READS, *job, under=(*command, "run", option))


def _build_release(scratch: Path) -> Command:
    source, site, archive = scratch / "source", scratch / "site", scratch / "source.tar"
    try:
        run("git", "archive", "--prefix=source/", "-o", archive, _RELEASE, folder=_CHECKOUT)
    except MeasurementError:
        raise UnavailableError(f"needs a git checkout that has the commit {_RELEASE}") from None
    run("tar", "-xf", archive, folder=scratch)
    run(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source)
    return "env", f"PYTHONPATH={site}", sys.executable, "-P", "-m", "gemdisk"


@contextmanager
def _pass_through(scratch: Path) -> Iterator[Path]:
    """A file on libfuse's example. Its backing file is in memory, as ours is."""
    if not _EXAMPLE.exists():
        raise UnavailableError("needs libfuse's examples; install libfuse3-dev")
    server, place = scratch / "passthrough", scratch / "mount"
    run("cc", "-O2", "-I/usr/include/fuse3", _EXAMPLE, "-lfuse3", "-lpthread", "-o", server)
    with tempfile.TemporaryDirectory(prefix="gemdisk-benchmark-", dir="/dev/shm") as backing:
        fill(Path(backing, "data"), 64 * MIB)
        with fuse_server(place, server, "-f", "-o", f"source={backing}"):
            yield place / "data"


MEASUREMENTS = (beside_the_release,)
