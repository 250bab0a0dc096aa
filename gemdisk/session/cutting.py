"""The client's part in a power cut. The daemon loses the data, and we clear the kernel's caches."""

import errno
import fcntl
import os
import struct
import time
from contextlib import suppress
from typing import Final

from fuse_fs.names import IMAGE_NAME
from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import MountEntry, mount, mounts, unmount
from gemdisk.holding import signals_held
from gemdisk.link.sessions import Session

_SHUT_DOWN: Final = 0x8004587D
_WITHOUT_FLUSHING: Final = struct.pack("I", 2)
_DROP_BUFFERS: Final = 0x1261
_SETTLING_S: Final = 5
_STARTING_S: Final = 20
_BUSY_GRACE_S: Final = 0.3
_NOT_FOR_MOUNT: Final = ("rw", "ro", "emergency_ro", "shutdown")  # the table shows these as options
_SAME_IN_STATVFS: Final = 0xC1F  # mount's flags ro, nosuid, nodev, noexec, sync and no(dir)atime


def hear_syncs(session: Session, on: bool) -> None:
    """Start or end the process by which a mount that expects cuts hears `sync`."""
    give_up = time.monotonic() + _STARTING_S
    with suppress(GemdiskError):  # the daemon has died, or is of an earlier release
        while not session.ask("hear_syncs", on=on)["done"] and time.monotonic() < give_up:
            time.sleep(0.003)


@signals_held()
def cut_power(session: Session) -> list[str]:
    """Returns warnings."""
    if device := session.device():
        return _cut_device(session, device)
    warnings: list[str] = session.ask("cut")["warnings"]
    give_up = time.monotonic() + _SETTLING_S  # a stalled read may hold a page for longer
    while not session.ask("is_settled")["settled"] and time.monotonic() < give_up:
        time.sleep(0.002)
    return warnings


def _cut_device(session: Session, device: str) -> list[str]:
    """A file system on the device is mounted again, and so replays its journal."""
    from gemdisk.block import loop_device

    standing = [entry for entry in mounts() if entry.source == device]
    if len(standing) > 1 or any(entry.root != "/" or _is_covered(entry) for entry in standing):
        raise GemdiskError(
            f"{device} is mounted in several places, in part or under another mount, so it could "
            "not be brought back and nothing was done; leave only one plain mount of it"
        )
    entry = standing[0] if standing else None
    flags = _flags(entry) if entry else 0
    answer = session.ask("cut")
    warnings: list[str] = answer["warnings"]
    flags *= not answer["is_our_file_system"]  # after a fault's cut it may have gone read-only
    is_shut_down = entry and _shut_down(entry)
    is_held = entry and not _unmounted(entry)
    # Mounting again would only find the dead file system that another namespace has a copy of.
    is_held_elsewhere = entry and not is_held and loop_device.is_claimed(device)
    if entry and (is_held or is_held_elsewhere) and answer["is_our_file_system"]:
        if is_held:
            unmount(entry.path, lazily=True)
        _mount_again(_replace(session, device), entry, flags)
        return warnings
    if is_held_elsewhere:
        raise _still_off(device, "another mount namespace has it mounted; end that")
    if not (is_held and is_shut_down) and (holders := loop_device.kernel_holders(device)):
        raise _still_off(device, f"it is in use by {', '.join(holders)}; release that")
    with open(device, "rb", buffering=0) as raw:
        with suppress(OSError):
            os.fsync(raw.fileno())  # fails, which makes the dirty pages clean
        fcntl.ioctl(raw, _DROP_BUFFERS)
    session.ask("restore_power", new_device=False)
    if entry and is_held:
        warnings.append(f"{entry.path} is in use, so it stays dead; unmount it and mount it again")
    elif entry:
        _mount_again(device, entry, flags)
    return warnings


def _is_covered(entry: MountEntry) -> bool:
    table = mounts()
    later = table[table.index(entry) + 1 :]
    return any(os.path.commonpath([it.path, entry.path]) in (it.path, entry.path) for it in later)


def _flags(entry: MountEntry) -> int:
    try:
        return os.statvfs(entry.path).f_flag & _SAME_IN_STATVFS
    except OSError:
        return 0


def _replace(session: Session, device: str) -> str:
    """Open files keep a dead file system, and that keeps its device. So we make another."""
    from gemdisk.block import loop_device

    for retired in loop_device.devices_backed_by(session.mountpoint)[1:]:
        loop_device.detach(retired, force=False)
    rotational = bool(loop_device.describe(device)["rotational"])
    loop_device.retire(device)
    session.ask("restore_power", new_device=True)
    device = loop_device.attach(os.path.join(session.mountpoint, IMAGE_NAME), rotational=rotational)
    session.ask("follow_device", device=device)
    return device


def _shut_down(entry: MountEntry) -> bool:
    try:
        folder = os.open(entry.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.ioctl(folder, _SHUT_DOWN, _WITHOUT_FLUSHING)
        finally:
            os.close(folder)
    except OSError:  # not every file system can, and the device fails its requests anyway
        return False
    return True


def _unmounted(entry: MountEntry) -> bool:
    give_up = time.monotonic() + _BUSY_GRACE_S
    while time.monotonic() < give_up:
        try:
            unmount(entry.path)
            return True
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        time.sleep(0.01)
    return False


def _mount_again(device: str, entry: MountEntry, flags: int) -> None:
    kept = {key: value for key, value in entry.options.items() if key not in _NOT_FOR_MOUNT}
    if entry.type == "xfs":
        kept["nouuid"] = ""  # its dead self may still be there
    options = ",".join(f"{key}={value}" if value else key for key, value in kept.items())
    try:
        mount(device, entry.path, entry.type, options, flags)
    except OSError as error:
        raise GemdiskError(
            f"the power is back, but the {entry.type} on {device} cannot be mounted again: "
            f"{error.strerror}; close its files and see 'dmesg' for the reason"
        ) from None


def _still_off(device: str, why: str) -> GemdiskError:
    return GemdiskError(f"the power of {device} is cut, and stays off because {why}, and cut again")
