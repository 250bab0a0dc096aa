"""A change to a tree of files: the unit that a power cut keeps, loses or tears."""

from typing import Final

from msgspec import Struct

from fuse_fs.nodes import block_ceiling, block_floor

# What a program changes.
DATA: Final = "data"  # the bytes from `start` to `end`
GROWTH: Final = "growth"  # a write moved the file's end from `start` to `end`
SIZE: Final = "size"  # a truncation or an allocation did
NAME: Final = "name"  # a creation, link, rename or removal
ATTRIBUTE: Final = "attribute"  # a mode, owner, time or extended attribute
ALLOCATION: Final = "allocation"  # a fallocate that left the size alone, as it reached `end`

# How it waits for them.
FSYNC: Final = "fsync"
FDATASYNC: Final = "fdatasync"
SYNC_WRITE: Final = "O_SYNC"  # of the bytes from `start` to `end`
FOLDER_SYNC: Final = "fsync of a folder"
FULL_SYNC: Final = "sync"
SYNCS: Final = frozenset({FSYNC, FDATASYNC, SYNC_WRITE, FOLDER_SYNC, FULL_SYNC})

Entry = tuple[int, bytes, int]  # a folder, a name in it, and the node that it now names, or 0
Span = tuple[int, int]


class Change(Struct, array_like=True, gc=False, eq=False):
    kind: str
    node: int
    verb: str = ""  # the call, as its maker would name it; for an attribute, which one
    start: int = 0
    end: int = 0
    entries: tuple[Entry, ...] = ()
    replaced: int = 0  # the node that lost a name
    creates: bool = False
    moves_folder: bool = False  # from one parent to another
    into: tuple[int, ...] = ()  # the folders that a rename puts its file below
    remapped: tuple[Span, ...] = ()  # whole blocks that are allocated, first filled, or punched out
    punches: bool = False
    stamps: bool = False  # it moves the file's modification time
    with_inode: bool = False  # a synchronous write that does the work of fsync, not of fdatasync
    lingers: bool = False  # a rename's old name, which comes back if this is lost
    # Only a recording fills in the rest.
    data: bytes | None = None  # None for zeros, and for an attribute that was removed
    paths: tuple[bytes, ...] = ()  # one for each entry, or else the file's
    process: str = ""
    pid: int = 0
    printed: int = 0  # bytes of output that came before it
    time: int = 0


def zeroings(node: int, start: int, end: int, punches: bool) -> list[Change]:
    """A punch frees the whole blocks of its range, and writes zeros over the rest."""
    low, high = block_ceiling(start), block_floor(end)
    if not punches or low >= high:
        return [Change(DATA, node, "fallocate", start, end)]
    hole = Change(DATA, node, "fallocate", low, high, remapped=((low, high),), punches=True)
    edges = [Change(DATA, node, "fallocate", *edge) for edge in ((start, low), (high, end))]
    return [*(edge for edge in edges if edge.start < edge.end), hole]
