"""Which of gemdisk's features this machine can run. Each is tried where trying is harmless."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

from fuse_fs.requirements import confinement
from gemdisk.block.requirements import missing_for_devices, missing_for_file_system
from gemdisk.clocks.preload import find_library
from gemdisk.core import engine
from gemdisk.errors import GemdiskError
from gemdisk.options.defaults import FILE_SYSTEMS
from gemdisk.options.live import LiveSettings
from gemdisk.session.launch import Launched

_TRIAL_BYTES = 512 << 20  # XFS takes no less than 300 MB


class Check(NamedTuple):
    feature: str
    problem: str | None  # with its fix
    essential: bool = False


def examine() -> list[Check]:
    mounting = _failure(lambda: _try_files(LiveSettings()))
    devices = missing_for_devices() or (mounting and "they stand on a FUSE mount; see above")
    confined = None if os.geteuid() == 0 else confinement()
    return [
        Check("FUSE mounts (run, mount)", mounting, essential=True),
        *([Check("mounts on any folder", confined)] if confined else []),
        Check("virtual time (--time steal, --time fast)", _failure(find_library)),
        Check("block devices (attach, --fs)", devices or _try_device()),
        *(Check(f"--fs {fs}", _why_not_usable(fs, not devices)) for fs in FILE_SYSTEMS),
        Check("compiled simulator", _why_not_compiled()),
        Check("sweeps on a cluster (--cluster)", _why_no_cluster()),
    ]


def _failure(attempt: Callable[[], object]) -> str | None:
    try:
        attempt()
    except GemdiskError as error:
        return str(error)
    except OSError as error:
        return f"a trial failed with '{error}'; see 'dmesg' for the reason"
    return None


def _try_files(live: LiveSettings) -> None:
    launched = Launched(live)
    try:
        launched.session.ask("hurry")
        with open(os.path.join(launched.path, "trial"), "wb", buffering=0) as file:
            file.write(b"trial")
            os.fsync(file.fileno())
    finally:
        launched.end(force=True)


def _why_not_usable(fs: str, has_devices: bool) -> str | None:
    problems = [None if has_devices else "it needs a block device; see above"]
    problems.append(missing_for_file_system(fs))
    live = LiveSettings(fs=fs, size=_TRIAL_BYTES)
    return "\n".join(filter(None, problems)) or _failure(lambda: _try_files(live))


def _try_device() -> str | None:
    try:
        launched = Launched(LiveSettings(block=True))
        launched.end(force=True)
    except GemdiskError as error:
        return str(error)
    return "\n".join(launched.warnings) or None


def _why_not_compiled() -> str | None:
    if not engine.__file__.endswith(".py"):
        return None
    return (
        "the plain Python one gives the same results, more slowly; for speed, reinstall without "
        "--editable where there are a C compiler and Python's headers (gcc, python3-dev)"
    )


def _why_no_cluster() -> str | None:
    return None if find_spec("distributed") else "install Dask with 'pip install distributed'"
