"""The bytes of a whole disk: in memory, nowhere, or in a sparse raw image."""

import os
import stat
from typing import NamedTuple

from fuse_fs.host import StoreError
from fuse_fs.nodes import SECTOR
from fuse_fs.stores.content import Content, FileContent, MemoryContent, file_size_limit, memory_file
from fuse_fs.stores.headroom import Headroom
from fuse_fs.stores.heap_content import HeapContent
from fuse_fs.stores.locking import lock


class RawImage(NamedTuple):
    content: Content
    size: int
    had_data: bool = False


class _MemoryImage(MemoryContent):
    def close(self) -> None:
        fd, self.fd = self.fd, -1
        os.close(fd)


def open_image(store: str, capacity: int) -> RawImage:
    if store == "none":
        return RawImage(Content(), capacity)
    if store == "memory" and file_size_limit() < capacity:
        return RawImage(HeapContent(capacity, Headroom()), capacity)
    if store == "memory":
        return RawImage(_MemoryImage(memory_file(capacity), 0, capacity, Headroom()), capacity)
    if os.path.exists(store) and not stat.S_ISREG(os.stat(store).st_mode):
        raise StoreError(
            f"store {store} is not a regular file; a block device's store is an image file, "
            "such as disk.img"
        )
    content = FileContent(os.open(store, os.O_RDWR | os.O_CREAT, 0o600))
    try:
        lock(content.fd, store)
        if next(content.data_ranges(), None) is not None:
            return RawImage(content, _own_size(content, store, capacity), had_data=True)
        _make_blank(content, store, capacity)
    except BaseException:
        content.close()
        raise
    return RawImage(content, capacity)


def _own_size(content: FileContent, path: str, capacity: int) -> int:
    size = os.fstat(content.fd).st_size
    if size > capacity:
        raise StoreError(
            f"image {path} has {size} bytes but the disk only {capacity}; choose a larger disk"
        )
    _check_size_limit(path, size)
    if size % SECTOR:
        raise StoreError(
            f"{path} holds data but is no disk image, as its size is not a multiple of {SECTOR}; "
            "name a raw image or a new file"
        )
    return size


def _check_size_limit(path: str, size: int) -> None:
    if size > (limit := file_size_limit()):
        raise StoreError(
            f"image {path} takes {size} bytes, and 'ulimit -f' lets us write only the first "
            f"{limit} of a file; raise that limit, or use the memory store"
        )


def _make_blank(content: FileContent, path: str, capacity: int) -> None:
    _check_size_limit(path, capacity)
    try:
        content.resize(capacity)
    except OSError as error:
        raise StoreError(
            f"cannot make image {path} {capacity} bytes long ({error.strerror}); "
            "choose a smaller disk, or a file system that allows large sparse files"
        ) from None
    content.sync()
    folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
