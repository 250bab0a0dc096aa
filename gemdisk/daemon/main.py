"""The process that serves the disks of one run, in one thread that never blocks on any."""

import faulthandler
import logging
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final

from fuse_fs.host import StoreError
from gemdisk.daemon.disk_group import DiskGroup
from gemdisk.daemon.punctuality import become_punctual
from gemdisk.daemon.service import Service
from gemdisk.errors import GemdiskError
from gemdisk.holding import ENDING_SIGNALS
from gemdisk.link import control
from gemdisk.link.sessions import Session
from gemdisk.link.spawning import spawn
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import Settings
from schedulers.base import NEVER

_LONGEST_BATCH: Final = 16  # requests between looks at everything else


class _RequestReader:
    """Takes one disk's requests from the kernel."""

    def __init__(self, service: Service) -> None:
        self._driver = service.driver
        self._served = service.served
        self._serve = service.served.serve
        self._lone_requests = 0  # in a row

    def take_requests(self) -> bool:
        """Returns False once the mount has ended."""
        driver = self._driver
        # A virtual clock has stopped at the next event, so what is waiting came before that.
        if not driver.clock.virtual:
            driver.catch_up()
        # Asking for a request that is not there is dear, so while they come singly we seldom do.
        is_lone = self._lone_requests % _LONGEST_BATCH > 0 and not driver.busy
        most = 1 if is_lone else _LONGEST_BATCH
        taken = 0
        while taken < most:
            if taken:
                driver.catch_up()
            driver.present.begin_request()
            took_one = self._serve()
            driver.present.end_request()
            if not took_one:
                break
            taken += 1
        self._lone_requests = self._lone_requests + 1 if taken == 1 else 0
        return taken > 0 or not self._served.ended


class Daemon:
    def __init__(self, group: DiskGroup, owner: socket.socket) -> None:
        self._group = group
        self._owner = owner
        self._signals = os.eventfd(0)
        for number in ENDING_SIGNALS:
            signal.signal(number, lambda number, frame: os.eventfd_write(self._signals, 1))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDING_SIGNALS)
        self._releaser: subprocess.Popen[bytes] | None = None
        self._controls: list[control.ControlServer] = []
        self._handlers: dict[int, Callable[[], None]] = {}
        self._readers = {service.served.fd: _RequestReader(service) for service in group.services}
        for service in group.services:
            server = control.ControlServer(service.session.folder, partial(group.answer, service))
            self._controls.append(server)
            workers = service.driver.workers
            self._handlers |= {workers.fd: workers.collect, server.fd: server.serve}
        self._handlers |= {owner.fileno(): self._owner_left, self._signals: self._signalled}
        self._files = [*self._readers, *self._handlers]

    def run(self) -> None:
        group = self._group
        try:
            try:
                self._serve()
                group.drain()
            finally:
                group.close()
            failure = group.failure()
            last = {"error": failure} if failure else group.summary().to_dict()
        except (GemdiskError, StoreError, OSError) as error:
            last = {"error": f"the disk stopped: {error}"}
        group.main.session.remove_files()
        for server in self._controls:
            server.close(last)
        with suppress(OSError):
            control.send(self._owner, last)

    def _serve(self) -> None:
        group = self._group
        drivers = group.drivers
        while not group.stopping:
            until_ns, busy = NEVER, False
            for driver in drivers:
                until_ns, busy = min(until_ns, driver.catch_up()), busy or driver.busy
            for file in drivers[0].clock.wait(self._files, until_ns, busy):
                reader = self._readers.get(file)
                if reader is None:
                    self._handlers[file]()
                elif not reader.take_requests():
                    self._ignore(file)
                    group.stopping |= group.main.served.ended

    def _ignore(self, file: int) -> None:
        self._files = [other for other in self._files if other != file]

    def _owner_left(self) -> None:
        self._ignore(self._owner.fileno())
        if not self._group.outlives_owner:
            self._wind_down()

    def _signalled(self) -> None:
        os.eventfd_read(self._signals)
        self._wind_down()

    def _wind_down(self) -> None:
        """Unmounting writes the kernel's caches to us, so another process has to do it."""
        self._group.hurry()
        session = self._group.main.session
        if self._releaser is None or self._releaser.poll() is not None:
            self._releaser = spawn("gemdisk.session.release", session.folder, session.mountpoint)


def main() -> None:
    """Reads its settings from the socket on standard input, and reports there when it is ready."""
    logging.basicConfig(format="%(asctime)s %(message)s")
    faulthandler.enable()
    owner = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    with suppress(EOFError):
        startup = control.receive(owner)
        session, told = Session(**startup["session"]), startup["live"]
        live = LiveSettings(**told | {"settings": Settings(**told["settings"])})
        become_punctual(serves_block_device=live.is_device)
        try:
            group = DiskGroup([session, *map(session.further, live.mounts)], live)
        except (GemdiskError, StoreError) as error:
            with suppress(OSError):
                control.send(owner, {"error": str(error)})
            sys.exit(1)
        daemon = Daemon(group, owner)
        os.chdir("/")
        with suppress(OSError):
            control.send(owner, {"disks": [service.describe_disk() for service in group.services]})
        daemon.run()
