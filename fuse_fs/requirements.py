"""What a machine needs before it can mount, and why a mount was refused."""

import ctypes
import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path

DEVICE = "/dev/fuse"
_SONAMES = ("libfuse3.so.4", "libfuse3.so.3")
_INSTALL = "install it with 'sudo apt install fuse3' (Fedora: 'sudo dnf install fuse3 fuse3-libs')"
_CONTAINER = (
    "a container needs '--device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined'"
)
# Ubuntu confines fusermount3 to these from 25.04.
_APPARMOR_PLACES = "your home folder, /tmp, /mnt, /media or /run/user/UID"
_APPARMOR_RULES = "/etc/apparmor.d/local/fusermount3"


def find_libfuse() -> str | None:
    """The name under which libfuse 3 loads. FUSE_LIBRARY_PATH may name an unusual place."""
    for name in filter(None, (os.environ.get("FUSE_LIBRARY_PATH"), *_SONAMES)):
        try:
            if hasattr(ctypes.CDLL(name), "fuse_session_mount"):  # libfuse 2 lacks it
                return name
        except OSError:
            continue
    return None


def find_fusermount() -> str | None:
    """A set-user-id one if there is any. GitHub's runners have had a useless copy ahead of it."""
    folders = [*os.get_exec_path(), "/usr/bin", "/bin"]
    found = [path for folder in folders if (path := shutil.which("fusermount3", path=folder))]
    return next(filter(_runs_as_root, found), found[0] if found else None)


def _runs_as_root(program: str) -> bool:
    status = os.stat(program)
    is_honoured = not os.statvfs(program).f_flag & os.ST_NOSUID
    return bool(status.st_mode & stat.S_ISUID) and status.st_uid == 0 and is_honoured


def path_to_mount_with() -> str:
    """A PATH on which libfuse finds the right fusermount3."""
    folders = os.get_exec_path()
    if (helper := find_fusermount()) and helper != shutil.which("fusermount3"):
        folders.insert(0, os.path.dirname(helper))
    return os.pathsep.join(folders)


def confinement(root: Path = Path("/")) -> str | None:
    """What AppArmor keeps an ordinary user from mounting on, if it does."""
    profiles = root / "etc/apparmor.d"
    with suppress(OSError):
        if (
            (root / "sys/module/apparmor/parameters/enabled").read_text().startswith("Y")
            and (profiles / "fusermount3").exists()
            and not os.path.lexists(profiles / "disable/fusermount3")
        ):
            return (
                f"AppArmor lets fusermount3 mount only under {_APPARMOR_PLACES}; keep mount "
                f"points and $TMPDIR there, or allow more in {_APPARMOR_RULES}"
            )
    return None


def explain_refusal(mountpoint: str, complaint: str) -> str:
    """`complaint` is what libfuse and fusermount3 printed."""
    if "user_allow_other" in complaint:
        return "letting other users in needs root, or the line 'user_allow_other' in /etc/fuse.conf"
    reason = complaint or "libfuse gave no reason"
    return f"cannot mount on {mountpoint} ({reason}); {_fix_for(complaint)}"


def _fix_for(complaint: str) -> str:
    # The helper checks the folder's owner and mode itself, and has other words for those.
    was_vetoed = "mount failed: Permission denied" in complaint
    if os.geteuid() == 0 and (was_vetoed or "not permitted" in complaint):
        return f"even root may not mount here; {_CONTAINER}"
    if was_vetoed:
        return (
            "a security policy forbids it, whoever owns the folder. From Ubuntu 25.04 AppArmor "
            f"lets fusermount3 mount only under {_APPARMOR_PLACES}: put the mount point there (for "
            f"a temporary one, set TMPDIR=/tmp), or allow it in {_APPARMOR_RULES}. "
            f"Also, {_CONTAINER}"
        )
    helper = find_fusermount()
    if os.geteuid() != 0 and ("not permitted" in complaint or DEVICE in complaint):
        if helper and not _runs_as_root(helper):
            return (
                f"{helper} is not set-user-id root, so it cannot mount; remove it if it is a "
                "stray copy, and reinstall the package fuse3"
            )
        if "NoNewPrivs:\t1" in Path("/proc/self/status").read_text(errors="replace"):
            return (
                "this process may gain no privileges, so fusermount3 has none; start it without "
                "no-new-privileges (systemd: NoNewPrivileges=no), or as root"
            )
    if "not permitted" in complaint:
        return f"the kernel does not let {helper or 'fusermount3'} mount; {_CONTAINER}"
    if "write access" in complaint or "Permission denied" in complaint:
        return f"choose a folder of your own, and check that you may open {DEVICE}"
    return f"check that the package fuse3 is whole and 'modprobe fuse' succeeds; {_CONTAINER}"


def missing() -> list[str]:
    """Lists each thing that stands in the way of a mount, with its fix."""
    problems = []
    if not os.path.exists(DEVICE):
        problems.append(
            f"{DEVICE} is missing; run 'sudo modprobe fuse', or start the container with "
            "'--device /dev/fuse --cap-add SYS_ADMIN'"
        )
    elif not os.access(DEVICE, os.R_OK | os.W_OK):
        problems.append(f"{DEVICE} is closed to this user; run 'sudo chmod 666 {DEVICE}'")
    if find_libfuse() is None:
        problems.append(f"libfuse 3 is missing; {_INSTALL}")
    if os.geteuid() != 0 and shutil.which("fusermount3") is None:
        problems.append(
            f"fusermount3, which mounts for users other than root, is missing; {_INSTALL}"
        )
    return problems
