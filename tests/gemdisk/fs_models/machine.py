"""A machine for a model alone, whose drive takes a millisecond for anything."""

import heapq
import itertools

from gemdisk.fs_models.catalog import file_system
from gemdisk.fs_models.waiting import run
from tests.fuse_fs.support import GIB

MS, SECOND = 10**6, 10**9


class Machine:
    def __init__(self, size=100 * GIB, memory=GIB, like="ext4"):
        self.capacity = size // 512
        self.time = self.error = 0
        self.events, self.order, self.log = [], itertools.count(), []
        self.fs = file_system(like)(self, memory)

    def now(self):
        return self.time

    def call_later(self, delay_ns, callback):
        heapq.heappush(self.events, (self.time + delay_ns, next(self.order), callback))

    def kernel_thread(self, name, working_for=None):
        return name

    def submit(self, caller, accesses, done, work=None, sync=True):
        for op, lba, sectors in accesses:
            assert 0 <= lba <= lba + sectors <= self.capacity
            self.log.append((f"{caller} {op}", sectors * 512))
        self.call_later(MS, lambda: done(self.error))

    def step(self):
        self.time, _, callback = heapq.heappop(self.events)
        callback()

    def do(self, *procedures):
        """Runs them side by side to their ends, and returns their errors."""
        errors = []
        for steps in procedures:
            run(steps, errors.append)
        while len(errors) < len(procedures):
            self.step()
        return errors

    def idle(self, seconds):
        until = self.time + seconds * SECOND
        while self.events and self.events[0][0] <= until:
            self.step()
        self.time = until

    def take(self):
        log, self.log = self.log, []
        return [what for what, _ in log]

    def moved(self, what):
        return sum(size for its, size in self.log if its == what)

    def file(self, name=b"f", size=0, parent=None):
        """A durable one, with nothing left in the log."""
        inode = self.fs.make(parent or self.fs.root, name, is_folder=False)
        self.do(self.fs.wait("p"))
        if size:
            self.write(inode, 0, size)
        self.do(self.fs.drain("p"))
        self.idle(1)
        self.take()
        return inode

    def write(self, inode, start, end):
        self.do(self.fs.write(inode, "p", start, end, shown=False))

    def read(self, inode, start, end):
        self.do(self.fs.read(inode, "p", start, end, shown=False))

    def fsync(self, inode, data_only=False):
        (error,) = self.do(self.fs.fsync(inode, "p", data_only))
        return error
