"""A mount's life: mount, take requests one at a time, unmount."""

import ctypes
import errno
import os
import re
import select
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fuse_fs.host import CallWatcher, StoreError
from fuse_fs.kernel import libfuse, wire
from fuse_fs.kernel.calls import BareCall, Channel
from fuse_fs.kernel.dispatch import Dispatcher
from fuse_fs.kernel.page_cache import KernelCache
from fuse_fs.probe import PROBE_ID, Probe
from fuse_fs.requirements import explain_refusal
from fuse_fs.stores.libc import memfd_create

_INIT_WAIT_MS = 5000
_CLOSING_WAIT_S = 2


class Session:
    def __init__(
        self,
        mountpoint: str,
        servers: Sequence[object],
        probe: Probe,
        source: str,
        allow_other: bool,
    ) -> None:
        self.ended = False
        self._channel = channel = Channel()
        self._dispatcher = Dispatcher(channel, servers, probe)
        self._kernel_cache: KernelCache | None = None
        self._probe, self._read, self._write = probe, self._dispatcher.read, self._dispatcher.write
        self._opcode = channel.message[4:8].cast("I")
        self._into = [channel.message]
        address = ctypes.addressof(ctypes.c_char.from_buffer(channel.message))
        self._buffer = libfuse.Buffer(mem=address, mem_size=wire.RECEIVE_BYTES)
        self._buffer_address = ctypes.addressof(self._buffer)
        channel.session = self._mount(mountpoint, _options(source, allow_other))
        self.fd = channel.fd = int(libfuse.session_fd(channel.session))
        os.set_blocking(self.fd, False)
        os.set_inheritable(self.fd, False)
        waiting = select.poll()
        waiting.register(self.fd, select.POLLIN)
        waiting.poll(_INIT_WAIT_MS)
        self.serve()  # INIT always comes first

    @property
    def can_map_direct_files(self) -> bool:
        return bool(self._channel.features & wire.DIRECT_IO_ALLOW_MMAP)

    def watch_calls(self, watcher: CallWatcher) -> None:
        self._channel.watcher = watcher

    def share_with(self, kernel_cache: KernelCache) -> None:
        self._kernel_cache, kernel_cache.fd = kernel_cache, self.fd

    def _mount(self, mountpoint: str, options: bytes) -> int:
        with _captured_stderr() as complaints:
            session = libfuse.new_session(options, self._dispatcher.table)
            if session and libfuse.session_mount(session, os.fsencode(mountpoint)) == 0:
                return session
            if session:
                libfuse.session_destroy(session)
            complaint = os.pread(complaints, 4096, 0).decode(errors="replace")
        if options.endswith(b",noatime"):  # AppArmor's first profile for fusermount3 refuses it
            return self._mount(mountpoint, options.removesuffix(b",noatime"))
        raise StoreError(explain_refusal(mountpoint, " ".join(complaint.split())))

    def serve(self) -> bool:
        """Handle one pending request, and say whether there was one."""
        if self.ended:
            return False
        try:
            size: int = os.readv(self.fd, self._into)
        except (BlockingIOError, FileNotFoundError):  # none, or it was withdrawn
            return False
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                raise
            self.ended = True
            libfuse.session_exit(self._channel.session)  # keeps late answers quiet
            return False
        opcode: int = self._opcode[0]
        if opcode == wire.READ or opcode == wire.WRITE:
            self._transfer(opcode == wire.READ)
        elif bare := self._dispatcher.bare.get(opcode):
            bare()
        else:
            self._buffer.size = size
            libfuse.session_process(self._channel.session, self._buffer_address)
        return True

    def _transfer(self, is_read: bool) -> None:
        """A write's data is a view of the receive buffer: a handler that keeps it must copy it."""
        call, message = BareCall(self._channel), self._channel.message
        node_id, handle, offset, size, kind, flags = wire.TRANSFER.unpack_from(message)
        try:
            if is_read:
                read = self._probe.read if node_id == PROBE_ID else self._read
                read(call, handle, offset, size, flags, kind)
            else:
                write = self._probe.write if node_id == PROBE_ID else self._write
                start = wire.TRANSFER.size
                write(call, handle, offset, message[start : start + size], flags, kind)
        except Exception as problem:
            call.fail(problem)

    def close(self) -> None:
        if cache := self._kernel_cache:
            # Its thread would keep the connection open while it waits for a read of ours.
            cache.fd, give_up = -1, time.monotonic() + _CLOSING_WAIT_S
            while cache.busy and time.monotonic() < give_up:
                self.serve()
        session, self._channel.session = self._channel.session, 0
        self.ended = True
        if session:
            with _captured_stderr():
                libfuse.session_unmount(session)
                libfuse.session_destroy(session)


def _options(source: str, allow_other: bool) -> bytes:
    name = re.sub(r"[\\,]", r"\\\g<0>", source)
    options = f"subtype=gemdisk,fsname={name},default_permissions"
    return os.fsencode(options + (",allow_other" if allow_other else "") + ",noatime")


@contextmanager
def _captured_stderr() -> Iterator[int]:
    """libfuse and fusermount3 report by printing. Yields a file that holds what they print."""
    capture = memfd_create("libfuse-messages")
    original = os.dup(2)
    os.dup2(capture, 2)
    try:
        yield capture
    finally:
        os.dup2(original, 2)
        os.close(original)
        os.close(capture)
