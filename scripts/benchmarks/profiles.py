"""`gemdisk profile`: its waits beside strace's, a what-if beside the real change, and its cost."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from dataclasses import replace
from glob import glob
from pathlib import Path
from shutil import which
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.bench import Bench, UnavailableError, need_devices, need_mounts
from benchmarks.ext4 import pack_tree
from benchmarks.ext4_suite import DISK_BOUND, Program
from benchmarks.figures import Figure, adds_under, at_most_times, figure, within
from benchmarks.programs import GEMDISK, Finished, Word, run

_TRACED = (
    "SQLite, rollback journal",
    "pgbench",
    "git add and commit",
    "Redis, fsync always",
    "cold db_bench readrandom",
    "cold tar c",
    "dd with O_DSYNC",
)
# A profile's lookup is part of whichever call named the path, so all of those are one kind.
_KINDS = {
    "fsync": "fsync",
    "fdatasync": "fdatasync",
    "reads": "read pread64 readv preadv",
    "writes": "write pwrite64 writev pwritev",
    "names": "lookup stat open readdir truncate openat newfstatat statx getdents64 access "
    "unlink unlinkat rename renameat renameat2 link linkat mkdir mkdirat ftruncate",
}
_KIND_OF = {call: kind for kind, calls in _KINDS.items() for call in calls.split()}
_OURS_ALONE = ("lookup", "stat", "open", "readdir", "truncate")
_TRACE_LINE = re.compile(r"(\w+)\((.*) <(\d+\.\d+)>")
_SHORTEST_WAIT_S = 0.0002  # a quicker call was served from memory, and strace slowed it
_LEAST_SHARE = 0.1
_TPS = "tps=tps = ([0-9.]+)"

Seconds = dict[str, float]  # by kind of call


def _program(name: str) -> Program:
    return next(program for program in DISK_BOUND if program.name == name)


def _environment(scratch: Path) -> dict[str, str]:
    scratch.chmod(0o755)
    (scratch / "run").mkdir(exist_ok=True)
    (scratch / "run").chmod(0o777)
    path = os.pathsep.join([os.environ["PATH"], *glob("/usr/lib/postgresql/*/bin")])
    return {**os.environ, "PATH": path, "TREE": f"{scratch}/tree.tar", "SOCKETS": f"{scratch}/run"}


def _need(program: Program, env: dict[str, str]) -> None:
    if absent := [name for name in program.needs.split() if not which(name, path=env["PATH"])]:
        raise UnavailableError(f"needs {', '.join(absent)} on the PATH")


def _prepared(program: Program, scratch: Path, env: dict[str, str]) -> Path:
    _need(program, env)
    folder = scratch / re.sub(r"\W+", "-", program.name)
    folder.mkdir()
    run("sh", "-c", program.prepare, folder=folder, env=env)
    return folder


def _gemdisk(folder: Path, env: dict[str, str], line: str, *words: Word) -> Finished:
    """What it keeps of the command's new files goes to the scratch folder."""
    env = env | {"XDG_CACHE_HOME": str(folder.parent / "cache")}
    shared = ["--allow-other"] if "setpriv" in line and "--fs" not in words else []
    return run(*GEMDISK, *words, *shared, "--json", "--", "sh", "-c", line, folder=folder, env=env)


def _traced(
    program: Program, folder: Path, env: dict[str, str], *words: Word
) -> tuple[Any, Seconds]:
    """What gemdisk prints of the program under strace, and strace's waits on the mount."""
    calls = ",".join(f"?{call}" for call in _KIND_OF if call not in _OURS_ALONE)
    seconds = dict.fromkeys(_KINDS, 0.0)
    with TemporaryDirectory(dir=folder.parent) as logs:
        strace = f"strace -ff -T -y -s0 --seccomp-bpf -e trace={calls} -o {logs}/log"
        line = f"{strace} sh -c {shlex.quote(program.timed)}"
        printed = _gemdisk(folder, env, line, *words, "--time", "steal").json()
        text = "".join(log.read_text(errors="replace") for log in Path(logs).iterdir())
    for call, arguments, took in _TRACE_LINE.findall(text):
        is_on_mount = "gemdisk-session" in arguments and '"/' not in arguments
        if is_on_mount and float(took) >= _SHORTEST_WAIT_S:
            seconds[_KIND_OF[call]] += float(took)
    return printed, seconds


def _on_ext4(program: Program, folder: Path, env: dict[str, str], seed: int) -> Seconds:
    """The files are copied to a real ext4, which a new mount then makes cold."""
    image = folder.parent / "image"
    real: list[Word] = ["run", "--fs", "ext4", "--scheduler", "auto", "--size", "50GiB"]
    real += ["--store", image, "--seed", str(seed)]
    try:
        _gemdisk(folder, env, f"cp -a {folder}/. .", *real, "--time", "fast")
        return _traced(program, folder, env, *real)[1]
    finally:
        image.unlink(missing_ok=True)


def _profiled(program: Program, folder: Path, env: dict[str, str], seed: int) -> Seconds:
    """It runs under strace here too, since a slower program meets the platter differently."""
    profile, _ = _traced(program, folder, env, "profile", "--size", "50GiB", "--seed", str(seed))
    seconds = dict.fromkeys(_KINDS, 0.0)
    for row in profile["runs"][0]["calls"]:
        if row["name"] in _KIND_OF:
            seconds[_KIND_OF[row["name"]]] += row["total_ns"] / 1e9
    return seconds


def waits_beside_strace(bench: Bench) -> Iterator[Figure]:
    need_devices("strace", "mkfs.ext4")
    env, seeds = _environment(bench.scratch), range(bench.scale(3, quick=1))
    pack_tree(bench.scratch)
    for program in map(_program, _TRACED[: bench.scale(len(_TRACED), quick=1)]):
        # strace slows a server, and so changes how many of several clients share each sync.
        program = replace(program, timed=program.timed.replace("-n 400 -c 4", "-n 100 -c 1"))
        try:
            folder = _prepared(program, bench.scratch, env)
        except UnavailableError:
            continue
        real = [_on_ext4(program, folder, env, seed) for seed in seeds]
        ours = [_profiled(program, folder, env, seed) for seed in seeds]
        for kind in _KINDS:
            if any(each[0][kind] >= _LEAST_SHARE * sum(each[0].values()) for each in (real, ours)):
                value, baseline = (median(one[kind] for one in each) for each in (ours, real))
                beside = ("strace -T on ext4", baseline or float("nan"))
                yield figure(f"{program.name}: {kind}", value, "s", within(10), beside)


def moving_the_log(bench: Bench) -> Iterator[Figure]:
    """PostgreSQL's log is really moved as its manual says: to another disk, behind a link."""
    need_devices()
    env, program = _environment(bench.scratch), _program("pgbench")
    folder = _prepared(program, bench.scratch, env)
    line = program.timed.replace("-t 60", f"-t {bench.scale(400, quick=100)}")
    ours = _gemdisk(folder, env, line, "profile", "--what-if", "--metric", _TPS).json()["runs"][0]
    (predicted,) = (one for one in ours["what_ifs"] if one["name"] == "fast_folder")
    log = bench.scratch / "log"
    (folder / "pg/pg_wal").rename(log)
    (folder / "pg/pg_wal").symlink_to(log)
    words = ("profile", "--over", f"{log}=ssd-nvme", "--metric", _TPS)
    moved = _gemdisk(folder, env, line, *words).json()["runs"][0]
    value, baseline = (1 - one["elapsed_ns"] / ours["elapsed_ns"] for one in (predicted, moved))
    beside = ("really moved", 100 * baseline)
    yield figure("time saved by moving PostgreSQL's log", 100 * value, "%", within(10), beside)
    value, baseline = (one["metrics"]["tps"] for one in (predicted, moved))
    yield figure("pgbench with its log moved", value, "tps", within(10), ("really moved", baseline))


def _python(source: str) -> str:
    return shlex.join([sys.executable, "-S", "-c", f"import os\n{source}"])


def _syncs(count: int) -> str:
    return _python(
        "file = os.open('log', os.O_WRONLY | os.O_CREAT)\n"
        f"for _ in range({count}): os.pwrite(file, b'x', 0); os.fdatasync(file)"
    )


def wall_time(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    env, count = _environment(bench.scratch), bench.scale(20_000, quick=2_000)
    folder = bench.scratch / "data"
    folder.mkdir()
    (folder / "big").write_bytes(bytes(range(256)) * (1 << 20))
    pack_tree(bench.scratch)
    run("tar", "xf", env["TREE"], folder=folder)
    lines = {
        "small syncs": _syncs(count),
        "cached writes": _python(
            "file = os.open('log', os.O_WRONLY | os.O_CREAT)\n"
            f"for _ in range({5 * count}): os.write(file, bytes(100))"
        ),
        "cold tar c": "tar cf - tree big | cksum",
    }
    plain = ("run", "--over", ".", "--like", "ext4", "--time", "fast", "--scheduler", "auto")
    for name, line in lines.items():
        pairs = [
            [_gemdisk(folder, env, line, *words).seconds for words in (("profile",), plain)]
            for _ in range(bench.scale(5, quick=1))
        ]
        value, baseline = map(min, zip(*pairs, strict=True))
        yield figure(f"wall time, {name}", value, "s", at_most_times(1.1), ("run", baseline))


def memory(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    env, count = _environment(bench.scratch), bench.scale(30_000, quick=2_000)
    folder = bench.scratch / "data"
    folder.mkdir()

    def peak_mb(syncs: int) -> float:
        """The daemon is the command's elder sibling, and the command looks at it as it ends."""
        daemon = "$(cut -d' ' -f1 /proc/$PPID/task/$PPID/children)"
        line = f"{_syncs(syncs)}; grep VmHWM /proc/{daemon}/status"
        profile = _gemdisk(folder, env, line, "profile", "--metric", r"kb=VmHWM:\s*(\d+)").json()
        return float(profile["runs"][0]["metrics"]["kb"]) / 1000

    name, beside = f"the daemon after {10 * count:,} syncs", (f"after {count:,}", peak_mb(count))
    yield figure(name, peak_mb(10 * count), "MB", adds_under(2), beside)


MEASUREMENTS = (waits_beside_strace, moving_the_log, wall_time, memory)
