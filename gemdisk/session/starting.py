"""Starts commands on a launched disk: inside its mount, or where they are with ``--over``."""

import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from fuse_fs.listeners import in_turn
from gemdisk.clocks.preload import LIBRARY_STEM
from gemdisk.files.beneath import beneath, leads_through
from gemdisk.link.members import Members
from gemdisk.link.sessions import MOUNT_VARIABLE
from gemdisk.options.mounts import spelt_as_variable
from gemdisk.options.over import lies_in
from gemdisk.session.handle import variables
from gemdisk.session.launch import Launched
from gemdisk.session.private_view import PrivateView, ViewError


class Starter:
    """With `over`, the disk must have been launched `for_commands`."""

    def __init__(self, launched: Launched) -> None:
        self._launched = launched
        self._folders = launched.live.covered_folders
        self.place = launched.live.over or launched.path  # where a command finds the disk
        session, self._view = launched.session, None
        self._members = Members.of(session)
        if self._folders and not self._members:
            by_name = {one.disk_name: one.files for one in launched.sessions}
            mounts = {folder: by_name[name] for name, folder in self._folders.items()}
            self._view = PrivateView(mounts, kept=[session.folder, session.clock_page])

    def environment(self) -> dict[str, str]:
        """Ours, with what a command needs to find the disk and its clock."""
        environment = {**os.environ, **variables(self._launched.session, self.place)}
        if not self._folders:
            environment["PWD"] = self.place
            with suppress(FileNotFoundError):  # our own folder may have been deleted
                environment["OLDPWD"] = os.getcwd()
            return environment
        for name, folder in self._launched.live.over_further.items():
            environment[f"{MOUNT_VARIABLE}_{spelt_as_variable(name)}"] = folder
        others, colon, library = environment.get("LD_PRELOAD", "").rpartition(":")
        if LIBRARY_STEM in library:
            environment["LD_PRELOAD"] = others + colon + self._off_the_disk(library)
        return environment

    def start(
        self, arguments: str | Sequence[str], *, env: Mapping[str, str], **options: Any
    ) -> "subprocess.Popen[bytes]":
        """As `subprocess.Popen`. With `over` it starts in our working folder, else in the mount."""
        if self._view:
            return self._view.start(arguments, env=env, **options)
        if self._members:
            options["cwd"] = options.get("cwd") or _way_back_in(self._folders.values())
            options["preexec_fn"] = in_turn(self._members.join, options.get("preexec_fn"))
        options.setdefault("cwd", self.place)
        return subprocess.Popen(arguments, env=env, **options)

    def _off_the_disk(self, library: str) -> str:
        """Within a covered folder the clock library would be timed, or on a hidden mount missed."""
        # The daemon names it by way of /proc if its own mount has covered it.
        if not leads_through(library, ["/proc", *self._folders.values()]):
            return library
        copy = self._launched.session.clock_link
        shutil.copy(beneath(library), copy + ".new")
        os.replace(copy + ".new", copy)  # which may be a link to the library
        return copy


def _way_back_in(folders: Iterable[str]) -> str | None:
    """Our working folder is still the real one, beneath the mount. Its path leads to the disk."""
    try:
        folder = os.getcwd()
    except FileNotFoundError:  # its ".." might still lead into a real folder
        raise ViewError("the working folder has been deleted; change to another") from None
    return folder if lies_in(folder, folders) else None
