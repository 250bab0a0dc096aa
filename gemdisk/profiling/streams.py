"""The standard streams of a command that may run several times."""

import os
import select
import signal
import stat
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress

from gemdisk.errors import GemdiskError

_KEPT_BYTES = 16 << 20  # of the output's end
_PIECE = 1 << 16
_SILENCE_S = 0.5  # after which a pipe that has given nothing is taken to be unused
_MOST_INPUT_BYTES = 1 << 30


def start_thread(work: Callable[[], None]) -> threading.Thread:
    """It takes no signals, since the main thread waits for them."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return thread


class Output:
    """Takes what the command writes to `fd`, keeps its end, and may pass it on to our stderr."""

    def __init__(self, echoes: bool) -> None:
        self._echoes = echoes
        self._kept = bytearray()
        self._source, self.fd = os.pipe()
        self._stop = os.eventfd(0)
        self._thread = start_thread(self._copy)

    def close(self) -> None:
        """A process that the command left running may hold the pipe open for ever."""
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        for fd in (self.fd, self._source, self._stop):
            os.close(fd)

    @property
    def text(self) -> str:
        return self._kept.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")

    def _copy(self) -> None:
        waiting = select.poll()
        for fd in (self._source, self._stop):
            waiting.register(fd, select.POLLIN)
        while True:
            ready = dict(waiting.poll())
            if self._source in ready:
                self._take(os.read(self._source, 1 << 20))  # all that a pipe can hold
            if self._stop in ready:
                return

    def _take(self, data: bytes) -> None:
        self._kept += data
        del self._kept[:-_KEPT_BYTES]
        with suppress(OSError):
            while data and self._echoes:
                data = data[os.write(2, data) :]


class Input:
    """Gives every run the same standard input, if that is a file or a pipe."""

    def __init__(self, stack: ExitStack, keeps_pipe: bool) -> None:
        """To keep a pipe is to read it to its end now."""
        self._fd, self._start = 0, None
        try:
            mode = os.fstat(0).st_mode
        except OSError:
            return
        if stat.S_ISREG(mode):
            self._start = os.lseek(0, 0, os.SEEK_CUR)
        elif keeps_pipe and stat.S_ISFIFO(mode) and select.select([0], [], [], _SILENCE_S)[0]:
            self._fd, self._start = _copy_of_input(stack), 0

    def rewound(self) -> dict[str, int]:
        if self._start is None:
            return {}
        os.lseek(self._fd, self._start, os.SEEK_SET)
        return {"stdin": self._fd}


def _copy_of_input(stack: ExitStack) -> int:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while data := os.read(0, _PIECE):
        copy.write(data)
        if copy.tell() > _MOST_INPUT_BYTES:
            raise GemdiskError(
                "the standard input is kept for each run, and is over the limit of 1 GiB; "
                "save it in a file, or move its pipe into the command with sh -c"
            )
    copy.flush()
    return copy.fileno()
