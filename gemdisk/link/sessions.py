"""Finds live mounts and devices. The kernel's mount table is the only register.

Each session has a private folder for its socket and log, and its FUSE mount bears that folder's
path as its source. So whatever a crash leaves can be found, and nothing else is mistaken for ours.
Each further disk of a run is a session too, with its folder within the main disk's.
"""

import os
import tempfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from gemdisk.errors import GemdiskError, suggest
from gemdisk.files.mount_table import mounts
from gemdisk.link import control
from gemdisk.link.post_mortem import BASELINE_NAME, PostMortem
from gemdisk.options.defaults import MAIN_DISK
from gemdisk.options.mounts import spelt_as_variable
from gemdisk.options.over import lies_in

FOLDER_PREFIX = "gemdisk-session-"
MOUNT_VARIABLE = "GEMDISK_MOUNT"
_FURTHER_PREFIX = "disk-"
FILE_SYSTEM_TYPE = "fuse.gemdisk"


@dataclass(frozen=True)
class Session:
    folder: str
    mountpoint: str  # of the FUSE file system

    @property
    def name(self) -> str:
        """Unique on the machine."""
        run = os.path.basename(self.run_folder)
        return run if self.is_main else f"{run}.{self.disk_name}"

    @property
    def is_main(self) -> bool:
        return not os.path.basename(self.folder).startswith(_FURTHER_PREFIX)

    @property
    def disk_name(self) -> str:
        return MAIN_DISK if self.is_main else os.path.basename(self.folder)[len(_FURTHER_PREFIX) :]

    @property
    def run_folder(self) -> str:
        return self.folder if self.is_main else os.path.dirname(self.folder)

    @property
    def files(self) -> str:
        """Where programs find its files."""
        return work_folder(self.folder) if self.is_device else self.mountpoint

    @property
    def log(self) -> str:
        return os.path.join(self.run_folder, "log")

    @property
    def supervisor_file(self) -> str:
        """It exists if the run's mount lies on a folder of the user's. See `members`."""
        return os.path.join(self.run_folder, "supervisor")

    def further(self, name: str) -> "Session":
        """The session of another disk of this run."""
        folder = os.path.join(self.run_folder, _FURTHER_PREFIX + name)
        return Session(folder, image_folder(folder) if self.is_device else work_folder(folder))

    def further_disks(self) -> list["Session"]:
        """The disks that belong to this one, as its folder shows them."""
        try:
            names = sorted(os.listdir(self.folder))
        except OSError:
            return []
        ours = [name for name in names if name.startswith(_FURTHER_PREFIX)]
        return [self.further(name.removeprefix(_FURTHER_PREFIX)) for name in ours]

    @property
    def clock_page(self) -> str:
        return os.path.join("/dev/shm" if os.path.isdir("/dev/shm") else self.folder, self.name)

    @property
    def clock_link(self) -> str:
        return os.path.join(self.folder, "_gemdisk_clock.so")

    @property
    def is_device(self) -> bool:
        return self.mountpoint == image_folder(self.folder)

    def device(self) -> str | None:
        """The loop device that stands on this session's image, if there is one."""
        if not self.is_device:
            return None
        from gemdisk.block.loop_device import devices_backed_by

        return next(iter(devices_backed_by(self.mountpoint)), None)

    def target(self) -> str:
        """What the user calls this session."""
        return self.device() or self.mountpoint

    def ask(self, request: str, **arguments: object) -> control.Message:
        try:
            with control.connect(self.folder) as connection:
                control.send(connection, {"request": request, **arguments})
                return control.receive(connection)
        except (EOFError, ConnectionError, control.DaemonGoneError):
            raise control.DaemonGoneError(
                f"the daemon of {self.target()} {self.fate()}; "
                "'gemdisk doctor' releases what it left"
            ) from None

    @property
    def takes_requests(self) -> bool:
        """The mounts on which `crash` and `fail` try one state after another take none."""
        return os.path.exists(os.path.join(self.folder, control.SOCKET_NAME))

    def fate(self) -> str:
        """The rest of a sentence about a daemon that has gone. Ask before `remove_files`."""
        return PostMortem.load(self.log).cause()

    def remove_files(self) -> None:
        """Remove what we put in the session's folder, and never anything else."""
        for further in self.further_disks():
            further.remove_files()
        files = [self.clock_page, self.clock_link] + [self.supervisor_file] * self.is_main
        files += [os.path.join(self.folder, name) for name in (control.SOCKET_NAME, BASELINE_NAME)]
        with suppress(OSError):
            files += [self.log] * (self.is_main and os.path.getsize(self.log) == 0)
        for path in files:
            with suppress(OSError):
                os.unlink(path)
        for path in (image_folder(self.folder), work_folder(self.folder), self.folder):
            with suppress(OSError):
                os.rmdir(path)


def temporary_place(outside: Collection[str]) -> str | None:
    """A place for temporary files that is in none of these folders. None is the usual one."""
    if not outside:
        return None
    for place in filter(None, (os.environ.get("TMPDIR"), "/tmp", "/var/tmp", "/dev/shm")):
        is_usable = os.path.isdir(place) and os.access(place, os.W_OK | os.X_OK)
        if is_usable and not lies_in(os.path.realpath(place), outside):
            return place
    raise GemdiskError("--over covers every temporary folder; set TMPDIR to one outside it")


def new_folder(outside: Collection[str] = ()) -> str:
    folder = os.path.realpath(tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=temporary_place(outside)))
    os.chmod(folder, 0o711)  # others may reach a mount within, if its owner lets them in
    return folder


def image_folder(folder: str) -> str:
    return os.path.join(folder, "image")


def work_folder(folder: str) -> str:
    """Where a session's files appear if the user names no place."""
    return os.path.join(folder, "mount")


def all_sessions(*, everyones: bool = True) -> list[Session]:
    """This user's sessions, and for root `everyones`."""
    user = os.geteuid()
    found: dict[str, Session] = {}
    for mount in mounts():
        ours = mount.type == FILE_SYSTEM_TYPE and mount.root == "/"
        session = Session(mount.source, mount.path)
        if ours and os.path.basename(session.run_folder).startswith(FOLDER_PREFIX):
            owner = int(mount.options.get("user_id", -1))
            wanted = user == owner or (user == 0 and everyones)
            if wanted and _is_absent_or_owned(mount.source, owner):
                found.setdefault(mount.source, session)
    return list(found.values())


def _is_absent_or_owned(folder: str, owner: int) -> bool:
    try:
        return os.lstat(folder).st_uid == owner
    except OSError:
        return True


def find_session(target: str | None) -> Session:
    """The session of a folder, a path within it, a device or a disk's name; or the obvious one."""
    sessions = all_sessions()
    if target and (named := _find_by_name(target, sessions)):
        return named
    target = target or os.environ.get(MOUNT_VARIABLE)
    if target is None:
        if len(mains := [session for session in sessions if session.is_main]) == 1:
            return mains[0]
        raise GemdiskError(f"name the folder or device; {_what_exists(sessions)}")
    if session := _find_by_path(target, sessions):
        return session
    raise GemdiskError(
        f"{target} is not a gemdisk mount or device of yours; {_what_exists(sessions)}"
    )


def _find_by_path(target: str, sessions: list[Session]) -> Session | None:
    path = os.path.realpath(target)
    holding = [mount for mount in mounts() if (path + "/").startswith(mount.path.rstrip("/") + "/")]
    source = max(reversed(holding), key=lambda mount: len(mount.path)).source if holding else None
    for session in sessions:
        if session.folder == source or session.target() in (path, source):
            return session
    return None


def _find_by_name(name: str, sessions: list[Session]) -> Session | None:
    """Within a run, a name means one of its own disks. A mount point of that name comes first."""
    runs = {session.run_folder for session in sessions if not session.is_main}
    if "/" in name or not runs or os.path.abspath(name) in [one.mountpoint for one in sessions]:
        return None
    if current := _find_by_path(os.environ.get(MOUNT_VARIABLE, "/"), sessions):
        runs &= {current.run_folder}
    disks = [session for session in sessions if session.run_folder in runs]
    found = [one for one in disks if spelt_as_variable(one.disk_name) == spelt_as_variable(name)]
    if len(found) > 1:
        raise GemdiskError(f"several runs have a disk named {name}; {_what_exists(found)}")
    if disks and not found and not os.path.lexists(name):  # or it would mean the working folder's
        hint = suggest(name, dict.fromkeys(one.disk_name for one in disks))
        raise GemdiskError(f"no disk is named {name!r}; {hint}")
    return next(iter(found), None)


def _what_exists(sessions: list[Session]) -> str:
    targets = ", ".join(session.target() for session in sessions)
    return f"you have {targets}" if targets else "nothing is mounted or attached"
