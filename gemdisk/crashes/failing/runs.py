"""What is asked of one run of the command, and what is known of it afterwards."""

from dataclasses import dataclass, field
from typing import NamedTuple

from gemdisk.crashes.base_folder import Used
from gemdisk.crashes.checking import Verdict


class Entry(NamedTuple):
    """What a path holds. Two with one digest are the same."""

    kind: int  # as `stat.S_IFMT` gives it
    size: int
    digest: bytes
    data: bytes | None  # a link's target; None if it is too large to keep
    extends: bytes | None = None  # the digest of a large original with which it begins


class Difference(NamedTuple):
    before: Entry | None
    after: Entry | None


class NotedCall(NamedTuple):
    """The fields mean what they do in `Heard`."""

    ops: tuple[str, ...]
    paths: tuple[bytes, ...]
    offset: int
    size: int
    needs_room: bool
    unit: int
    overwrites: bool  # old bytes, of a file in which no room was reserved
    reads_code: bool  # of a file that looks like a program or a library


@dataclass
class FileHistory:
    """What a clean run did to one file. A time is the number of calls that came before."""

    origin: bytes | None  # its path at the start, if it was there
    paths: dict[bytes, None] = field(default_factory=dict)  # all that it has had, in order
    versions: list[tuple[int, Entry]] = field(default_factory=list)  # closed or synced, and when
    lacks_versions: bool = False  # there was no room for them all
    first_read: int | None = None
    writes: list[int] = field(default_factory=list)
    commits: list[int] = field(default_factory=list)  # its syncs and renames
    removed: int | None = None
    truncated: int | None = None  # first
    is_overwritten: bool = False  # in place, with no truncation before
    is_scattered: bool = False  # its writes were not one pass from its start


class Strike(NamedTuple):
    """The call that a fault first acted on."""

    call: str
    paths: tuple[bytes, ...]
    offset: int
    size: int
    is_cached: bool
    process: str


@dataclass(frozen=True)
class Order:
    fault: str | None  # None for a clean run
    ahead_ns: int = 0  # of the time of day at which runs start
    patience: float | None = None  # seconds of real time after which it has hung
    virtual_patience: float | None = None
    check_patience: float | None = None  # None if no check is to be run
    keep: str | None = None  # a folder for what it leaves


@dataclass
class Run:
    status: int | None  # as a shell gives it; None if it hung
    output: bytes
    said: str  # the end of its stderr
    seconds: float
    virtual_seconds: float
    differences: dict[bytes, Difference] = field(default_factory=dict)  # from the start
    strike: Strike | None = None
    check: Verdict | None = None
    check_seconds: float = 0.0
    used: Used = field(default_factory=Used)
    # Only a clean run has the rest.
    calls: list[NotedCall] = field(default_factory=list)
    histories: list[FileHistory] = field(default_factory=list)
