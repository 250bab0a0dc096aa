"""What a measurement is given, and how it says what it needs."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

_Amount = TypeVar("_Amount", int, float)


@dataclass(frozen=True)
class Bench:
    scratch: Path  # an empty folder, removed afterwards
    quick: bool
    disk: str  # the user's choice for the simulator

    def scale(self, full: _Amount, quick: _Amount) -> _Amount:
        return quick if self.quick else full

    def seconds(self, full: int) -> int:
        return self.scale(full, quick=1)


class UnavailableError(Exception):
    """This machine cannot make the measurement, which is then skipped."""


class MeasurementError(Exception):
    """Something went wrong, so a figure would mean nothing."""


def need_programs(*programs: str) -> None:
    if absent := [program for program in programs if not shutil.which(program)]:
        raise UnavailableError(f"needs {', '.join(absent)} on the PATH")


def need_mounts(*programs: str) -> None:
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise UnavailableError("needs /dev/fuse; see 'gemdisk doctor'")
    need_programs("fusermount3", *programs)


def need_devices(*programs: str) -> None:
    if os.geteuid() != 0 or not os.path.exists("/dev/loop-control"):
        raise UnavailableError("needs root and loop devices")
    need_mounts(*programs)
