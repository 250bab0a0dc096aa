"""What the file system needs from the process that serves it.

One thread runs everything: the host's loop waits for the kernel, calls the file system, and calls
it back when the drive has finished. So a handler never blocks, and needs no lock.
"""

from collections.abc import Callable, Sequence
from typing import Final, Protocol

# ("read" | "write" | "flush" | "discard", first sector, sector count)
Access = tuple[str, int, int]
Done = Callable[[int], None]  # takes 0 or an errno
Work = Callable[[], None]  # a store call that may block, for another thread

FLUSH: Final = (("flush", 0, 0),)


def ignore(error: int) -> None:
    """The `Done` of something that nobody waits for."""


class StoreError(Exception):
    """A store or mount that cannot be used. The message names the cause and the fix."""


class CallWatcher(Protocol):
    """Hears of every call from the kernel, whether or not it reaches the drive."""

    def arrived(self, thread: int) -> None: ...

    def answering(self, thread: int, operation: str, size: int) -> None:
        """The answer is about to leave. `size` is that of a read or a write."""


class Host(Protocol):
    capacity: int  # sectors

    def wall_ns(self) -> int:
        """The time of day that programs on the mount see."""

    def now(self) -> int:
        """The time of what is being handled, on the model's timeline."""

    def kernel_thread(self, name: str, working_for: object | None = None) -> object:
        """A caller that stands for one of the kernel's threads, perhaps on another's behalf."""

    def call_later(self, delay_ns: int, callback: Callable[[], None]) -> None:
        """Call back after this long on the model's timeline."""

    def identify(self, thread_id: int) -> object | None:
        """Who a calling thread is, or None if unknown. The answer outlives the thread."""

    def submit(
        self,
        caller: object | None,
        accesses: Sequence[Access],
        done: Done,
        work: Work | None = None,
        sync: bool = True,
    ) -> None:
        """Send all `accesses` to the drive at once, while `work` runs on another thread.

        `done` is called on the loop's thread, possibly before this returns, when both have
        finished: with 0, the errno of an OSError from `work`, or the drive's errno. `sync` is
        false for write-back that nobody waits for.
        """

    def probe(self, reply: Callable[[bytes], None]) -> None:
        """Answer a read of the hidden probe file, which measures the path's own delay."""
