"""Files that we write for the user. None replaces an existing file unasked."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from gemdisk.errors import GemdiskError

FilePath = str | os.PathLike[str]


def same_file(one: FilePath, other: FilePath) -> bool:
    """Whether two paths name one file, through any links, even if it is yet to be made."""
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def check_output(path: FilePath, *, force: bool, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse now, before long work, what would be refused after it. No input is ever replaced."""
    if not os.fspath(path):
        raise GemdiskError("the name of an output file is empty; give one")
    if any(same_file(path, source) for source in inputs):
        raise GemdiskError(f"{path} is an input of this command; give the output another name")
    if os.path.isdir(path):
        raise GemdiskError(f"{path} is a folder; name a file to write")
    if not force and os.path.isfile(path) and os.path.getsize(path):
        raise GemdiskError(f"{path} already exists; choose another name, or pass --force")
    folder = os.path.dirname(path) or "."
    if not os.path.isdir(folder):
        raise GemdiskError(f"cannot write {path}: there is no folder {folder}; create it first")


def create_output(path: FilePath, *, force: bool) -> BinaryIO:
    """Open a file that is of use while it grows."""
    check_output(path, force=force)
    try:
        return open(path, "wb")
    except OSError as error:
        raise _cannot_write(path, error) from None


def write_output(path: FilePath, text: Iterable[str], *, force: bool) -> None:
    """Write all of the text, or nothing."""
    check_output(path, force=force)
    try:
        with written_atomically(path) as draft, open(draft, "wb") as file:
            file.writelines(map(str.encode, text))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _cannot_write(path, error) from None


@contextmanager
def written_atomically(path: FilePath) -> Iterator[str]:
    """A path to write, which takes the name `path` on success. Failure leaves what was there."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    is_stream = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    replaceable = not os.path.exists(path) or (os.path.isfile(path) and os.access(path, os.W_OK))
    if is_stream or not replaceable or not os.access(folder, os.W_OK):
        yield os.fspath(path)
        return
    draft = os.path.join(folder, f".gemdisk-{os.urandom(6).hex()}.partial")
    try:
        yield draft
        with suppress(FileNotFoundError):
            os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(draft, target)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)


def _cannot_write(path: FilePath, error: OSError) -> GemdiskError:
    return GemdiskError(f"cannot write {path}: {error.strerror}; choose another path")
