"""A host in a process of its own that records what reaches the drive, and does as a test says.

Its clock for `call_later` moves only when told, so no test depends on real time.
"""

import json
import os
import queue
import select
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from fuse_fs import mounting
from fuse_fs.host import StoreError
from fuse_fs.stores.layered.export import export_created
from gemdisk.durability.histories import follow_changes
from gemdisk.fs_models.catalog import model_maker

OF_MODEL = ("like", "cache", "placement", "strict", "seed")


class RecordingHost:
    def __init__(self, capacity):
        self.capacity = capacity
        self.served = None
        self.log = []
        self.timers = []
        self.held = None
        self.error = 0
        self.skew = 0
        self.time_ns = 0
        self.broken = False
        self.finished = queue.SimpleQueue()
        self.wake = os.eventfd(0)

    def wall_ns(self):
        return time.time_ns() + self.skew

    def now(self):
        return self.time_ns

    def kernel_thread(self, name, working_for=None):
        return name

    def call_later(self, delay_ns, callback):
        if delay_ns < 10**6:  # a thread's waking, which no test wants to wait for
            self.finished.put(callback)
            os.eventfd_write(self.wake, 1)
        else:
            self.timers.append(callback)

    def identify(self, thread_id):
        if self.broken:
            raise ZeroDivisionError("a bug, on purpose")
        return thread_id

    def submit(self, caller, accesses, done, work=None, sync=True):
        self.log += [(*access, caller, sync) for access in accesses]

        def finish(error):
            if accesses and self.held is not None:
                self.held.append(lambda: done(error or self.error))
            else:
                done(error or (self.error if accesses else 0))

        def run():
            error = 0
            try:
                work()
            except OSError as problem:
                error = problem.errno
            self.finished.put(lambda: finish(error))
            os.eventfd_write(self.wake, 1)

        threading.Thread(target=run).start() if work else finish(0)

    def probe(self, reply):
        reply(b"probed")

    def take(self):
        log, self.log = self.log, []
        return log

    def configure(self, name, value):
        if name == "probing":
            self.served.probe.enabled = value
        else:
            setattr(self, name, value)

    def count_held(self):
        return len(self.held)

    def resume(self):
        held, self.held = self.held, None
        for finish in held:
            finish()

    def expire(self):
        timers, self.timers = self.timers, []
        self.time_ns += 60 * 10**9
        for callback in timers:
            callback()

    def drain(self):
        self.served.file_system.model.drain(
            lambda error: self.log.append(("drained", 0, 0, None, True))
        )

    def warnings(self):
        return self.served.warnings

    def cut(self):
        return self.history.cut()

    def is_settled(self):
        return self.history.is_settled

    def recorded(self):
        changes = self.history.run.changes
        return [[change.verb, *map(os.fsdecode, change.paths)] for change in changes]

    def export(self, folder, most_bytes):
        kept, size, left_out = export_created(self.served.file_system.store, folder, most_bytes)
        return list(map(os.fsdecode, kept)), size, sorted(map(os.fsdecode, left_out))

    def count_objects(self):
        import gc

        gc.collect()
        return len(gc.get_objects())

    def loop(self):
        while not self.served.ended:
            ready, _, _ = select.select([self.served.fd, self.wake, 0], [], [])
            while self.served.serve():
                pass
            if self.wake in ready:
                os.eventfd_read(self.wake)
                while not self.finished.empty():
                    self.finished.get()()
            if 0 in ready:
                if not (line := sys.stdin.readline()):
                    return
                name, *arguments = json.loads(line)
                print(json.dumps(getattr(self, name)(*arguments)), flush=True)


def serve(kind, mountpoint, capacity, options):
    host = RecordingHost(capacity)
    cuts, like = options.pop("cuts", "unasked"), options.get("like")
    try:
        if kind == "mount_files":
            of_model = {key: options.pop(key) for key in OF_MODEL if key in options}
            options["make_model"] = model_maker(**of_model)
        host.served = getattr(mounting, kind)(host, mountpoint, source="test,disk", **options)
        host.history = follow_changes(host.served, cuts, options.get("store", "memory"), like)
    except StoreError as error:
        print(json.dumps({"error": str(error)}))
        return
    try:
        print(
            json.dumps({"had_data": bool(host.served.image and host.served.image.had_data)}),
            flush=True,
        )
        host.loop()
    finally:
        host.served.close()


class Seen(NamedTuple):
    op: str
    lba: int
    sectors: int
    caller: int | None
    sync: bool


class Mount:
    """The test's end of a recording host."""

    def __init__(self, path, kind="mount_files", capacity=1 << 24, prefix=(), **options):
        self.path = Path(path)
        self.path.mkdir(exist_ok=True)
        arguments = json.dumps([kind, str(path), capacity, options], default=str)
        self.process = subprocess.Popen(
            [*prefix, sys.executable, __file__, arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        greeting = json.loads(self.process.stdout.readline() or "{}")
        if "had_data" not in greeting:
            assert self.close() == ""
            raise StoreError(greeting["error"])
        self.had_data = greeting["had_data"]

    def __truediv__(self, name):
        return self.path / name

    def ask(self, *words):
        print(json.dumps(words), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def take(self):
        return [Seen(*row) for row in self.ask("take")]

    def requests(self):
        return [seen[:3] for seen in self.take()]

    def hold(self):
        self.ask("configure", "held", [])

    def wait_for_held(self, count):
        deadline = time.monotonic() + 20
        while (held := self.ask("count_held")) < count and time.monotonic() < deadline:
            time.sleep(0.005)
        return held

    def close(self):
        """Unmounts, and returns what the host wrote to stderr."""
        return "" if self.process.stderr.closed else self.process.communicate(timeout=30)[1]

    def kill(self):
        self.process.kill()
        self.close()
        subprocess.run(["fusermount3", "-uz", self.path], check=True)


if __name__ == "__main__":
    serve(*json.loads(sys.argv[1]))
