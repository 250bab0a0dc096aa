"""Names the processes that keep a mount or a device busy."""

import os
from contextlib import suppress

import psutil

_MOST_NAMED = 8


def processes_using(path: str) -> list[str]:
    """The processes that have `path`, or anything under it, open, mapped or as their folder."""
    found = [
        f"{process.info['name']} (pid {process.pid})"
        for process in psutil.process_iter(["name"])
        if any(used == path or used.startswith(path + "/") for used in _paths_used(process))
    ]
    rest = len(found) - _MOST_NAMED
    return found[:_MOST_NAMED] + [f"{rest} more"] * (rest > 0)


def _paths_used(process: psutil.Process) -> list[str]:
    # Links are read, not followed: psutil's open_files() would wait on a mount that hangs.
    base, paths = f"/proc/{process.pid}", []
    with suppress(OSError):
        for link in ("cwd", "exe", *(f"fd/{name}" for name in os.listdir(f"{base}/fd"))):
            with suppress(OSError):
                paths.append(os.readlink(f"{base}/{link}"))
        with open(f"{base}/maps", errors="surrogateescape") as maps:
            paths += [line[line.find("/") :].rstrip("\n") for line in maps if "/" in line]
    return paths
