"""The kernel's table of mounts, and mounting and unmounting."""

import ctypes
import errno
import os
import re
import subprocess
from typing import NamedTuple

from fuse_fs.requirements import find_fusermount
from gemdisk.holding import signals_blocked

_MNT_DETACH = 2
_UMOUNT_NOFOLLOW = 8


class MountEntry(NamedTuple):
    path: str
    root: str  # the folder of the file system that shows there
    type: str
    source: str
    options: dict[str, str]


def mounts() -> list[MountEntry]:
    """Every mount, oldest first. Reading this never waits on a mount, as stat(2) may."""
    entries = []
    with open("/proc/self/mountinfo", "rb") as table:
        for line in table:
            before, _, after = line.rstrip(b"\n").partition(b" - ")
            root, path = map(_unescape, before.split(b" ")[3:5])
            kind, source, options = map(_unescape, after.split(b" ")[:3])
            pairs = dict(option.partition("=")[::2] for option in options.split(","))
            entries.append(MountEntry(path, root, kind, source, pairs))
    return entries


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))


def mount(source: str, path: str, kind: str, options: str = "", flags: int = 0) -> None:
    arguments = [os.fsencode(text) for text in (source, path, kind)]
    _call("mount", path, *arguments, ctypes.c_ulong(flags), options.encode())


def unmount(path: str, *, lazily: bool = False) -> None:
    """Unmount, or raise OSError, with EBUSY if the mount is in use."""
    if os.geteuid() == 0:
        _call("umount2", path, os.fsencode(path), _UMOUNT_NOFOLLOW | _MNT_DETACH * lazily)
        return
    command = [find_fusermount() or "fusermount3", "-uz" if lazily else "-u", "--", path]
    with signals_blocked():
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        code = errno.EBUSY if "busy" in result.stderr else errno.EINVAL
        raise OSError(code, result.stderr.strip(), path)


def sync_file_system(path: str) -> None:
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _call("syncfs", path, folder)
    finally:
        os.close(folder)


def _call(function: str, path: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), path)
