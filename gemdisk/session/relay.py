"""Waits for a command and passes our signals on to it, so that we outlive it and can clean up.

No handler does any of this: one loop takes the signals in turn, and learns who sent each.
"""

import ctypes
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Self

import psutil

from gemdisk.holding import ENDING_SIGNALS, take_held

_GRACE_S = 10  # for a command to end once we have passed a signal on
_STUCK_S = 1  # that a signal may wait to be taken, before we blame the disk
_TICK_S = 0.25
_GENERATIONS = 10  # the children of an orphan that is killed become ours in turn
_SI_KERNEL = 0x80
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_prctl = ctypes.CDLL(None).prctl


def end_with_parent() -> None:
    """The command runs this first. SIGKILL cannot be passed on, so the kernel tells it."""
    _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))


@contextmanager
def orphans_ended() -> Iterator[Callable[[], None]]:
    """Ends what is started within and left running, such as a server that made itself a daemon.

    The result does so at once, and is for when no child of ours is still wanted.
    """
    strangers = set(psutil.Process().children())

    def end_them() -> None:
        for _ in range(_GENERATIONS):
            orphans = set(psutil.Process().children()) - strangers
            for orphan in orphans:
                with suppress(psutil.Error):
                    orphan.kill()
            psutil.wait_procs(list(orphans), _STUCK_S)
            if not orphans:
                return

    _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
    try:
        yield end_them
    finally:
        end_them()
        _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(0))


class Relay:
    """Enter it, with signals held, just before the command starts."""

    def __init__(self) -> None:
        self.received = 0
        self._received_at = 0.0
        self._kill_at = float("inf")
        self._asked_to_end: set[psutil.Process] = set()
        self._strangers = set(psutil.Process().children())  # such as the daemon

    def __enter__(self) -> Self:
        # The command's orphans become our children, so none slips out of reach.
        _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
        return self

    def __exit__(self, *exception: object) -> None:
        _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(0))

    def wait(self, child: "subprocess.Popen[bytes]", on_stuck: Callable[[], None]) -> int:
        """`on_stuck` is called if the command cannot take a signal, as it waits for the disk."""
        with _signals_in_turn() as next_signal:
            self._reap_orphans(child)  # whose SIGCHLD came before we listened
            while True:
                ended = child.poll() is not None
                # A signal to the whole group may have ended it before we have taken our copy.
                for number in take_held():
                    self._pass_on(number)
                # Once we are ending, one more changes nothing, and a stream might never pause.
                is_ending = self._kill_at < float("inf")
                heard_enough = is_ending or signal.sigpending().isdisjoint(_caught())
                if ended and heard_enough and not self._end_the_rest(child):
                    return child.returncode
                self._press(on_stuck)
                event = next_signal()
                if event.si_signo != signal.SIGCHLD:
                    self._pass_on(event.si_signo, told=_terminal_has_told(child, event))
                elif event.si_pid not in (os.getpid(), child.pid):
                    self._reap_orphans(child)

    def _pass_on(self, number: int, told: bool = False) -> None:
        self.received, self._received_at = number, time.monotonic()
        if not told:  # a shell or an editor may rightly live on after Ctrl-C
            self._kill_at = min(self._kill_at, self._received_at + _GRACE_S)
            self._send(number, self._family())

    def _end_the_rest(self, child: "subprocess.Popen[bytes]") -> bool:
        """Whether to wait for others that the command, ended by a signal, has left running.

        They may have been forked too late for it, or ignore Ctrl-C as background jobs do.
        """
        now = time.monotonic()
        if self.received and now < self._received_at + _GRACE_S:
            self._kill_at = min(self._kill_at, self._received_at + _GRACE_S)
        if self._kill_at == float("inf"):
            return False
        self._reap_orphans(child)
        rest = self._family()
        self._send(signal.SIGTERM, set(rest) - self._asked_to_end)
        return bool(rest) and now < self._kill_at + 2 * _STUCK_S  # one may be another user's

    def _press(self, on_stuck: Callable[[], None]) -> None:
        now = time.monotonic()
        overdue = now >= self._kill_at
        if overdue:
            self._send(signal.SIGKILL, self._family())
        waited = overdue or (self.received and _STUCK_S <= now - self._received_at <= _GRACE_S)
        if waited and any(_is_stuck(process.pid, self.received) for process in self._family()):
            on_stuck()

    def _send(self, number: int, processes: Iterable[psutil.Process]) -> None:
        for process in processes:
            with suppress(psutil.Error):
                process.send_signal(number)
            if number == signal.SIGTERM:
                self._asked_to_end.add(process)

    def _family(self) -> list[psutil.Process]:
        """The command and all that it has started, parents first."""
        family = []
        for eldest in set(psutil.Process().children()) - self._strangers:
            with suppress(psutil.Error):
                family += [eldest, *eldest.children(recursive=True)]
        return family

    def _reap_orphans(self, child: "subprocess.Popen[bytes]") -> None:
        for process in set(psutil.Process().children()) - self._strangers:
            if process.pid != child.pid:
                with suppress(ChildProcessError):
                    os.waitpid(process.pid, os.WNOHANG)


@contextmanager
def _signals_in_turn() -> Iterator[Callable[[], signal.struct_siginfo]]:
    """Yields a wait for the next signal. A SIGCHLD from ourselves marks the passing of time.

    `sigtimedwait` would need no thread, but can make up a signal after Ctrl-Z in some Pythons.
    """
    wanted = [signal.SIGCHLD, *_caught()]
    waiter, done = threading.get_ident(), threading.Event()

    def tick() -> None:
        while not done.wait(_TICK_S):
            signal.pthread_kill(waiter, signal.SIGCHLD)

    mask = signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
    try:
        threading.Thread(target=tick, daemon=True).start()
        yield lambda: signal.sigwaitinfo(wanted)
    finally:
        done.set()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _caught() -> list[int]:
    return [number for number in ENDING_SIGNALS if callable(signal.getsignal(number))]


def _terminal_has_told(child: "subprocess.Popen[bytes]", event: signal.struct_siginfo) -> bool:
    if event.si_signo in (signal.SIGINT, signal.SIGQUIT) and event.si_code == _SI_KERNEL:
        with suppress(OSError):
            return os.getpgid(child.pid) == os.getpgrp()
    return False


def _is_stuck(pid: int, number: int) -> bool:
    """Whether this signal, or the SIGKILL that it turns into, is still waiting to be taken."""
    wanted = 1 << number - 1 | 1 << signal.SIGKILL - 1
    with suppress(OSError), open(f"/proc/{pid}/status", "rb") as status:
        masks = (line.split()[1] for line in status if line.startswith((b"SigPnd", b"ShdPnd")))
        return any(int(mask, 16) & wanted for mask in masks)
    return False
