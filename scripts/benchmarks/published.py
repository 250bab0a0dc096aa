"""Real programs on the nearest preset, beside what other people published for a real drive.

No row has a goal: most sources leave something out, and their drive is only of the preset's class.
"""

import ctypes.util
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from glob import glob
from statistics import median

import gemdisk
from benchmarks.bench import Bench, UnavailableError, need_mounts, need_programs
from benchmarks.figures import Figure, figure
from benchmarks.outside import Row, nearest_model, outside_rows
from benchmarks.programs import SUBJECTS, Word, run

# The rows that describe their disk in words.
_DISKS = {
    "ssd-nvme, mirrored": "mirror:members=ssd-nvme,count=2",
    "aws-gp2 with an instance limit of 125 MB/s": "aws-gp2:machine_throughput=125MB/s",
}
_GIT_UNSYNCED = re.compile(r"false: ([\d.]+) s")


def _disk(row: Row) -> str:
    disk = _DISKS.get(row["nearest_preset"], row["nearest_preset"].split()[0])
    return f"{disk}:write_cache_kib=0" if "write cache off" in row["device"] else disk


def _output(row: Row, *command: Word, prepare: str = "true", store: str = "memory") -> str:
    like = nearest_model(row["file_system"])
    with gemdisk.mount(
        disk=_disk(row), scheduler="none", like=like, time="fast", store=store
    ) as disk:
        environment = disk.environment() | {"LC_ALL": "C"}
        with disk.untimed():
            run("sh", "-ec", prepare, folder=disk.path, env=environment)
        return run(*command, folder=disk.path, env=environment).output


def _seconds(row: Row, line: str, **options: str) -> float:
    script = f"date +%s.%N; {line} >&2; date +%s.%N"
    start, end = map(float, _output(row, "sh", "-ec", script, **options).split())
    return end - start


def _etcd_perf(bench: Bench, row: Row) -> float:
    need_programs("fio")
    size = bench.scale(22, 1)
    job = f"--name=etcd --rw=write --ioengine=sync --fdatasync=1 --bs=2300 --size={size}m"
    output = _output(
        row, "fio", *job.split(), "--clocksource=clock_gettime", "--output-format=json"
    )
    syncs = json.loads(output[output.index("{") :])["jobs"][0]["sync"]
    return float(syncs["lat_ns"]["percentile"]["99.000000"]) / 1e3


def _pg_test_fsync(bench: Bench, row: Row) -> float:
    """Its first table is that of one write, and `sed` ends it there."""
    need_programs("pg_test_fsync")
    method = row["command"].rstrip(")").split()[-1]
    output = _output(
        row, "sh", "-c", f"pg_test_fsync -s {bench.seconds(5)} | sed '/^ *open_sync/q'"
    )
    return float(re.findall(rf"^ +{method} +([\d.]+) ops/sec", output, re.MULTILINE)[0])


def _synced_writes(kind: str, count: int) -> Callable[[Bench, Row], float]:
    def rate(bench: Bench, row: Row) -> float:
        if kind == "leveldb" and not ctypes.util.find_library("leveldb"):
            raise UnavailableError("needs libleveldb")
        script = SUBJECTS / "synced_writes.py"
        return float(_output(row, sys.executable, script, kind, str(bench.scale(count, 200))))

    return rate


def _git_add(bench: Bench, row: Row) -> float:
    """The source's processor is unknown, so its time without syncs stands in for ours."""
    need_programs("git")
    prepare = "git init -q .; for name in $(seq 500); do echo $name > $name; done"
    synced, unsynced = (
        _seconds(row, f"git -c core.fsync={what} add .", prepare=prepare)
        for what in ("loose-object", "none")
    )
    return synced - unsynced + float(_GIT_UNSYNCED.findall(row["notes"])[0])


def _dd(bench: Bench, row: Row) -> float:
    count = bench.scale(2048, 64)
    line = f"dd if=/dev/zero of=file bs=1M count={count} oflag=sync"
    return _seconds(row, line, store="none") * 2048 / count


# By the first word of a row's program.
# etcd's own row needs three machines, and a tool that Debian lacks.
_PROGRAMS = {
    "etcd-perf": _etcd_perf,
    "pg_test_fsync": _pg_test_fsync,
    "fsync.py": _synced_writes("block", 1000),
    "LevelDB": _synced_writes("leveldb", 10_000),
    "SQLite": _synced_writes("sqlite", 10_000),
    "git": _git_add,
    "dd": _dd,
}


def programs(bench: Bench) -> Iterator[Figure]:
    need_mounts()
    os.environ["PATH"] = ":".join([os.environ["PATH"], *glob("/usr/lib/postgresql/*/bin")])
    errors, left_out = [], []
    for row in outside_rows("programs.csv"):
        program, published = row["program"].split()[0], float(row["value"])
        try:
            if program not in _PROGRAMS:
                raise UnavailableError("cannot be repeated here")
            ours = _PROGRAMS[program](bench, row)
        except UnavailableError as reason:
            left_out.append(f"{program} {reason}")
            continue
        errors.append(100 * abs(ours / published - 1))
        variant = "".join(re.findall(r"(, \w+)\)$", row["command"]))
        name = f"{program}{variant}: {row['metric']} on {_disk(row)}"
        yield figure(name, ours, row["unit"], None, (row["device"].split(",")[0], published))
    yield figure("median error", median(errors), "%", None, ("worst", max(errors)))
    if left_out:
        raise UnavailableError(f"only these rows: {'; '.join(left_out)}")


MEASUREMENTS = (programs,)
