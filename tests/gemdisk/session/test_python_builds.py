"""A Python built for an old C library lacks some of `os`, whatever kernel it then runs on."""

import os
import subprocess
import sys

import pytest

from tests.live_support import needs_fuse

pytestmark = needs_fuse

HIDING = """
import os, signal
for name in dir(os):
    if name.startswith(("memfd_", "pidfd_", "RWF_", "MFD_", "P_PIDFD", "copy_file_range")):
        delattr(os, name)
vars(signal).pop("pidfd_send_signal", None)
"""


@pytest.fixture
def gemdisk(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HIDING)
    variables = {**os.environ, "PYTHONPATH": str(tmp_path)}

    def run(*words):
        return subprocess.run(
            [sys.executable, *words], env=variables, capture_output=True, text=True, timeout=60
        )

    assert run("-c", "import os; print(hasattr(os, 'memfd_create'))").stdout == "False\n"
    return lambda *words: run("-m", "gemdisk", *words)


@pytest.mark.parametrize("in_folder", [False, True])
def test_a_program_runs(gemdisk, tmp_path, in_folder):
    store = tmp_path / "store" if in_folder else "memory"
    done = gemdisk("run", "--strict", "--store", store, "--", "sh", "-c", "echo kept > f; cat f")
    assert (done.returncode, done.stdout.split()[0]) == (0, "kept"), done.stderr


def test_crash_states_are_searched(gemdisk):
    check = "grep -qx old f || grep -qx new f"
    done = gemdisk(
        "crash", "--setup", "echo old > f", "--check", check, "--", "sh", "-c", "echo new > f"
    )
    assert done.returncode == 1
    assert "Failure 1" in done.stdout
