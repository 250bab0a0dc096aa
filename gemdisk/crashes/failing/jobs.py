"""A process for each job, forked once, which carries out one request after another."""

import logging
import multiprocessing
import os
import signal
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from types import FrameType
from typing import Any

from fuse_fs.host import StoreError
from fuse_fs.requirements import path_to_mount_with
from gemdisk.crashes.failing.runner import Runner, Staging
from gemdisk.errors import GemdiskError
from gemdisk.holding import ENDING_SIGNALS, signals_blocked, signals_held
from gemdisk.session.relay import end_with_parent


class Job:
    def __init__(self, staging: Staging) -> None:
        context = multiprocessing.get_context("fork")
        self._link, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(staging, theirs))
        with theirs, signals_blocked():
            self._process.start()

    def send(self, request: str, *arguments: object) -> None:
        """The request is a method of `Runner`."""
        with suppress(ConnectionError):  # `receive` says what has become of it
            self._link.send((request, arguments))

    def receive(self) -> Any:
        try:
            answer = self._link.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            raise GemdiskError(
                f"a job ended with status {self._process.exitcode}, so the search has no result; "
                "'gemdisk doctor' releases what it left"
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def ask(self, request: str, *arguments: object) -> Any:
        self.send(request, *arguments)
        return self.receive()

    @signals_held()
    def close(self) -> None:
        self._process.terminate()
        self._process.join()
        self._link.close()


class _Bugs(logging.Handler):
    """The file system answers a bug of its own with EIO, which must not be blamed on a program."""

    last: object = None

    def emit(self, record: logging.LogRecord) -> None:
        self.last = record.exc_info[1] if record.exc_info else record.getMessage()


def _leave(number: int, frame: FrameType | None) -> None:
    for each in ENDING_SIGNALS:
        signal.signal(each, lambda number, frame: None)
    raise SystemExit


def _work(staging: Staging, link: Connection) -> None:
    os.setsid()  # Ctrl-C is for our parent, who then ends us
    end_with_parent()
    for number in ENDING_SIGNALS:
        signal.signal(number, _leave)
    logging.getLogger("fuse_fs").addHandler(bugs := _Bugs())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDING_SIGNALS)
    with ExitStack() as stack, suppress(EOFError, ConnectionError):
        runner = None
        while True:
            request, arguments = link.recv()
            try:
                if runner is None:
                    with signals_held():
                        runner = Runner(staging, stack)
                    os.environ["PATH"] = path_to_mount_with()
                answer = getattr(runner, request)(*arguments)
            except (GemdiskError, StoreError) as error:
                answer = GemdiskError(str(error))
            except (OSError, MemoryError) as error:
                answer = error
            if bugs.last:
                answer = GemdiskError(f"the mount met a fault of its own, {bugs.last!r}")
            link.send(answer)
