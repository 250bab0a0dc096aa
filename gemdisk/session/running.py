"""Runs a command on a disk that lasts exactly as long as it does."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from gemdisk.clocks.preload import CAN_TRACE, PAGE_VARIABLE, by_launcher
from gemdisk.core.summary import Summary
from gemdisk.errors import GemdiskError
from gemdisk.files.beneath import beneath, leads_through
from gemdisk.holding import signals_held, take_held
from gemdisk.link.control import DaemonGoneError
from gemdisk.options.live import LiveSettings
from gemdisk.session.launch import Launched
from gemdisk.session.misplaced import PathAdvice
from gemdisk.session.relay import Relay, end_with_parent
from gemdisk.session.starting import Starter

_CRASHES = (signal.SIGABRT, signal.SIGSEGV)


class CommandError(GemdiskError):
    """The command could not be started. It ends us with the status that a shell would give."""

    def __init__(self, message: str, exit_status: int) -> None:
        super().__init__(message)
        self.exit_status = exit_status


class Observer(Protocol):
    """Measures a command from just before its start to just after its end."""

    def begin(self, launched: Launched) -> dict[str, int]:
        """Returns the files that shall be the command's "stdin", "stdout" or "stderr"."""

    def end(self) -> None: ...


def run_command(
    command: Sequence[str],
    live: LiveSettings,
    *,
    stdout_to_stderr: bool = False,
    observer: Observer | None = None,
) -> tuple[int, Summary]:
    """Returns the command's exit status, as a shell gives it, and the run's figures."""
    program = locate(command[0])
    with signals_held():
        try:
            launched = Launched(live, for_commands=True)
            status, summary, received = _run(program, command, launched, stdout_to_stderr, observer)
        finally:
            late = take_held()  # the daemon sends one when it fails, which must not hide its error
    if live.time != "real" and not _is_covered(program, live):
        _warn_of_real_time(summary, program)
    if status == 0:
        status = -(received or next(iter(late), 0))
    return (128 - status if status < 0 else status), summary


def _run(
    program: str,
    command: Sequence[str],
    launched: Launched,
    stdout_to_stderr: bool,
    observer: Observer | None,
) -> tuple[int, Summary, int]:
    """Returns the command's status, the figures, and the last signal that came meanwhile, or 0."""
    with Relay() as relay:
        try:
            advice = PathAdvice([] if launched.live.over else launched.sessions, command)
            child = _start(program, command, launched, stdout_to_stderr, observer)
        except BaseException as error:
            launched.abandon(error)
            raise
        try:
            _tell(launched, "watch", pid=child.pid, supervisor=os.getpid())
            status = relay.wait(child, on_stuck=lambda: _tell(launched, "hurry"))
            if observer:
                with suppress(DaemonGoneError):
                    observer.end()
            _tell(launched, "hurry")
            advice.collect(failed=not relay.received and (status > 0 or -status in _CRASHES))
        finally:
            summary = launched.end(force=True)
    summary.warnings.extend(advice.warnings(summary))
    return status, summary, relay.received


def _tell(launched: Launched, request: str, **arguments: object) -> None:
    with suppress(DaemonGoneError):  # the end of the run reports that
        launched.session.ask(request, **arguments)


def locate(name: str) -> str:
    """The program as seen from here, since it starts in the mount. One of the store's is kept."""
    found = shutil.which(name)
    if found is None and "/" not in name:
        raise CommandError(f"{name}: command not found; check its spelling and your PATH", 127)
    return os.path.abspath(found or name) if os.path.exists(found or name) else name


def _start(
    program: str,
    command: Sequence[str],
    launched: Launched,
    stdout_to_stderr: bool,
    observer: Observer | None,
) -> "subprocess.Popen[bytes]":
    starter = Starter(launched)
    environment = starter.environment()
    stderr = subprocess.DEVNULL if sys.__stderr__ is None else 2
    live = launched.live
    is_moved = "/" in command[0] and not live.over
    arguments = [program if is_moved else command[0], *command[1:]]
    if PAGE_VARIABLE in environment and _may_be_static(program, starter.place, live):
        program, arguments = by_launcher(program, arguments)
    streams = {"stdout": stderr} if stdout_to_stderr else {}
    if observer:
        streams |= observer.begin(launched)
    try:
        return starter.start(
            arguments,
            executable=program,
            env=environment,
            preexec_fn=end_with_parent,
            **streams,
        )
    except OSError as error:
        absent = isinstance(error, FileNotFoundError)
        fix = "check the path" if absent else "make it executable, or name its interpreter first"
        message = f"cannot run {command[0]}: {error.strerror}; {fix}"
        raise CommandError(message, 127 if absent else 126) from None


def _may_be_static(program: str, mount: str, live: LiveSettings) -> bool:
    """One on the disk is not read, as the drive would be charged for that."""
    from gemdisk.clocks.blind_spots import STATIC, kind_of

    path = beneath(program if live.over else os.path.join(mount, program))
    if not (CAN_TRACE and os.access(path, os.X_OK)):
        return False
    return not os.path.isabs(program) or _is_covered(program, live) or kind_of(path) == STATIC


def _is_covered(program: str, live: LiveSettings) -> bool:
    return leads_through(program, live.covered_folders.values())


def _warn_of_real_time(summary: Summary, program: str) -> None:
    from gemdisk.clocks.blind_spots import kind_of, why_never_reached

    warning = why_never_reached(kind_of(program), os.path.basename(program)[:15])
    if warning and warning not in summary.warnings:
        summary.warnings.append(warning)
