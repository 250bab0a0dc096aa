"""A daemon that dies, at any moment and of any cause, is reported with that cause."""

import json
import os
import signal
from pathlib import Path

import pytest

import gemdisk
from gemdisk.link.post_mortem import PostMortem
from gemdisk.link.sessions import find_session
from gemdisk.session.release import is_alive
from tests.live_support import needs_fuse, wait_until

pytestmark = needs_fuse

# Python imports this at its start, and so it can spoil the daemon alone.
SPOILER = """
import sys
if "gemdisk.daemon.main" in sys.orig_argv[-1]:
    from gemdisk.durability import recording
    from fuse_fs.stores import headroom
    from gemdisk.daemon import disk_group, service
    def fail(*arguments, **keywords):
        {failure}
    {method} = fail
"""


@pytest.fixture(autouse=True)
def home_for_logs(tmp_path, monkeypatch):
    """A daemon that has logged something leaves its log behind."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def spoil(tmp_path, monkeypatch, method, failure):
    (tmp_path / "sitecustomize.py").write_text(SPOILER.format(method=method, failure=failure))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


@pytest.mark.parametrize(
    ("method", "failure", "cause"),
    [
        (
            "disk_group.DiskGroup.__init__",
            "sys.lacking",
            "AttributeError: module 'sys' has no attribute",
        ),
        ("service.Service._do_end_probe", "sys.exit('no more')", "failed with no more"),
        (
            "disk_group.DiskGroup._do_clock",
            "import ctypes; ctypes.string_at(1)",
            "11 (Segmentation fault)",
        ),
        ("disk_group.DiskGroup.drain", "bytearray(1 << 60)", "ran out of memory; allow it more"),
    ],
    ids=["start", "set-up", "before the command", "end"],
)
def test_run_names_the_cause(cli, tmp_path, monkeypatch, method, failure, cause):
    spoil(tmp_path, monkeypatch, method, failure)
    (message,) = cli("run", "true", status=1, cwd=tmp_path).stderr.splitlines()
    assert cause in message
    assert str(tmp_path) not in Path("/proc/self/mounts").read_text()


@pytest.mark.parametrize(
    ("method", "failure"),
    [
        ("headroom.Headroom.measure", "return 0"),
        ("recording.Recording.writing", "raise MemoryError"),
    ],
)
def test_crash_tells_of_calls_that_failed_for_memory(cli, tmp_path, monkeypatch, method, failure):
    spoil(tmp_path, monkeypatch, method, failure)
    result = cli("crash", "--check=true", "sh", "-c", "echo x > f", status=None, cwd=tmp_path)
    assert result.returncode and "allow it more memory" in result.stderr.splitlines()[-1]


def test_a_request_to_a_daemon_that_has_died_names_the_cause(cli, tmp_path, monkeypatch):
    spoil(
        tmp_path,
        monkeypatch,
        "disk_group.DiskGroup._do_hurry",
        "raise KeyboardInterrupt('by itself')",
    )
    cli("mount", tmp_path / "m")
    session = find_session(str(tmp_path / "m"))
    with pytest.raises(gemdisk.GemdiskError):
        session.ask("hurry")
    wait_until(lambda: not is_alive(session))
    with pytest.raises(gemdisk.GemdiskError, match="failed with KeyboardInterrupt: by itself"):
        session.ask("status")


def test_status_and_umount_tell_of_a_crash(cli, tmp_path):
    pid = json.loads(cli("mount", "--json", tmp_path / "m").stdout)["pid"]
    os.kill(pid, signal.SIGBUS)
    wait_until(lambda: "crashed (Bus error)" in cli("status", tmp_path / "m").stdout)
    assert "crashed (Bus error)" in cli("umount", tmp_path / "m").stderr


def test_a_kill_is_put_down_to_memory_only_if_the_kernel_has_counted_one(tmp_path):
    log, counter = tmp_path / "log", tmp_path / "memory.events"
    log.write_text('Traceback (most recent call last):\n  File "a.py", line 1\nKeyError: 1\n')
    post_mortem = PostMortem(str(log), str(counter), kills_before=2)
    counter.write_text("oom 7\noom_kill 2\n")
    for status in (-9, None):
        assert "memory;" not in post_mortem.cause(status)
        assert "KeyError" not in post_mortem.cause(status)  # The daemon outlived that one.
    counter.write_text("oom 7\noom_kill 3\n")
    assert all("lack of memory" in post_mortem.cause(status) for status in (-9, None))
    assert "lack of memory" not in post_mortem.cause(-11)


def test_the_kernels_count_is_found_and_saved(tmp_path):
    prepared = PostMortem.prepare(str(tmp_path / "log"))
    assert f"oom_kill {prepared.kills_before}\n" in Path(prepared.counter).read_text()
    assert PostMortem.load(prepared.log) == prepared
