"""A file, a pipe or standard input, unpacked, whose start can be looked at before it is read."""

import codecs
import io
import os
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Final

from gemdisk.errors import GemdiskError
from gemdisk.files.text import MAX_DESCRIPTION_BYTES, decode_text, detect_encoding
from gemdisk.traces.compression import PIECE_BYTES, Pieces, UnpackError, find_unpacker, look_ahead

MAX_LINE_CHARS: Final = 1 << 20
_START_BYTES: Final = 1 << 18
_MAGIC_BYTES: Final = 16
_MOST_LAYERS: Final = 3


class InputStream(AbstractContextManager["InputStream"]):
    """`peek` and `peek_text` consume nothing. The other readers run once, to the end."""

    def __init__(self, file: io.FileIO, name: str, path: str | None) -> None:
        self.name = name  # for messages
        self.path = path  # None unless it is a regular file, which could be opened again
        self.truncated = False  # the compressed data ended early; known once read
        self.last_line_open = False  # the text had no final line end; known once read
        self._file = file
        self._size = os.fstat(file.fileno()).st_size
        self._taken = 0
        try:
            self._start, self._pieces = look_ahead(self._unpack(self._raw_pieces()), _START_BYTES)
        except UnpackError as error:
            raise GemdiskError(f"{name}: {error}") from None

    def peek(self, size: int = _START_BYTES) -> bytes:
        """The first bytes, up to 256 KiB."""
        return self._start[: min(size, _START_BYTES)]

    def peek_text(self) -> str:
        """The first 256 KiB as text with ``\\n`` line ends. It may stop within a line."""
        return self._decoder().decode(self.peek(), True)

    def read_text(self) -> str:
        """The whole of a description file, such as a workload or a job."""
        data = bytearray()
        for piece in self.pieces():
            data += piece
            if len(data) > MAX_DESCRIPTION_BYTES:
                break  # which `decode_text` refuses
        if self.truncated:
            raise GemdiskError(f"{self.name}: the compressed data ends early; fetch it again")
        return decode_text(bytes(data), self.name)

    def pieces(self) -> Pieces:
        try:
            yield from self._pieces
        except EOFError:
            self.truncated = True
        except UnpackError as error:
            raise GemdiskError(f"{self.name}: {error}") from None

    def line_batches(self) -> Iterator[list[str]]:
        """Lines without their ends. One that has none comes alone, with `last_line_open` set."""
        decoder = self._decoder()
        rest, count = "", 0
        for piece in self.pieces():
            lines = (rest + decoder.decode(piece)).split("\n")
            if len(lines[0]) > MAX_LINE_CHARS:
                raise GemdiskError(
                    f"{self.name}, line {count + 1}: longer than the limit of "
                    f"{MAX_LINE_CHARS:,} characters; is it the right file?"
                )
            rest = lines.pop()
            count += len(lines)
            yield lines
        rest = (rest + decoder.decode(b"", True)).rstrip("\x1a\0")
        if rest:
            self.last_line_open = not rest.endswith("\n")
            yield [rest.removesuffix("\n")]

    def fraction_done(self) -> float:
        return min(self._taken / self._size, 1.0) if self._size else 0.0

    def close(self) -> None:
        self._file.close()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _decoder(self) -> io.IncrementalNewlineDecoder:
        encoding = detect_encoding(self._start)
        # A process name may hold any bytes, and must not stop a long trace.
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)

    def _raw_pieces(self) -> Pieces:
        try:
            while piece := os.read(self._file.fileno(), PIECE_BYTES):
                self._taken += len(piece)
                yield piece
        except OSError as error:
            raise GemdiskError(f"cannot read {self.name}: {error.strerror}") from None

    @staticmethod
    def _unpack(pieces: Pieces) -> Pieces:
        for _ in range(_MOST_LAYERS + 1):
            start, pieces = look_ahead(pieces, _MAGIC_BYTES)
            unpacker = find_unpacker(start)
            if unpacker is None:
                return pieces
            pieces = unpacker(pieces)
        raise UnpackError(f"compressed more than {_MOST_LAYERS} times over; unpack it first")


Input = str | os.PathLike[str] | InputStream


def open_input(source: Input) -> InputStream:
    """Open a path, or ``-`` for standard input. A stream that is already open is passed on."""
    if isinstance(source, InputStream):
        return source
    path = os.fspath(source)
    name = "standard input" if path == "-" else path
    try:
        file = io.FileIO(0, closefd=False) if path == "-" else io.FileIO(path)
    except OSError as error:
        raise GemdiskError(f"cannot read {name}: {error.strerror}; check the path") from None
    try:
        if file.isatty():
            raise GemdiskError(f"{name} is a terminal; name a file, or pipe one in")
        regular = path != "-" and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
        return InputStream(file, name, path if regular else None)
    except BaseException:
        file.close()
        raise
