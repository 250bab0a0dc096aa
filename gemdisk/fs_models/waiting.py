"""Lets a model's procedures be written in order, as the kernel's are: each yields its waits."""

from collections.abc import Iterator
from functools import partial

from fuse_fs.host import Done, ignore


class Wait:
    """Ends once all its parts have."""

    __slots__ = ("_listeners", "error", "parts")

    def __init__(self, parts: int = 1) -> None:
        self.parts = parts
        self.error = 0
        self._listeners: list[Done] = []

    def then(self, listener: Done) -> None:
        if self.parts:
            self._listeners.append(listener)
        else:
            listener(self.error)

    def end_part(self, error: int = 0) -> None:
        self.error = self.error or error
        self.parts -= 1
        if not self.parts:
            listeners, self._listeners = self._listeners, []
            for listener in listeners:
                listener(self.error)


Steps = Iterator[Wait]


def run(steps: Steps, done: Done = ignore, error: int = 0) -> None:
    """Take the steps in turn, and give `done` the first error that any of them met."""
    for wait in steps:
        if wait.parts:
            wait.then(partial(_resume, steps, done, error))
            return
        error = error or wait.error
    done(error)


def _resume(steps: Steps, done: Done, earlier: int, error: int) -> None:
    run(steps, done, earlier or error)


def all_of(*waits: Wait) -> Wait:
    """Ends once they all have. Their errors are somebody else's."""
    ended = Wait(len(waits))
    for wait in waits:
        wait.then(lambda error: ended.end_part())
    return ended
