"""Threads that each save records by one kind of sync, until a power cut stops them.

Run as a program in a mount. For each line that it reads it starts a round in a new folder and says
so. Once every thread has met an error, it prints how many records each was told were safe.
"""

import ctypes
import itertools
import json
import mmap
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

KINDS = ("fsync", "fdatasync", "O_SYNC", "O_DSYNC", "O_DIRECT", "msync")
KINDS_WITH_NAMES = ("folder", "syncfs", "syncfs of a folder", "syncfs of the root")
RECORD = 512
_FLAGS = {"O_SYNC": os.O_SYNC, "O_DSYNC": os.O_DSYNC, "O_DIRECT": os.O_DIRECT | os.O_DSYNC}
_MAPPED_RECORDS = 4096
_libc = ctypes.CDLL(None, use_errno=True)


def record(number):
    return b"%*d" % (RECORD, number)


def _syncfs(file):
    if _libc.syncfs(file):
        raise OSError(ctypes.get_errno(), "syncfs")


class Syncer:
    def __init__(self, home, kind):
        self._kind = kind
        self._path = os.path.join(home, kind)
        os.mkdir(self._path)
        flags = os.O_CREAT | os.O_RDWR | _FLAGS.get(kind, 0)
        self._file = os.open(f"{self._path}/log", flags)
        self._folder = os.open(self._path, os.O_RDONLY)
        self._root = os.open(os.path.dirname(home), os.O_RDONLY)
        self._buffer = mmap.mmap(-1, RECORD)
        if kind == "msync":
            os.ftruncate(self._file, _MAPPED_RECORDS * RECORD)
            self._buffer = mmap.mmap(self._file, 0)

    def run(self):
        with suppress(OSError):
            for number in itertools.count():
                self._save(number)
        self._buffer.close()
        for file in (self._file, self._folder, self._root):
            with suppress(OSError):
                os.close(file)
        return number

    def _save(self, number):
        kind, file = self._kind, self._file
        if kind == "msync":
            # The kernel stores into the mapping for us, which turns SIGBUS into EFAULT.
            source, sink = os.pipe()
            with open(source, "rb", 0) as reader, open(sink, "wb", 0) as writer:
                writer.write(record(number))
                with memoryview(self._buffer)[number * RECORD :][:RECORD] as place:
                    if reader.readinto(place) != RECORD:
                        raise OSError("the mapping is dead or full")
            self._buffer.flush()
            return
        if kind != "folder":
            self._buffer[:] = record(number)
            os.pwrite(file, self._buffer, number * RECORD)
        if kind in KINDS_WITH_NAMES:
            os.mkdir(f"{self._path}/{number}")
        if kind in ("fsync", "fdatasync"):
            getattr(os, kind)(file)
        elif kind == "folder":
            os.fsync(self._folder)
        elif kind in KINDS_WITH_NAMES:
            _syncfs({"syncfs": file, "syncfs of a folder": self._folder}.get(kind, self._root))


def main():
    for line in sys.stdin:
        name, kinds = json.loads(line)
        home = os.path.join(os.environ["GEMDISK_MOUNT"], name)
        os.mkdir(home)
        syncers = [Syncer(home, kind) for kind in kinds]
        _syncfs(folder := os.open(home, os.O_RDONLY))
        os.close(folder)
        print("started", flush=True)
        with ThreadPoolExecutor(len(kinds)) as pool:
            print(json.dumps(list(pool.map(Syncer.run, syncers))), flush=True)


if __name__ == "__main__":
    main()
