"""The cache folder that keeps the files which would vanish with a layer, and its bounds."""

import os
import re
import shutil
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Final

from gemdisk.errors import GemdiskError

DAYS: Final = 30
BYTES_OF_A_RUN: Final = 1 << 30
BYTES_IN_ALL: Final = 4 << 30
_NAME: Final = re.compile(r"\d{4}-\d\d-\d\d-\d{6}-[0-9a-f]{6}(-.*)?")


def kept_folder(is_covered: Callable[[str], bool]) -> str:
    """The user's cache folder, unless it is covered by a layer or cannot be written."""
    cache = os.environ.get("XDG_CACHE_HOME", "")
    cache = cache if os.path.isabs(cache) else os.path.expanduser("~/.cache")
    own = f"gemdisk-kept-{os.geteuid()}"
    for place, name in ((cache, "gemdisk/kept"), ("/var/tmp", own), ("/tmp", own)):
        folder = os.path.join(os.path.realpath(place), name)
        if os.path.isabs(place) and not is_covered(os.path.realpath(folder)):
            with suppress(OSError):
                os.makedirs(folder, 0o700, exist_ok=True)
                status = os.lstat(folder)
                is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
                if is_ours and os.access(folder, os.W_OK):
                    return folder
    raise GemdiskError(
        "--over needs a place outside DIR for the files that COMMAND creates; "
        "set XDG_CACHE_HOME to a folder that you can write to"
    )


def new_name() -> str:
    return f"{time.strftime('%Y-%m-%d-%H%M%S')}-{os.urandom(3).hex()}"


def prune(folder: str, sparing: str) -> None:
    """Remove the runs that are too old, and then the oldest of those that take too much room."""
    runs = []
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):  # another run is pruning too
                if _NAME.fullmatch(entry.name) and entry.is_dir(follow_symlinks=False):
                    runs.append((entry.stat().st_mtime, entry.path))
    total = 0
    for changed, path in sorted(runs, reverse=True):
        is_old = time.time() - changed > DAYS * 86400
        size = 0 if is_old else _size(path)
        total += size
        if (is_old or (size and total > BYTES_IN_ALL)) and not path.startswith(sparing):
            shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):
                os.unlink(path + ".size")


def note_size(run: str, size: int) -> None:
    """So that pruning need not walk through every run. Without this, only age removes one."""
    with suppress(OSError), open(run + ".size", "w") as file:
        file.write(str(size))


def _size(run: str) -> int:
    with suppress(OSError, ValueError), open(run + ".size") as file:
        return int(file.read())
    return 0
