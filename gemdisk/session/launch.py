"""Starts a daemon and brings its mount or device up, untimed, until it is ready for programs."""

import fcntl
import mmap
import os
import select
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace

from fuse_fs.names import IMAGE_NAME, PROBE_NAME
from fuse_fs.requirements import path_to_mount_with
from gemdisk.block.file_systems import format_and_mount
from gemdisk.block.requirements import require_block_devices
from gemdisk.clocks.preload import find_library, without_clock
from gemdisk.core.summary import Summary
from gemdisk.errors import GemdiskError
from gemdisk.files.beneath import keep_reachable
from gemdisk.files.mount_table import mounts
from gemdisk.files.outputs import check_output
from gemdisk.holding import deliver_held, signals_held
from gemdisk.link import control
from gemdisk.link.members import Members
from gemdisk.link.post_mortem import PostMortem
from gemdisk.link.sessions import Session, image_folder, new_folder, work_folder
from gemdisk.link.spawning import spawn
from gemdisk.options.live import LiveSettings
from gemdisk.session import over
from gemdisk.session.cutting import hear_syncs
from gemdisk.session.footprint import Footprint
from gemdisk.session.guardian import Guardian
from gemdisk.session.release import reclaim, release

_START_UP_MS = 2000  # a daemon that takes longer, as in a plugin that hangs, may be broken off


class Launched:
    """A session that this process started. Unless `detach` is called, it ends when we do."""

    def __init__(
        self, live: LiveSettings, mountpoint: str | None = None, *, for_commands: bool = False
    ) -> None:
        """`for_commands` says that a `Starter` will show the disk at the path of `live.over`."""
        _check_reachable([mountpoint, live.trace, live.store_path])
        if mountpoint is not None:
            mountpoint = os.path.realpath(mountpoint)
        _check_ahead(live, mountpoint)
        if for_commands:
            live = over.with_way_chosen(live)
        else:
            over.check_all_within(live, "on a mount of its own")
        self.live, self._for_commands = live, for_commands
        self._kept_in = over.place_for_kept_files(live)
        self._guardian: Guardian | None = None
        self._disks = live.each_disk()
        self._footprints = [Footprint(one) for one in self._disks.values()]
        self._footprint = self._footprints[0]
        self.ended = False
        self.final: Summary | None = None
        self._answered = False  # whether the daemon has said that it serves
        self.notes: list[str] = []  # warnings of ours, which the daemon does not know
        with signals_held(), _standard_files_taken(), ExitStack() as claims:
            if live.over and live.no_namespace:
                mountpoint = live.over
                keep_reachable(mountpoint)
                if not live.keep_changes:  # a folder store takes this lock itself
                    _lock(mountpoint, os.open(mountpoint, os.O_RDONLY), claims)
            elif mountpoint is not None:
                self._claim(mountpoint, claims)
            folder = new_folder(outside=live.covered_folders.values())
            self.path = mountpoint or work_folder(folder)  # of the files, or else of the device
            self.session = Session(folder, image_folder(folder) if live.is_device else self.path)
            self.sessions = [self.session, *map(self.session.further, live.mounts)]
            self._post_mortem = PostMortem.prepare(self.session.log)
            self._link, far_end = socket.socketpair()
            with far_end:
                self._daemon = _spawn(self.sessions, far_end)
            try:
                if live.no_namespace:
                    Members.enrol(self.session)
                    self._guardian = Guardian(self.session)
                self.warnings = self.notes + self._bring_up(live)
                deliver_held()
            except BaseException as error:
                self.abandon(error)
                raise

    def detach(self) -> None:
        """Leave the daemon running after this process has ended."""
        self.session.ask("outlive_owner")
        self._link.close()

    @signals_held()
    def end(self, *, force: bool) -> Summary:
        self.ended = True
        try:
            self.final = summary = release(self.session, force=force, link=self._link)
        finally:
            self._link.close()
            if self._guardian:
                self._guardian.dismiss()
        self._daemon.wait()
        if summary is None:
            raise self._death()
        return summary

    @signals_held()
    def abandon(self, error: BaseException | None = None) -> None:
        """End a disk that no program has used, and leave nothing in the way of another try.

        If the daemon turns out to have died, that is raised in place of the `error` that it caused.
        """
        if not self._answered:
            self._daemon.kill()
            self._link.close()
            self._daemon.wait()
        with suppress(GemdiskError):
            release(self.session, force=True, link=self._link if self._answered else None)
        self._link.close()
        self._daemon.wait()
        if self._guardian:
            self._guardian.dismiss()
        for footprint in self._footprints:
            footprint.undo()
        if isinstance(error, Exception) and self._answered and self._daemon.returncode:
            raise self._death() from None

    def _claim(self, mountpoint: str, claims: ExitStack) -> None:
        """When two mounts race for a folder, one gets its lock."""
        if reclaim(mountpoint):
            self.notes.append(f"reclaimed {mountpoint} from a dead mount, whose daemon had died")
        _check_unmounted(mountpoint)
        try:
            with suppress(FileExistsError):
                os.mkdir(mountpoint)
                self._footprint.folder = mountpoint
            folder = os.open(mountpoint, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise GemdiskError(
                f"cannot mount on {mountpoint}: {error.strerror}; "
                "name an empty folder, or a new one within a folder of yours"
            ) from None
        _lock(mountpoint, folder, claims)
        _check_unmounted(mountpoint)
        if os.listdir(folder):
            raise GemdiskError(
                f"{mountpoint} is not empty, and a mount would hide its files; choose an empty "
                "folder, and name this one with --over or --store if you want them served"
            )

    def _bring_up(self, live: LiveSettings) -> list[str]:
        session = self.session
        if live.trace:
            live = replace(live, trace=os.path.abspath(live.trace))
        try:
            control.send(self._link, {"session": asdict(session), "live": asdict(live)})
            answer = select.poll()
            answer.register(self._link, select.POLLIN)
            while not answer.poll(_START_UP_MS):
                deliver_held()
            disks = control.receive(self._link)["disks"]
        except (EOFError, ConnectionError):
            self._daemon.wait()
            raise self._death() from None
        self._answered = True
        deliver_held()
        if live.no_namespace or not self._for_commands:
            over.link_further_disks(live, self.sessions)
        for each in zip(self.sessions, self._disks.values(), self._footprints, disks, strict=True):
            self._prepare(*each)
            hear_syncs(each[0], on=True)
        if self._kept_in:
            over.keep_files(live, self.sessions, self._kept_in)
        if self._for_commands:
            over.walk_to_the_start(live, self.sessions)
        deliver_held()  # while an older trace is still whole
        warnings: list[str] = session.ask("begin")["warnings"]
        self._footprint.trace = live.trace
        return warnings

    def _prepare(
        self, session: Session, live: LiveSettings, footprint: Footprint, disk: control.Message
    ) -> None:
        probed = os.path.join(session.mountpoint, PROBE_NAME)
        if live.is_device:
            probed = self._attach(session, live, disk)
        if session.is_main:  # the way to the others is as long
            session.ask("start_probe")
            session.ask("end_probe", durations=_time_reads(probed))
        if live.fs:
            footprint.formatting = not disk["had_data"]
            place = self.path if session.is_main else session.files
            format_and_mount(live.fs, probed, place, disk["had_data"], live.store)

    def _attach(self, session: Session, live: LiveSettings, disk: control.Message) -> str:
        from gemdisk.block import loop_device

        image = os.path.join(session.mountpoint, IMAGE_NAME)
        device = loop_device.attach(image, rotational=disk["rotational"])
        session.ask("follow_device", device=device)
        if not live.fs:
            self.path = device
        return device

    def _death(self) -> GemdiskError:
        cause = self._post_mortem.cause(self._daemon.returncode)
        return GemdiskError(f"the disk's daemon {cause}. What it left was released")


def _lock(mountpoint: str, folder: int, claims: ExitStack) -> None:
    claims.callback(os.close, folder)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise GemdiskError(
            f"{mountpoint} is in use as another disk's mount point or store; choose another"
        ) from None
    except OSError:  # not every file system has locks
        pass


def _time_reads(path: str) -> list[int]:
    buffer, durations = mmap.mmap(-1, 4096), []
    with open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
        for _ in range(2 * control.PROBES_OF_EACH):
            start = time.monotonic_ns()
            os.preadv(file.fileno(), [buffer], 0)
            durations.append(time.monotonic_ns() - start)
    return durations


def _check_reachable(paths: list[str | None]) -> None:
    for path in filter(None, paths):
        try:
            os.path.abspath(path)
        except FileNotFoundError:
            raise GemdiskError(
                f"{path} lies in the working folder, which has been deleted; change to another"
            ) from None


def _check_ahead(live: LiveSettings, mountpoint: str | None) -> None:
    if live.is_device:
        require_block_devices(live.fs)
    if live.time != "real":
        find_library()
    if mountpoint in live.covered_folders.values():
        raise GemdiskError(
            f"{mountpoint} is named as both the mount point and --over; mount on a new folder, or "
            "use 'gemdisk run --over', which shows the disk at the folder's own path"
        )
    if live.trace:
        disks = [live.settings.disk, *live.mounts.values()]
        check_output(live.trace, force=live.force, inputs=filter(os.path.isfile, disks))
        trace = os.path.realpath(live.trace)
        if mountpoint and trace.startswith(mountpoint + "/"):
            raise GemdiskError(f"the mount would hide the trace {live.trace}; put it elsewhere")
        stores = [os.path.realpath(one.store) for one in live.each_disk().values()]
        if live.store_path and trace in stores:
            raise GemdiskError(f"{live.trace} is named as both store and trace; name two places")


def _check_unmounted(mountpoint: str) -> None:
    if any(mount.path == mountpoint for mount in mounts()):
        raise GemdiskError(
            f"something is already mounted on {mountpoint}; "
            "choose another folder, or release ours with 'gemdisk umount'"
        )


@contextmanager
def _standard_files_taken() -> Iterator[None]:
    """Keeps our descriptors off 0, 1 and 2 if those are closed: a child's would replace them."""
    with ExitStack() as fillers:
        while True:
            filler = os.open(os.devnull, os.O_RDWR)
            fillers.callback(os.close, filler)
            if filler > 2:
                break
        yield


def _spawn(sessions: list[Session], link: socket.socket) -> "subprocess.Popen[bytes]":
    for session in sessions:
        if not session.is_main:
            os.mkdir(session.folder)
            os.chmod(session.folder, 0o711)
        os.mkdir(image_folder(session.folder), 0o700)
        os.mkdir(work_folder(session.folder))
    session = sessions[0]
    lock = os.open(session.folder, os.O_RDONLY | os.O_DIRECTORY)
    log = os.open(session.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the daemon inherits it, as its sign of life
        return spawn(
            "gemdisk.daemon.main",
            stdin=link.fileno(),
            stdout=log,
            stderr=log,
            pass_fds=[lock],
            env={**without_clock(os.environ), "PATH": path_to_mount_with()},
            start_new_session=True,  # Ctrl-C is for the command, which may still need its disk
        )
    finally:
        os.close(lock)
        os.close(log)
