"""Tells the processes of a run from others, where its mount lies on the user's own folder.

They bear a mark that children inherit, and that outlasts their parents: a number in the limit on
file locks, which Linux has ignored since 2.4.25. A login resets limits, so ancestors count too.
"""

import hashlib
import os
import resource
import signal
from contextlib import suppress
from pathlib import Path
from typing import Final, NamedTuple

from gemdisk.errors import GemdiskError
from gemdisk.link.sessions import Session

_RLIMIT_LOCKS: Final = 10
_MOST_ROUNDS: Final = 100  # of killing, since a process may fork before its turn


class _Status(NamedTuple):
    name: str
    is_running: bool
    pid: int
    parent: int
    user: int


class Members:
    def __init__(self, session: Session, supervisor: int) -> None:
        """`supervisor` is the process that starts the commands, and adopts their orphans."""
        self._supervisor = supervisor
        self._roll = Path(session.supervisor_file)  # which lists it, and then each command
        digest = hashlib.blake2s(os.fsencode(session.run_folder), digest_size=7).digest()
        self._mark = 1 << 56 | int.from_bytes(digest)

    @classmethod
    def enrol(cls, session: Session) -> None:
        """Make this process the session's supervisor, for whoever comes to release it."""
        Path(session.supervisor_file).write_text(_identity(os.getpid()) + "\n")

    @classmethod
    def of(cls, session: Session) -> "Members | None":
        """None unless the session's mount lies on a folder of the user's."""
        try:
            supervisor = int(Path(session.supervisor_file).read_text().partition(" ")[0])
        except (OSError, ValueError):
            return None
        return cls(session, supervisor)

    def join(self) -> None:
        """A command runs this first. It is listed too, since `runuser` loses its own mark."""
        with self._roll.open("a") as roll:
            roll.write(_identity(os.getpid()) + "\n")
        resource.setrlimit(_RLIMIT_LOCKS, (self._mark, resource.getrlimit(_RLIMIT_LOCKS)[1]))

    def may_write(self, thread: int) -> bool:
        if not thread:  # it lives outside our namespace of process numbers
            return False
        if self._is_marked(thread):
            return True
        status = _status(thread)
        return status is not None and (status.pid == self._supervisor or self._has(status))

    def running(self) -> dict[int, str]:
        """Their names, by process number."""
        found = (_status(int(name)) for name in os.listdir("/proc") if name.isdecimal())
        alive = [one for one in found if one and one.is_running and one.pid != os.getpid()]
        return {one.pid: one.name for one in alive if self._has(one)}

    def kill(self) -> list[str]:
        """Once the mount has gone, their paths would lead into the real folder."""
        killed: dict[int, str] = {}
        for _ in range(_MOST_ROUNDS):
            found = {pid: name for pid, name in self.running().items() if pid not in killed}
            if not found:
                break
            killed |= found
            for pid in found:
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
        return list(dict.fromkeys(killed.values()))

    def _has(self, status: _Status | None) -> bool:
        while status:
            if self._is_marked(status.pid):
                return True
            parent = _status(status.parent)
            if parent and parent.pid == self._supervisor:
                is_adopted = status.user != parent.user  # a server that `runuser` has left behind
                return self._is_listed(parent.pid if is_adopted else status.pid)
            status = parent
        return False

    def _is_listed(self, pid: int) -> bool:
        with suppress(OSError):
            return _identity(pid) in self._roll.read_text().splitlines()
        return False

    def _is_marked(self, thread: int) -> bool:
        with suppress(OSError):
            return resource.prlimit(thread, _RLIMIT_LOCKS)[0] == self._mark
        with suppress(OSError):  # another user's, or a set-user-id program
            limits = Path(f"/proc/{thread}/limits").read_bytes()
            return limits.partition(b"Max file locks")[2].split()[:1] == [b"%d" % self._mark]
        return False


def check_marking() -> None:
    if resource.getrlimit(_RLIMIT_LOCKS)[1] != resource.RLIM_INFINITY:
        raise GemdiskError(
            "without a namespace, --over marks its processes by their limit on file locks, "
            "which is capped here; lift the cap that 'ulimit -Hx' shows"
        )


def name_of(thread: int) -> str:
    return status.name if (status := _status(thread)) else "a program"


def _identity(pid: int) -> str:
    """With the time of its start, since a dead process's number may go to a stranger."""
    started = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19])
    return f"{pid} {started}"


def _status(thread: int) -> _Status | None:
    """Other files of /proc take locks that a caller may hold while it waits for the daemon."""
    try:
        lines = os.fsdecode(Path(f"/proc/{thread}/status").read_bytes()).split("\n")
        said = dict(line.partition(":\t")[::2] for line in lines)
        is_running = said["State"][0] not in "ZX" or int(said["Threads"]) > 1
        user = int(said["Uid"].split()[0])
        return _Status(said["Name"], is_running, int(said["Tgid"]), int(said["PPid"]), user)
    except (OSError, KeyError):
        return None
