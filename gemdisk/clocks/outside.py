"""Finds out whether a sleeping process waits for something outside the run."""

import os
import struct
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple

from gemdisk.clocks.awaited_files import OpenFile, awaited_files, open_file, open_files
from gemdisk.clocks.sockets import peer_of

VERDICT_HOLDS_S = 0.1  # that a peer is outside, since the run may yet be given that end
_PATIENCE_S = 0.002
_MOST_REMEMBERED = 1 << 14
_STANDARD_FILES = {0: "its standard input", 1: "its standard output", 2: "its standard error"}
_TERMINALS = ("/dev/pts/", "/dev/tty", "/dev/console")
_TERMINAL_MASTERS = ("/dev/ptmx", "/dev/pts/ptmx")


class Question(NamedTuple):
    process: int
    used_ns: int  # its processor time, which tells later whether the answer still holds
    threads: list[int]


class Answer(NamedTuple):
    question: Question
    peer: str | None  # empty if it waits for nothing outside, and None if it has woken


class Inspector:
    """It works in a thread of its own, since these files of /proc can wait on the mount."""

    def __init__(self) -> None:
        self.is_busy = False
        self._questions: SimpleQueue[tuple[list[Question], list[int]]] = SimpleQueue()
        self._answers: SimpleQueue[list[Answer]] = SimpleQueue()
        self._members: list[int] = []
        self._held: dict[str, list[OpenFile]] | None = None  # by the run, by their targets
        # By a file's target and process: its other end in the run, or None if it has no peer.
        self._inside: dict[tuple[str, int], OpenFile | None] = {}
        self._outside: dict[tuple[str, int], tuple[str, float]] = {}  # with when we found it so
        threading.Thread(target=self._work, daemon=True).start()

    def ask(self, questions: list[Question], members: list[int]) -> None:
        """`members` are the processes of the run."""
        self.is_busy = True
        self._questions.put((questions, members))

    def answers(self) -> list[Answer]:
        """Empty if they take more than a moment."""
        try:
            answers = self._answers.get(timeout=_PATIENCE_S)
        except Empty:
            return []
        self.is_busy = False
        return answers

    def _work(self) -> None:
        while True:
            questions, members = self._questions.get()
            self._members, self._held = [*members, os.getpid()], None  # the run may wait for us
            for known in (self._inside, self._outside):
                if len(known) > _MOST_REMEMBERED:
                    known.clear()
            self._answers.put([Answer(one, self._awaited_peer(one)) for one in questions])

    def _awaited_peer(self, question: Question) -> str | None:
        verdict: str | None = ""
        for thread in question.threads:
            with suppress(OSError, ValueError, OverflowError, LookupError, struct.error):
                files = awaited_files(question.process, thread)
                if files is None:
                    verdict = None
                for file in files or ():
                    if peer := self._outside_peer(file, thread):
                        return peer
        return verdict

    def _outside_peer(self, file: OpenFile, thread: int) -> str:
        key = (file.target, file.process)
        if key in self._inside and _is_still_open(self._inside[key]):
            return ""
        peer, found_at = self._outside.get(key, ("", 0.0))
        if peer and time.monotonic() - found_at < VERDICT_HOLDS_S:
            return peer
        description, ends, is_server = self._other_ends(file)
        end = next(iter(ends), None)
        if end or not description:
            self._inside[key] = end
            return ""
        # An end in the run that was closed while we looked has ended the wait.
        if not (peer or is_server) and file not in (awaited_files(file.process, thread) or ()):
            return ""
        self._outside[key] = (description, time.monotonic())
        return description

    def _other_ends(self, file: OpenFile) -> tuple[str, Iterable[OpenFile], bool]:
        """What to call the peer, if any; where the run holds it; whether it is a server."""
        target, standard = file.target, _STANDARD_FILES.get(file.number)
        if target.startswith("socket:"):
            peer = peer_of(file.process, file.number, int(target[len("socket:[") : -1]))
            if peer is None:
                return "", (), False
            ends = self._holders(f"socket:[{inode}]" for inode in peer.inodes)
            return standard or peer.description, ends, peer.is_server
        if target.startswith(_TERMINALS) and target not in _TERMINAL_MASTERS:
            return "the terminal", self._holders(_TERMINAL_MASTERS), False
        if target.startswith(("pipe:", "/")) and file.is_pipe():
            writing = not file.allows(writing=True) or file.allows(writing=False)
            ends = (end for end in self._holders([target]) if end.allows(writing))
            return standard or ("a pipe" if target[0] == "p" else f"the pipe {target}"), ends, False
        return "", (), False

    def _holders(self, targets: Iterable[str]) -> Iterable[OpenFile]:
        if self._held is None:
            self._held = {}
            for process in self._members:
                for file in open_files(process):
                    self._held.setdefault(file.target, []).append(file)
        return [file for target in targets for file in self._held.get(target, ())]


def _is_still_open(end: OpenFile | None) -> bool:
    try:
        return end is None or open_file(end.process, end.number) == end
    except OSError:
        return False
