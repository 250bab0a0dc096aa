"""Which files a sleeping thread waits for, as /proc tells.

These files of /proc can wait on the mount, so keep this off the loop's thread.
"""

import ctypes
import os
import re
import select
import stat
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# The numbers of system calls, on x86-64 and then on AArch64.
_READS, _WRITES, _POLLS, _SELECTS, _EPOLLS, _UNKNOWN = (
    ({0, 19, 45, 47, 299, 327}, {1, 20, 40, 42, 44, 46, 307, 328}, {7, 271}, {23, 270},
     {232, 281, 441}, {219, 275, 426})
    if os.uname().machine == "x86_64"
    else ({63, 65, 207, 212, 243, 286}, {64, 66, 71, 203, 206, 211, 269, 287}, {73}, {72},
          {22, 441}, {76, 128, 426})
)  # fmt: skip
_EPOLL = "anon_inode:[eventpoll]"
_EPOLL_ENTRY = re.compile(rb"tfd: +(\d+) events: +(\w+)")
_INPUT = select.POLLIN | select.POLLPRI | select.POLLRDNORM
_MOST_FILES = 1 << 16
_DEEPEST_EPOLL = 5  # the kernel's limit
_AT_STATX_DONT_SYNC, _STATX_TYPE = 0x4000, 1
_libc = ctypes.CDLL(None)


class OpenFile(NamedTuple):
    process: int
    number: int
    target: str  # such as "pipe:[123]" or a path

    def allows(self, writing: bool) -> bool:
        mode = os.lstat(f"/proc/{self.process}/fd/{self.number}").st_mode
        return bool(mode & (stat.S_IWUSR if writing else stat.S_IRUSR))

    def is_pipe(self) -> bool:
        """A plain stat could send our own mount a request."""
        path, facts = f"/proc/{self.process}/fd/{self.number}", ctypes.create_string_buffer(256)
        _libc.statx(-1, path.encode(), _AT_STATX_DONT_SYNC, _STATX_TYPE, facts)
        return stat.S_ISFIFO(struct.unpack_from("=28xH", facts)[0])


def open_file(process: int, number: int) -> OpenFile:
    return OpenFile(process, number, os.readlink(f"/proc/{process}/fd/{number}"))


def open_files(process: int) -> Iterator[OpenFile]:
    with suppress(OSError):
        for name in os.listdir(f"/proc/{process}/fd"):
            with suppress(OSError):
                yield open_file(process, int(name))


def awaited_files(process: int, thread: int) -> list[OpenFile] | None:
    """None if the thread is not asleep after all."""
    folder = Path(f"/proc/{process}/task/{thread}")
    try:
        words = (folder / "syscall").read_bytes().split()
        if len(words) != 9:
            return None if words == [b"running"] else []
        call, *arguments = (int(word, 0) for word in words)
        if call in _UNKNOWN:
            return _guess(process, (folder / "wchan").read_text())
        return [*_opened(process, _numbers(process, call, arguments))]
    except PermissionError:  # Yama lets only root and a program's ancestors see its calls
        return _guess(process, (folder / "wchan").read_text())


def _numbers(process: int, call: int, arguments: list[int]) -> list[int]:
    first = arguments[0] & 0xFFFFFFFF
    if call in _READS or call in _WRITES or call in _EPOLLS:
        return [first]
    if call in _POLLS:
        entries = memory_of(process, arguments[0], 8 * min(arguments[1] & 0xFFFFFFFF, _MOST_FILES))
        wanted = _INPUT | select.POLLOUT
        return [file for file, events, _ in struct.iter_unpack("=ihh", entries) if events & wanted]
    if call in _SELECTS:
        count, bits = min(first, _MOST_FILES), 0
        for address in filter(None, arguments[1:3]):
            bits |= int.from_bytes(memory_of(process, address, (count + 7) // 8), "little")
        return [file for file in range(min(count, bits.bit_length())) if bits >> file & 1]
    return []


def memory_of(process: int, address: int, size: int) -> bytes:
    with open(f"/proc/{process}/mem", "rb", buffering=0) as memory:
        return os.pread(memory.fileno(), size, address)


def _opened(process: int, numbers: list[int], depth: int = 0) -> Iterator[OpenFile]:
    """The files of these numbers, with the members of each epoll set in its place."""
    for number in numbers:
        with suppress(FileNotFoundError):
            file = open_file(process, number)
            if file.target != _EPOLL:
                yield file
            elif depth < _DEEPEST_EPOLL:
                yield from _opened(process, [*_members(file)], depth + 1)


def _members(epoll: OpenFile) -> Iterator[int]:
    entries = Path(f"/proc/{epoll.process}/fdinfo/{epoll.number}").read_bytes()
    for digits, hexadecimal in _EPOLL_ENTRY.findall(entries):
        number, events = int(digits), int(hexadecimal, 16)
        # Go and Tokio enter a file for good, edge-triggered, whether or not anybody waits for it.
        if events & select.EPOLLET and number in (1, 2):
            continue
        if events & (_INPUT | select.POLLOUT):
            yield number


def _guess(process: int, place: str) -> list[OpenFile]:
    """From the kernel's function in which it sleeps: every file that such a wait could be for."""
    files = [*open_files(process)]
    if "ep_poll" in place or "epoll" in place:
        return [*_opened(process, [file.number for file in files if file.target == _EPOLL])]
    if "pipe" in place:
        files = [f for f in files if f.is_pipe() and f.allows("write" in place)]
        return [file for file in files if file.number > 2] or files
    if re.search("poll|select|wait_woken|unix_|sk_|sock|skb|inet_|io_cqring|io_uring", place):
        return [file for file in files if file.target.startswith("socket:") and file.number > 2]
    return []
