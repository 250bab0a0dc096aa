"""The library that gives programs the virtual clock, and the environment that loads it."""

import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec

from gemdisk.errors import GemdiskError

PAGE_VARIABLE = "GEMDISK_CLOCK"
LIKE_VARIABLE = "GEMDISK_LIKE"  # has the library tell mounts of syncs, even in real time
LIBRARY_STEM = "_gemdisk_clock"
_ANY_LINK_ORDER = "verify_asan_link_order=0"
CAN_TRACE = os.uname().machine == "x86_64"  # and so reach static and Go programs


def find_library() -> str:
    spec = find_spec(f"gemdisk.clocks.{LIBRARY_STEM}")
    if spec is None or spec.origin is None:
        raise GemdiskError(
            "--time steal and --time fast need the clock library, which was not built; install "
            "a C compiler ('sudo apt install gcc libc6-dev') and then reinstall gemdisk with "
            "'pip install --force-reinstall --no-cache-dir'"
        )
    return spec.origin


def preloadable_path(link: str) -> str:
    """The library's path, or `link` made to point at it where LD_PRELOAD could not spell it."""
    library = find_library()
    if " " not in library and ":" not in library:
        return library
    os.symlink(library, link)
    return link


def without_clock(environment: Mapping[str, str]) -> dict[str, str]:
    """An environment that keeps real time, even if ours does not."""
    ours = (PAGE_VARIABLE, LIKE_VARIABLE)
    cleaned = {name: value for name, value in environment.items() if name not in ours}
    preloads = cleaned.pop("LD_PRELOAD", "").replace(":", " ").split()
    if others := [path for path in preloads if LIBRARY_STEM not in path]:
        cleaned["LD_PRELOAD"] = ":".join(others)
    return cleaned


def clock_variables(library: str, page: str) -> dict[str, str]:
    """What to add to our own environment to put a program on a run's clock."""
    others = without_clock(os.environ).get("LD_PRELOAD")
    # Ours comes last, because a sanitizer's library insists on being first. One that the program
    # links cannot be, and shim/sanitizers.c is not heard if the program has defaults of its own.
    options = os.environ.get("ASAN_OPTIONS", "")
    if _ANY_LINK_ORDER not in options:
        options = f"{options}:{_ANY_LINK_ORDER}".removeprefix(":")
    preloads = f"{others}:{library}" if others else library
    return {"LD_PRELOAD": preloads, "ASAN_OPTIONS": options, PAGE_VARIABLE: page}


def by_launcher(program: str, arguments: Sequence[str]) -> tuple[str, list[str]]:
    """The executable and arguments that start a static program on the clock. See shim/exec.c."""
    return "/bin/sh", ["gemdisk-launcher", "-c", 'shift; exec "$0" "$@"', program, *arguments]
