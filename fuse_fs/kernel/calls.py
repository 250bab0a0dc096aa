"""One request from the kernel, and the ways to answer it, now or later."""

import ctypes
import errno
import logging
import os
from collections.abc import Callable, Sequence
from typing import Any, Final

from fuse_fs.host import CallWatcher
from fuse_fs.kernel import libfuse, wire
from fuse_fs.kernel.usual_costs import usual_cost_ns
from fuse_fs.nodes import BLOCK, NAME_MAX, Listed, Node, OutlivedError
from fuse_fs.stores.headroom import Headroom

_MOST_JOINED: Final = 16384  # bytes of an answer that are quicker to copy than to send apart
_log = logging.getLogger("fuse_fs")


class Channel:
    """What all calls of one mount share."""

    def __init__(self) -> None:
        self.message = memoryview(bytearray(wire.RECEIVE_BYTES))  # reused for each request
        self.session = 0  # libfuse's; 0 once it is closed
        self.fd = -1
        self.features = 0
        self.watcher: CallWatcher | None = None
        self.looks: dict[int, tuple[Call, Callable[[bytes], None]]] = {}  # at the kernel's cache

    def send(self, request_id: int, body: bytes, error: int = 0) -> None:
        header = wire.REPLY_HEADER.pack(wire.REPLY_HEADER.size + len(body), -error, request_id)
        try:
            if len(body) <= _MOST_JOINED:
                os.write(self.fd, header + body)
            else:
                os.writev(self.fd, (header, body))
        except FileNotFoundError:  # the request was aborted
            pass


class Call:
    """Only the first answer counts, and none after the mount is closed: libfuse has freed it."""

    __slots__ = ("_channel", "_cost_ns", "_id", "_request", "gid", "thread", "uid")

    def __init__(self, channel: Channel, request: int) -> None:
        self._channel = channel
        self._request = request
        self._id, self.uid, self.gid, self.thread = wire.HEADER.unpack_from(channel.message)
        self._cost_ns = 0  # until the watcher has heard of the answer
        if channel.watcher:
            self._cost_ns = usual_cost_ns(channel.message)
            channel.watcher.arrived(self.thread)

    @property
    def can_map_direct_files(self) -> bool:
        return bool(self._channel.features & wire.DIRECT_IO_ALLOW_MMAP)

    def _announce(self) -> None:
        cost_ns, self._cost_ns = self._cost_ns, 0
        if self._channel.watcher and self._channel.session:
            self._channel.watcher.answering(self.thread, cost_ns)

    @property
    def handle(self) -> int:
        """Of a request that begins with one, and only until its handler returns."""
        return int(wire.FIRST_WORDS.unpack_from(self._channel.message)[1])

    def _claim(self) -> int:
        if self._cost_ns:
            self._announce()
        request, self._request = self._request, 0
        return request if self._channel.session else 0

    def then(self, action: Callable[..., None], *arguments: Any) -> Callable[[int], None]:
        """A callback for the host: answers with its error, or else goes on with `action`."""

        def done(error: int) -> None:
            if error:
                self.finish(error)
                return
            try:
                action(*arguments)
            except Exception as problem:
                self.fail(problem)

        return done

    def fail(self, problem: Exception) -> None:
        if isinstance(problem, OutlivedError) and wire.is_by_handle(self._channel.message):
            self.finish(errno.EIO)
        elif isinstance(problem, OSError) and problem.errno:
            self.finish(problem.errno)
        elif isinstance(problem, MemoryError):
            Headroom.refusals += 1
            self.finish(errno.ENOSPC)
        else:
            _log.error("a bug in the file system; the program gets EIO", exc_info=problem)
            self.finish(errno.EIO)

    def finish(self, error: int = 0) -> None:
        if request := self._claim():
            libfuse.reply_error(request, error)

    def no_reply(self) -> None:
        if request := self._claim():
            libfuse.reply_none(request)

    def data(self, data: bytes) -> None:
        if request := self._claim():
            libfuse.reply_buffer(request, data, len(data))

    def written(self, count: int) -> None:
        self._send(wire.WRITE_REPLY.pack(count))

    def position(self, offset: int) -> None:
        if request := self._claim():
            libfuse.reply_lseek(request, offset)

    def attributes(self, node: Node, valid_seconds: int) -> None:
        status = libfuse.Stat()
        _describe(node, status)
        if request := self._claim():
            libfuse.reply_attr(request, ctypes.byref(status), valid_seconds)

    def entry(self, node: Node, valid_seconds: int) -> None:
        entry = libfuse.Entry(ino=node.id, attr_timeout=valid_seconds, entry_timeout=valid_seconds)
        _describe(node, entry.attr)
        if request := self._claim():
            libfuse.reply_entry(request, ctypes.byref(entry))

    def opened(self, handle: int, direct: bool = False, keep_cache: bool = False) -> None:
        self._send(wire.open_reply(handle, direct, keep_cache))

    def created(self, node: Node, valid_seconds: int, handle: int, direct: bool) -> None:
        self._send(wire.entry_reply(node, valid_seconds) + wire.open_reply(handle, direct))

    def statx(self, node: Node, valid_seconds: int) -> None:
        self._send(wire.statx_reply(node, valid_seconds))

    def ioctl_result(self, output: bytes) -> None:
        self._send(wire.IOCTL_REPLY + output)

    def _send(self, body: bytes) -> None:
        if self._request and self._channel.session:
            if self._cost_ns:
                self._announce()
            self._channel.send(self._id, body)
            self.no_reply()

    def listing(self, entries: Sequence[Listed], first: int, room: int) -> None:
        """As many entries from `first` on as fit in `room` bytes."""
        buffer = ctypes.create_string_buffer(room)
        address = ctypes.addressof(buffer)
        status = libfuse.Stat()
        used = 0
        for index in range(first, len(entries)):
            name, status.st_ino, status.st_mode = entries[index]
            size = libfuse.add_direntry(
                self._request, address + used, room - used, name, ctypes.byref(status), index + 1
            )
            if used + size > room:
                break
            used += size
        self.data(buffer.raw[:used])

    def xattr(self, value: bytes, room: int) -> None:
        """A caller that offers no room is asking for the size."""
        if room:
            self.data(value) if len(value) <= room else self.finish(errno.ERANGE)
        elif request := self._claim():
            libfuse.reply_xattr(request, len(value))

    def space(self, total: int, free: int, available: int) -> None:
        """Sizes in bytes. Any free block could hold one more file."""
        figures = libfuse.StatVfs(f_bsize=BLOCK, f_frsize=BLOCK, f_namemax=NAME_MAX)
        figures.f_blocks = figures.f_files = total // BLOCK
        figures.f_bfree = figures.f_ffree = free // BLOCK
        figures.f_bavail = available // BLOCK
        if request := self._claim():
            libfuse.reply_statfs(request, ctypes.byref(figures))

    def expire_attributes(self, node: Node) -> None:
        """Tell the kernel of a change that it cannot foresee."""
        libfuse.invalidate(self._channel.session, node.id, -1, 0)

    def look_at_cache(
        self, node: Node, offset: int, size: int, seen: Callable[[bytes], None]
    ) -> None:
        """Later, `seen` gets what the kernel has cached from `offset` on, up to the first gap."""
        os.write(self._channel.fd, wire.retrieve(self._id, node, offset, size))
        self._channel.looks[self._id] = (self, seen)


class BareCall(Call):
    """A request that libfuse never saw. It takes only the answers that `wire` lays out."""

    __slots__ = ()

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel, request=1)  # marks it as unanswered, and points nowhere

    def finish(self, error: int = 0) -> None:
        if self._claim():
            self._channel.send(self._id, b"", error)

    def no_reply(self) -> None:
        self._claim()

    def data(self, data: bytes) -> None:
        self._send(data)


class WatchedCall(Call):
    """Takes a call over, and tells `on_answer` of its errno, or 0, while the program wakes."""

    __slots__ = ("_call", "_on_answer")

    def __init__(self, call: Call, on_answer: Callable[[int], None]) -> None:
        self._channel, self._id, self._request = call._channel, call._id, 0
        self.uid, self.gid, self.thread = call.uid, call.gid, call.thread
        self._on_answer = on_answer
        self._call = call

    def finish(self, error: int = 0) -> None:
        if self._call._request:
            self._call.finish(error)
            self._on_answer(error)

    def written(self, count: int) -> None:
        if self._call._request:
            self._call.written(count)
            self._on_answer(0)

    def xattr(self, value: bytes, room: int) -> None:
        if self._call._request:
            self._call.xattr(value, room)
            self._on_answer(0)


def _describe(node: Node, status: Any) -> None:
    status.st_ino = node.inode
    status.st_mode = node.mode
    status.st_nlink = node.links
    status.st_uid = node.uid
    status.st_gid = node.gid
    status.st_rdev = node.device
    status.st_size = node.size
    status.st_blksize = BLOCK
    status.st_blocks = node.sectors()
    for field, time in (
        (status.st_atimespec, node.atime),
        (status.st_mtimespec, node.mtime),
        (status.st_ctimespec, node.ctime),
    ):
        field.tv_sec, field.tv_nsec = divmod(time, 10**9)
