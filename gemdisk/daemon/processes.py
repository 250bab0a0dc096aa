"""From the thread that made a call to its process, and to the application that it competes as.

/proc is read directly here: the files that psutil reads take locks that a caller may hold while it
waits for us.
"""

import os
import pwd
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import Final

from gemdisk.core.applications import Application
from gemdisk.core.cgroups import Cgroups
from gemdisk.daemon.io_priority import Priorities, Priority, priority_of
from gemdisk.options.settings import AppSettings

_NAME_LENGTH: Final = 15  # the kernel cuts a process's name to this
_MOST_SILENT_SWEEPS: Final = 30  # how long a process that /proc does not show may stay silent
_LASTING_GROUPS: Final = ("name", "user", "cgroup")  # these outlive their members


class Competitor:
    """An application, with what keeps it in the scheduler."""

    def __init__(self, app: Application, key: object) -> None:
        self.app = app
        self.key = key
        self.labels = {app.name}  # the names and pids by which settings may refer to it
        self.priorities = Priorities(app)
        self.members = 0
        self.outstanding = 0
        self.retired = False


class Process:
    def __init__(self, pid: int, name: str, competitor: Competitor, name_file: int) -> None:
        self.pid = pid
        self.name = name
        self.competitor = competitor
        self.name_file = name_file  # /proc/PID/comm, which fails once the process has gone
        self.raw_name = b""
        self.announced = False
        self.silent_sweeps = 0
        self.title = ""  # only a profile reads it, and counts the waits
        self.waits = 0


class Caller:
    def __init__(self, thread: int, process: Process, priority: Priority | None = None) -> None:
        self.thread = thread
        self.process = process
        self.priority = priority  # as last seen; None for a thread whose priority is not followed

    def follow_priority(self, now: int) -> bool:
        """Pass the thread's I/O priority on to its application. Returns whether that is news."""
        before = self.priority
        if before is None:
            return False
        self.priority = priority_of(self.thread) or before
        return self.process.competitor.priorities.note(self.priority, before, now)


class Processes:
    def __init__(
        self, group_by: str, settings: AppSettings, on_idle: Callable[[Application, bool], None]
    ) -> None:
        """`on_idle` hears of an application with nothing left, and whether it is gone for good."""
        self.settings = {label: dict(values) for label, values in settings.items()}
        self.ids: Iterator[int] = count()  # for applications; the disks of a run share them
        self._group_by = group_by
        self._on_idle = on_idle
        self._unmatched = set(settings)
        self._cgroups = Cgroups(self.settings)
        self._competitors: dict[object, Competitor] = {}
        self._processes: dict[int, Process] = {}
        self._callers: dict[int, Caller] = {}
        self._kernel_threads: dict[str, Caller] = {}  # by name, those that are no process

    def identify(self, thread: int) -> Caller | None:
        caller = self._callers.get(thread)
        if caller is not None and _is_unchanged(caller.process):
            return caller
        try:
            status = _read_status(thread)
            pid = int(status["Tgid"])
            process = self._processes.get(pid)
            if process is None or not _is_unchanged(process):
                process = self._meet(pid, status)
        except (OSError, KeyError):
            return None
        # A kernel thread has no memory, and a priority that the user did not choose: ext4's journal
        # is one level up, which would make every mix on flash one of unequal weights.
        priority = priority_of(thread) if "VmSize" in status else None
        caller = self._callers[thread] = Caller(thread, process, priority)
        return caller

    def last_known(self, thread: int) -> Process:
        """The process of a thread that has just been identified, without another look at /proc."""
        return (self._callers.get(thread) or self.identify(thread) or self.unknown_caller()).process

    def unconfirmed(self, thread: int, name: str, visible: bool) -> Caller:
        """A caller that /proc does not confirm. It is `visible` if its number holds there."""
        caller = self._callers.get(thread)
        if caller is not None and self._processes.get(caller.process.pid) is caller.process:
            return caller
        process = self._processes.get(thread)
        if process is None or process.name != name:
            key = name if self._group_by == "name" else (thread, name)
            process = self._enter(thread, name, key, name, -1)
            process.announced = not visible
        process.silent_sweeps = 0
        return Caller(0, process)

    def unknown_caller(self) -> Caller:
        """The one application for all requests whose caller is unknown."""
        return self.kernel_thread("unknown")

    def kernel_thread(self, name: str, working_for: Caller | None = None) -> Caller:
        """An application of its own, except that Linux charges write-back to a writer's cgroup."""
        if working_for is not None and working_for.process.competitor.app.regulated:
            return working_for  # one with limits is as good as in a cgroup
        if name not in self._kernel_threads:
            competitor = self._join((0, name), name, {name})
            self._kernel_threads[name] = Caller(0, Process(0, name, competitor, -1))
            self._kernel_threads[name].process.announced = True
        return self._kernel_threads[name]

    def configure(self, settings: AppSettings) -> None:
        """Change settings, for present and future applications."""
        for label, values in settings.items():
            self.settings[label] = self.settings.pop(label, {}) | values
            self._unmatched.add(label)
            self._cgroups.configure(label, values)
            for competitor in self._competitors.values():
                if _refers_to(label, competitor.labels):
                    competitor.app.configure(values, f"application {label}")
                    self._unmatched.discard(label)

    def applications(self) -> list[Application]:
        return [competitor.app for competitor in self._competitors.values()]

    def unmatched(self) -> list[str]:
        """The names and pids that have settings but were never seen."""
        return sorted(self._unmatched.difference(self._cgroups.paths()))

    def sweep(self) -> Iterator[None]:
        """Let go of the threads and processes that have ended, pausing after each look."""
        for thread in list(self._callers):
            if not os.path.exists(f"/proc/{thread}"):
                del self._callers[thread]
            yield
        for pid in list(self._processes):
            process = self._processes[pid]
            process.silent_sweeps += 1
            can_tell = process.name_file >= 0 or process.silent_sweeps > _MOST_SILENT_SWEEPS
            if can_tell and not _is_unchanged(process):
                self._leave(process)
            yield

    def release(self, competitor: Competitor) -> None:
        """Call when a competitor has lost a member or its last outstanding request."""
        if competitor.members or competitor.outstanding:
            return
        ends = self._group_by not in _LASTING_GROUPS and not competitor.retired
        if ends:
            competitor.retired = True
            del self._competitors[competitor.key]
        self._on_idle(competitor.app, ends)

    def _meet(self, pid: int, status: dict[str, str]) -> Process:
        name_file = os.open(f"/proc/{pid}/comm", os.O_RDONLY)
        try:
            raw_name = os.pread(name_file, 64, 0)
            name = os.fsdecode(raw_name[:-1])
            key, title = self._group_of(pid, name, status)
        except (OSError, KeyError):
            os.close(name_file)
            raise
        process = self._enter(pid, name, key, title, name_file)
        process.raw_name = raw_name
        return process

    def _enter(self, pid: int, name: str, key: object, title: str, name_file: int) -> Process:
        competitor = self._join(key, title, {name, str(pid)})
        if pid in self._processes:
            self._leave(self._processes[pid])
        process = self._processes[pid] = Process(pid, name, competitor, name_file)
        return process

    def _group_of(self, pid: int, name: str, status: dict[str, str]) -> tuple[object, str]:
        """The key that a process shares with the rest of its application, and that one's name."""
        if self._group_by == "name":
            return name, name
        if self._group_by == "pgid":
            return status["NSpgid"], name
        if self._group_by == "user":
            user = status["Uid"]
            with suppress(KeyError):
                user = pwd.getpwuid(int(user)).pw_name
            return user, user
        if self._group_by == "cgroup":
            group = _io_cgroup(pid)
            return group, group
        return (pid, name), name  # a process that runs another program starts afresh

    def _join(self, key: object, title: str, labels: set[str]) -> Competitor:
        competitor = self._competitors.get(key)
        if competitor is None:
            competitor = Competitor(Application(next(self.ids), title), key)
            self._competitors[key] = competitor
            if self._group_by == "cgroup":
                self._cgroups.place(competitor.app)
            labels = labels | competitor.labels
        else:
            labels = labels - competitor.labels
        competitor.members += 1
        competitor.labels |= labels
        for label in sorted(self.settings, key=str.isdigit):  # a pid overrides a name
            if _refers_to(label, labels):
                competitor.app.configure(self.settings[label], f"application {label}")
                self._unmatched.discard(label)
        return competitor

    def _leave(self, process: Process) -> None:
        del self._processes[process.pid]
        if process.name_file >= 0:
            os.close(process.name_file)
            process.name_file = -1
        competitor = process.competitor
        if self._group_by != "process":
            competitor.labels.discard(str(process.pid))
        competitor.members -= 1
        self.release(competitor)


def _refers_to(label: str, labels: set[str]) -> bool:
    return label in labels or label[:_NAME_LENGTH] in labels


def _is_unchanged(process: Process) -> bool:
    """Whether the process still exists, and still runs the same program."""
    try:
        return os.pread(process.name_file, 64, 0) == process.raw_name
    except OSError:
        return False


def _read_status(thread: int) -> dict[str, str]:
    """The first value on each line of a thread's status."""
    with open(f"/proc/{thread}/status", errors="replace", newline="\n") as status:
        lines = (line.split() for line in status)
        return {words[0][:-1]: words[1] for words in lines if len(words) > 1}


def _io_cgroup(pid: int) -> str:
    """The process's blkio group of cgroup v1 if it has one, and otherwise its v2 group."""
    with open(f"/proc/{pid}/cgroup", errors="replace") as lines:
        groups = dict(line.rstrip("\n").split(":", 2)[1:] for line in lines)
    legacy = groups.get("blkio", "/")
    return legacy if legacy != "/" else groups.get("", "/")
