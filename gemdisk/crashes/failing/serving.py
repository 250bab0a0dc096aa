"""A fresh layer, mounted and served by a thread of the process that runs programs on it."""

import heapq
import os
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from typing import TYPE_CHECKING

from disk_models.base import NEVER
from fuse_fs.kernel.channel import Channel
from fuse_fs.mounting import FileSystem, Served
from fuse_fs.timing import TimingModel
from gemdisk.crashes.layer_server import InstantHost, UseTrackingStore
from gemdisk.holding import signals_blocked, signals_held
from gemdisk.link.sessions import Session

if TYPE_CHECKING:
    from gemdisk.clocks.skipping import SkippingClock


class TimedHost(InstantHost):
    """Its drive takes no time, but it keeps a fault's delays, on a virtual clock if it has one."""

    def __init__(self, clock: "SkippingClock | None") -> None:
        self.clock = clock
        self.timers: list[tuple[int, int, Callable[[], None]]] = []
        self._order = count()

    def wall_ns(self) -> int:
        return self.clock.wall_ns(self.clock.now()) if self.clock else time.time_ns()

    def now(self) -> int:
        return self.clock.now() if self.clock else time.monotonic_ns()

    def call_later(self, delay_ns: int, callback: Callable[[], None]) -> None:
        heapq.heappush(self.timers, (self.now() + delay_ns, next(self._order), callback))

    def catch_up(self) -> int:
        """Returns when there is next something to do."""
        while self.timers and self.timers[0][0] <= self.now():
            heapq.heappop(self.timers)[2]()
        return self.timers[0][0] if self.timers else NEVER


class ServedLayer:
    def __init__(self, host: TimedHost, lower: str, session: Session) -> None:
        self.skips_time = False
        self._host = host
        self._lock = threading.Lock()  # the thread holds it while it handles a call
        with ExitStack() as stack:
            self.store = stack.enter_context(closing(UseTrackingStore(lower, host.wall_ns)))
            self.file_system = FileSystem(TimingModel(host, self.store, Channel()))
            self._mounted = stack.enter_context(ExitStack())
            self.mount(session)
            self._resources = stack.pop_all()

    @signals_held()
    def mount(self, session: Session) -> None:
        """If it was mounted elsewhere, that ends, and its listeners with it."""
        stack, model = self._mounted, self.file_system.model
        stack.close()
        shared = os.geteuid() == 0  # a server that root starts may change to a user of its own
        how = (model.channel, self.file_system.servers, session.folder, shared)
        self.served = Served(self._host, session.mountpoint, *how)
        self.served.file_system = self.file_system
        stack.callback(self.served.close)
        self._stop = os.eventfd(0, os.EFD_CLOEXEC)
        stack.callback(os.close, self._stop)
        thread = threading.Thread(target=self._serve, daemon=True)
        with signals_blocked():
            thread.start()
        stack.callback(thread.join)
        stack.callback(os.eventfd_write, self._stop, 1)

    def _serve(self) -> None:
        host, files, until_ns = self._host, [self.served.fd, self._stop], NEVER
        while not self.served.ended:
            if host.clock and self.skips_time:
                ready = host.clock.wait(files, until_ns, disk_busy=bool(host.timers))
            else:
                wait = None if until_ns == NEVER else max(until_ns - host.now(), 0) / 1e9
                ready = select.select(files, (), (), wait)[0]
            if self._stop in ready:
                return
            with self._lock:
                if ready:
                    self.served.serve()
                until_ns = host.catch_up()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Within this, the caller has the file system to itself, and must not use the mount."""
        with self._lock:
            while self.served.serve():  # such as the last closes, for which nobody waits
                pass
            yield

    @signals_held()
    def close(self) -> None:
        self._resources.close()
        self._host.timers.clear()
