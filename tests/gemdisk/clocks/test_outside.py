"""Fast time, while a program waits for something outside the run. This process is the outside."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from gemdisk.options.live import LiveSettings
from gemdisk.session.handle import LiveDisk
from gemdisk.session.launch import Launched
from tests.live_support import needs, needs_fuse, wait_until

pytestmark = [needs_fuse, needs("cc"), pytest.mark.usefixtures("session_home")]

DELAY = 0.3
CONNECT = "import socket, select, selectors\ns = socket.socket({family}); s.connect({address!r})\n"
WAYS_TO_WAIT = {
    "poll": "s.settimeout(60); assert s.recv(1)",
    "select": "assert select.select([s], [], [], 60)[0]",
    "epoll": "e = selectors.EpollSelector(); e.register(s, 1); assert e.select(60)",
    "recv": "import signal; signal.alarm(60); assert s.recv(1); signal.alarm(0)",
}
# Each kind of server is slow to accept, and then slow to answer.
INSIDE = """
import os, pty, select, socket, subprocess, threading, time
def serve(server):
    time.sleep(1000); client = server.accept()[0]; time.sleep(1000); client.send(b"x")
    server.accept()
for family, address in ((socket.AF_UNIX, ""), (socket.AF_INET, ("127.0.0.1", 0))):
    server = socket.socket(family); server.bind(address); server.listen()
    threading.Thread(target=serve, args=[server], daemon=True).start()
    client = socket.socket(family); client.connect(server.getsockname()); client.settimeout(9999)
    assert client.recv(1)
    assert not select.select([server, client], [], [], 1000)[0]
assert subprocess.check_output("sleep 1000; echo x", shell=True)
os.system("mkfifo p; (sleep 1000; echo x) >p & cat p >/dev/null")
master, terminal = pty.openpty()
assert not select.select([master, terminal], [], [], 1000)[0]
files = select.epoll(); files.register(os.open(".", os.O_TMPFILE | os.O_WRONLY), select.EPOLLPRI)
assert not files.poll(1000)
"""


@contextmanager
def fast_disk(await_outside=True, **settings):
    live = LiveSettings(time="fast", await_outside=await_outside, **settings)
    with LiveDisk(Launched(live, None)) as disk:
        yield disk


def start(disk, script, **options):
    command = [sys.executable, "-Sc", script]
    return subprocess.Popen(command, cwd=disk.path, env=disk.environment(), **options)


@contextmanager
def slow_server(family, address):
    """Yields the lines that connect to it."""

    def answer():
        with server.accept()[0] as client:
            time.sleep(DELAY)
            client.send(b"x", socket.MSG_NOSIGNAL)

    with socket.socket(family) as server:
        server.bind(address)
        server.listen()
        threading.Thread(target=answer, daemon=True).start()
        yield CONNECT.format(family=int(family), address=server.getsockname()), server.getsockname()


def only_wait(disk):
    (wait,) = (one for one in disk.summary().delivery.outside_waits if one.wait_ns > 50e6)
    return wait


def test_a_client_of_an_outside_server_does_not_time_out():
    peers = []
    with fast_disk() as disk:
        for index, way in enumerate(WAYS_TO_WAIT.values()):
            local = (socket.AF_UNIX, f"\0gemdisk-test-{os.getpid()}-{index}")
            with slow_server(*(local if index % 2 else (socket.AF_INET, ("127.0.0.1", 0)))) as it:
                assert start(disk, f"{it[0]}{way}\nimport time; time.sleep(3600)").wait(30) == 0
            peers.append(f"the socket @{local[1][1:]}" if index % 2 else f"127.0.0.1:{it[1][1]}")
    summary = disk.summary()
    waits = {one.peer: one for one in summary.delivery.outside_waits}
    assert sorted(waits) == sorted(peers)
    for wait in waits.values():
        assert wait.program == Path(sys.executable).name[:15] and wait.skipped_ns == 0
        assert DELAY / 3 < wait.idle_ns / 1e9 <= wait.wait_ns / 1e9 < 5
        assert any(f"for {wait.peer}, which is outside the run" in it for it in summary.warnings)


def test_many_short_connections_add_up():
    def answer_all():
        for _ in range(60):
            with server.accept()[0] as client:
                time.sleep(0.01)
                client.send(b"x")

    with fast_disk() as disk, socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer_all, daemon=True).start()
        ask = f"assert socket.create_connection({server.getsockname()}, 60).recv(1)"
        assert start(disk, f"import socket\nfor _ in range(60): {ask}").wait(30) == 0
    assert only_wait(disk).idle_ns > 0.2e9


def test_plain_fast_time_skips_such_a_wait_and_says_so():
    with fast_disk(await_outside=False) as disk, socket.create_server(("127.0.0.1", 0)) as mute:
        script = CONNECT.format(family=int(socket.AF_INET), address=mute.getsockname())
        assert start(disk, script + "select.select([s], [], [], 3600)").wait(30) == 0
    assert only_wait(disk).skipped_ns == pytest.approx(3600e9, rel=0.01)
    assert "a timeout may have fired early" in str(disk.summary().warnings)


def test_standard_input_is_waited_for_without_a_timeout_too():
    with fast_disk() as disk:
        script = "print(flush=True); input()"
        with start(disk, script, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
            program.stdout.readline()
            time.sleep(DELAY)
            program.communicate(b"\n", timeout=30)
    assert only_wait(disk).peer == "its standard input"


def test_waits_within_the_run_are_skipped_whatever_its_standard_files_are():
    master, terminal = os.openpty()
    with open(master), open(terminal) as keyboard, fast_disk() as disk:
        options = {"stdin": keyboard, "stdout": subprocess.PIPE, "timeout": 30, "check": True}
        command = [sys.executable, "-Sc", INSIDE]
        subprocess.run(command, cwd=disk.path, env=disk.environment(), **options)
    summary = disk.summary()
    assert summary.delivery.skipped_ns > 9900e9 and summary.delivery.outside_waits == []


def test_a_wait_is_guessed_where_its_system_call_may_not_be_read(monkeypatch):
    """As under Yama, which this kernel may lack."""
    from gemdisk.clocks import awaited_files

    def refuse(path):
        if path.name == "syscall":
            raise PermissionError
        return read_bytes(path)

    read_bytes = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", refuse)
    for way in WAYS_TO_WAIT.values():
        ours, theirs = socket.socketpair()
        script = f"import socket, select, selectors; s = socket.socket(fileno={theirs.fileno()})\n"
        with ours, theirs:
            program = subprocess.Popen(
                [sys.executable, "-Sc", script + way], pass_fds=[theirs.fileno()]
            )
            files = wait_until(lambda pid=program.pid: awaited_files.awaited_files(pid, pid))
            ours.send(b"x")
            assert [file.number for file in files] == [theirs.fileno()] and program.wait(30) == 0
