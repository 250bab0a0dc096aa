"""Real loop devices, with real file systems on them."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gemdisk
from gemdisk.block import requirements, tracing
from gemdisk.link.sessions import all_sessions, find_session
from tests.live_support import (
    INSTANT,
    busy_cores,
    competing_share,
    copies_of,
    fio,
    needs,
    needs_devices,
    shell,
    trace_rows,
    wait_until,
)

pytestmark = needs_devices

SOURCE_TREE = Path(gemdisk.__file__).parent
CHECKERS = {"ext4": "e2fsck -fn", "xfs": "xfs_repair -n -f", "btrfs": "btrfs check"}
FIO_VERIFY = "fio --name=v --size=4M --rw=randwrite --direct=1 --ioengine=libaio --iodepth=8"


def kernel_state(folder):
    with tracing._instances(str(folder)) as instances:
        return {*(f"/dev/{name}" for name in os.listdir("/sys/block")), *os.listdir(instances)}


@pytest.fixture(autouse=True)
def nothing_left_behind(session_home, tmp_path):
    def strays():
        """Others on this machine may be using gemdisk too."""
        theirs = [one for one in all_sessions() if not one.folder.startswith(session_home)]
        known = {*(one.name for one in theirs), *(one.device() for one in theirs)}
        return kernel_state(tmp_path) - before - known

    before = kernel_state(tmp_path)
    yield
    wait_until(lambda: not strays())


@needs("fio", "sqlite3")
@pytest.mark.parametrize("fs", [pytest.param(fs, marks=needs(f"mkfs.{fs}")) for fs in CHECKERS])
def test_a_file_system_stays_sound_across_attachments(cli, tmp_path, fs):
    image = tmp_path / "disk.img"
    run = ["run", "--fs", fs, "--store", image, "--size=1GiB", "--disk", INSTANT, "sh", "-ec"]
    cli(
        *run,
        f"tar -C {SOURCE_TREE} -c --exclude=__pycache__ . | tar -x --one-top-level=tree;"
        "sqlite3 db 'pragma journal_mode=wal; create table t as select randomblob(1000000)';"
        f"{FIO_VERIFY} --verify=crc32c",
    )
    shell(f"{CHECKERS[fs]} {image}")
    again = cli(
        *run,
        f"diff -r -x __pycache__ tree {SOURCE_TREE}; sqlite3 db 'pragma integrity_check';"
        f"{FIO_VERIFY} --verify=crc32c --verify_only >&2",
    )
    assert again.stdout == "ok\n"
    shell(f"{CHECKERS[fs]} {image}")
    assert image.stat().st_blocks * 512 < image.stat().st_size / 4


@needs("mkfs.ext4")
def test_an_image_that_holds_data_is_never_formatted(cli, tmp_path):
    image, content = tmp_path / "disk.img", bytes(1 << 20) + b"precious" * 512
    image.write_bytes(content)
    assert "not be formatted" in cli("run", "--fs=ext4", "--store", image, "true", status=1).stderr
    assert image.read_bytes() == content


@needs("mkfs.ext4")
def test_bfq_knows_the_readers_behind_ext4_and_shares_by_weight(tmp_path):
    programs = copies_of("dd", tmp_path, "left", "right")
    options = {"fs": "ext4", "size": "2GiB", "time": "fast", "trace": tmp_path / "t.csv"}
    with gemdisk.mount(scheduler="bfq:max_budget=4096", weights={"left": 2}, **options) as disk:
        with disk.untimed():
            shell("for f in 0 1; do dd if=/dev/zero of=$f bs=1M count=128; done", disk.path)
        reads = [
            f"{path} if={n} of=/dev/null bs=128k iflag=direct & echo $!;"
            for n, path in enumerate(programs)
        ]
        with busy_cores():  # a reader then waits longer for a core than BFQ idles for it
            pids = shell(f"{' '.join(reads)} wait", disk.path, env=disk.environment()).split()
    rows = trace_rows(tmp_path / "t.csv", "read")
    for name, pid in zip(("left", "right"), pids, strict=True):
        theirs = [row["sectors"] for row in rows if (row["app"], row["pid"]) == (name, int(pid))]
        assert sum(theirs) >= 128 * 2048
    assert competing_share(rows, "left", "right") == pytest.approx(2, rel=0.1)


@needs("mkfs.ext4")
def test_a_full_backing_disk_gives_enospc_and_leaves_the_image_sound(cli, tmp_path):
    shell(f"mount -t tmpfs -o size=16M none {tmp_path}")
    try:
        run = ["run", "--json", "--disk", INSTANT, "--fs=ext4", "--store", tmp_path / "disk.img"]
        script = "echo kept > k; sync k; dd if=/dev/zero of=f bs=1M count=32 conv=fsync"
        assert "No space left" in cli(*run, "--size=64MiB", "sh", "-c", script, status=1).stderr
        shell(f"mount -o remount,size=128M {tmp_path}")
        again = cli(*run, "cat", "k")
        assert again.stderr.startswith("kept\n")
        assert json.loads(again.stdout)["delivery"]["path_delay_ns"] > 0  # measured on any store
        shell(f"e2fsck -fn {tmp_path}/disk.img")
    finally:
        shell(f"umount -l {tmp_path}")


@needs("mkfs.ext4")
def test_a_daemon_killed_under_a_file_system_keeps_what_was_synced(tmp_path):
    options = {"fs": "ext4", "size": "64MiB", "disk": INSTANT, "store": tmp_path / "disk.img"}
    disk = gemdisk.mount(**options)
    shell("echo kept > k; sync k .", disk.path)
    os.kill(find_session(str(disk.path)).ask("status")["pid"], signal.SIGKILL)
    with pytest.raises(gemdisk.GemdiskError, match="killed by signal 9"):
        disk.close()
    with gemdisk.mount(**options) as disk:
        assert (disk.path / "k").read_text() == "kept\n"


@needs("mkfs.ext4")
def test_many_syncs_in_fast_time_get_a_warning_about_the_kernels_clock(cli):
    write = ["dd", "if=/dev/zero", "of=f", "count=100", "oflag=sync"]
    result = cli("run", "--json", "--time=fast", "--fs=ext4", "--size=64MiB", *write)
    (warning,) = json.loads(result.stdout)["warnings"]
    assert "kernel's real clock" in warning


@needs("mkfs.ext4")
def test_the_kernels_own_threads_have_their_own_names(cli):
    script = "head -c 1M /dev/zero > f; sync -f ."
    result = cli("run", "--json", "--fs=ext4", "--size=1GiB", "sh", "-c", script)
    names = " ".join(one["name"] for one in json.loads(result.stdout)["applications"])
    assert "jbd2/loop" in names and "kworker/" in names


@needs("fio", "blkdiscard")
def test_the_drives_queue_fills_and_gets_flushes_and_discards(tmp_path):
    with gemdisk.attach(store="none", time="fast", trace=tmp_path / "t.csv") as disk:
        job = f"--name=r --filename={disk.path} --rw=randread --direct=1 --ioengine=libaio"
        (deep,) = fio(f"{job} --iodepth=32 --norandommap --number_ios=2000", env=disk.environment())
        shell(f"blkdiscard -f -o 1M -l 1M {disk.path}")
        shell(f"dd if=/dev/zero of={disk.path} count=8 oflag=direct conv=fsync")
    assert disk.summary().delivery.most_in_drive == 32
    assert deep["read"]["iops"] == pytest.approx(198, rel=0.1)
    others = {(r["app"], r["op"], r["sectors"]) for r in trace_rows(tmp_path / "t.csv")}
    assert {("blkdiscard", "discard", 2048), ("dd", "flush", 0)} <= others


def test_several_devices_are_listed_and_a_busy_one_is_refused(cli):
    devices = [cli("attach", "--disk", disk).stdout.strip() for disk in ("hdd-7200", "ssd-sata")]
    listed = {one["target"]: one for one in json.loads(cli("status", "--json").stdout)}
    assert [listed[device]["device"]["rotational"] for device in devices] == [True, False]
    assert listed[devices[0]]["device"]["direct_io"]
    assert Path(f"/sys/block/{Path(devices[0]).name}/queue/read_ahead_kb").read_text() == "128\n"
    with open(devices[0], "rb", buffering=0) as holder:
        assert f"(pid {os.getpid()})" in cli("detach", devices[0], status=1).stderr
        assert holder.read(512) == bytes(512)
    for device in devices:
        cli("detach", device)


@needs("mkfs.ext4")
def test_a_mounted_device_is_refused_naming_the_mount(cli, tmp_path):
    device = cli("attach", "--disk", INSTANT, "--size=64MiB").stdout.strip()
    shell(f"mkfs.ext4 -q {device}; mkdir m; mount {device} m", tmp_path)
    assert f"a mount on {tmp_path}/m" in cli("detach", device, status=1).stderr
    cli("detach", "--force", device)


@pytest.mark.parametrize("command", ["detach", "doctor"])
def test_after_a_crash_only_what_is_ours_is_released(cli, tmp_path, command):
    foreign = shell("truncate -s 1M disk.img; losetup -f --show disk.img", tmp_path).strip()
    try:
        attached = json.loads(cli("attach", "--json").stdout)
        os.kill(attached["pid"], signal.SIGKILL)
        wait_until(lambda: "has died" in cli("status", attached["target"]).stdout)
        cli(command, *[attached["target"]] * (command == "detach"))
        assert "not a gemdisk" in cli("detach", foreign, status=1).stderr
    finally:
        shell(f"losetup -d {foreign}")


@needs("mkfs.ext4")
def test_killing_run_takes_its_device_down_and_keeps_the_data(cli, tmp_path, session_home):
    run = ["run", "--fs=ext4", "--size=64MiB", "--store", tmp_path / "disk.img", "sh", "-c"]
    cli(*run, "echo kept > f; kill -9 $PPID", status=-9)
    wait_until(lambda: not os.listdir(session_home))
    assert cli(*run, "cat f").stdout == "kept\n"


@needs("mkfs.ext4")
def test_writing_four_times_a_cgroups_memory_finishes(cli):
    legacy = Path("/sys/fs/cgroup/memory")
    group = (legacy if legacy.is_dir() else legacy.parent) / f"gemdisk-test-{os.getpid()}"
    try:
        group.mkdir()
        (group / ("memory.limit_in_bytes" if legacy.is_dir() else "memory.max")).write_text("64M")
    except OSError as error:
        pytest.skip(f"cannot make a memory cgroup: {error}")
    script = f"echo $$ > {group}/cgroup.procs; dd if=/dev/zero of=f bs=1M count=256 conv=fsync"
    try:
        result = cli("run", "--json", "--fs=ext4", "--size=1GiB", "sh", "-ec", script)
    finally:
        group.rmdir()
    assert json.loads(result.stdout)["total"]["written_bytes"] >= 256 << 20


def test_events_that_tracing_lost_draw_a_warning(tmp_path):
    with gemdisk.attach(disk=INSTANT, size="64MiB") as disk:
        read = f"dd if={disk.path} of=/dev/null iflag=direct bs=4k count=1"
        shell(read)
        assert not any("tracing lost" in warning for warning in disk.summary().warnings)
        with tracing._instances(str(tmp_path)) as instances:
            instance = Path(instances, find_session(str(disk.path)).name)
            (instance / "buffer_size_kb").write_text("8")
            with open(instance / "trace_marker", "wb", buffering=0) as marker:
                for _ in range(2000):  # the daemon reads only when a request comes
                    marker.write(b"x" * 200)
        shell(read)
        assert sum("tracing lost" in warning for warning in disk.summary().warnings) == 1


@needs("unshare")
def test_without_tracing_there_is_one_application_and_one_warning():
    forbid = "mount -t tmpfs none /sys/kernel/tracing; mkdir /sys/kernel/tracing/instances"
    forbid += "; mount -o remount,ro /sys/kernel/tracing"
    tool = f"{sys.executable} -m gemdisk"
    use = f"d=$({tool} attach); dd if=$d of=/dev/null count=1; {tool} detach --json $d"
    script = ["unshare", "-m", "sh", "-ec", f"{forbid}; {use}"]
    summary = json.loads(subprocess.run(script, capture_output=True, check=True).stdout)
    assert [one["name"] for one in summary["applications"]] == ["unknown"]
    assert sum("tracing is not allowed" in warning for warning in summary["warnings"]) == 1


def test_without_root_the_message_points_to_the_fuse_mount(monkeypatch):
    monkeypatch.setattr(requirements.os, "geteuid", lambda: 1000)
    with pytest.raises(gemdisk.GemdiskError, match=r"needs root.*gemdisk mount"):
        gemdisk.attach()


@needs("mkfs.xfs", "cc")
def test_syncs_are_charged_to_the_program_and_none_to_the_set_up(cli):
    write = ["dd", "if=/dev/zero", "of=f", "bs=4k", "count=20", "oflag=sync"]
    run = cli("run", "--json", "--fs=xfs", "--size=512MiB", "--time=steal", *write)
    summary = json.loads(run.stdout)
    names = {one["name"] for one in summary["applications"]}
    assert {"dd", "unmount"} <= names
    assert not [name for name in names if name.startswith(("gemdisk", "python", "mkfs"))]
    assert not [warning for warning in summary["warnings"] if "clock library" in warning]
