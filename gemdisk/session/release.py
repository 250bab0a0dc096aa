"""Takes a session down in order, from outside its daemon, whether or not that is still alive."""

import errno
import fcntl
import glob
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gemdisk.core.summary import Summary, summary_from_dict
from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import mounts, sync_file_system, unmount
from gemdisk.link import control
from gemdisk.link.members import Members
from gemdisk.link.sessions import FOLDER_PREFIX, Session, all_sessions, work_folder
from gemdisk.session.cutting import hear_syncs

_BUSY_GRACE_S = 0.3  # the kernel lets go of a mount a moment after its last user has exited
_DYING_S = 1.0  # and a killed daemon of its lock


def release(
    session: Session, *, force: bool = False, link: socket.socket | None = None
) -> Summary | None:
    """Returns the final figures, or None if the daemon had died.

    A busy mount or device is refused, unless `force`. `link` is the owner's line to the daemon.
    All the disks of a run go together, with the main one.
    """
    if not session.is_main and is_alive(session):
        raise GemdiskError(
            f"{session.disk_name} is one of several disks on a clock, which end together; "
            f"release the main one, {_main_of(session)}"
        )
    waiting = link or _await_end(session)
    cut_off, killed = [], []
    try:
        if force and session.is_device:
            _hurry(session)
        with _sole_releaser(session):
            disks = [*session.further_disks(), session]
            if members := Members.of(session):
                killed = _end_members(session, members, force)
            if len(disks) > 1 and not force:
                _refuse_if_busy(disks)
            for disk in disks:
                if device := disk.device():
                    with _as_unmounter(disk):
                        cut_off += _release_device(disk, device, force)
                if any(mount.source == disk.folder for mount in mounts()):
                    cut_off += _unmount_own(disk, force)
        with suppress(control.DaemonGoneError):
            session.ask("stop")  # a copy in another mount namespace would keep it serving
        try:
            last = control.receive(waiting) if waiting else None
        except (EOFError, ConnectionError):
            last = None
    finally:
        if waiting and not link:
            waiting.close()
    if last is None:
        _remove_leftovers(session)
        return None
    summary = summary_from_dict(last)
    if killed:
        summary.warnings.append(
            f"the command left {', '.join(killed)} running; that was killed, since it would have "
            f"gone on in the real {session.mountpoint}"
        )
    if cut_off:
        summary.warnings.append(f"the disk was taken away from {', '.join(dict.fromkeys(cut_off))}")
    return summary


def _end_members(session: Session, members: Members, force: bool) -> list[str]:
    if not force and (running := members.running()):
        names = [f"{name} (pid {pid})" for pid, name in running.items()]
        raise _busy(session.mountpoint, names, "let the run end")
    _hurry(session)
    killed = members.kill()
    give_up = time.monotonic() + _DYING_S  # they hold the mount until they have gone
    while killed and members.running() and time.monotonic() < give_up:
        time.sleep(0.005)
    return killed


def _main_of(session: Session) -> str:
    return next((one.target() for one in all_sessions() if one.folder == session.run_folder), "")


def _refuse_if_busy(disks: list[Session]) -> None:
    """Before any is unmounted, so that a refusal leaves them all."""
    from gemdisk.session.holders import processes_using

    for disk in disks:
        hear_syncs(disk, on=False)  # by a process of ours, which holds the mount
        if holders := processes_using(disk.files):
            for each in disks:
                hear_syncs(each, on=True)
            raise _busy(disk.files, holders, "leave it and close its files first")


def release_abandoned() -> Iterator[str]:
    """Release what dead daemons have left, and say what was done or stands in the way."""
    sessions = all_sessions()
    for session in sorted(sessions, key=lambda one: one.is_main):
        if not is_alive(session):
            target, fate = session.target(), session.fate()
            try:
                release(session, force=True)
                yield f"released {target}, whose daemon had died: it {fate}"
            except (GemdiskError, OSError) as error:
                yield f"could not release {target}: {error}"
    for folder in glob.glob(os.path.join(glob.escape(tempfile.gettempdir()), FOLDER_PREFIX + "*")):
        session = Session(os.path.realpath(folder), "")
        with suppress(OSError):
            ours = os.lstat(folder).st_uid == os.geteuid() and not os.path.islink(folder)
            if ours and not is_alive(session) and time.time() - os.path.getmtime(folder) > 1:
                _remove_leftovers(session)


def reclaim(path: str) -> bool:
    """Release the mount on `path` if it is this user's and dead, and no other would go with it."""
    table = mounts()
    there = [mount for mount in table if (mount.path + "/").startswith(path + "/")]
    if len(there) != 1 or there[0].path != path:
        return False
    for session in all_sessions(everyones=False):
        source = session.device() or session.folder
        if [mount for mount in table if mount.source == source] == there and _dies(session):
            release(session, force=True)
            return True
    return False


def _dies(session: Session) -> bool:
    give_up = time.monotonic() + _DYING_S
    while is_alive(session):
        if time.monotonic() > give_up:
            return False
        time.sleep(0.02)
    return True


def is_alive(session: Session) -> bool:
    """A daemon holds a lock on its folder. A folder that has vanished proves nothing."""
    try:
        folder = os.open(session.run_folder, os.O_RDONLY | os.O_DIRECTORY)
    except FileNotFoundError:
        return _answers(session.mountpoint)
    try:
        fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return False
    except BlockingIOError:
        return True
    finally:
        os.close(folder)


def _answers(mountpoint: str) -> bool:
    try:
        os.statvfs(mountpoint)
    except OSError as error:
        return error.errno not in (errno.ENOTCONN, errno.ENOENT)
    return True


@contextmanager
def _sole_releaser(session: Session) -> Iterator[None]:
    """When two release at once, the slower must not take down what has come in its place."""
    with ExitStack() as stack:
        with suppress(OSError):  # the log goes when the session has ended
            lock = os.open(session.log, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _await_end(session: Session) -> socket.socket | None:
    try:
        connection = control.connect(session.folder)
    except control.DaemonGoneError:
        return None
    try:
        control.send(connection, {"request": "await_end"})
        control.receive(connection)
    except (EOFError, ConnectionError):
        connection.close()
        return None
    return connection


@contextmanager
def _as_unmounter(session: Session) -> Iterator[None]:
    """What the kernel writes back in this thread's name counts as the application `unmount`."""

    def note(thread: int, name: str) -> None:
        with suppress(GemdiskError):  # the daemon has died, or is of an earlier release
            session.ask("note_unmounter", thread=thread, name=name)

    note(threading.get_native_id(), os.fsdecode(Path("/proc/thread-self/comm").read_bytes()[:-1]))
    try:
        yield
    finally:
        note(0, "")


def _release_device(session: Session, device: str, force: bool) -> list[str]:
    from gemdisk.block import loop_device
    from gemdisk.session.holders import processes_using

    cut_off = []
    for mount in reversed(mounts()):
        if mount.source == device and (force or mount.path == work_folder(session.folder)):
            cut_off += _unmount(session, mount.path, force)
    holders = loop_device.kernel_holders(device) + processes_using(device)
    retired = loop_device.devices_backed_by(session.mountpoint)[1:]
    if (holders and not force) or not loop_device.detach(device, force):
        raise _busy(device, holders, "unmount or close it first")
    for each in retired:
        loop_device.detach(each, force=True)
    return cut_off + holders


def _hurry(session: Session) -> None:
    """Nothing is measured from here on, and a stalled drive must not hold up the end."""
    with suppress(control.DaemonGoneError):
        session.ask("hurry")


def _unmount_own(session: Session, force: bool) -> list[str]:
    hear_syncs(session, on=False)
    try:
        return _unmount(session, session.mountpoint, force or session.is_device)
    except GemdiskError:
        hear_syncs(session, on=True)
        raise


def _unmount(session: Session, path: str, force: bool) -> list[str]:
    """Returns those who were still using it."""
    give_up = time.monotonic() + _BUSY_GRACE_S
    while time.monotonic() < give_up:
        try:
            unmount(path)
            return []
        except OSError as error:
            if error.errno != errno.EBUSY:
                if any(mount.path == path for mount in mounts()):
                    raise GemdiskError(f"cannot unmount {path}: {error.strerror}") from None
                return []
        time.sleep(0.01)
    from gemdisk.session.holders import processes_using

    within = [f"a mount on {one.path}" for one in mounts() if one.path.startswith(path + "/")]
    holders = within + processes_using(path)
    if not force:
        raise _busy(path, holders, "leave it and close its files first")
    _hurry(session)
    with suppress(OSError):
        sync_file_system(path)
    unmount(path, lazily=True)
    return holders


def _busy(what: str, holders: list[str], fix: str) -> GemdiskError:
    who = ", ".join(holders) or "something that this user cannot see"
    return GemdiskError(f"{what} is in use by {who}; {fix}, or pass --force")


def _remove_leftovers(session: Session) -> None:
    if os.geteuid() == 0:
        from gemdisk.block.tracing import remove_instance

        for disk in (*session.further_disks(), session):
            remove_instance(disk.name, disk.folder)
    session.remove_files()


def main() -> None:
    """Releases the session whose folder and mount are the arguments, for a daemon that must end."""
    with suppress(GemdiskError):  # the daemon tells its owner
        release(Session(*sys.argv[1:]), force=True)
