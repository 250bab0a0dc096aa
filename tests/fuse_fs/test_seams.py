"""A timing model and a listener from outside serve a real mount, and nothing else changes."""

import errno
import os
import select
import subprocess
import time

from fuse_fs.host import FLUSH
from fuse_fs.listeners import Listener
from fuse_fs.mounting import mount_files
from fuse_fs.timing import TimingModel
from tests.fuse_fs.recording_host import RecordingHost
from tests.live_support import needs_fuse


class LogStructured(TimingModel):
    """Appends each write to a log, and each new name as one more sector."""

    head = 0
    unwritten_names = 0

    def append(self, caller, sectors, done):
        self.head += sectors
        self.host.submit(caller, [("write", self.head - sectors, sectors)], done)

    def write(self, caller, handle, start, end, flags, done):
        self.append(caller, -((start - end) // 512), done)

    def made(self, folder, name, node):
        self.unwritten_names += 1

    def wait(self, thread, done):
        sectors, self.unwritten_names = self.unwritten_names, 0
        self.append(self.caller(thread), sectors, done) if sectors else done(0)

    def fsync(self, caller, node, data_only, done, work):
        self.host.submit(caller, FLUSH, done, work)


class NoRemovals(Listener):
    def __init__(self):
        self.heard = []

    def mkdir(self, call, parent, name, mode):
        call.when_answered(lambda error: self.heard.append(("answered", error)))
        return lambda: self.heard.append(("made", name))

    def unlink(self, call, parent, name):
        call.when_answered(lambda error: self.heard.append(("answered", error)))
        raise OSError(errno.EROFS, "")


@needs_fuse
def test_a_toy_model_times_the_calls_and_a_listener_hears_or_refuses_them(tmp_path):
    host, listener = RecordingHost(capacity=1 << 20), NoRemovals()
    served = mount_files(host, tmp_path, LogStructured, source="toy")
    served.listen(listener)
    script = 'cd "$0"; mkdir d; head -c 1000 /dev/zero >d/f; sync d/f; rm d/f; wc -c <d/f'
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    program = subprocess.Popen(["sh", "-c", script, tmp_path], env={"PATH": os.defpath}, **pipes)
    try:
        give_up = time.monotonic() + 60
        while program.poll() is None and time.monotonic() < give_up:
            served.serve() or select.select([served.fd], [], [], 0.01)
    finally:
        served.close()
    assert program.communicate()[0] == "rm: cannot remove 'd/f': Read-only file system\n1000\n"
    assert [request[:3] for request in host.log] == [
        ("write", 0, 1),
        ("write", 1, 1),
        ("write", 2, 2),
        ("flush", 0, 0),
    ]
    assert listener.heard == [("answered", 0), ("made", b"d"), ("answered", errno.EROFS)]
