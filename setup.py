"""Builds the two optional native parts. The metadata is in setup.cfg.

Each is left out, whole, where it cannot be built. GEMDISK_COMPILE=0 skips the slow one.
"""

import os
import shutil
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from glob import glob
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

VERSION_SCRIPT = "gemdisk/clocks/shim/versions.map"
IS_X86_64 = os.uname().machine == "x86_64"  # elsewhere, glibc numbers its versions otherwise

# Not a Python module: it is preloaded into other programs.
CLOCK_LIBRARY = Extension(
    "gemdisk.clocks._gemdisk_clock",
    sources=sorted(glob("gemdisk/clocks/shim/**/*.c", recursive=True)),
    depends=[*glob("gemdisk/clocks/shim/**/*.h", recursive=True), VERSION_SCRIPT],
    # Some functions are copied into programs that have no place for a stack guard's value.
    extra_compile_args=["-O2", "-fvisibility=hidden", "-fno-stack-protector"],
    extra_link_args=["-Wl,-Bsymbolic", *[f"-Wl,--version-script={VERSION_SCRIPT}"] * IS_X86_64],
)

# What runs for every request, simulated or live. mypyc compiles these same sources.
HOT_MODULES = {
    "schedulers": "base elevators/clook elevators/fifo elevators/sstf",
    "schedulers/parts": "sector_queue timeline",
    "schedulers/budgets": "bfq classes core direct_issue flushes limits queues raising thesis "
    "timed variant",
    "schedulers/waiting": "interference io_context sharing think_times",
    "schedulers/linux": "block_layer kyber mq_deadline none",
    "schedulers/linux/bfq": "bursts charges cooperation device_load injection queues raising "
    "rate scheduler tree wakers",
    "disk_models": "base constant faults streams tail",
    "disk_models/rotating": "controller drive firmware layout mechanism read_cache seek "
    "write_cache zones",
    "disk_models/ssd": "drive flash slc space",
    "disk_models/shingled": "cache drive",
    "disk_models/volume": "drive limit",
    "gemdisk/core": "applications cgroups engine histogram limits merging request tally throttle",
    "fuse_fs": "file_io open_files permissions syncs timing transfers space/extents",
    "fuse_fs/kernel": "calls channel dispatch requests session",
    "gemdisk/fs_models": "dirty queue usual_costs waiting plain/timing plain/writeback",
    "gemdisk/clocks": "activity real shared_page skipping stealing",
    "gemdisk/daemon": "driver io_priority main overhead present processes recorder "
    "stages/call stages/newcomers stages/priorities",
    "gemdisk/simulation": "driver",
    "gemdisk/traces": "records spool writer formats/lines formats/tables",
    "gemdisk/workloads": "access arrivals distributions event_loop kernel programs readahead "
    "source fio/blocks fio/program playback/pacing playback/placement playback/source",
}
COMPILER_FLAGS = (
    "-ffp-contract=off",  # fused multiply-add rounds unlike plain Python, and changes the trace
    "-fvisibility=hidden",  # this and the next let the many small calls go direct
    "-fno-plt",
    "-Wno-error",
)
CORES = min(len(os.sched_getaffinity(0)), 16)


def compiled_modules() -> list[Extension]:
    compiler = os.environ.get("CC", sysconfig.get_config_var("CC") or "cc").split()[0]
    # An editable install must follow edits, and pip also runs this file just for the metadata.
    wanted = "bdist_wheel" in sys.argv and os.environ.get("GEMDISK_COMPILE") != "0"
    if not wanted or not shutil.which(compiler):
        return []
    paths = [f"{home}/{name}.py" for home, names in HOT_MODULES.items() for name in names.split()]
    options = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
    try:
        from mypyc.build import mypycify

        modules = mypycify(
            [*options, *paths],
            opt_level="1",
            debug_level="0",
            group_name="gemdisk._compiled",
            multi_file=True,
        )
    except (Exception, SystemExit) as error:
        print(f"warning: the simulator stays in plain Python: {error}", file=sys.stderr)
        return []
    modules[0].sources = one_file_a_core(modules[0].sources)
    modules[0].include_dirs.append("build/gemdisk")  # mypyc puts the group's headers there.
    for module in modules:
        module.extra_compile_args = [*module.extra_compile_args, *COMPILER_FLAGS]
    return modules


def one_file_a_core(sources: list[str]) -> list[str]:
    """Joins the modules' C files, since each would otherwise parse the same large headers."""
    generated = [path for path in sources if path.startswith("build/__native_")]
    parts: list[list[str]] = [[] for _ in generated[:CORES]]
    for path in sorted(generated, key=os.path.getsize, reverse=True):
        min(parts, key=lambda part: sum(map(os.path.getsize, part))).append(path)
    joined = [f"build/part{index}.c" for index in range(len(parts))]
    for name, part in zip(joined, parts, strict=True):
        Path(name).write_text("".join(Path(path).read_text("utf-8") for path in part), "utf-8")
    return [*joined, *(path for path in sources if path not in generated)]


class BuildWhatWeCan(build_ext):
    def build_extensions(self) -> None:
        compiled = [module for module in self.extensions if module is not CLOCK_LIBRARY]
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources: list[str], **options: Any) -> list[str]:
            """setuptools itself would compile one extension's files one after another."""
            jobs = [compilers.submit(compile_in_turn, [source], **options) for source in sources]
            return [path for job in jobs for path in job.result()]

        with ThreadPoolExecutor(CORES) as compilers:
            self.compiler.compile = compile_at_once
            self.extensions = [*self._build_all([CLOCK_LIBRARY]), *self._build_all(compiled)]

    def _build_all(self, modules: list[Extension]) -> list[Extension]:
        try:
            with ThreadPoolExecutor(CORES + 1) as pool:
                list(pool.map(self.build_extension, modules))
        except Exception as error:
            self.warn(f"leaving out {modules[0].name}: {error}")
            for module in modules:
                with suppress(FileNotFoundError):
                    os.unlink(self.get_ext_fullpath(module.name))
            return []
        return modules


setup(ext_modules=[CLOCK_LIBRARY, *compiled_modules()], cmdclass={"build_ext": BuildWhatWeCan})
