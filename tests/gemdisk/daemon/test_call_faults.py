"""Faults on calls, as programs meet them on a real mount."""

import errno
import os
import subprocess
import sys
import time

import pytest

import gemdisk
from tests.live_support import INSTANT, needs_devices, needs_fuse, shell

pytestmark = [needs_fuse, pytest.mark.filterwarnings("ignore:the fault")]

DATA = bytes(range(1, 251)) * 2000


@pytest.fixture(scope="module")
def mounted():
    with gemdisk.mount(disk=INSTANT, scheduler="fifo") as disk:
        yield disk


@pytest.fixture
def disk(mounted, monkeypatch):
    mounted.set(faults=[])
    monkeypatch.chdir(mounted.path)
    shell("rm -rf ./*; echo old > f; echo other > g; mkdir d; sync f g .")
    return mounted


def outcome(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "ok"


def read(name):
    with open(name, "rb") as file:
        return file.read()


def write(name, data):
    with open(name, "wb") as file:
        file.write(data)


CALLS = {
    "open": lambda name: os.close(os.open(name, os.O_RDONLY)),
    "create": lambda name: os.mkdir(f"d/{name}"),
    "rename": lambda name: os.rename(name, f"{name}.moved"),
    "remove": os.unlink,
    "stat": os.stat,
}


@pytest.mark.parametrize("op", CALLS)
def test_a_name_call_fails_for_its_file_alone_although_the_kernel_knows_it(disk, op):
    os.stat("f")
    disk.set(faults=[f"error:op={op},path=f,errno=EACCES"])
    assert [outcome(CALLS[op], name) for name in "ffg"] == ["EACCES", "EACCES", "ok"]
    disk.set(faults=[])
    assert read("f") == b"old\n" and outcome(CALLS[op], "f") == "ok"


@pytest.mark.parametrize("op", CALLS)
def test_a_name_call_is_delayed(disk, op):
    disk.set(faults=[f"delay:op={op},time=30ms"])
    start = time.monotonic()
    CALLS[op]("f")
    assert time.monotonic() - start >= 0.03


@pytest.mark.parametrize(
    ("nth", "failing"), [("3", [3]), ("2,next=2", [2, 3]), ("4+", [4, 5]), ("1", [1])]
)
@pytest.mark.parametrize("op", ["write", "flush", "stat"])
def test_nth_counts_calls(disk, op, nth, failing):
    with open("f", "ab", buffering=0) as file:
        call = {
            "write": lambda: file.write(b"x"),
            "flush": lambda: os.fsync(file),
            "stat": lambda: os.stat("g"),
        }[op]
        disk.set(faults=[f"error:op={op},nth={nth}"])
        assert [number for number in range(1, 6) if outcome(call) == "EIO"] == failing


def test_nth_counts_requests_in_a_simulation():
    workload = {"duration": "1s", "app": [{"name": "db", "pattern": "random", "size": "4KiB"}]}
    assert not gemdisk.simulate(workload, faults=["error:nth=5"]).warnings
    (warning,) = gemdisk.simulate(workload, faults=["error:nth=1e9"]).warnings
    assert "lower 'nth'" in warning


@pytest.mark.parametrize("nth", [1, 2, 3])
def test_read_ahead_cannot_hide_a_failed_read(disk, nth):
    write("big", DATA)
    disk.set(faults=[f"error:op=read,nth={nth}"])
    assert subprocess.run(["dd", "if=big", "bs=10k"], capture_output=True).returncode
    assert read("big") == DATA


def test_the_nth_sync_drops_its_data(disk):
    disk.set(faults=["error:op=flush,nth=2,dirty=drop"])
    with open("log", "wb", buffering=0) as file:
        results = [(file.write(part), outcome(os.fsync, file))[1] for part in (b"a", b"b", b"c")]
    assert (results, read("log")) == (["ok", "EIO", "ok"], b"a\0c")


def test_a_full_disk_refuses_all_that_needs_room_and_nothing_else(disk):
    disk.set(faults=["full:path=log,nth=2,keep=5000"])
    with open("log", "wb", buffering=0) as log, open("reserved", "wb", buffering=0) as reserved:
        os.posix_fallocate(reserved.fileno(), 0, 8192)
        assert (log.write(DATA[:4096]), log.write(DATA[:20000])) == (4096, 4096)
        assert outcome(log.write, b"x") == outcome(write, "new", b"x") == "ENOSPC"
        assert outcome(os.mkdir, "e") == outcome(os.posix_fallocate, log.fileno(), 0, 10**6)
        assert reserved.write(DATA[:8192]) == 8192 and os.pwrite(log.fileno(), b"x", 0) == 1
    os.rename("f", "h")
    os.unlink("log")
    assert outcome(write, "new", b"x") == "ENOSPC" and os.statvfs(".").f_bavail == 0
    disk.set(faults=[])
    assert outcome(write, "new", b"x") == "ok" and os.statvfs(".").f_bavail


@pytest.mark.parametrize(
    ("how", "seen"),
    [
        ("flip", DATA[:5000] + bytes([DATA[5000] ^ 1]) + DATA[5001:]),
        ("zeros", DATA[:4096] + bytes(4096) + DATA[8192:]),
        ("stale", DATA[:4096] + b"s" * 4096 + DATA[8192:]),
    ],
    ids=["flip", "zeros", "stale"],
)
def test_damage_changes_what_is_read_and_not_what_is_stored(disk, how, seen):
    disk.set(faults=[f"damage:how={how},path=big,offset=5000"])
    write("big", b"s" * 10000)
    write("big", DATA)
    assert read("big") == seen and read("f") == b"old\n"
    disk.set(faults=[])
    assert read("big") == DATA


def test_short_calls_move_part_and_lose_nothing(disk):
    disk.set(faults=["short:op=write", "short:op=read,keep=1000"])
    with open("big", "w+b", buffering=0) as file:
        assert file.write(DATA[:4000]) == 2000
        assert os.pread(file.fileno(), 4000, 0) == DATA[:1000]
    write("big", DATA[:20000])
    assert read("big") == DATA[:20000]


def test_a_cut_keeps_part_of_a_write(disk):
    disk.set(faults=["cut:path=log,nth=2,keep=3"])
    write("g", b"never synced")
    os.mkdir("d/e")
    with open("d/e/log", "wb", buffering=0) as file:
        assert [outcome(file.write, b"record\n") for _ in range(2)] == ["ok", "EIO"]
    assert (read("d/e/log"), read("g")) == (b"record\nrec", b"other\n")


@needs_devices
def test_a_cut_keeps_whole_sectors_of_a_write_to_a_device():
    with gemdisk.attach(disk=INSTANT, scheduler="fifo", faults=["cut:keep=1100"]) as device:
        shell(f"tr '\\0' x < /dev/zero | dd of={device.path} bs=4k count=1 oflag=direct || true")
        device.cut_power()
        with open(device.path, "rb") as file:
            assert file.read(4096) == b"x" * 1024 + bytes(3072)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("error:op=rename", "there was no rename"),
        ("error:op=open,nth=9", "counted only 2 such calls"),
        ("error:op=open,path=F", "did you mean path=f?"),
        ("full:path=g", "no such call needed room"),
        ("damage:offset=1MB", "no read covered that offset"),
    ],
)
def test_an_idle_fault_is_named_with_its_reason(disk, fault, reason):
    disk.set(faults=[fault])
    shell("cat f; printf x 1<> g")
    assert any(fault in it and reason in it for it in disk.summary().warnings)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("error:op=open,sectors=1", "write two faults"),
        ("error:op=write,errno=EACCES", "errno cannot be"),
        ("full:errno=EIO", "ENOSPC, EDQUOT"),
        ("damage:how=zero", "zeros"),
        ("short:keep=0", "not short"),
        ("short:op=flush", "unknown op"),
        ("error:nth=2+,next=3", "no end"),
        ("cut:op=flush,keep=1", "op=write"),
    ],
)
def test_a_wrong_fault_is_refused(disk, fault, words):
    with pytest.raises(gemdisk.GemdiskError, match=words):
        disk.set(faults=[fault])


@pytest.mark.parametrize("fault", ["full", "error:op=open", "damage:how=flip"])
def test_a_simulation_has_no_calls(fault):
    with pytest.raises(gemdisk.GemdiskError, match="FUSE mount"):
        gemdisk.simulate({"duration": "1s", "app": [{"name": "a"}]}, faults=[fault])


def test_a_long_delay_takes_virtual_time_and_holds_up_no_ending(cli):
    fault = ["--fault", "delay:op=create,time=1h"]
    code = "import os, time; t = time.time(); os.mkdir('d'); print('took', int(time.time() - t))"
    assert "took 3600" in cli("run", "--time=fast", *fault, sys.executable, "-c", code).stdout
    cli("run", *fault, "--", "sh", "-c", "mkdir d > /dev/null 2>&1 & sleep 0.1")
