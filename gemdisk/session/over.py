"""The client's part in showing a user's folders on disks: the way, the set-up, and what we say."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from gemdisk.errors import GemdiskError
from gemdisk.files import kept
from gemdisk.files.mount_table import mounts
from gemdisk.link.members import check_marking
from gemdisk.link.sessions import FILE_SYSTEM_TYPE, Session
from gemdisk.options.live import LiveSettings
from gemdisk.options.over import lies_in
from gemdisk.session.private_view import why_no_namespaces

_MOST_NAMED = 5
_why_no_namespaces = cache(why_no_namespaces)


def with_way_chosen(live: LiveSettings) -> LiveSettings:
    """With `no_namespace` set if this machine allows none. Refuses what that way cannot do."""
    if not live.over or not (live.no_namespace or _why_no_namespaces()):
        return live
    situation = "without a namespace" if live.no_namespace else f"we {_why_no_namespaces()}, so"
    check_marking()
    check_all_within(live, situation)
    if live.keep_changes and live.over_further:
        raise GemdiskError(
            f"{situation} --keep-changes serves only one folder; leave out --over DIR=DISK"
        )
    if any(one.path == live.over and one.type == FILE_SYSTEM_TYPE for one in mounts()):
        raise GemdiskError(
            f"{live.over} is already the mount point of a disk of gemdisk's, and {situation} "
            "it can take only one; wait for that to end"
        )
    if not _may_mount_on(live.over):
        raise GemdiskError(
            f"{situation} the mount must lie on {live.over} itself, which fusermount3 allows only "
            "on a folder of your own; copy it to one, or run as root"
        )
    return replace(live, no_namespace=True)


def _may_mount_on(folder: str) -> bool:
    status, user = os.stat(folder), os.geteuid()
    is_shared = status.st_mode & stat.S_ISVTX and status.st_uid != user
    return user == 0 or (os.access(folder, os.W_OK) and not is_shared)


def check_all_within(live: LiveSettings, situation: str) -> None:
    """Only a namespace can put a further disk anywhere but within the main one."""
    for folder in live.over_further.values():
        if live.over and not lies_in(folder, [live.over]):
            raise GemdiskError(
                f"{situation} each --over DIR=DISK must lie within {live.over}, and {folder} does "
                "not; name a folder that holds both"
            )


def link_further_disks(live: LiveSettings, sessions: Sequence[Session]) -> None:
    """An ordinary user cannot mount within a FUSE mount, so a link leads to each further disk."""
    by_name = {session.disk_name: session for session in sessions}
    by_folder = {folder: by_name[name] for name, folder in live.covered_folders.items()}
    for folder in live.over_further.values():
        outer = max((one for one in by_folder if one != folder and lies_in(folder, [one])), key=len)
        path = os.path.relpath(folder, outer)
        by_folder[outer].ask("show_as_link", path=path, target=by_folder[folder].files)


def place_for_kept_files(live: LiveSettings) -> str | None:
    if not live.over or live.keep_changes:
        return None
    folder = kept.kept_folder(lambda path: lies_in(path, live.covered_folders.values()))
    return os.path.join(folder, kept.new_name())


def keep_files(live: LiveSettings, sessions: Sequence[Session], place: str) -> None:
    for session in sessions:
        if session.disk_name in live.covered_folders:
            folder = place if session.is_main else f"{place}-{session.disk_name}"
            session.ask("keep_files", folder=folder, created=live.keep_created)


def walk_to_the_start(live: LiveSettings, sessions: Sequence[Session]) -> None:
    """A shell would have reached its working folder long ago, so the run is not charged for it."""
    wanted = list(live.over_further.values())
    with suppress(FileNotFoundError):
        wanted.append(os.getcwd())
    for session in sessions:
        folder = live.covered_folders.get(session.disk_name)
        for path in wanted:
            if folder and lies_in(path, [folder]):
                with suppress(OSError):
                    os.lstat(os.path.join(session.files, os.path.relpath(path, folder)))


def opening_line(live: LiveSettings) -> str:
    """`live` has its way chosen."""
    folders = live.covered_folders.values()
    outermost = [it for it in folders if not lies_in(os.path.dirname(it), folders)]
    fate = "WILL be changed" if live.keep_changes else "stays as it is, since changes go to a layer"
    shared = " Until the end, other programs cannot write there." if live.no_namespace else ""
    return (
        f"{' with '.join(outermost)} is on the emulated disk, and {fate}. "
        f"Nothing outside it is protected.{shared}"
    )


def hidden_things(live: LiveSettings) -> list[str]:
    """A warning for each kind that the kernel knows of. The layer names others as it meets them."""
    folders = live.covered_folders.values()
    mounted = [] if live.keep_changes else [one.path for one in mounts()]
    warnings = []
    for kind, paths, effect in (
        ("mount", mounted, "will look empty"),
        ("socket", _bound_sockets(), "will take no connections"),
    ):
        found = sorted({it for it in paths if lies_in(it, folders) and it not in folders})
        if found:
            rest = len(found) - _MOST_NAMED
            named = ", ".join(found[:_MOST_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")
            warnings.append(
                f"--over hides the {kind}{'s' * (len(found) > 1)} {named}, which {effect}"
            )
    return warnings


def _bound_sockets() -> list[str]:
    try:
        rows = os.fsdecode(Path("/proc/net/unix").read_bytes()).split("\n")[1:]
    except OSError:
        return []
    names = {words[7] for row in rows if len(words := row.split(maxsplit=7)) > 7}
    return [name for name in names if name.startswith("/")]
