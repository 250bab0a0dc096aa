"""Names that the host and its clients use on a mount."""

import os
from fnmatch import fnmatchcase
from typing import Final, Literal

IMAGE_NAME: Final = "disk.img"
# Reading an attribute of this name, with more after it, is a call that FUSE itself lacks. The
# kernel checks no rights for it, and other file systems refuse it. The clock library spells it too.
HIDDEN_CALL_XATTR: Final = "system.gemdisk."
PATHLESS_STORES: Final = ("memory", "none")
PROBE_NAME: Final = ".gemdisk-probe"
STORE_FOLDER_NAME: Final = ".gemdisk"  # holds a folder store's extent map

# What the user has said of power cuts: to record a run for them, to allow them, or nothing.
Cuts = Literal["recorded", "asked", "unasked"]


def path_matches(path: bytes, pattern: str) -> bool:
    """A pattern with a slash is for the path from the root, and one without for the name."""
    text = os.fsdecode(path) or "."
    if "/" in pattern:
        return fnmatchcase(text, pattern.removeprefix("./").strip("/") or ".")
    return fnmatchcase(os.path.basename(text), pattern)
