"""The titles by which a server tells its processes apart, such as ``postgres: checkpointer``.

Reading one takes a lock that the process may hold while it waits for us, so a thread does it.
"""

import re
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import Final

from gemdisk.daemon.processes import Process

_LONGEST: Final = 60
# After its role, a title may say whom the process serves and what it is doing just now.
_PASSING: Final = re.compile(
    r" +(\[|\(|\d|\S*[:(]\d|[A-Z]{2}|idle\b|waiting\b|recovering\b|performing\b).*", re.DOTALL
)


def role_in(command_line: bytes) -> str:
    """The lasting part of a title, or nothing if the process has not given itself one."""
    first, *rest = command_line.decode(errors="backslashreplace").rstrip("\0 ").split("\0")
    if any(rest) or " " not in first or first.startswith(("/", ".")):
        return ""
    return _PASSING.sub("", first)[:_LONGEST].rstrip(": ")


class Titles:
    def __init__(self) -> None:
        self._wanted: SimpleQueue[Process] = SimpleQueue()
        threading.Thread(target=self._read_titles, daemon=True).start()

    def note_wait(self, process: Process) -> None:
        """A process may take its title late, so it is read again, ever more seldom."""
        process.waits += 1
        if process.waits.bit_count() == 1:
            self._wanted.put(process)

    def _read_titles(self) -> None:
        while True:
            process = self._wanted.get()
            with suppress(OSError), open(f"/proc/{process.pid}/cmdline", "rb", 0) as file:
                process.title = role_in(file.read(4096)) or process.title
