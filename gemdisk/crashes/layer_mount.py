"""Shows programs one layer after another at a real folder's own path."""

import fcntl
import os
import socket
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import Any

from msgspec import msgpack

from fuse_fs.listeners import in_turn
from fuse_fs.requirements import path_to_mount_with
from gemdisk.clocks.preload import without_clock
from gemdisk.crashes.base_folder import BaseFolder, Used
from gemdisk.crashes.layer_server import Reply
from gemdisk.crashes.layers import Layer
from gemdisk.errors import GemdiskError, printable
from gemdisk.files.beneath import keep_reachable
from gemdisk.files.mount_table import mounts, unmount
from gemdisk.holding import signals_held
from gemdisk.link.members import Members
from gemdisk.link.sessions import FOLDER_PREFIX, Session, work_folder
from gemdisk.link.spawning import spawn
from gemdisk.session.guardian import Guardian
from gemdisk.session.private_view import PrivateView


class LayerMount:
    def __init__(
        self, base: BaseFolder, scratch: str, no_namespace: bool, warn: Callable[[str], None]
    ) -> None:
        """With `no_namespace` the mount lies on the folder itself, so there can be only one.

        It is laid out as a session, so that what a kill leaves is found and released as one.
        """
        self.base = base
        self._warn = warn
        folder = tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=scratch)
        os.chmod(folder, 0o711)
        os.mkdir(work_folder(folder))
        self.path = base.path if no_namespace else work_folder(folder)  # where we reach it
        self._session = Session(folder, self.path)
        self._view = None if no_namespace else PrivateView({base.path: self.path})
        if no_namespace:
            keep_reachable(base.path)
            Members.enrol(self._session)
        self._members = Members.of(self._session)
        self._working_folder = None  # it must be entered anew, if the mount covers it
        with suppress(FileNotFoundError):
            self._working_folder = os.getcwd() if base.holds(os.getcwd()) else None
        ours, theirs = socket.socketpair()
        self._link = Connection(ours.detach())
        with theirs, ExitStack() as stack:
            log = stack.enter_context(open(self._session.log, "xb"))
            stack.callback(os.close, lock := os.open(folder, os.O_RDONLY))
            fcntl.flock(lock, fcntl.LOCK_EX)  # the server inherits it, as its sign of life
            self._server = spawn(
                "gemdisk.crashes.layer_server",
                *(base.path, self.path, folder),
                stdin=theirs,
                stdout=log,
                stderr=log,
                pass_fds=[lock],
                cwd="/",
                env={**without_clock(os.environ), "PATH": path_to_mount_with()},
                start_new_session=True,
            )
        self._guardian = Guardian(self._session) if no_namespace else None

    def mount(self, layer: Layer) -> None:
        self._ask(msgpack.encode(layer))

    def start(self, arguments: str | Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        """As `subprocess.Popen`, in our own working folder."""
        options.setdefault("cwd", self._working_folder)
        if self._view:
            return self._view.start(arguments, **options)
        assert self._members
        options["preexec_fn"] = in_turn(self._members.join, options.get("preexec_fn"))
        return subprocess.Popen(arguments, **options)

    def unmount(self) -> Used:
        """Refuses if what the programs saw of the real folder has changed since the start.

        With no namespace, end them all first: their paths will lead to the real folder again.
        """
        used = self._ask(b"").used or Used()
        self.base.refuse_if_edited(used)
        return used

    def _ask(self, request: bytes) -> Reply:
        try:
            self._link.send_bytes(request)
            reply = msgpack.decode(self._link.recv_bytes(), type=Reply)
        except (EOFError, ConnectionError):
            reply = Reply(f"its server ended with status {self._server.wait()}")
        with suppress(FileNotFoundError), open(self._session.log, errors="replace") as log:
            if lines := log.read().strip().splitlines():  # it has answered some call with EIO
                reply.error = f"its server met a fault: {lines[-1]}"
        for warning in reply.warnings:
            self._warn(warning)
        if reply.error:
            self.base.refuse_if_edited(Used())
            raise GemdiskError(
                f"cannot show a state at {self.base.shown(b'')}, so the search has no result: "
                + printable(reply.error)
            )
        return reply

    @signals_held()
    def close(self) -> None:
        self._link.close()
        self._server.wait()
        if self._guardian:
            self._guardian.dismiss()
        if any(mount.source == self._session.folder for mount in mounts()):
            unmount(self.path, lazily=True)
