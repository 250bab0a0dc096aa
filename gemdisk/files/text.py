"""The one place that decodes users' text files, however they were saved."""

import codecs
import os

from gemdisk.errors import GemdiskError

MAX_DESCRIPTION_BYTES = 16 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(start: bytes) -> str:
    """The codec for a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself: mostly ASCII text has a zero in every other byte.
    even, odd = start[:512:2], start[1:512:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) // 2 and 0 not in letters:
            return encoding
    return "utf-8-sig"


def read_text(path: str | os.PathLike[str]) -> str:
    """A whole description file (disk, workload, job, sweep), with ``\\n`` line ends."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_DESCRIPTION_BYTES + 1)
    except OSError as error:
        raise GemdiskError(f"cannot read {path}: {error.strerror}; check the path") from None
    return decode_text(data, str(path))


def decode_text(data: bytes, source: str) -> str:
    if len(data) > MAX_DESCRIPTION_BYTES:
        limit = MAX_DESCRIPTION_BYTES >> 20
        raise GemdiskError(f"{source} is over the limit of {limit} MiB; is it the right file?")
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise GemdiskError(
            f"{source}, line {line}: not valid {encoding.removesuffix('-sig').upper()} text; "
            "save the file as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
