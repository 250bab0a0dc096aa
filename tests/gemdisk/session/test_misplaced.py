"""Advice for a command that goes round the disk, or that cannot find its files on it."""

import json
import os

import pytest

from tests.live_support import INSTANT, needs, needs_fuse

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

needs_fanotify = pytest.mark.skipif(
    not os.path.isdir("/proc/sys/fs/fanotify"), reason="needs the fanotify of Linux 5.13"
)


@pytest.fixture
def advice(cli, tmp_path):
    for name in ("input", "optional.conf", "store/old/data"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_text("text\n" * 1000)

    def run(*arguments, status=0):
        options = ["--json", "--disk", INSTANT]
        result = cli("run", *options, *arguments, cwd=tmp_path, status=status)
        warnings = json.loads(result.stdout)["warnings"]
        return [one for one in warnings if "bypasses" in one or "inside the mount" in one]

    return run


@needs_fanotify
@pytest.mark.parametrize(
    ("script", "path"),
    [
        ('echo log > log; echo x > "$OLDPWD/store/new"', "new"),
        ('cd "$OLDPWD"; cat store/old/data', "old/data"),
    ],
)
def test_a_program_that_uses_the_store_directly_is_warned_of(advice, tmp_path, script, path):
    (warning,) = advice("--store=store", "sh", "-c", script)
    assert warning.startswith(f"{tmp_path}/store/{path} in the store")
    assert "$GEMDISK_MOUNT" in warning


def test_a_script_that_lies_in_the_store_and_uses_the_mount_is_not(advice, tmp_path):
    job = tmp_path / "store/job"
    job.write_text('cat old/data > copy; sync copy; mkdir d; rm old/data; ls "$1" "$1/old"')
    assert advice("--store=store", "sh", job, job.parent) == []


@pytest.mark.parametrize(
    ("arguments", "status", "path"),
    [
        (["sh", "-c", "touch log; cat input"], 1, "input"),
        (["--like=ext4", "dd", "if=./store/old/data"], 1, "store/old/data"),
        pytest.param(["sqlite3", "input", "select * from t"], 1, "input", marks=needs("sqlite3")),
    ],
)
def test_a_failure_for_want_of_a_file_gets_a_hint(advice, tmp_path, arguments, status, path):
    (hint,) = advice(*arguments, status=status)
    assert f"did not have {path};" in hint and "add '--over .'" in hint


@pytest.mark.parametrize(
    ("script", "status"),
    [
        ("cat input; true", 0),
        ('test -e optional.conf; echo x > "$0"; rm "$0"; cat nowhere', 1),
        ('test -e "$2"; touch log; exit 3', 3),
    ],
    ids=["success", "probe", "output"],
)
def test_other_endings_get_none(advice, script, status):
    assert advice("sh", "-c", script, "input", "-o", "optional.conf", status=status) == []
