"""The control requests by which a client completes a disk that shows a folder of the user's."""

import os
from typing import cast

from fuse_fs.mounting import Served
from fuse_fs.stores.layered.store import LayeredStore
from gemdisk.daemon.keeping import MovedIn, keep_created
from gemdisk.daemon.outsiders import Outsiders
from gemdisk.files import kept
from gemdisk.link.control import Message
from gemdisk.link.members import Members
from gemdisk.link.sessions import Session


class OverRequests:
    def __init__(self, session: Session, served: Served) -> None:
        self._served = served
        if served.file_system and (members := Members.of(session)):
            served.listen(Outsiders(members, self._warn))

    @property
    def _layer(self) -> LayeredStore:
        assert self._served.file_system
        return cast(LayeredStore, self._served.file_system.store)

    def _warn(self, warning: str) -> None:
        self._served.warnings.append(warning)

    def _do_show_as_link(self, path: str, target: str) -> Message:
        self._layer.show_as_link(os.fsencode(path), os.fsencode(target))
        return {}

    def _do_keep_files(self, folder: str, created: bool) -> Message:
        """The last steps come after the unmounting, and so even if the client has died."""
        moved_in = MovedIn(self._layer, folder + "-moved-in", self._warn)
        self._served.listen(moved_in)
        at_the_end = self._served.resources.callback
        at_the_end(kept.prune, os.path.dirname(folder), sparing=folder)
        at_the_end(moved_in.end)
        if created:
            at_the_end(keep_created, self._layer, folder, self._warn)
        return {}
