"""Runs the user's check on states, several at a time."""

import os
import select
import signal
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Final, NamedTuple

from fuse_fs.stores.libc import pidfd_open
from gemdisk.crashes.base_folder import Used
from gemdisk.crashes.states import State
from gemdisk.crashes.workspaces import Workspace
from gemdisk.holding import signals_held

OUTPUT_VARIABLE: Final = "GEMDISK_OUTPUT"
FIRST_PATIENCE_S: Final = 30.0
_LEAST_PATIENCE_S: Final = 10.0
_TIMES_THE_SLOWEST: Final = 10
_SAID_BYTES: Final = 2000


class Verdict(NamedTuple):
    status: int | None  # None if it hung
    said: str = ""
    used: Used | None = None  # of the real folder, by a check that failed over one

    @property
    def failed(self) -> bool:
        return self.status != 0


def patience_after(slowest: float) -> float:
    """Seconds after which a program has hung, given the longest that it has rightly taken."""
    return max(_LEAST_PATIENCE_S, _TIMES_THE_SLOWEST * slowest)


def end_group(leader: "subprocess.Popen[bytes]") -> int:
    """End all that it has started. It is reaped last, so its number cannot be another's."""
    if leader.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader.pid, signal.SIGKILL)
    return leader.wait()


class _Check:
    def __init__(self, line: str, workspace: Workspace) -> None:
        beside = os.path.dirname(workspace.output)
        self._said = tempfile.TemporaryFile(dir=beside)  # noqa: SIM115 (`end` closes it)
        self._started = time.monotonic()
        self._process = workspace.start(
            line,
            shell=True,
            env=workspace.environment | {OUTPUT_VARIABLE: workspace.output},
            stdin=subprocess.DEVNULL,
            stdout=self._said,
            stderr=self._said,
            start_new_session=True,
        )
        self._ended = pidfd_open(self._process.pid)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def wait(self, patience: float) -> bool:
        waiting = select.poll()
        waiting.register(self._ended, select.POLLIN)
        return bool(waiting.poll(max(0.0, patience - self.seconds) * 1000))

    def end(self) -> Verdict:
        status = end_group(self._process)
        os.close(self._ended)
        with self._said as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _SAID_BYTES))
            said = file.read().decode(errors="replace").strip()
        return Verdict(128 - status if status < 0 else status, said)


class Checker:
    def __init__(self, line: str, workspaces: Sequence[Workspace], timeout: float | None) -> None:
        """The first is where the command ran, so paths that it stored hold there."""
        self.jobs = len(workspaces)
        self._line = line
        self._timeout = timeout
        self._slowest = 0.0
        self._workspaces = list(workspaces)
        self._running: dict[Workspace, _Check] = {}

    @property
    def patience(self) -> float:
        """Seconds after which a check has hung."""
        learnt = patience_after(self._slowest)
        return self._timeout or (learnt if self._slowest else FIRST_PATIENCE_S)

    def alone(self, state: State) -> Verdict:
        self._start(self._workspaces[0], state)
        return self._finish(self._workspaces[0])

    def until_failure(self, states: Iterator[State]) -> Iterable[tuple[State, Verdict]]:
        """Checks states in order. None starts after a failure, so that it is looked at alone."""
        free = self._workspaces[: self.jobs]
        busy: deque[tuple[Workspace, State]] = deque()
        failed = False
        while True:
            while free and not failed and (state := next(states, None)):
                busy.append((free.pop(0), state))
                self._start(*busy[-1])
            if not busy:
                return
            workspace, state = busy.popleft()
            verdict = self._finish(workspace)
            failed |= verdict.failed
            free.append(workspace)
            yield state, verdict

    def _start(self, workspace: Workspace, state: State) -> None:
        workspace.load(state)
        with signals_held():
            self._running[workspace] = _Check(self._line, workspace)

    def _finish(self, workspace: Workspace) -> Verdict:
        check = self._running[workspace]
        was_running = not check.wait(0)
        ended = check.wait(self.patience)
        with signals_held():
            verdict = self._running.pop(workspace).end()
        if not verdict.failed and (was_running or not self._slowest):
            self._slowest = max(self._slowest, check.seconds)
        used = workspace.unload()
        verdict = verdict if ended else verdict._replace(status=None)
        return verdict._replace(used=used) if verdict.failed else verdict

    def close(self) -> None:
        while self._running:
            self._running.popitem()[1].end()
