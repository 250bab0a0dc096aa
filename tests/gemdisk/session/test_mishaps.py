"""Whatever goes wrong around a live disk, it ends, says why once, and leaves nothing behind."""

import json
import os
import pty
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

import gemdisk
from gemdisk.link.sessions import find_session
from tests.live_support import INSTANT, needs, needs_devices, needs_fuse, shell, wait_until

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

TOOL = [sys.executable, "-m", "gemdisk"]
EXT4 = pytest.param(["--fs=ext4", "--size=64MiB"], marks=[needs_devices, needs("mkfs.ext4")])
STALL = ["--fault", "stall:time=1h"]
WRITE = "dd if=/dev/zero of=f count=1 oflag=direct"
SCHEDULER = """
from schedulers import Scheduler

class Faulty(Scheduler):
    def __init__(self, device):
        super().__init__(device)
        self.queue = []
    def add(self, request, now):
        self.queue.append(request)
    def dispatch(self, now):
        return self.queue.pop()
    def METHOD(self, *arguments):
        raise KeyError("mistake")
"""
DISK = """
from disk_models import SerialModel

class Faulty(SerialModel):
    def __init__(self):
        super().__init__(capacity=1 << 20, rotational=False)
    def service_ns(self, request, now):
        if request.op == "flush":
            raise KeyError("mistake")
        return 1000
"""


@pytest.mark.parametrize(
    ("option", "source", "kind"),
    [
        ("--scheduler", SCHEDULER.replace("METHOD", "add"), []),
        ("--scheduler", SCHEDULER.replace("METHOD", "complete"), []),
        pytest.param("--disk", DISK, *EXT4.values, marks=EXT4.marks),
    ],
    ids=["add", "complete", "model"],
)
def test_a_plugin_that_raises_ends_the_run_and_loses_nothing(cli, tmp_path, option, source, kind):
    (tmp_path / "faulty.py").write_text(source)
    run = ["run", *kind, "--store", tmp_path / "store"]
    script = "echo cached > cached; echo x > f; sync f; exec sleep 1000"
    result = cli(*run, option, tmp_path / "faulty.py", "sh", "-c", script, status=1)
    (message,) = result.stderr.splitlines()
    assert "faulty.py, line" in message and "mistake" in message
    assert cli(*run, "cat", "cached").stdout == "cached\n"


def test_a_mount_outlives_its_scheduler_and_says_so(tmp_path):
    (tmp_path / "faulty.py").write_text(SCHEDULER.replace("METHOD", "dispatch"))
    disk = gemdisk.mount(scheduler=str(tmp_path / "faulty.py"))
    shell(f"{WRITE}; {WRITE}", disk.path)
    assert "mistake" in disk.summary().warnings[0]
    for action in (lambda: disk.set(timing=True), disk.close):
        with pytest.raises(gemdisk.GemdiskError, match="mistake"):
            action()


def on_a_terminal(arguments, ready):
    """Presses Ctrl-C once `ready` says so. Returns the exit status and what the terminal showed."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", "env", "--default-signal=INT", *TOOL, *map(str, arguments)]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        try:
            wait_until(ready)
            os.write(ours, b"\x03")
            process.wait(timeout=60)
        finally:
            process.kill()
    shown = b""
    os.set_blocking(ours, False)
    with suppress(OSError):
        while part := os.read(ours, 4096):
            shown += part
    os.close(ours)
    assert b"Traceback" not in shown
    return process.returncode, shown.decode()


@needs("setsid")
@pytest.mark.parametrize("kind", [[], EXT4])
def test_ctrl_c_gets_through_a_stalled_drive(tmp_path, kind):
    trace = tmp_path / "t.csv"

    def is_blocked():
        with suppress(gemdisk.GemdiskError, OSError):
            status = find_session((tmp_path / "where").read_text().strip() or "/").ask("status")
            return status["in_drive"]

    script = f"pwd > {tmp_path}/where; exec {WRITE}"
    run = ["run", *kind, *STALL, "--trace", trace, "sh", "-c", script]
    assert on_a_terminal(run, is_blocked)[0] == 130
    assert "stall" in trace.read_text().splitlines()[1]


@needs("setsid")
@pytest.mark.parametrize("command", [["mount", "m"], ["run", "true"]])
def test_ctrl_c_during_start_up_leaves_nothing(tmp_path, monkeypatch, command):
    slow_to_load = "import time; open('loading', 'w').close(); time.sleep(1)"
    (tmp_path / "slow.py").write_text(slow_to_load + SCHEDULER)
    monkeypatch.chdir(tmp_path)
    options = ["--scheduler", "slow.py", "--store", "s", "--trace", "t.csv"]
    status, _ = on_a_terminal([command[0], *options, *command[1:]], (tmp_path / "loading").exists)
    assert status != 0
    assert sorted(os.listdir()) == ["loading", "slow.py"]


@pytest.mark.parametrize(
    "arguments",
    [
        "mount m --store s --scheduler nope",
        "mount m --store s --trace /proc/t",
        "run --store s --trace t ./nope",
        pytest.param(
            "run --fs xfs --size 2MiB --store s --trace t true",
            marks=[needs_devices, needs("mkfs.xfs")],
        ),
    ],
)
def test_a_failed_set_up_leaves_nothing(cli, tmp_path, arguments):
    assert cli(*arguments.split(), cwd=tmp_path, status=None).returncode != 0
    assert os.listdir(tmp_path) == []


def test_a_failed_set_up_keeps_what_was_there(cli, tmp_path):
    shell("mkdir m s; echo mine > s/f", tmp_path)
    cli("mount", "m", "--store", "s", "--trace", "/proc/t", cwd=tmp_path, status=1)
    assert (tmp_path / "m").is_dir() and (tmp_path / "s/f").read_text() == "mine\n"


def test_of_racing_mounts_one_wins_and_a_mount_within_it_is_named(cli, tmp_path):
    outer = tmp_path / "m"
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda _: cli("mount", outer, status=None), range(3)))
    assert sorted(result.returncode for result in results) == [0, 1, 1]
    with gemdisk.mount(outer / "inner"):
        assert f"a mount on {outer}/inner" in cli("umount", outer, status=1).stderr
    cli("umount", outer)


@pytest.mark.parametrize("streams", ["<&- >&- 2>&-", "2>/dev/full"])
def test_the_status_is_the_commands_whatever_became_of_our_output(streams):
    script = f"{' '.join(TOOL)} run sh -c '{WRITE} status=none && exit 3' {streams} || echo $?"
    assert shell(script) == "3\n"


def test_a_deleted_working_folder_matters_only_to_relative_paths(tmp_path):
    tool = " ".join(TOOL)
    script = f"mkdir d; cd d; rmdir ../d; {tool} run true; ! {tool} run --store s true 2>&1"
    assert "has been deleted" in shell(script, tmp_path)


def test_odd_characters_in_the_temporary_folder(cli, tmp_path):
    odd = tmp_path / os.fsdecode(b"a b,c\\:\xff - \n")
    odd.mkdir()
    script = f"{' '.join(TOOL)} set --weight dd=2; {WRITE}"
    environment = {**os.environ, "TMPDIR": str(odd)}
    result = cli("run", "--json", "--time=steal", "sh", "-ec", script, env=environment)
    assert [one["weight"] for one in json.loads(result.stdout)["applications"]] == [2]
    assert os.listdir(odd) == []


def test_a_thousand_open_files_do_not_cut_off_control(tmp_path):
    holder = (
        "import os, sys; [os.open('f%d' % n, os.O_CREAT) for n in range(600)]; print(); input()"
    )
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with gemdisk.mount(disk=INSTANT, store=tmp_path) as disk, ExitStack() as holders:
        for name in "ab":
            (disk.path / name).mkdir()
            command = [sys.executable, "-uc", holder]
            one = holders.enter_context(subprocess.Popen(command, cwd=disk.path / name, **options))
            holders.callback(one.send_signal, signal.SIGKILL)
            one.stdout.readline()
        daemon = find_session(str(disk.path)).ask("status")["pid"]
        assert len(os.listdir(f"/proc/{daemon}/fd")) > 1024


@pytest.mark.parametrize("kind", [[], EXT4])
def test_a_limit_on_file_sizes_binds_each_file_and_not_the_memory_store(kind):
    fill = "for f in a b c; do head -c 900k /dev/zero > $f; done; echo x > f; sync a b c f"
    script = f"{fill}; cat f; head -c 2M /dev/zero > big || stat -c %s big"
    run = " ".join([*TOOL, "run", "--disk", INSTANT, *kind])
    assert shell(f"ulimit -f 2048; {run} sh -ec '{script}'") == f"x\n{1 << 20}\n"
