"""The control requests by which `run` learns where its command looked for files."""

import os

from fuse_fs.mounting import Served
from gemdisk.daemon.bypass import BypassWatch
from gemdisk.daemon.missed_names import MissedNames
from gemdisk.link.control import Message
from gemdisk.options.live import LiveSettings


class PathRequests:
    def __init__(self, live: LiveSettings, served: Served) -> None:
        self._served = served
        self._folder = os.path.realpath(live.store) if live.store_path and not live.over else None
        self._missed: MissedNames | None = None
        self._bypass: BypassWatch | None = None

    def _do_watch_paths(self) -> Message:
        if self._served.file_system and not self._missed:
            self._missed = MissedNames(self._served.file_system.store)
            self._served.listen(self._missed)
            self._bypass = BypassWatch(self._folder) if self._folder else None
        return {}

    def _do_paths_seen(self, with_missed: bool) -> Message:
        seen = self._bypass.end() if self._bypass else {"written": [], "read": []}
        return seen | (self._missed.report() if self._missed and with_missed else {})
