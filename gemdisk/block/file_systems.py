"""Puts a real file system on one of our devices."""

import errno
import os
import subprocess
from contextlib import suppress

from gemdisk.block.requirements import find_tool
from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import mount, mounts, sync_file_system

# A new image reads as zeros, so nothing needs discarding or clearing, then or in the background.
_FORMAT_OPTIONS = {
    "ext4": ["-q", "-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1"],
    "xfs": ["-q", "-K"],
    "btrfs": ["-q", "-K"],
}
_MOUNT_OPTIONS = {"ext4": "noinit_itable,no_prefetch_block_bitmaps"}
_SIGNATURES = {"ext4": (1080, b"\x53\xef"), "xfs": (0, b"XFSB"), "btrfs": (65600, b"_BHRfS_M")}


def format_and_mount(fs: str, device: str, path: str, had_data: bool, store: str) -> None:
    """An image that holds data is never formatted: it is mounted as it is, or refused."""
    if not had_data:
        _format(fs, device)
    elif (found := _file_system_on(device)) != fs:
        holds, fix = "data", "name a new file"
        if found:
            holds, fix = found, f"use --fs {found}, or name a new file"
        raise GemdiskError(f"{store} holds {holds}, and will not be formatted as {fs}; {fix}")
    try:
        try:
            mount(device, path, fs, _MOUNT_OPTIONS.get(fs, ""))
        except OSError:  # an older kernel lacks one of the options
            mount(device, path, fs)
    except OSError as error:
        fix = "see 'dmesg' for the reason"
        if error.errno == errno.ENODEV:
            fix = f"this kernel lacks it, so run 'modprobe {fs}' or choose another"
        raise GemdiskError(f"cannot mount the {fs} file system: {error.strerror}; {fix}") from None
    sync_file_system(path)


def write_back(device: str) -> None:
    """Make the kernel write what it has cached for this device."""
    for entry in mounts():
        if entry.source == device:
            with suppress(OSError):
                sync_file_system(entry.path)
    with suppress(OSError), open(device, "rb", buffering=0) as raw:
        os.fsync(raw.fileno())


def _format(fs: str, device: str) -> None:
    command = [find_tool(f"mkfs.{fs}") or f"mkfs.{fs}", *_FORMAT_OPTIONS[fs], device]
    result = subprocess.run(  # in a group of its own, so that Ctrl-C is not taken for its failure
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, process_group=0
    )
    if result.returncode:
        reason = (result.stderr.strip().splitlines() or ["no reason given"])[0]
        raise GemdiskError(f"mkfs.{fs} failed ({reason}); try another --size, --disk or --store")


def _file_system_on(device: str) -> str | None:
    with open(device, "rb", buffering=0) as raw:
        for fs, (offset, signature) in _SIGNATURES.items():
            if os.pread(raw.fileno(), len(signature), offset) == signature:
                return fs
    return None
