"""Unpackers of gzip, bzip2, xz, zstd and zip, chosen by content. Pieces are of bounded size."""

import bz2
import lzma
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any, Final

PIECE_BYTES: Final = 1 << 18
_XZ: Final = partial(lzma.LZMADecompressor, memlimit=1 << 30)

Pieces = Iterator[bytes]
Unpacker = Callable[[Pieces], Pieces]


class UnpackError(Exception):
    """Data that cannot be unpacked. Data that only ends early raises EOFError instead."""


class _GzipDecompressor:
    """zlib's decompressor of one member, in the form that those of bz2, lzma and zstd have."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(zlib.MAX_WBITS | 16)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        plain = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        self.needs_input = len(plain) < max_length
        return plain


def find_unpacker(start: bytes) -> Unpacker | None:
    for magic, unpacker in _UNPACKERS:
        if re.match(magic, start, re.DOTALL):
            return unpacker
    return None


def _damaged(cause: object) -> UnpackError:
    return UnpackError(f"the compressed data is damaged ({cause}); fetch the file again")


def _members(start_member: Callable[[], Any], damage: type[Exception], pieces: Pieces) -> Pieces:
    member = None
    for data in pieces:
        while data or (member is not None and not member.needs_input):
            if member is None:
                data = data.lstrip(b"\0")  # padding may follow a member
                if not data:
                    break
                member = start_member()
            try:
                plain, data = member.decompress(data, PIECE_BYTES), b""
            except damage as error:
                raise _damaged(error) from None
            yield plain
            if member.eof:
                data, member = member.unused_data, None
    if member is not None:
        raise EOFError


def _zstd(pieces: Pieces) -> Pieces:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return _members(zstd.ZstdDecompressor, zstd.ZstdError, pieces)


def _zip(pieces: Pieces) -> Pieces:
    """A zip's index is at its end, so the archive is first copied to where we can seek."""
    with tempfile.TemporaryFile() as copy:
        copy.writelines(pieces)
        try:
            with zipfile.ZipFile(copy) as archive:
                names = [name for name in archive.namelist() if _is_content(name)]
                if len(names) != 1:
                    raise UnpackError(
                        f"the zip archive holds {len(names)} files; unpack it and name one"
                    )
                with archive.open(names[0]) as member:
                    yield from iter(partial(member.read, PIECE_BYTES), b"")
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, ValueError) as error:
            raise _damaged(error) from None
        except RuntimeError:
            raise UnpackError("the zip archive is encrypted or unusual; unpack it first") from None


def _is_content(name: str) -> bool:
    return not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")


def look_ahead(pieces: Pieces, size: int) -> tuple[bytes, Pieces]:
    """At least the first `size` bytes if there are as many, and all the pieces again."""
    start = b""
    try:
        while len(start) < size:
            start += next(pieces)
    except StopIteration:
        pass
    except EOFError:
        pieces = _ended_early()
    return start, chain([start], pieces)


def _ended_early() -> Pieces:
    yield b""
    raise EOFError


_UNPACKERS: Final[tuple[tuple[bytes, Unpacker], ...]] = (
    (rb"\x1f\x8b", partial(_members, _GzipDecompressor, zlib.error)),
    (rb"BZh[1-9](1AY&SY|\x17rE8P)", partial(_members, bz2.BZ2Decompressor, OSError)),
    (rb"\xfd7zXZ\0", partial(_members, _XZ, lzma.LZMAError)),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
    (rb"PK\x03\x04", _zip),
)
