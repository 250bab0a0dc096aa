"""Starts commands on a launched disk: inside its mount, or where they are with ``--over``."""

import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from gemdisk.clocks.preload import LIBRARY_STEM
from gemdisk.link.sessions import MOUNT_VARIABLE
from gemdisk.options.mounts import spelt_as_variable
from gemdisk.options.over import lies_in
from gemdisk.session.handle import variables
from gemdisk.session.launch import Launched
from gemdisk.session.private_view import PrivateView


class Starter:
    """With `over`, the disk must have been launched `for_commands`."""

    def __init__(self, launched: Launched) -> None:
        self._launched = launched
        self._folders = launched.live.covered_folders
        self.place = launched.live.over or launched.path  # where a command finds the disk
        session, self._view = launched.session, None
        if self._folders:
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
        options.setdefault("cwd", self.place)
        return subprocess.Popen(arguments, env=env, **options)

    def _off_the_disk(self, library: str) -> str:
        """Within a covered folder the clock library would be timed, or on a hidden mount missed."""
        if not lies_in(os.path.realpath(library), self._folders.values()):
            return library
        copy = self._launched.session.clock_link
        shutil.copy(library, copy + ".new")
        os.replace(copy + ".new", copy)  # which may be a link to the library
        return copy
