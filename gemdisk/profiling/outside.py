"""Notices a command's I/O on files outside the folder, which the emulated disk never sees.

The kernel counts what a process writes to real disks. For reads, for file systems in
memory and for the files' names, the command's open files are sampled.
"""

import os
import resource
import stat
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from gemdisk.options.over import lies_in
from gemdisk.profiling.streams import start_thread

# Loading a program is not its I/O.
_INSTALLED = ("/usr", "/lib", "/lib64", "/bin", "/sbin", "/etc", "/opt", "/nix", "/snap")
_CODE = (".so", ".py", ".pyc", ".jar", ".jmod", "/modules", ".js", ".rb", ".pm", ".h", ".a", ".sh")
_NOT_FILES = ("/proc", "/sys")
_SHORTEST_PAUSE_S, _USUAL_PAUSE_S = 0.005, 0.1
_PAUSE_IN_LOOKS = 100  # so looking takes at most a hundredth of a core
_MOST_KEPT = 4096
_MANY_FILES = 3


@dataclass(frozen=True)
class OutsideIO:
    bytes: int
    paths: list[str]  # the busiest first; perhaps none


@dataclass
class _Process:
    """It counts as one program, whatever it has executed."""

    read_bytes: int = 0
    files_outside: int = 0
    uses_folder: bool = False


class OutsideWatch:
    def __init__(self, own_folders: Sequence[str]) -> None:
        """Make it just before the command starts, once any other children of ours have."""
        self._own_folders = own_folders
        self._strangers = set(_children(os.getpid()))
        self._written_before = _written_to_disks()
        self._read: Counter[str] = Counter()
        self._written: Counter[str] = Counter()
        self._first_seen: dict[str, int] = {}  # the position, by path
        self._processes: dict[int, _Process] = {}
        self._ended = threading.Event()
        self._thread = start_thread(self._watch)

    def stop(self) -> None:
        self._ended.set()
        self._thread.join()

    def result(self, written_inside: int) -> OutsideIO:
        """Call it before any other child is waited for."""
        self.stop()
        # Recent kernels count what is written to a FUSE mount too.
        counted = _written_to_disks() - self._written_before - written_inside
        # A temporary file that was never synced would not have reached a disk anyway.
        written, read = (
            sum(size for path, size in sizes.items() if os.path.exists(path))
            for sizes in (self._written, self._read)
        )
        # Most of many small files are missed, but a process that opens no others read only those.
        scanned = sum(
            process.read_bytes
            for process in self._processes.values()
            if process.files_outside >= _MANY_FILES and not process.uses_folder
        )
        sizes = self._read + self._written
        paths = sorted(self._first_seen, key=lambda path: -sizes[path])
        return OutsideIO(max(counted, written) + max(read, scanned), paths)

    def _watch(self) -> None:
        pause_s = _SHORTEST_PAUSE_S
        while not self._ended.wait(pause_s):
            start_s = time.thread_time()
            pending = list(set(_children(os.getpid())) - self._strangers)
            for pid in pending:
                pending += _children(pid)
                with suppress(OSError):
                    self._look_at(pid)
            cost_s = time.thread_time() - start_s
            pause_s = max(min(1.5 * pause_s, _USUAL_PAUSE_S), _PAUSE_IN_LOOKS * cost_s)

    def _look_at(self, pid: int) -> None:
        process = self._processes.get(pid, _Process())
        for number in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                path = os.readlink(f"/proc/{pid}/fd/{number}")
                if lies_in(path, self._own_folders):
                    process.uses_folder = True
                elif path.startswith("/") and number != "0" and not lies_in(path, _NOT_FILES):
                    self._look_at_file(pid, number, path, process)
        if process.files_outside and len(self._processes) < _MOST_KEPT:
            self._processes[pid] = process

    def _look_at_file(self, pid: int, number: str, path: str, process: _Process) -> None:
        status = os.stat(f"/proc/{pid}/fd/{number}")
        if not stat.S_ISREG(status.st_mode) or not status.st_nlink:
            return
        described = _fields(f"/proc/{pid}/fdinfo/{number}")
        position, flags = int(described["pos"]), int(described["flags"], 8)
        is_read = flags & os.O_ACCMODE == os.O_RDONLY
        if is_read and (lies_in(path, _INSTALLED) or path.endswith(_CODE) or ".so." in path):
            return
        if path not in self._first_seen:
            if len(self._first_seen) >= _MOST_KEPT:
                return
            self._first_seen[path] = position
            process.files_outside += is_read
        if flags & os.O_APPEND:
            self._first_seen[path] = self._first_seen[path] or position
            position -= self._first_seen[path]
        elif not position and not path.startswith("/dev/"):  # pread and pwrite move none
            position = status.st_size
        moved = _fields(f"/proc/{pid}/io")
        process.read_bytes = int(moved["rchar"])
        sizes = self._read if is_read else self._written
        most = process.read_bytes if is_read else int(moved["wchar"])
        sizes[path] = max(sizes[path], min(position, most))


def _children(pid: int) -> Iterator[int]:
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError), open(f"/proc/{pid}/task/{thread}/children") as listed:
                yield from map(int, listed.read().split())


def _fields(path: str) -> dict[str, str]:
    with open(path) as lines:
        return dict(line.partition(":")[::2] for line in lines)


def _written_to_disks() -> int:
    """By the children that have ended, less what was deleted before it could be written."""
    written = resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock * 512
    with suppress(OSError):
        written -= int(_fields("/proc/self/io")["cancelled_write_bytes"])
    return written
