"""The bytes of one read, for the file system and the image file alike."""

from fuse_fs.host import Work
from fuse_fs.kernel.calls import Call
from fuse_fs.stores.content import Content


class Fetch:
    def __init__(self, call: Call, content: Content, offset: int, size: int) -> None:
        self._call = call
        self._content = content
        self._offset = offset
        self._size = size
        self._data = content.read_at_once(offset, size)

    def work(self) -> Work | None:
        """What another thread must do first, if the bytes were not at hand."""
        return self._read if self._data is None else None

    def _read(self) -> None:
        self._data = self._content.read(self._offset, self._size)

    def answer(self, error: int) -> None:
        self._call.data(b"" if error else self._data or b"", error)
