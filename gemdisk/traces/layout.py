"""The layout of our own trace: plain CSV, one header row, one row a request.

The last column has no values. Its name holds the format version and the run's settings,
percent-encoded, so they travel with the file and no CSV reader has to skip anything.
"""

from collections.abc import Mapping
from typing import Final
from urllib.parse import parse_qsl, quote, urlencode

from gemdisk.errors import GemdiskError, printable

# A trace of several disks has one more column, and a version that keeps older releases from mixing
# their rows. A trace of one disk is still written as version 1.
VERSION: Final = 1
VERSION_WITH_DISKS: Final = 2
DISK_COLUMN: Final = "disk"
REQUIRED_COLUMNS: Final = (
    "app",
    "pid",
    "op",
    "lba",
    "sectors",
    "arrival_ns",
    "dispatch_ns",
    "complete_ns",
    "seek_ns",
    "rotation_ns",
    "transfer_ns",
)
# `app_id` tells apart applications of one name. `deadline_ns` counts from arrival; 0 is none.
# `sync` is 0 for write-back that nobody waits for.
EXTRA_COLUMNS: Final = ("app_id", "weight", "deadline_ns", "sync", "fault")
LIVE_COLUMN: Final = "delivered_ns"
MERGE_COLUMN: Final = "merge"  # only under a scheduler that merges; older releases pass it over
NO_FAULT: Final = "none"

_VERSION_KEY: Final = "gemdisk_trace"
_GUARDED_STARTS: Final = ("=", "+", "-", "@", "'")  # a spreadsheet would run these as formulas


def header_row(
    settings: Mapping[str, str], live: bool, disks: bool = False, merges: bool = False
) -> str:
    pairs = {_VERSION_KEY: str(VERSION_WITH_DISKS if disks else VERSION), **settings}
    label = urlencode(pairs, safe="/:", errors="surrogateescape", quote_via=quote)
    columns = [*REQUIRED_COLUMNS, *[LIVE_COLUMN] * live, *EXTRA_COLUMNS, *[DISK_COLUMN] * disks]
    return ",".join([*columns, *[MERGE_COLUMN] * merges, label]) + "\n"


def settings_of_disk(settings: Mapping[str, str], name: str) -> dict[str, str]:
    """One disk's settings. A further disk has the main one's, but for ``mount.NAME.KEY``."""
    prefix = f"mount.{name}."
    common = {key: value for key, value in settings.items() if not key.startswith("mount.")}
    own = {key[len(prefix) :]: value for key, value in settings.items() if key.startswith(prefix)}
    return {key: value for key, value in (common | own).items() if value}


def settings_in(columns: list[str], source: str) -> dict[str, str]:
    """The settings in a header row; empty if the column was dropped."""
    for column in columns:
        if column.lower().startswith(f"{_VERSION_KEY}="):
            version, _, rest = column.partition("=")[2].partition("&")
            if version == str(VERSION_WITH_DISKS) and DISK_COLUMN not in map(str.lower, columns):
                raise GemdiskError(
                    f"{source}: this release reads trace format '2' only with its column "
                    f"{DISK_COLUMN!r}; restore that, or upgrade gemdisk"
                )
            if version not in (str(VERSION), str(VERSION_WITH_DISKS)):
                raise GemdiskError(
                    f"{source}: trace format {version!r} is not one that this release reads; "
                    "upgrade gemdisk"
                )
            return dict(parse_qsl(rest, keep_blank_values=True, errors="surrogateescape"))
    return {}


def name_cell(name: str) -> str:
    """An application's name as one CSV cell on one line, which stays text in a spreadsheet."""
    text = printable(name)
    if text.startswith(_GUARDED_STARTS):
        text = "'" + text
    if "," in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def name_in(cell: str) -> str:
    """The name in a cell that a CSV reader has unquoted."""
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_GUARDED_STARTS) else cell
