"""The threads of a run, as /proc lists them for ``shim/watch.c``, which looks whether all wait.

`stat` files are never read: they take a lock that a process holds during exec, at times while it
waits for the mount that we serve.
"""

import ctypes
import os
import re
import select
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from typing import Final

from gemdisk.clocks.layout import LIBRARY, fill, layout, structure
from gemdisk.clocks.outside import VERDICT_HOLDS_S, Inspector, Question
from gemdisk.clocks.shared_page import SharedPage
from gemdisk.core.summary import OutsideWait

_STATE: Final = b"\nState:\t"
_ENDED: Final = ord("X")
_RUNNABLE: Final = ord("R")
_HAS_CHILDREN_FILES: Final = os.path.exists("/proc/thread-self/children")
# Older kernels also name a place of sleep for a thread that is being woken.
_TRUSTS_WCHAN: Final = [int(part) for part in re.findall(r"\d+", os.uname().release)[:2]] >= [5, 16]

# What `Activity.skip` returns, unless that is the one file that is readable.
DUE: Final = -layout("-DUE")
SEVERAL_READY: Final = -layout("-SEVERAL_READY")
STILL_BUSY: Final = -layout("-STILL_BUSY")
NEEDS_INSPECTION: Final = -layout("-NEEDS_INSPECTION")
_NEEDS_LISTING: Final = -layout("-NEEDS_LISTING")

BUSY_SINCE: Final = layout("watch.busy_since")
SLEEPER: Final = layout("watch.sleeper")
OFF_CLOCK: Final = layout("watch.off_clock")
SKIPPED: Final = layout("watch.skipped")
OUTSIDE: Final = layout("watch.outside")
_PROCESS_WORDS: Final = layout("watched_process")
_THREAD_WORDS: Final = layout("watched_thread")
_LISTED_AT: Final = layout("watched_process.listed_at")
_MOST_OUTSIDE_WAITS: Final = 15  # and one for all the rest


def is_runnable(thread: int) -> bool:
    return _state_of(thread) == _RUNNABLE


def processor_use(thread: int) -> tuple[int, int] | None:
    """How long a thread has run, and in how many turns, if the kernel keeps count."""
    try:
        used_ns, _, turns = map(int, _read_all(f"/proc/{thread}/schedstat").split())
    except (OSError, ValueError):
        return None
    return (used_ns, turns) if turns else None


def _state_of(thread: int) -> int:
    try:
        return _state_in(_read_all(f"/proc/{thread}/status"))
    except OSError:
        return _ENDED


def _state_in(status: bytes) -> int:
    return status[status.find(_STATE) + len(_STATE)]


def _read_all(path: str) -> bytes:
    """This is several times cheaper than a file object."""
    file, text = os.open(path, os.O_RDONLY), b""
    try:
        while part := os.read(file, 4096):
            text += part
    finally:
        os.close(file)
    return text


def name_of(process: int) -> str:
    try:
        return os.fsdecode(_read_all(f"/proc/{process}/comm")[:-1])
    except OSError:
        return ""


class _Thread:
    def __init__(self, pid: int, number: int) -> None:
        folder = f"/proc/{pid}/task/{number}"
        self.status = os.open(f"{folder}/status", os.O_RDONLY)
        self.wchan = -1
        with suppress(OSError):
            self.wchan = os.open(f"{folder}/wchan", os.O_RDONLY) if _TRUSTS_WCHAN else -1
        self.row = structure(
            "watched_thread", id=number, process=pid, status_file=self.status, wchan_file=self.wchan
        )

    def close(self) -> None:
        os.close(self.status)
        if self.wchan >= 0:
            os.close(self.wchan)


class _Process:
    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.must_follow = False
        self.listed_at_ns = -1  # of its processor time; -1 if its threads' files are no good
        self.threads: dict[int, _Thread] = {}
        self.inspected_at_ns = -1  # of its processor time too
        self.outside = 0  # the address of the wait outside the run that it was then found in

    def processor_time(self) -> int:
        return time.clock_gettime_ns(~self.pid << 3 | 2)  # as clock_getcpuclockid(3) forms it

    def list_threads(self) -> None:
        numbers = {int(name) for name in os.listdir(f"/proc/{self.pid}/task")}
        for number in self.threads.keys() - (numbers if self.listed_at_ns >= 0 else set()):
            self.threads.pop(number).close()
        for number in numbers - self.threads.keys():
            with suppress(FileNotFoundError, ProcessLookupError):
                self.threads[number] = _Thread(self.pid, number)

    def children(self) -> Iterator[int]:
        for number in self.threads if _HAS_CHILDREN_FILES else ():
            with suppress(FileNotFoundError, ProcessLookupError):
                yield from map(int, _read_all(f"/proc/{self.pid}/task/{number}/children").split())

    def close(self) -> None:
        for thread in self.threads.values():
            thread.close()


class Activity:
    def __init__(self, page: SharedPage, awaits_outside: bool) -> None:
        self._page = page
        self._inspector = Inspector()
        self._inspected_at = 0.0  # real time
        self._outside_waits: dict[tuple[str, str], array[int]] = {}  # by program and peer
        self._processes: dict[int, _Process] = {}
        self._tabled: list[_Process] = []
        self._process_table = self._thread_table = array("q")
        self._files: list[int] = []
        self._file_table = array("i")
        self._callback: object = None  # kept alive for C
        self._skip = LIBRARY.gemdisk_skip
        self._skip.argtypes = [ctypes.c_void_p, ctypes.c_int64]
        self._watch = structure("watch", page=page.address, last_busy=-1)
        fill(self._watch, "watch", awaits_outside=awaits_outside)
        self._address = self._watch.buffer_info()[0]
        self.words = memoryview(self._watch)
        # A container may fake this file, and then it tells nothing.
        genuine = os.stat("/proc/loadavg").st_dev == os.stat("/proc/self").st_dev
        load_file = os.open("/proc/loadavg", os.O_RDONLY) if genuine else -1
        fill(self._watch, "watch", load_file=load_file, cores=len(os.sched_getaffinity(0)))

    def add(self, pid: int, must_follow: bool) -> None:
        """Watch a process and its descendants. Some `must_follow` the clock, or stop it jumping."""
        if pid > 0 and pid != os.getpid():  # whoever started us may use the disk
            self._processes.setdefault(pid, _Process(pid)).must_follow |= must_follow
            fill(self._watch, "watch", joins_seen=-1)

    def ask_kernel(self, in_transit: Callable[[], bool]) -> None:
        callback = self._callback = ctypes.CFUNCTYPE(ctypes.c_int)(in_transit)
        fill(self._watch, "watch", in_transit=ctypes.cast(callback, ctypes.c_void_p).value or 0)

    def skip(
        self, files: list[int], until_ns: int, busy: bool, may_jump: bool, roused: bool
    ) -> int:
        """Jump from deadline to deadline while all wait, until there is news or a long pause."""
        if files is not self._files:
            self._files = files
            self._file_table = array(
                "i", [word for file in files for word in (file, select.POLLIN)]
            )
            fill(
                self._watch, "watch", files=self._file_table.buffer_info()[0], file_count=len(files)
            )
        outcome: int = self._skip(self._address, until_ns, busy, may_jump, roused)
        if outcome == _NEEDS_LISTING:
            self._list()
            outcome = self._skip(self._address, until_ns, busy, may_jump, False)
        return STILL_BUSY if outcome == _NEEDS_LISTING else outcome

    def inspect(self) -> None:
        """Have it found out what the processes that have run since the last time now wait for."""
        if not self._inspector.is_busy:
            members = [one.pid for one in self._tabled if one.must_follow]
            if not (questions := self._questions()):
                return
            self._inspector.ask(questions, members)
        for question, peer in self._inspector.answers():
            self._inspected_at = time.monotonic()
            fill(self._watch, "watch", uninspected=0)
            process = self._processes.get(question.process)
            if process and peer is not None:
                process.outside = self._address_of_wait(process.pid, peer) if peer else 0
                self._note_inspection(process, question.used_ns)

    def doubt_outside_waits(self) -> None:
        if time.monotonic() - self._inspected_at > VERDICT_HOLDS_S:
            for process in self._tabled:
                if process.outside:
                    self._note_inspection(process, -1)

    def outside_waits(self) -> list[OutsideWait]:
        waits = [
            OutsideWait(
                program=program,
                peer=peer,
                wait_ns=words[layout("outside_wait.whole")],
                idle_ns=words[layout("outside_wait.idle")],
                skipped_ns=words[layout("outside_wait.skipped")],
            )
            for (program, peer), words in self._outside_waits.items()
        ]
        return sorted((one for one in waits if one.wait_ns), key=lambda one: -one.wait_ns)

    def _questions(self) -> list[Question]:
        questions, at = [], layout("watched_thread.may_await_file")
        for index, process in enumerate(self._tabled):
            row = self._process_table[index * _PROCESS_WORDS : (index + 1) * _PROCESS_WORDS]
            used_ns, end = (
                row[layout("watched_process.used")],
                at + len(process.threads) * _THREAD_WORDS,
            )
            if row[layout("watched_process.may_await_file")] and used_ns != process.inspected_at_ns:
                flags = self._thread_table[at:end:_THREAD_WORDS]
                threads = [*compress(process.threads, flags)]
                questions.append(Question(process.pid, used_ns, threads))
            at = end
        return questions

    def _note_inspection(self, process: _Process, used_ns: int) -> None:
        process.inspected_at_ns = used_ns
        if process in self._tabled:
            row = self._tabled.index(process) * _PROCESS_WORDS
            self._process_table[row + layout("watched_process.inspected_at")] = used_ns
            self._process_table[row + layout("watched_process.outside")] = process.outside

    def _address_of_wait(self, pid: int, peer: str) -> int:
        waits, key = self._outside_waits, (name_of(pid) or "a program", peer)
        if key not in waits and len(waits) >= _MOST_OUTSIDE_WAITS:
            key = ("a program", "something else")
        return waits.setdefault(key, structure("outside_wait")).buffer_info()[0]

    def _list(self) -> None:
        for index, process in enumerate(self._tabled):
            process.listed_at_ns = self._process_table[index * _PROCESS_WORDS + _LISTED_AT]
        for pid in self._page.new_processes():
            self.add(pid, must_follow=True)
        pending = list(self._processes.values())
        while pending:
            process = pending.pop()
            try:
                if (used_ns := process.processor_time()) == process.listed_at_ns:
                    continue
                process.list_threads()
                process.listed_at_ns = used_ns
                for child in process.children():
                    if child not in self._processes:
                        self.add(child, process.must_follow)
                        pending.extend(filter(None, [self._processes.get(child)]))
            except OSError:
                self._processes.pop(process.pid).close()
        self._make_tables()

    def _make_tables(self) -> None:
        self._tabled = list(self._processes.values())
        processes, threads = array("q"), array("q")
        for one in self._tabled:
            row = structure("watched_process", id=one.pid, thread_count=len(one.threads))
            fill(row, "watched_process", must_follow=one.must_follow, listed_at=one.listed_at_ns)
            fill(row, "watched_process", inspected_at=one.inspected_at_ns, outside=one.outside)
            processes.extend(row)
            for thread in one.threads.values():
                threads.extend(thread.row)
        self._process_table, self._thread_table = processes, threads
        fill(
            self._watch,
            "watch",
            processes=processes.buffer_info()[0],
            process_count=len(self._tabled),
            threads=threads.buffer_info()[0],
            thread_count=sum(len(one.threads) for one in self._tabled),
            joins_seen=self._page.joins_seen,
            last_busy=-1,
        )
