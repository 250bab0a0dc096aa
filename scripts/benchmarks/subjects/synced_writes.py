"""Small synced writes, as three published benchmarks describe theirs. It prints their rate."""

import ctypes
import ctypes.util
import mmap
import os
import random
import sqlite3
import sys
import time
from collections.abc import Callable

Writer = Callable[[bytes, bytes], None]


def block() -> Writer:
    """One direct block is overwritten."""
    file = os.open("block", os.O_RDWR | os.O_CREAT | os.O_DIRECT)
    aligned = mmap.mmap(-1, 4096)

    def write(key: bytes, value: bytes) -> None:
        os.pwrite(file, aligned, 0)
        os.fsync(file)

    return write


def sqlite() -> Writer:
    db = sqlite3.connect("test.db", isolation_level=None)
    for pragma in (
        "page_size=1024",
        "locking_mode=exclusive",
        "journal_mode=wal",
        "synchronous=full",
    ):
        db.execute(f"pragma {pragma}")
    db.execute("create table test (key blob primary key, value blob)")

    def write(key: bytes, value: bytes) -> None:
        db.execute("replace into test values (?, ?)", (key, value))

    return write


def leveldb() -> Writer:
    library = ctypes.CDLL(ctypes.util.find_library("leveldb"))
    error = ctypes.c_char_p()

    def call(name: str, *arguments: object) -> ctypes.c_void_p:
        function = getattr(library, f"leveldb_{name}")
        function.restype = ctypes.c_void_p
        result = ctypes.c_void_p(function(*arguments))
        if error.value:
            sys.exit(error.value.decode())
        return result

    options, synced = call("options_create"), call("writeoptions_create")
    call("options_set_create_if_missing", options, 1)
    call("writeoptions_set_sync", synced, 1)
    db = call("open", options, b"db", ctypes.byref(error))

    def write(key: bytes, value: bytes) -> None:
        key_size, value_size = ctypes.c_size_t(len(key)), ctypes.c_size_t(len(value))
        call("put", db, synced, key, key_size, value, value_size, ctypes.byref(error))

    return write


def main(kind: str, count: int) -> None:
    write = {"block": block, "sqlite": sqlite, "leveldb": leveldb}[kind]()
    draws = random.Random(1)
    start = time.monotonic()
    for _ in range(count):
        write(b"%016d" % draws.randrange(count), draws.randbytes(100))
    print(count / (time.monotonic() - start))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
