"""``gemdisk run``, from the command line, on a real mount."""

import json
import os
import signal
import subprocess
import sys

import pytest

import gemdisk
import schedulers
from schedulers.catalog import NAMES
from tests.live_support import fio, needs, needs_fuse, needs_root, trace_rows, wait_until

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

READ_FOR_EVER = "fallocate -l 100G f; dd if=f of=/dev/null bs=4k iflag=direct"


def test_the_command_runs_in_the_mount_and_keeps_its_stdout(cli, tmp_path):
    script = 'echo "$GEMDISK_MOUNT"; pwd -P; stat -f -c %T .; echo x | dd of=f conv=fsync; exit 7'
    result = cli("run", "--trace", tmp_path / "t.csv", "--", "sh", "-c", script, status=7)
    mount, folder, kind = result.stdout.splitlines()
    assert mount == folder and kind.startswith("fuse")
    assert "Delivered late by" in result.stderr
    rows = trace_rows(tmp_path / "t.csv")
    assert [(row["app"], row["op"]) for row in rows] == [("dd", "write"), ("dd", "flush")]
    assert rows[0]["complete_ns"] <= rows[1]["arrival_ns"] and "delivered_ns" in rows[0]


def test_json_has_stdout_to_itself_and_counts_what_was_still_dirty(cli):
    script = "echo noise; head -c 1000000 /dev/zero > f"
    summary = json.loads(cli("run", "--json", "--", "sh", "-c", script).stdout)
    assert summary["total"]["written_bytes"] == pytest.approx(1_000_000, abs=4096)


@needs("git", "sqlite3", "fio")
def test_ordinary_programs_find_their_bytes_and_extents_again_after_a_remount(cli, tmp_path):
    tree = os.path.dirname(schedulers.__file__)
    run = [
        "run",
        "--store",
        tmp_path / "store",
        "--placement=fragmented",
        "--time=fast",
        "sh",
        "-ec",
    ]
    verify = "fio --name=v --size=2M --rw=randwrite --verify=crc32c --output=/dev/null"
    extents = f"{sys.executable} -m gemdisk extents v.0.0 db"
    first = cli(
        *run,
        f"cp -a {tree} copy; tar -cf copy.tar copy; git init -q repo; tar -xf copy.tar -C repo;"
        "git -C repo add .; git -C repo -c user.name=a -c user.email=a@example.org commit -qm a;"
        "git clone -q --no-local repo clone;"
        "sqlite3 db 'pragma journal_mode=wal; create table t as select randomblob(99999)' >&2;"
        f"{verify}; {extents}",
    )
    second = cli(
        *run,
        f"diff -r -x __pycache__ {tree} clone/copy; git -C clone fsck >&2; {verify} --verify_only;"
        f"{extents}; sqlite3 db 'pragma integrity_check'",
    )
    assert second.stdout == first.stdout + "ok\n"


def test_a_program_in_the_users_folder_is_found(cli, tmp_path):
    (tmp_path / "job").write_text("#!/bin/sh\necho ran\n")
    (tmp_path / "job").chmod(0o755)
    assert cli("run", "./job", cwd=tmp_path).stdout == "ran\n"
    assert "add '--over .'" in cli("run", "cat", "job", cwd=tmp_path, status=1).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_mount_and_a_whole_trace(tmp_path, session_home, number):
    trace = tmp_path / "t.csv"
    command = [sys.executable, "-m", "gemdisk", "run", "--store", "none", "--trace", trace]
    with subprocess.Popen(
        [*command, "--", "sh", "-c", READ_FOR_EVER],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        wait_until(lambda: trace.exists() and trace.read_text().count("\n") > 10)
        run.send_signal(number)
        assert b"Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode == (-number if number == signal.SIGKILL else 128 + number)
    wait_until(lambda: not os.listdir(session_home))
    assert trace.read_text().endswith(",none,\n")


def test_a_program_left_behind_is_cut_off_and_named(cli):
    result = cli("run", "--", "sh", "-c", "sleep 60 >/dev/null 2>&1 & echo $!")
    os.kill(int(result.stdout), signal.SIGKILL)
    assert f"(pid {int(result.stdout)})" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "advice"),
    [
        (["--scheduler", "fifi"], 1, "did you mean 'fifo'"),
        (["--scheduler", "bfq:t_wait=4"], 1, "such as 250us"),
        (["--disk", "nowhere.toml"], 1, "nowhere.toml"),
        (["--weight", "dd"], 1, "APP=WEIGHT"),
        (["--weight", "dd=0"], 1, "not a number from"),
        (["--size", "100TB"], 1, "--size"),
        (["--trace", "/no/such/folder/t.csv"], 1, "create it first"),
        (["--time", "slow"], 2, "'steal'"),
        (["--", "no-such-program"], 127, "command not found"),
        (["--", "/etc/passwd"], 126, "make it executable"),
    ],
)
def test_bad_input_gets_one_message_with_the_fix(cli, arguments, status, advice):
    assert advice in cli("run", *arguments, "true", status=status).stderr


@needs_root
@needs("unshare")
def test_a_missing_fuse_device_names_the_fix():
    script = (
        f"mount -t tmpfs none /dev; mknod /dev/null c 1 3; {sys.executable} -m gemdisk run true"
    )
    result = subprocess.run(["unshare", "-m", "sh", "-c", script], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("gemdisk: /dev/fuse is missing") and "modprobe" in result.stderr


def test_a_weight_that_matches_nothing_is_pointed_out(cli):
    assert "no application called ddd" in cli("run", "--weight", "ddd=2", "true").stderr


def test_compare_runs_a_command_under_each_scheduler(cli):
    script = f"{READ_FOR_EVER} count=20"
    result = cli("compare", "--json", "--schedulers", "bfq,fifo", "--", "sh", "-c", script)
    assert len(json.loads(result.stdout)["runs"]) == 2


@needs("fio")
def test_every_scheduler_serves_fio_with_verification():
    job = (
        "--name=v --numjobs=2 --size=256k --bs=16k --rw=randwrite --direct=1 --ioengine=libaio "
        "--iodepth=4 --verify=crc32c --verify_fatal=1"
    )
    with gemdisk.mount(time="fast") as disk:
        for name in NAMES:
            disk.set(scheduler=name)
            fio(job, disk.path, env=disk.environment())
    assert disk.summary().total.read_bytes == len(NAMES) * 2 * 256 * 1024
