"""Cuts of a running mount or device, by hand and by a fault."""

import errno
import json
import mmap
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

import gemdisk
from gemdisk.block.loop_device import devices_backed_by
from gemdisk.link.sessions import find_session
from gemdisk.options.defaults import FILE_SYSTEMS
from gemdisk.options.disks import open_disk, with_faults
from tests.live_support import INSTANT, needs, needs_devices, needs_fuse, shell, some_of, wait_until

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]


def fsync(path):
    file = os.open(path, os.O_RDONLY)
    try:
        os.fsync(file)
    finally:
        os.close(file)


def save(path, data):
    path.write_bytes(data)
    fsync(path)
    fsync(path.parent)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".gemdisk" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@contextmanager
def fails(code=errno.EIO):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == code


@pytest.fixture(params=["memory", "folder", "ext4"])
def disk(request, tmp_path):
    options = {
        "folder": {"store": tmp_path / "store", "power_cuts": True},
        "ext4": {"like": "ext4"},
    }
    with gemdisk.mount(disk=INSTANT, **options.get(request.param, {})) as disk:
        yield disk


def test_a_cut_loses_what_status_lists_and_ends_open_files(disk, cli):
    home = disk.path
    for name in ("kept", "removed", "replaced", "mapped"):
        save(home / name, b"old")
    shell("rm removed; echo new > t; mv t replaced; mkdir d; echo new > d/f", home)
    plain, direct = (os.open(home / "kept", os.O_RDWR | flag) for flag in (0, os.O_DIRECT))
    os.write(plain, b"new and longer")
    assert os.pread(plain, 3, 0) == b"new"
    with open(home / "mapped", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    mapping[:] = b"new"
    folder = os.open(home, os.O_RDONLY)

    (report,) = json.loads(cli("status", "--json", home).stdout)
    listed = {each["path"]: each["what"] for each in report["not_durable"]}
    assert {"kept": "data", "removed": "unlink", "t": "create"}.items() <= listed.items()
    assert [listed[it] for it in ("d", "d/f", "replaced")] == [
        "mkdir",
        "create, data",
        "data, rename",
    ]
    cli("cut", home)

    for file in (plain, direct):
        for call, *arguments in [
            (os.pread, 2, 0),
            (os.pread, 4096, 0),
            (os.write, b"late"),
            (os.fsync,),
            (os.ftruncate, 0),
            (os.posix_fallocate, 0, 9999),
        ]:
            with fails():
                call(file, *arguments)
        os.close(file)
    mapping.close()
    with fails():
        os.fsync(folder)
    os.close(folder)
    fsync(home)
    shell("sync -f .", home)
    assert contents(home) == dict.fromkeys(("kept", "removed", "replaced", "mapped"), b"old")
    assert sorted(os.listdir(home)) == ["kept", "mapped", "removed", "replaced"]


def test_a_store_of_the_users_is_not_cut_unasked(tmp_path, cli):
    with gemdisk.mount(disk=INSTANT, store=tmp_path) as disk:
        with open(disk.path / "f", "wb", buffering=0) as file:
            file.write(b"mine")
            assert "--power-cuts" in cli("cut", disk.path, status=1).stderr
            for fault in ("cut", "error:dirty=drop"):
                with pytest.raises(gemdisk.GemdiskError, match="--power-cuts"):
                    disk.set(faults=[fault])
            file.write(b" still")
        disk.set(faults=["error:op=flush,path=f"])
        fsync(disk.path)
        with fails():
            fsync(disk.path / "f")
    with pytest.raises(gemdisk.GemdiskError, match="--power-cuts"):
        gemdisk.mount(store=tmp_path, faults=["cut:nth=2"])
    assert contents(tmp_path) == {"f": b"mine still"}


def test_a_cut_spares_what_the_mount_did_not_make(tmp_path):
    store = tmp_path / "store"
    shell("mkdir store; cd store; for f in moved linked; do echo mine > $f; done", tmp_path)
    os.link(store / "linked", tmp_path / "outside")
    with gemdisk.mount(disk=INSTANT, store=store, power_cuts=True) as disk:
        shell("mkdir -p a/b; mv moved a/b; sync a/b; mkdir new; rm linked", disk.path)
        (store / "new/stranger").write_bytes(b"mine\n")
        disk.cut_power()
        assert "could not undo the mkdir of new" in disk.summary().warnings[0]
    assert contents(store) == dict.fromkeys(("a/b/moved", "linked", "new/stranger"), b"mine\n")


@needs_devices
@pytest.mark.parametrize("fills_first", [True, False])
def test_a_deleted_file_gives_up_its_room_on_a_full_host(tmp_path, fills_first):
    shell(f"mount -t tmpfs -o size=10M none {tmp_path}")
    try:
        with gemdisk.mount(disk=INSTANT, store=tmp_path, power_cuts=True) as disk:
            save(disk.path / "old", bytes(2 << 20))
            (disk.path / "old").unlink()
            disk.cut_power()
            assert os.listdir(disk.path) == ["old"], "with room to spare, it comes back"
            if fills_first:
                with fails(errno.ENOSPC):
                    save(disk.path / "filler", bytes(10 << 20))
            (disk.path / "old").unlink()
            (disk.path / "new").write_bytes(bytes((1 if fills_first else 9) << 20))
            disk.cut_power()
            assert "old" not in os.listdir(disk.path)
            assert "no room to keep deleted files" in " ".join(disk.summary().warnings)
    finally:
        shell(f"umount -l {tmp_path}")


def test_a_mount_that_expects_cuts_hears_sync(cli):
    with gemdisk.mount(disk=INSTANT, power_cuts=True) as disk:
        with open(disk.path / "busy", "wb"):
            cli("umount", disk.path, status=1)
        shell("for n in 1 2 3; do echo $n > $n; sync -f .; done; echo 4 > 4", disk.path)
        disk.cut_power()
        assert contents(disk.path) == {"busy": b"", "1": b"1\n", "2": b"2\n", "3": b"3\n"}
    assert not [warning for warning in disk.summary().warnings if "sync" in warning]


def test_a_cut_says_what_it_could_not_follow():
    with gemdisk.mount(disk=INSTANT, store="none") as disk:
        save(disk.path / "big", bytes(9 << 20))
        shell(": > big; touch small", disk.path)
        disk.cut_power()
        assert contents(disk.path) == {"big": b""}
        warnings = " ".join(disk.summary().warnings)
        assert "over 64 MiB" in warnings
        assert "not sync or syncfs" in warnings


def test_a_fault_cuts_at_the_nth_matching_call(disk):
    log = disk.path / "wal/log"
    with disk.untimed():
        log.parent.mkdir()
        log.touch()
    for fault, flags in [("op=flush,path=wal/", 0), ("op=write,path=l*", os.O_DSYNC)]:
        disk.set(faults=[f"cut:{fault},nth=3"])
        with open(os.open(log, os.O_WRONLY | os.O_TRUNC | flags), "wb", 0) as file, fails():
            for record in b"12345":
                save(disk.path / "other", b"x")
                file.write(bytes([record]))
                os.fsync(file)
        assert log.read_bytes() == b"12"
    disk.set(faults=["cut:op=rename,path=other"])
    save(disk.path / "t", b"new")
    with fails():
        os.rename(disk.path / "t", disk.path / "other")
    assert contents(disk.path) == {"wal/log": b"12", "other": b"x", "t": b"new"}


def test_a_sync_that_waits_for_the_drive_fails_at_a_cut(disk):
    save(disk.path / "f", b"old")
    with open(disk.path / "f", "r+b") as file:  # before the stall, so that only the sync meets it
        file.write(b"new")
    disk.set(faults=["stall:time=60s"])
    with subprocess.Popen(["sync", "f"], cwd=disk.path) as writer:
        wait_until(lambda: find_session(str(disk.path)).ask("status")["in_drive"])
        disk.cut_power()
        assert writer.wait() == 1
    disk.set(faults=[])
    assert contents(disk.path) == {"f": b"old"}


def test_a_failed_fsync_drops_the_dirty_data_of_the_file_aimed_at(disk):
    files = [disk.path / "table", disk.path / "log"]
    for path in files:
        save(path, b"old")
    disk.set(faults=["error:op=write,path=log,next=1,dirty=drop"])
    table, log = (os.open(path, os.O_RDWR) for path in files)
    for file in (table, log):
        os.write(file, b"newer")
    os.fsync(table)
    with fails():
        os.fsync(log)
    os.fsync(log)  # as on Linux, a second try succeeds and writes nothing
    for file in (table, log):
        os.close(file)
    assert contents(disk.path) == {"table": b"newer", "log": b"old\0\0"}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("cut:nth=0", "nth"),
        ("cut:op=fsync", "called flush"),
        ("cut:op=read", "unknown op"),
        ("cut:path=/tmp/f", "within the mount"),
        ("error:dirty=yes", "keep or drop"),
        ("cut", "need real files"),
        ("delay:time=1ms,path=f", "need real files"),
    ],
)
def test_wrong_faults_are_refused(fault, words):
    with pytest.raises(gemdisk.GemdiskError, match=words):
        with_faults(open_disk("constant"), [fault])


@needs_devices
def test_a_device_loses_its_cache(tmp_path):
    image = tmp_path / "disk.img"
    with gemdisk.attach(disk=INSTANT, size="16MiB", store=image) as disk:
        with pytest.raises(gemdisk.GemdiskError, match="--power-cuts"):
            disk.cut_power()
        with pytest.raises(gemdisk.GemdiskError, match="knows no files"):
            disk.set(faults=["error:path=f"])
    with gemdisk.attach(disk=INSTANT, size="16MiB", store=image, power_cuts=True) as disk:
        write = f"yes $0 | dd of={disk.path} bs=4k iflag=fullblock status=none"
        shell(f"sh -c '{write} count=1 conv=fsync' a; sh -c '{write} count=2 oflag=direct' b")
        disk.cut_power()
        with open(disk.path, "rb") as device:
            assert device.read(8192) == b"a\n" * 2048 + bytes(4096)


@needs_devices
@pytest.mark.parametrize("fs", some_of(FILE_SYSTEMS, 0))
def test_a_real_file_system_comes_back_though_files_were_open(fs):
    if not shutil.which(f"mkfs.{fs}") or f"\t{fs}\n" not in shell("cat /proc/filesystems"):
        pytest.skip(f"needs mkfs.{fs}, and a kernel that has loaded {fs}")
    with gemdisk.mount(disk=INSTANT, size="512MiB", fs=fs) as disk:
        session = find_session(str(disk.path))
        for name in ("first", "second"):
            save(disk.path / name, b"old")
            file = os.open(disk.path / name, os.O_RDWR)
            os.write(file, b"new")
            disk.cut_power()
            with pytest.raises(OSError):
                os.fsync(file)
            os.close(file)
        assert contents(disk.path) == {"first": b"old", "second": b"old"}
    assert devices_backed_by(session.mountpoint) == []


@needs_devices
@needs("mkfs.ext4", "unshare")
def test_a_real_file_system_comes_back_though_another_namespace_has_it():
    with gemdisk.mount(disk=INSTANT, size="512MiB", fs="ext4") as disk:
        save(disk.path / "f", b"old")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(["unshare", "--mount", "sh", "-c", "echo; cat"], **pipes) as holder:
            holder.stdout.readline()
            (disk.path / "lost").touch()
            disk.cut_power()
            save(disk.path / "g", b"works")
        assert contents(disk.path) == {"f": b"old", "g": b"works"}


@needs_devices
@needs("mkfs.ext4")
def test_the_users_own_mount_of_a_device_replays_its_journal(tmp_path):
    with gemdisk.attach(disk=INSTANT, size="64MiB") as disk:
        shell(f"mkfs.ext4 -q {disk.path}; mount -o nosuid {disk.path} {tmp_path}")
        save(tmp_path / "f", b"old")
        disk.set(faults=["cut:op=flush"])
        with fails():
            save(tmp_path / "g", b"new")
        disk.cut_power()
        assert os.statvfs(tmp_path).f_flag & os.ST_NOSUID
        with open(tmp_path / "f", "ab", buffering=0) as file:
            file.write(b" and new")
            disk.cut_power()
        assert "mount it again" in " ".join(disk.summary().warnings)
        shell(f"umount {tmp_path}; mount {disk.path} {tmp_path}")
        assert contents(tmp_path) == {"f": b"old"}


def test_syncfs_fails_at_a_cut_on_a_plain_mount_in_real_time(cli):
    script = """echo old >f; sync f .; echo new 1<>f
        python -m gemdisk set --fault cut:op=flush,path=trigger >/dev/null
        exec 3<.; touch trigger; sync trigger
        python -c 'import ctypes; print(ctypes.CDLL(None).syncfs(3))'; cat "$GEMDISK_MOUNT/f"
    """.replace("python", sys.executable)
    result = cli("run", "--power-cuts", "--disk", INSTANT, "--", "sh", "-c", script)
    assert result.stdout.split()[:2] == ["-1", "old"]
