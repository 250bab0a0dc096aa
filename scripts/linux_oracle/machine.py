"""Boots the guest in QEMU, with no network, and sees that its script finishes."""

import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Final

from gemdisk import GemdiskError
from linux_oracle.image import Image, locate, run

QEMU: Final = "qemu-system-x86_64"
_KERNEL_ARGUMENTS: Final = (
    "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable init_on_alloc=0"
)
_KVM_BOOT_SECONDS: Final = 10
_CONSOLE_LINES: Final = 15


def kvm_boots(image: Image) -> bool:
    """Nested virtual machines may offer a /dev/kvm that cannot run an ordinary kernel."""
    if not os.access("/dev/kvm", os.R_OK | os.W_OK):
        return False
    # With no initramfs the kernel comes up, finds no root and ends QEMU by its panic.
    try:
        done = subprocess.run(
            [*_command(image, kvm=True), "-append", _KERNEL_ARGUMENTS, "-serial", "stdio"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_KVM_BOOT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return False
    return b"Unable to mount root" in done.stdout


def run_guest(image: Image, drives: Sequence[Path], kvm: bool, seconds: float, depth: int) -> None:
    """The drives, /dev/vda and so on, take `depth` requests at a time."""
    console, results = (image.initramfs.with_name(name) for name in ("console", "results"))
    command = [*_command(image, kvm), "-smp", "1", "-initrd", str(image.initramfs)]
    command += ["-append", f"{_KERNEL_ARGUMENTS} virtio_blk.queue_depth={depth}"]
    command += ["-serial", f"file:{console}", "-serial", f"file:{results}"]
    for index, drive in enumerate(drives):
        command += ["-drive", f"file={drive},id=d{index},if=none,format=raw,cache=none,aio=native"]
        command += ["-device", f"virtio-blk-pci,drive=d{index},num-queues=1,request-merging=off"]
    try:
        run(command, timeout=seconds, title=QEMU)
    except subprocess.TimeoutExpired:
        raise _failure(f"did not finish in {seconds:.0f} s", console) from None
    if results.read_text().splitlines()[-1:] != ["finished"]:
        raise _failure("stopped early", console)


def _command(image: Image, kvm: bool) -> list[str]:
    return [
        locate(QEMU),
        *("-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none"),
        *(("-accel", "kvm", "-cpu", "host") if kvm else ("-accel", "tcg", "-cpu", "max")),
        *("-m", "1024", "-kernel", str(image.kernel)),
    ]


def _failure(what: str, console: Path) -> GemdiskError:
    ending = console.read_text(errors="replace").splitlines()[-_CONSOLE_LINES:]
    return GemdiskError("\n".join([f"the guest {what}; its console ends:", *ending]))
