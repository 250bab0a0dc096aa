"""Real programs under `--like ext4`, beside their time on ext4 itself on the same drive model.

The topic `xfs` makes the same comparisons, so each takes the file system's name.
"""

import os
import sysconfig
import tarfile
from collections.abc import Iterator
from contextlib import suppress
from glob import glob
from pathlib import Path
from statistics import median
from typing import Any

import gemdisk
from benchmarks.bench import Bench, UnavailableError, need_devices
from benchmarks.ext4_suite import CACHED, DISK_BOUND, Program
from benchmarks.figures import Figure, at_most_times, figure, under, within
from benchmarks.programs import run

_ROTATING = {"hdd-7200": 15, "hdd-laptop": 15, "hdd-15000": 15}
_TOLERANCES = {"ext4": _ROTATING | {"ssd-sata": 25}, "xfs": _ROTATING | {"aws-gp3": 15}}
# Each mkfs.ext4 draws the places of top folders and the order of listings, so times vary.
_RUNS = 3
_PATIENCE_S = 300


def pack_tree(scratch: Path) -> None:
    """Python's own library, which is source code in folders of every size."""
    library = Path(sysconfig.get_path("stdlib"))
    with tarfile.open(scratch / "tree.tar", "w") as archive:
        for path in sorted(library.rglob("*.py")):
            inner = path.relative_to(library)
            if not {"site-packages", "test"} & set(inner.parts):
                archive.add(path, f"tree/{inner}")


def _shell(disk: gemdisk.LiveDisk, line: str, scratch: Path) -> float:
    """The seconds that a shell line takes, by the disk's clock."""
    environment = disk.environment() | {"TREE": f"{scratch}/tree.tar", "SOCKETS": f"{scratch}/run"}
    script = f"date +%s.%N; ({line}) >&2 || exit; date +%s.%N"
    ended = run("sh", "-c", script, folder=disk.path, env=environment, patience_s=_PATIENCE_S)
    start, end = map(float, ended.output.split())
    return end - start


def seconds(program: Program, scratch: Path, **options: Any) -> float:
    """One run on a new file system. Only a new mount empties a real one's caches and no others."""
    (scratch / "run").mkdir(exist_ok=True)
    (scratch / "run").chmod(0o777)
    scratch.chmod(0o755)
    place, image = scratch / "mount", scratch / "image"
    place.mkdir(exist_ok=True)
    options["allow_other"] = "setpriv" in program.needs
    remounts = program.cold and "fs" in options
    try:
        if remounts:
            options["store"] = image
            untraced: dict[str, Any] = options | {"trace": None}
            with gemdisk.mount(place, **untraced) as disk:
                disk.set(timing=False)
                _shell(disk, program.prepare, scratch)
        with gemdisk.mount(place, **options) as disk:
            if not remounts:
                with disk.untimed():
                    _shell(disk, program.prepare, scratch)
                if program.cold:
                    disk.set(drop_caches=True)
            return _shell(disk, program.timed, scratch)
    finally:
        image.unlink(missing_ok=True)


def _available(bench: Bench, programs: tuple[Program, ...], fs: str) -> Iterator[Program]:
    need_devices(f"mkfs.{fs}")
    os.environ["PATH"] = ":".join([os.environ["PATH"], *glob("/usr/lib/postgresql/*/bin")])
    pack_tree(bench.scratch)
    for program in programs[: bench.scale(len(programs), quick=2)]:
        with suppress(UnavailableError):
            need_devices(*program.needs.split())
            yield program


def _on_the_real_one(bench: Bench, program: Program, fs: str, disk: str) -> list[float]:
    return [
        seconds(program, bench.scratch, disk=disk, fs=fs, time="steal")
        for _ in range(bench.scale(_RUNS, quick=1))
    ]


def _on_model(bench: Bench, program: Program, fs: str, **options: Any) -> float:
    return median(
        seconds(program, bench.scratch, like=fs, seed=seed, **options)
        for seed in range(bench.scale(_RUNS, quick=1))
    )


def disk_bound_programs(bench: Bench, fs: str = "ext4") -> Iterator[Figure]:
    programs = list(_available(bench, DISK_BOUND, fs))
    tolerances = _TOLERANCES[fs]
    for disk in list(tolerances)[: bench.scale(len(tolerances), quick=1)]:
        errors: dict[bool, list[float]] = {}
        for program in programs:
            real = median(runs := _on_the_real_one(bench, program, fs, disk))
            ours = _on_model(bench, program, fs, disk=disk, time="steal")
            errors.setdefault(program.held_out, []).append(100 * abs(ours / real - 1))
            name = f"{disk}: {program.name}{' (held out)' * program.held_out}"
            name += f"; {fs}'s runs differ by {max(runs) / min(runs) - 1:.0%}"
            yield figure(name, ours, "s", within(tolerances[disk]), (fs, real))
        for held_out, each in errors.items():
            name = f"{disk}: median error{' (held out)' * held_out}"
            yield figure(name, median(each), "%", under(8) if disk != "ssd-sata" else None)
            close = 100 * sum(error <= tolerances[disk] for error in each) / len(each)
            yield figure(
                f"{disk}: within {tolerances[disk]}%{' (held out)' * held_out}", close, "%"
            )


def cached_programs(bench: Bench, fs: str = "ext4") -> Iterator[Figure]:
    for program in _available(bench, CACHED, fs):
        real = median(_on_the_real_one(bench, program, fs, "hdd-7200"))
        ours = _on_model(bench, program, fs, time="steal")
        yield figure(program.name, ours, "s", at_most_times(2), (fs, real))


def skipped_time(bench: Bench, fs: str = "ext4") -> Iterator[Figure]:
    for program in _available(bench, DISK_BOUND, fs):
        steal, fast = (_on_model(bench, program, fs, time=time) for time in ("steal", "fast"))
        yield figure(f"fast: {program.name}", fast, "s", within(5), ("steal", steal))


def every_program_is_installed(bench: Bench) -> Iterator[Figure]:
    """This is skipped, with their names, if some were left out above."""
    need_devices(*{command for one in DISK_BOUND + CACHED for command in one.needs.split()})
    yield figure("programs compared", len(DISK_BOUND + CACHED), "")


MEASUREMENTS = (disk_bound_programs, cached_programs, skipped_time, every_program_is_installed)
