import ctypes
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"

NEW_MOUNT_NAMESPACE = 0x20000
SLAVE_AND_RECURSIVE = 0x84000


def pytest_configure(config):
    """Each parallel worker gets mounts of its own, where it may.

    A namespace that one worker's test makes would otherwise hold on to the other's devices.
    """
    if hasattr(config, "workerinput") and threading.current_thread() is threading.main_thread():
        libc = ctypes.CDLL(None)
        if libc.unshare(NEW_MOUNT_NAMESPACE) == 0:
            libc.mount(None, b"/", None, ctypes.c_ulong(SLAVE_AND_RECURSIVE), None)


@pytest.fixture(scope="session")
def shared_file():
    """Finds outside data by its path under ../shared, and skips the test without it."""

    def find(relative):
        path = SHARED / relative
        if not path.exists():
            pytest.skip(f"../shared/{relative} is outside data, and is absent here")
        return path

    return find


@pytest.fixture(scope="session")
def cli():
    """Runs the real command line in a process of its own, and checks its exit status."""

    def run(*arguments, status=0, **options):
        options.setdefault("timeout", 100)
        command = [sys.executable, "-m", "gemdisk", *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, **options)
        assert "Traceback" not in result.stderr, result.stderr
        assert status is None or result.returncode == status, result.stderr
        return result

    return run
