"""Makes, finds and removes loop devices, by the ioctls of <linux/loop.h> and through sysfs.

Each is a new device of our own, so the queue settings below never stay behind on a shared one.
"""

import errno
import fcntl
import os
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyudev

from fuse_fs.names import IMAGE_NAME
from gemdisk.block.requirements import LOOP_CONTROL
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import mounts
from gemdisk.holding import signals_blocked

_CLEAR_FILE = 0x4C01
_SET_STATUS = 0x4C04
_CONFIGURE = 0x4C0A
_SET_READ_ONLY = 0x125D
_ADD_DEVICE = 0x4C80
_REMOVE_DEVICE = 0x4C81
_DIRECT_IO = 16
_STATUS = struct.Struct("=52xI176x")  # struct loop_info64, of which we set only the flags
_CONFIG = struct.Struct(f"=II{_STATUS.size}s64x")
_DETACH_PATIENCE_S = 2

_QUEUE_SETTINGS = {
    "scheduler": "none",  # ours is the only one
    "wbt_lat_usec": "0",  # write-back throttling is a scheduler too
    "read_ahead_kb": "128",  # the kernel's usual figure for a disk
}


def attach(image: str, *, rotational: bool) -> str:
    try:
        device = _add()
        try:
            _configure(device, image)
        except OSError:
            _remove(device)
            raise
    except OSError as error:
        raise GemdiskError(
            f"cannot set up a loop device: {error.strerror}; that needs root with CAP_SYS_ADMIN "
            "on Linux 5.8 or later. The FUSE mount ('gemdisk mount') needs neither"
        ) from None
    described = _describe(device)
    if described.attributes.asstring("loop/dio") != "1":
        raise GemdiskError(
            "this kernel refuses direct I/O on a loop device over FUSE, so requests would be "
            "cached twice and come one at a time; use the FUSE mount ('gemdisk mount')"
        )
    # Recent kernels raise the read-ahead of a device that turns rotational, so that goes first.
    for name, value in ({"rotational": str(int(rotational))} | _QUEUE_SETTINGS).items():
        with suppress(OSError):  # not every kernel has each
            Path(described.sys_path, "queue", name).write_text(value)
    return device


def _add() -> str:
    """Asks for each number in turn. Before Linux 5.14, asking for any number (-1) fails with
    EEXIST if an unbound device exists, as eight usually do.
    """
    with _opened(LOOP_CONTROL) as loop_control:
        number = 0
        while True:
            with suppress(FileExistsError):
                return f"/dev/loop{fcntl.ioctl(loop_control, _ADD_DEVICE, number)}"
            number += 1


def _configure(device: str, image: str) -> None:
    if not os.path.exists(device):  # a container's /dev does not follow the kernel's
        os.mknod(device, stat.S_IFBLK | 0o600, _describe(device).device_number)
    with _opened(image, os.O_DIRECT) as backing, _opened(device) as loop:
        fcntl.ioctl(loop, _CONFIGURE, _CONFIG.pack(backing, SECTOR_BYTES, _STATUS.pack(_DIRECT_IO)))


def detach(device: str, force: bool) -> bool:
    """Returns False if something holds the device. With `force` it then goes once it is free."""
    try:
        with _opened(device, 0 if force else os.O_EXCL) as loop:
            with suppress(OSError):  # its daemon may be dead
                os.fsync(loop)
            fcntl.ioctl(loop, _CLEAR_FILE)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        return False
    # The kernel reports success on a busy device too, and only marks it for later.
    bound = Path(_describe(device).sys_path, "loop")
    give_up = time.monotonic() + _DETACH_PATIENCE_S
    while bound.exists() and time.monotonic() < give_up:
        time.sleep(0.005)
    if not bound.exists():
        _remove(device)
    elif not force:
        with suppress(OSError), _opened(device) as loop:
            fcntl.ioctl(loop, _SET_STATUS, _STATUS.pack(_DIRECT_IO))  # takes the mark off
            return False
    return True


def _remove(device: str) -> None:
    with suppress(OSError), _opened(LOOP_CONTROL) as loop_control:
        fcntl.ioctl(loop_control, _REMOVE_DEVICE, int(device.removeprefix("/dev/loop")))
        if not any(mount.path == "/dev" and mount.type == "devtmpfs" for mount in mounts()):
            os.unlink(device)


def retire(device: str) -> None:
    """Mark a device that a power cut has ended, but that a dead file system still holds."""
    with _opened(device) as loop:
        fcntl.ioctl(loop, _SET_READ_ONLY, struct.pack("i", 1))


def devices_backed_by(image_folder: str) -> list[str]:
    """The retired ones come last."""
    image = os.fsencode(os.path.join(image_folder, IMAGE_NAME))
    found = []
    for device in _udev().list_devices(subsystem="block", sys_name="loop*"):
        # The name of a file on a dead mount can gain a suffix.
        if (device.attributes.get("loop/backing_file") or b"").removesuffix(b" (deleted)") == image:
            found.append((device.attributes.get("ro") == b"1", f"/dev/{device.sys_name}"))
    return [name for _, name in sorted(found)]


def describe(device: str) -> dict[str, int | bool]:
    attributes = _describe(device).attributes
    return {
        "size_bytes": attributes.asint("size") * SECTOR_BYTES,
        "rotational": attributes.asbool("queue/rotational"),
        "direct_io": attributes.asbool("loop/dio"),
        "most_in_flight": attributes.asint("queue/nr_requests"),
    }


def kernel_holders(device: str) -> list[str]:
    """What uses the device from within the kernel: mounts, stacked devices and swap."""
    holders = [f"a mount on {mount.path}" for mount in mounts() if mount.source == device]
    holders += [f"/dev/{name}" for name in os.listdir(Path(_describe(device).sys_path, "holders"))]
    with suppress(OSError):
        holders += ["swap"] * (device in Path("/proc/swaps").read_text().split())
    return holders


def is_claimed(device: str) -> bool:
    """Whether the kernel has it, as it does for a mount in any namespace."""
    try:
        with _opened(device, os.O_EXCL):
            return False
    except OSError as error:
        return error.errno == errno.EBUSY


def _udev() -> Any:
    with signals_blocked():  # pyudev runs ldconfig to find its library
        return pyudev.Context()


def _describe(device: str) -> Any:
    return pyudev.Devices.from_name(_udev(), "block", os.path.basename(device))


@contextmanager
def _opened(path: str, flags: int = 0) -> Iterator[int]:
    file = os.open(path, os.O_RDWR | flags)
    try:
        yield file
    finally:
        os.close(file)
