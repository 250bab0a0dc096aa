"""The Python API of a live disk."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from fuse_fs.names import HIDDEN_CALL_XATTR
from gemdisk.block.file_systems import write_back
from gemdisk.clocks.preload import LIKE_VARIABLE, PAGE_VARIABLE, clock_variables
from gemdisk.core.summary import Summary, summary_from_dict
from gemdisk.errors import GemdiskError
from gemdisk.holding import signals_held
from gemdisk.link.sessions import MOUNT_VARIABLE, Session, all_sessions
from gemdisk.options.defaults import DEFAULT_DISK, DEFAULT_SCHEDULER
from gemdisk.options.idle_faults import NO_EFFECT
from gemdisk.options.live import live_settings
from gemdisk.options.mounts import faults_by_disk, spelt_as_variable
from gemdisk.options.over import lies_in
from gemdisk.options.scheduling import resolve_scheduler
from gemdisk.options.settings import listed, merge_app_settings
from gemdisk.session.cutting import cut_power, hear_syncs
from gemdisk.session.launch import Launched

PathLike = str | os.PathLike[str]
Weights = Mapping[str, float] | Mapping[int, float]
Apps = Mapping[str, Mapping[str, str | float]]


class LiveDisk:
    """A running mount or block device, from `mount` or `attach`. It ends with this process."""

    def __init__(self, launched: Launched, only: Session | None = None) -> None:
        self._launched = launched
        self._only = only  # if this stands for one of several disks

    @property
    def path(self) -> Path:
        """The folder that holds the files, or the block device."""
        further = self._only and not self._only.is_main
        return Path(self._session.files if further else self._launched.path)

    @property
    def mounts(self) -> dict[str, "LiveDisk"]:
        """Each disk alone by its name, with "main", if the run has several."""
        sessions = self._launched.sessions
        if len(sessions) == 1:
            return {}
        return {session.disk_name: LiveDisk(self._launched, session) for session in sessions}

    @property
    def _session(self) -> Session:
        return self._only or self._launched.session

    def summary(self) -> Summary:
        """The figures so far, or the final ones after `close`."""
        launched = self._launched
        summary = launched.final or summary_from_dict(launched.session.ask("summary"))
        summary.warnings[:0] = [one for one in launched.notes if one not in summary.warnings]
        return summary.mounts[self._only.disk_name] if self._only else summary

    def set(
        self,
        *,
        scheduler: str | None = None,
        weights: Weights | None = None,
        apps: Apps | None = None,
        faults: Sequence[str] | None = None,
        timing: bool | None = None,
        drop_caches: bool = False,
    ) -> None:
        """Change what is given. `faults` replaces all faults, so an empty list clears them.

        `drop_caches` writes back and then empties the page cache of a mount with `like`.
        """
        sessions = [self._only] if self._only else self._launched.sessions
        change(sessions, scheduler, merge_app_settings(weights, apps), faults, timing, drop_caches)

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """Within this block I/O is free and leaves no trace, as a test's set-up wants."""
        self.set(timing=False)
        try:
            yield
        finally:
            self.set(timing=True)

    def cut_power(self) -> None:
        """Lose all that is not durable, and bring the disk back. Files that were open give EIO.

        A folder or image store must have been started with ``power_cuts=True``.
        """
        for session in [self._only] if self._only else self._launched.sessions:
            self._launched.notes += [
                it for it in cut_power(session) if it not in self._launched.notes
            ]

    def environment(self) -> dict[str, str]:
        """This process's environment, plus what puts a child on the disk's clock."""
        return {**os.environ, **variables(self._launched.session, self._launched.path)}

    def close(self) -> None:
        """Write back, unmount every disk and finish the trace, even if files are still open.

        Each fault that matched nothing gives a `RuntimeWarning`.
        """
        self._close()

    def _close(self) -> None:
        with signals_held():
            said = [] if self._launched.ended else self._launched.end(force=True).warnings
        for warning in said:
            if NO_EFFECT in warning:
                warnings.warn(warning, RuntimeWarning, stacklevel=3)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()


def change(
    sessions: Sequence[Session],
    scheduler: str | None,
    apps: Apps,
    faults: Sequence[str] | None,
    timing: bool | None,
    drop_caches: bool = False,
) -> None:
    """Change one disk, or all those of a run, among which `faults` are shared out by name."""
    if drop_caches and not sessions[0].ask("clock").get("like"):
        raise GemdiskError(
            "--drop-caches needs a mount made with --like ext4: on a plain mount every open is "
            "cold already, and a real file system's caches are emptied by /proc/sys/vm/drop_caches"
        )
    _check_off_the_disks(scheduler, sessions)
    each = faults_by_disk(listed(faults or ()), [session.disk_name for session in sessions])
    orders = {
        session: {
            "scheduler": scheduler and resolve_scheduler(scheduler, Path()),
            "apps": apps,
            "faults": None if faults is None else each[session.disk_name],
            "timing": timing,
        }
        for session in sessions
    }
    for session in sessions if len(sessions) > 1 else ():
        session.ask("check", scheduler=orders[session]["scheduler"], faults=each[session.disk_name])
    for session, order in orders.items():
        if timing and session.is_device:
            write_back(session.target())
        if drop_caches and timing is not False:  # so that it is free if timing is off either side
            _drop_caches(session)
        session.ask("set", **order)
        if faults:
            hear_syncs(session, on=True)
        if drop_caches and timing is False:
            _drop_caches(session)


def _check_off_the_disks(scheduler: str | None, sessions: Sequence[Session]) -> None:
    """The daemon would wait on itself for a scheduler's file that lies on its own mount."""
    spec = scheduler and resolve_scheduler(scheduler, Path())
    if spec and os.path.isabs(spec):
        folder = os.path.realpath(os.path.dirname(spec))
        runs = {session.run_folder for session in sessions}
        if lies_in(folder, [one.files for one in all_sessions() if one.run_folder in runs]):
            raise GemdiskError(
                f"scheduler {scheduler} lies on the emulated disk; copy it elsewhere"
            )


def _drop_caches(session: Session) -> None:
    try:
        os.getxattr(session.files, HIDDEN_CALL_XATTR + "drop_caches")
    except OSError as error:
        raise GemdiskError(
            f"cannot drop the caches of {session.files}: {error.strerror}; "
            "do it as the user who mounted it"
        ) from None


def variables(session: Session, path: str) -> dict[str, str]:
    """What a program that uses this disk should have in its environment."""
    clock = session.ask("clock")
    on_clock = clock_variables(clock["library"], clock["page"]) if clock["library"] else {}
    if clock.get("like"):
        on_clock[LIKE_VARIABLE] = clock["like"]
        if not clock["virtual"]:
            on_clock.pop(PAGE_VARIABLE, None)
    further = {
        f"{MOUNT_VARIABLE}_{spelt_as_variable(name)}": folder
        for name, folder in clock.get("mounts", {}).items()
    }
    return {MOUNT_VARIABLE: path, **further, **on_clock}


def mount(
    path: PathLike | None = None,
    *,
    disk: PathLike = DEFAULT_DISK,
    scheduler: str = DEFAULT_SCHEDULER,
    weights: Weights | None = None,
    apps: Apps | None = None,
    faults: Sequence[str] = (),
    queue_depth: int | None = None,
    seed: int = 0,
    store: PathLike = "memory",
    time: str = "real",
    group_by: str = "process",
    size: int | str | None = None,
    mounts: Mapping[str, PathLike] | None = None,
    like: str | None = None,
    cache: int | str | None = None,
    placement: str = "packed",
    strict: bool = False,
    fs: str | None = None,
    allow_other: bool = False,
    trace: PathLike | None = None,
    force: bool = False,
    power_cuts: bool = False,
    over: PathLike | Sequence[PathLike] | Mapping[PathLike, PathLike | None] | None = None,
) -> LiveDisk:
    """Mount an emulated disk on `path`, or on a temporary folder. Use it in a ``with`` block.

    The arguments are the options of ``gemdisk mount`` and ``gemdisk run``. A dead mount of yours on
    `path` is released first, and the summary's warnings say so. With `over`, the disk starts with
    that folder's files, and the folder is never changed.
    """
    return LiveDisk(Launched(live_settings(locals()), None if path is None else os.fspath(path)))


def attach(
    *,
    disk: PathLike = DEFAULT_DISK,
    scheduler: str = DEFAULT_SCHEDULER,
    weights: Weights | None = None,
    apps: Apps | None = None,
    faults: Sequence[str] = (),
    queue_depth: int | None = None,
    seed: int = 0,
    store: PathLike = "memory",
    time: str = "real",
    group_by: str = "process",
    size: int | str | None = None,
    trace: PathLike | None = None,
    force: bool = False,
    power_cuts: bool = False,
) -> LiveDisk:
    """Offer an emulated disk as a block device, which needs root. Use it in a ``with`` block."""
    return LiveDisk(Launched(live_settings(locals(), block=True)))
