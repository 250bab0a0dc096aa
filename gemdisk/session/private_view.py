"""Starts a command that sees our mounts at other folders' paths, in a mount namespace of its own.

All is done in the forked child, before the command replaces it. That child has one thread, as a
new user namespace requires. It imports nothing, since our own files may be among those covered.
"""

import ctypes
import errno
import os
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

from gemdisk.errors import GemdiskError, printable
from gemdisk.options.over import lies_in

_NEW_MOUNTS, _NEW_USER = 0x20000, 0x10000000
_READ_ONLY, _BIND, _RECURSIVE, _SLAVE = 0x1, 0x1000, 0x4000, 0x80000
_PR_SET_DUMPABLE: Final = 4
_CAPABILITIES_V3: Final = 0x20080522
_LONGEST_REPORT: Final = 1 << 15

# A file of /proc/sys, the value with which it forbids user namespaces, and that in words.
_SWITCHES: Final = (
    ("kernel/apparmor_restrict_unprivileged_userns", "1", "AppArmor restricts user namespaces"),
    ("kernel/unprivileged_userns_clone", "0", "user namespaces are for root only"),
    ("user/max_user_namespaces", "0", "user namespaces are turned off"),
)

_libc: Final = ctypes.CDLL(None, use_errno=True)
_unshare, _mount, _prctl, _capset = _libc.unshare, _libc.mount, _libc.prctl, _libc.capset


class ViewError(GemdiskError):
    """The view could not be set up, so the command was not started."""


class NoNamespacesError(ViewError):
    """This machine does not let this user have a mount namespace."""


class PrivateView:
    def __init__(self, mounts: Mapping[str, str], kept: Iterable[str] = ()) -> None:
        """`mounts` gives, for each folder, the mount to show there. Folders may be nested.

        Those `kept` stay the real thing even within such a folder. They are for the session's own
        files: the command must reach the control socket and share the clock's page.
        """
        self._mounts = {os.path.realpath(at): os.path.realpath(it) for at, it in mounts.items()}
        if "/" in self._mounts:
            raise ViewError("cannot put a mount over /; name the folder that holds the data")
        real = [os.path.realpath(path) for path in kept if os.path.exists(path)]
        binds = {path: path for path in real if self.covers(path)} | self._mounts
        self._binds = sorted(binds.items())  # so a folder comes before those within it
        # The layer hides other mounts, so the way to a folder that lies on one must be made there.
        self._inner_folders = {
            at for at in binds if os.path.isdir(at) and lies_in(os.path.dirname(at), self._mounts)
        }
        # A mount that lies in a kept folder would show within itself, which `find` calls a loop.
        others = binds.keys() - self._mounts.keys()
        self._emptied = [it for it in self._mounts.values() if lies_in(it, others)]

    def covers(self, path: str) -> bool:
        """Whether it lies in one of the folders."""
        return lies_in(os.path.realpath(path), self._mounts)

    def start(
        self,
        arguments: str | Sequence[str],
        *,
        cwd: str | None = None,
        preexec_fn: Callable[[], None] | None = None,
        **options: Any,
    ) -> "subprocess.Popen[bytes]":
        """As `subprocess.Popen`. The program is looked for, and `preexec_fn` runs, in the view."""
        try:
            folder = os.getcwd() if cwd is None else os.path.realpath(cwd)
        except FileNotFoundError:  # its ".." might still lead into a real folder
            raise ViewError("the working folder has been deleted; change to another") from None
        must_enter = cwd is not None or self.covers(folder)
        heard, told = os.pipe2(os.O_CLOEXEC | os.O_NONBLOCK)

        def prepare() -> None:
            self._enter(folder if must_enter else None, told)
            if preexec_fn:
                preexec_fn()

        try:
            return subprocess.Popen(arguments, preexec_fn=prepare, **options)
        except subprocess.SubprocessError:
            with suppress(BlockingIOError):
                raise _error_from(os.read(heard, _LONGEST_REPORT)) from None
            raise
        finally:
            os.close(heard)
            os.close(told)

    def _enter(self, folder: str | None, report: int) -> None:
        """`Popen` drops the text of an exception from the child, so we report it by a pipe."""
        step = ""
        try:
            is_root = os.geteuid() == 0
            if is_root:
                _check(_unshare(_NEW_MOUNTS))
            else:
                _unshare_as_ourselves()
            # Nothing goes out to the host, but what the host unmounts is released here too.
            _put("none", "/", _SLAVE | _RECURSIVE)
            sources = []
            for _, source in self._binds:  # all first, since one bind may cover another's source
                step = f"reach {source}"
                sources.append(os.open(source, os.O_PATH))
            for (target, _), fd in zip(self._binds, sources, strict=True):
                step = f"put a mount on {target}"
                if target in self._inner_folders and not os.path.lexists(target):
                    os.makedirs(target)
                _put(f"/proc/self/fd/{fd}", target, _BIND | _RECURSIVE)
                os.close(fd)
            for target in self._emptied:
                step = f"cover {target}"
                _put("tmpfs", target, _READ_ONLY)
            if not is_root:
                step = "drop capabilities"
                _check(_capset((ctypes.c_uint32 * 2)(_CAPABILITIES_V3, 0), bytes(24)))
            if folder is not None:
                step = f"enter {folder}"
                os.chdir(folder)
        except OSError as error:
            os.write(report, b"%d %s" % (error.errno or 0, os.fsencode(step)))
            raise


def why_no_namespaces() -> str | None:
    """None if a view can be made here. It finds out by making one, in a few milliseconds."""
    try:
        PrivateView({"/dev": "/dev"}).start(["true"], cwd="/", preexec_fn=_end_at_once).wait()
    except ViewError as error:
        return str(error)
    return None


def _end_at_once() -> None:
    os._exit(0)


def _unshare_as_ourselves() -> None:
    user, group = os.geteuid(), os.getegid()
    _prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(1))  # or, after a setuid, our maps would be root's
    _check(_unshare(_NEW_USER | _NEW_MOUNTS))
    for name, text in (
        ("setgroups", b"deny"),
        ("uid_map", b"%d %d 1" % (user, user)),
        ("gid_map", b"%d %d 1" % (group, group)),
    ):
        fd = os.open(f"/proc/self/{name}", os.O_WRONLY)
        os.write(fd, text)
        os.close(fd)


def _put(source: str, target: str, flags: int) -> None:
    """The type is ignored for a bind or a change of propagation."""
    _check(_mount(os.fsencode(source), os.fsencode(target), b"tmpfs", ctypes.c_ulong(flags), None))


def _check(result: int) -> None:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))


def _error_from(report: bytes) -> ViewError:
    digits, _, step = report.partition(b" ")
    number = int(digits)
    if not step:
        return NoNamespacesError(f"cannot have a private mount namespace: {_cause(number)}")
    fix = (
        "its daemon has died"
        if number == errno.ENOTCONN
        else "it must be a folder that you may enter, and not within a hidden mount"
    )
    return ViewError(f"cannot {printable(os.fsdecode(step))}: {os.strerror(number)}; {fix}")


def _cause(number: int) -> str:
    if number == errno.EINVAL:
        return "the kernel lacks them, or this is a chroot"
    for name, forbidding, cause in _SWITCHES if os.geteuid() else ():
        with suppress(OSError):
            if Path("/proc/sys", name).read_text().strip() == forbidding:
                return f"{cause} (sysctl {name.replace('/', '.')}={forbidding})"
    if number == errno.ENOSPC:
        return "the limit on namespaces is reached (see sysctl user)"
    if os.geteuid() == 0:
        return "root lacks CAP_SYS_ADMIN here, or a container's rules forbid it"
    return f"{os.strerror(number)}, as is usual in a container or a chroot"
