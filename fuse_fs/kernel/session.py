"""A mount's life: mount, take requests one at a time, unmount."""

import errno
import os
import re
import select
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fuse_fs.host import StoreError
from fuse_fs.kernel import libfuse
from fuse_fs.kernel.channel import Channel
from fuse_fs.kernel.dispatch import Dispatcher
from fuse_fs.kernel.requests import RECEIVE_BYTES
from fuse_fs.requirements import explain_refusal
from fuse_fs.stores.libc import memfd_create

_INIT_WAIT_MS = 5000
_CLOSING_WAIT_S = 2


class Session:
    def __init__(
        self, mountpoint: str, channel: Channel, dispatcher: Dispatcher, source: str, shared: bool
    ) -> None:
        self.ended = False
        self._channel = channel
        self._source = source
        self._dispatcher = dispatcher
        self._buffers = [memoryview(bytearray(RECEIVE_BYTES))]  # reused for each request
        self._libfuse_session = _mount(mountpoint, _options(source, shared))
        self.fd = channel.fd = int(libfuse.session_fd(self._libfuse_session))
        os.set_blocking(self.fd, False)
        os.set_inheritable(self.fd, False)
        waiting = select.poll()
        waiting.register(self.fd, select.POLLIN)
        waiting.poll(_INIT_WAIT_MS)
        self.serve()  # INIT always comes first

    def serve(self) -> bool:
        """Handle one pending request, and say whether there was one."""
        if self.ended:
            return False
        try:
            os.readv(self.fd, self._buffers)
        except (BlockingIOError, FileNotFoundError):  # none, or it was withdrawn
            return False
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                raise
            self.ended, self._channel.fd = True, -1  # which keeps late answers quiet
            return False
        self._dispatcher.dispatch(self._buffers[0])
        return True

    def close(self) -> None:
        # The channel's thread would keep the connection open while it waits for a read of ours.
        self._channel.abandon_drops()
        give_up = time.monotonic() + _CLOSING_WAIT_S
        while self._channel.is_dropping and time.monotonic() < give_up:
            self.serve()
        session, self._libfuse_session = self._libfuse_session, 0
        self.ended, self._channel.fd = True, -1
        if session:
            with _captured_stderr():
                # libfuse goes by the path. After a lazy unmount, that leads to what lay beneath.
                if _is_mounted(self._source):
                    libfuse.session_unmount(session)
                libfuse.session_destroy(session)


def _mount(mountpoint: str, options: bytes) -> int:
    with _captured_stderr() as complaints:
        session = libfuse.new_session(options)
        if session and libfuse.session_mount(session, os.fsencode(mountpoint)) == 0:
            return session
        if session:
            libfuse.session_destroy(session)
        complaint = os.pread(complaints, 4096, 0).decode(errors="replace")
    if options.endswith(b",noatime"):  # AppArmor's first profile for fusermount3 refuses it
        return _mount(mountpoint, options.removesuffix(b",noatime"))
    raise StoreError(explain_refusal(mountpoint, " ".join(complaint.split())))


def _is_mounted(source: str) -> bool:
    name = re.sub(rb"[ \t\n\\#]", lambda found: b"\\%03o" % ord(found[0]), os.fsencode(source))
    with open("/proc/self/mountinfo", "rb") as table:
        sources = (line.partition(b" - ")[2].split(b" ")[1] for line in table)
        return any(one.replace(b"#", b"\\043") == name for one in sources)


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
