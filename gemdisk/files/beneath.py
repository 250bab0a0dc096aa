"""Keeps a folder within this process's reach after one of our mounts has come to lie on it.

The folder may hold our own installation. A daemon that imported through its mount would wait on
itself, and a client could not clean up once that mount was dead.
"""

import linecache
import os
import sys
from collections.abc import Collection, Iterator
from importlib import machinery
from typing import Any

_LOADERS = (
    (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
    (machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES),
    (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
)
_MOST_LINKS = 40

_handles: dict[str, int] = {}  # by the folder's real path
_read_lines = linecache.updatecache


def keep_reachable(folder: str) -> None:
    """Call it with a real path, before the mount is made. It lasts as long as the process."""
    if not _handles:
        sys.path_hooks.insert(0, _finder_for)
        linecache.updatecache = _lines_of  # a traceback quotes its source
        sys.dont_write_bytecode = True
    handle = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    if folder in _handles:  # modules that are loaded have its number in their paths
        os.dup2(handle, _handles[folder], inheritable=False)
        os.close(handle)
    else:
        _handles[folder] = handle
    sys.path_importer_cache.clear()


def beneath(path: str) -> str:
    """A path to the same file that enters no such mount, for this user while this process lives."""
    steps = list(_steps(path)) if _handles else []
    return _by_handle(steps[-1]) if any(_by_handle(step) != step for step in steps) else path


def leads_through(path: str, folders: Collection[str]) -> bool:
    """Whether following it enters one of these real folders. No such mount is looked at."""
    return bool(folders) and any(step in folders for step in _steps(path))


def _by_handle(real: str) -> str:
    for folder, handle in _handles.items():
        if f"{real}/".startswith(f"{folder}/"):
            return f"/proc/{os.getpid()}/fd/{handle}/{real[len(folder) + 1 :]}"
    return real


def _steps(path: str) -> Iterator[str]:
    """The real paths that lie on the way, and at its end."""
    ahead = (path if os.path.isabs(path) else f"{os.getcwd()}/{path}").split("/")[::-1]
    real, links = "/", 0
    while ahead:
        step = os.path.normpath(os.path.join(real, ahead.pop()))
        yield step
        try:
            target = os.readlink(_by_handle(step)) if links < _MOST_LINKS else None
        except OSError:
            target = None
        if target is None:
            real = step
        else:
            links += 1
            real = "/" if os.path.isabs(target) else real
            ahead += target.split("/")[::-1]


def _finder_for(entry: str) -> machinery.FileFinder:
    try:
        moved = beneath(entry)
    except OSError:  # the working folder has been deleted
        moved = entry
    if moved == entry:
        raise ImportError("not beneath a mount")
    return machinery.FileFinder(moved, *_LOADERS)


def _lines_of(filename: str, module_globals: dict[str, Any] | None = None) -> list[str]:
    return _read_lines(beneath(filename) if os.path.isabs(filename) else filename, module_globals)
