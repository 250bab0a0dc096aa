"""Tells why a daemon died, from its exit status, its log and the kernel's count of its victims."""

import os
import signal
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Final, Self

from gemdisk.errors import printable

BASELINE_NAME: Final = "oom-kills"
_TAIL_BYTES: Final = 1 << 16
_LONGEST_QUOTE: Final = 400
_TRACEBACK: Final = "Traceback (most recent call last):\n"
_UNCAUGHT: Final = '  File "<string>"'  # Only such a traceback reaches the code that `spawn` gives.
_MEMORY_FIX: Final = (
    "allow it more memory, have the program write less, or keep the bytes in a folder with "
    "--store PATH where the command has that option"
)


@dataclass(frozen=True)
class PostMortem:
    log: str
    counter: str = ""  # the file in which the kernel counts what it has killed for memory
    kills_before: int = 0

    @classmethod
    def prepare(cls, log: str) -> Self:
        """Call before the daemon starts. The count is also saved, for whoever finds it dead."""
        for counter in _counters():
            if (kills := _kills(counter)) is not None:
                with suppress(OSError):
                    Path(log).with_name(BASELINE_NAME).write_text(f"{kills} {counter}")
                return cls(log, counter, kills)
        return cls(log)

    @classmethod
    def load(cls, log: str) -> Self:
        """Call before the session's files are removed."""
        kills, _, counter = _tail(os.path.join(os.path.dirname(log), BASELINE_NAME)).partition(" ")
        return cls(log, counter, int(kills)) if kills.isdecimal() else cls(log)

    def cause(self, status: int | None = None) -> str:
        """The rest of a sentence about the daemon. Only its parent knows its `status`."""
        text = _tail(self.log)
        see_log = f"; the details are in {self.log}" if text else ""
        if status is None or status > 0:
            last_traceback = text.rpartition(_TRACEBACK)[2]
            if status or last_traceback.startswith(_UNCAUGHT):
                error = last_error(self.log)
                if _is_for_memory(error):
                    return f"ran out of memory; {_MEMORY_FIX}"
                return f"failed with {error}{see_log}" if error else f"ended with status {status}"
        if status in (None, -signal.SIGKILL) and (_kills(self.counter) or 0) > self.kills_before:
            # The count does not say whom the kernel chose.
            return f"was killed by signal 9, most likely for lack of memory; {_MEMORY_FIX}"
        if status is not None and status < 0:
            return f"was killed by signal {-status} ({signal.strsignal(-status)}){see_log}"
        if fatal := text.partition("Fatal Python error: ")[2]:
            return f"crashed ({_quoted(fatal.splitlines()[0])}){see_log}"
        return f"ended without an error of its own, as when it is killed{see_log}"


def why_recording_is_spoilt(log: str, refusals: int) -> str:
    """A call that failed by our fault makes a program act as it would not on a real disk."""
    error = last_error(log)
    if refusals or _is_for_memory(error):
        return (
            "the disk's daemon, which keeps all that is written in memory, ran out of it and "
            "failed some calls; allow it more memory, or have the program write less"
        )
    if _TRACEBACK in _tail(log):
        return f"the disk's daemon failed a call with {error}; the details are in {log}"
    return ""


def _is_for_memory(error: str) -> bool:
    return "MemoryError" in error.partition(":")[0]


def last_error(log: str) -> str:
    """The exception that ends the last traceback in a log, or else the log's last line."""
    before, found, after = _tail(log).rpartition(_TRACEBACK)
    lines = [line for line in (after or before).splitlines() if line[:1].strip()]
    return _quoted(lines[0 if found else -1]) if lines else ""


def _quoted(line: str) -> str:
    return printable(line[:_LONGEST_QUOTE].strip())


def _tail(path: str) -> str:
    with (
        suppress(OSError),
        open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file,
    ):
        if (size := os.fstat(file.fileno()).st_size) > _TAIL_BYTES:
            file.seek(size - _TAIL_BYTES)
        return (file.read(_TAIL_BYTES) or b"").decode(errors="replace")
    return ""


def _counters() -> list[str]:
    """Our cgroup's come first, as the whole machine's also counts strangers."""
    counters = []
    for line in _tail("/proc/self/cgroup").splitlines():
        controller, _, group = line.partition(":")[2].partition(":")
        if controller == "memory":
            counters.append(f"/sys/fs/cgroup/memory{group}/memory.oom_control")
        elif not controller:
            counters.append(f"/sys/fs/cgroup{group}/memory.events")
    return [*counters, "/proc/vmstat"]


def _kills(counter: str) -> int | None:
    for line in _tail(counter).splitlines():
        name, _, count = line.partition(" ")
        if name == "oom_kill" and count.isdecimal():
            return int(count)
    return None
