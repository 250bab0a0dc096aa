"""A fault that acts on the calls to a mount's files, and not on the drive's requests."""

from dataclasses import dataclass
from typing import Final, NamedTuple

from disk_models.faults import Rule
from gemdisk.options.path_patterns import PathPattern

CALL_OPS: Final = ("read", "write", "flush")  # which the drive has too
NAME_OPS: Final = ("open", "create", "rename", "remove", "stat")
DAMAGES: Final = ("flip", "zeros", "stale")


class Part(NamedTuple):
    """The start of a read or a write, as a number of bytes or as a share."""

    size: int
    share: float

    def of(self, whole: int) -> int:
        return min(whole, self.size + int(whole * self.share))


NOTHING: Final = Part(0, 0)


@dataclass(eq=False)
class CallFault:
    kind: str  # delay, error, full, damage or short
    rule: Rule  # its conditions and counts, and its delay or errno
    path: PathPattern | None
    keep: Part = NOTHING  # of a short call, or of the write that fills the disk
    how: str = "flip"
    offset: int | None = None  # of the damage in the file; None for any place that is read
