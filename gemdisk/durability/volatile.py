"""What a power cut can lose, on a mount or on a device."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Final, NamedTuple

from fuse_fs.host import Done
from fuse_fs.kernel.calls import Call
from fuse_fs.names import PATHLESS_STORES, Cuts
from fuse_fs.nodes import Node

# How much may be kept in order to be put back. Past that, all counts as written back, which is
# legal at any moment, and writes are not followed until the next sync or change of a name.
_BYTES_UNASKED: Final = 64 << 20
_BYTES_ASKED: Final = 1 << 30
BYTES_OF_A_NOTE: Final = 4096


def budget_for(cuts: Cuts, store: str) -> int:
    """Zero for a store that outlives the mount, unless the user has asked."""
    return _BYTES_ASKED if cuts == "asked" else _BYTES_UNASKED * (store in PATHLESS_STORES)


class Write(NamedTuple):
    node: Node | None  # None on a device
    offset: int
    data: memoryview


class VolatileState(ABC):
    def __init__(self, budget: int) -> None:
        # Hears of each call that a fault can cut at, with its paths. It raises if it has cut.
        self.before_call: Callable[[str, Sequence[bytes], Write | None], None] | None = None
        self.budget = budget
        self.overflowed = False  # since the last cut, so that some changes could not be lost
        self.was_cramped = False  # likewise, because the store needed the room of deleted files
        self.is_off = False
        self._syncs: dict[Call, None] = {}  # that wait for the drive

    def follow_sync(self, call: Call, on_answer: Done) -> None:
        """`on_answer` hears how it ends, unless a cut has failed it."""

        def answered(error: int) -> None:
            if call in self._syncs:
                del self._syncs[call]
                on_answer(error)

        self._syncs[call] = None
        call.when_answered(answered)

    def fail_syncs(self) -> None:
        while self._syncs:
            self._syncs.popitem()[0].finish(errno.EIO)

    @abstractmethod
    def keep_part(self, write: Write, size: int) -> None:
        """The cut that comes next interrupts this write, and so many of its bytes survive."""

    @abstractmethod
    def cut(self) -> list[str]:
        """No store call may be under way. Returns what could not be put back, and why."""

    @abstractmethod
    def at_risk(self) -> Iterator[tuple[str, str]]:
        """What is not yet durable: a path, and its changes in words."""

    @property
    def has_changes(self) -> bool:
        return any(self.at_risk())

    @property
    def is_settled(self) -> bool:
        """Whether the kernel has forgotten what it had cached before the last cut."""
        return True
