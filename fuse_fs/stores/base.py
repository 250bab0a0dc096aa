"""What the file system needs from a store of files. Methods refuse by raising OSError."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Final, Generic, NamedTuple

from fuse_fs.nodes import Changes, Known, Listed, N
from fuse_fs.space.extents import Extent
from fuse_fs.stores.content import Content

NO_REPLACE: Final = 1
EXCHANGE: Final = 2


class NewNode(NamedTuple):
    mode: int
    uid: int
    gid: int
    device: int = 0
    target: bytes = b""  # of a symbolic link


class Store(ABC, Generic[N]):
    nodes: Known[N]  # at first only the root
    valid_seconds: int  # how long the kernel may trust names and attributes
    keeps_extents = False  # from one mount to the next

    @abstractmethod
    def lookup(self, parent: N, name: bytes) -> N: ...

    def find(self, parent: N, name: bytes) -> N | None:
        try:
            return self.lookup(parent, name)
        except FileNotFoundError:
            return None

    @abstractmethod
    def entries(self, folder: N) -> list[Listed]: ...

    @abstractmethod
    def path(self, node: N) -> bytes:
        """One of its paths from the root."""

    @abstractmethod
    def way_to(self, folder: N) -> list[N]:
        """It and all the folders above it."""

    @abstractmethod
    def make(self, parent: N, name: bytes, new: NewNode) -> N: ...

    @abstractmethod
    def make_unnamed(self, parent: N, new: NewNode) -> N:
        """A file for O_TMPFILE, which the caller opens at once. `link` can give it a name."""

    @abstractmethod
    def target(self, node: N) -> bytes: ...

    @abstractmethod
    def link(self, node: N, parent: N, name: bytes) -> None: ...

    @abstractmethod
    def remove(self, parent: N, name: bytes) -> N:
        """Remove a name, and return what it named."""

    @abstractmethod
    def rename(
        self, parent: N, name: bytes, new_parent: N, new_name: bytes, flags: int
    ) -> N | None:
        """Returns the node that lost its name to this one."""

    @abstractmethod
    def change(self, node: N, changes: Changes) -> None:
        """Set all but the size, which is the content's business."""

    @abstractmethod
    def modified(self, node: N) -> None:
        """Note the time of a change to the content."""

    @abstractmethod
    def open(self, node: N, writable: bool) -> None:
        """Make `node.content` and `node.extents` ready. The file may be open already."""

    @abstractmethod
    def delete(self, node: N) -> None:
        """Drop a node that has no name and is not open."""

    @abstractmethod
    def hold(self, node: N) -> Content:
        """A file's bytes, which can be read until `let_go` even if the file is deleted."""

    @abstractmethod
    def let_go(self, content: Content) -> None: ...

    @abstractmethod
    def get_xattr(self, node: N, name: bytes) -> bytes: ...

    @abstractmethod
    def set_xattr(self, node: N, name: bytes, value: bytes, flags: int) -> None: ...

    @abstractmethod
    def list_xattrs(self, node: N) -> list[bytes]: ...

    @abstractmethod
    def remove_xattr(self, node: N, name: bytes) -> None: ...

    @abstractmethod
    def get_flags(self, node: N) -> int:
        """The flags that lsattr shows."""

    @abstractmethod
    def set_flags(self, node: N, flags: int) -> None: ...

    @abstractmethod
    def room(self) -> int:
        """How many more bytes it can hold."""

    @abstractmethod
    def close(self) -> None: ...

    # The rest matters only to a store that outlives the mount.

    def refresh(self, node: N) -> None:
        """Bring the attributes up to date."""
        return

    def find_birth(self, node: N) -> None:
        """Fill in `node.birth`, if it is known."""
        return

    def close_file(self, node: N) -> None:
        """The last user of the content has gone."""
        return

    def syncer(self, node: N) -> Callable[[], None] | None:
        """Work, for another thread, that makes the node outlast a power cut."""
        return None

    def extents_changed(self, node: N) -> None:
        return

    def is_stranger(self, node: N) -> bool:
        """Whether it may have got its name in some other way than through this mount."""
        return False

    def has_shrunk(self, node: N) -> bool:
        """Whether a file that was just opened was cut short from outside."""
        return False

    def used_ranges(self) -> Iterable[tuple[int, int]]:
        """The parts of the disk that earlier mounts gave out, in rising order."""
        return ()

    def files_placed(self) -> int:
        return 0

    def sweep(self) -> list[Extent]:
        """Forget files that were deleted from outside, and return their extents."""
        return []
