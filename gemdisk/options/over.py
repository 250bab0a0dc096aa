"""The folders of ``--over DIR`` and ``--over DIR=DISK``."""

import errno
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from gemdisk.errors import GemdiskError
from gemdisk.options.defaults import MAIN_DISK
from gemdisk.options.mounts import spelt_as_variable


class Over(NamedTuple):
    """Folders are real paths. A further disk is named after its folder."""

    folder: str | None
    further_folders: dict[str, str]
    further_disks: dict[str, str]


def parse_over(given: Any, taken_names: Iterable[str]) -> Over:
    """`given` is a path, several texts, or a mapping of folders to disks, with None for --disk."""
    if isinstance(given, Mapping):
        pairs = [(_text(folder), disk and _text(disk)) for folder, disk in given.items()]
    else:
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        pairs = [_split(_text(one)) for one in ([given] if is_one else given)]
    main, folders, disks = None, dict[str, str](), {}
    taken = {spelt_as_variable(name) for name in (MAIN_DISK, *taken_names)}
    for text, disk in pairs:
        folder = _real_folder(text)
        if folder in (main, *folders.values()):
            raise GemdiskError(f"--over {text}: that folder is named twice; name it once")
        if disk:
            name = _free_name(folder, taken)
            folders[name], disks[name] = folder, disk
        elif disk == "":
            raise GemdiskError(f"--over {text}=: name a disk after the =, such as ssd-nvme")
        elif main:
            raise GemdiskError(
                f"--over {text}: only one folder can be on the disk of --disk; name a folder that "
                f"holds both, or give this one a disk of its own with --over {text}=DISK"
            )
        else:
            main = folder
    if pairs and not main:
        text, disk = pairs[0]
        raise GemdiskError(
            f"--over {text}={disk} adds a further disk, and no folder is on the first; "
            f"write --over {text} --disk {disk}"
        )
    return Over(main, folders, disks)


def lies_in(path: str, folders: Iterable[str]) -> bool:
    """Whether a real path is one of these, or within one. It touches no file."""
    return any(f"{path}/".startswith(f"{folder.rstrip('/')}/") for folder in folders)


def _text(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise GemdiskError(f"--over: {path!r} is no path; name a folder")
    return os.fsdecode(path)


def _split(text: str) -> tuple[str, str | None]:
    """Both a folder's name and a disk may hold an equals sign, so the longest folder wins."""
    if os.path.lexists(text) or "=" not in text:
        return text, None
    signs = [at for at, letter in enumerate(text) if letter == "="]
    at = max((at for at in signs if os.path.isdir(text[:at])), default=signs[0])
    return text[:at], text[at + 1 :]


def _real_folder(text: str) -> str:
    try:
        os.close(os.open(text, os.O_RDONLY | os.O_DIRECTORY))
        folder = os.path.realpath(text, strict=True)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        fix = "name a folder that exists, and that you may read"
        if getattr(error, "errno", 0) == errno.ENOTCONN:
            fix = "a dead mount lies on it, which 'gemdisk doctor' releases"
        raise GemdiskError(f"--over {text}: {cause}; {fix}") from None
    if folder == "/":
        raise GemdiskError(f"--over {text}: / cannot be covered; name the folder with the data")
    if lies_in(folder, ("/proc", "/sys")) or folder in ("/dev", "/dev/shm"):
        raise GemdiskError(
            f"--over {text}: the run needs the real one; name the folder with the data"
        )
    return folder


def _free_name(folder: str, taken: set[str]) -> str:
    stem = re.sub(r"[^A-Za-z0-9_-]", "_", os.path.basename(folder)).strip("_-")[:28] or "over"
    name, number = stem, 1
    while spelt_as_variable(name) in taken:
        number += 1
        name = f"{stem}{number}"
    taken.add(spelt_as_variable(name))
    return name
