"""One command's profile, across all the disks of its run."""

from collections.abc import Mapping, Sequence

from gemdisk.daemon.service import Service
from gemdisk.daemon.waits.ledger import Ledger
from gemdisk.daemon.waits.listener import WaitListener
from gemdisk.daemon.waits.titles import Titles
from gemdisk.fs_models.timing import FileSystemTiming
from gemdisk.link.control import Message


class Profiler:
    def __init__(
        self, services: Sequence[Service], prefixes: Mapping[str, str], free: Sequence[str]
    ) -> None:
        """`prefixes` has the path of each disk whose calls are to be heard, by its name.

        `free` names what shall take no time: "syncs", "reads" or both.
        """
        self._clock = services[0].driver.clock
        self._start_ns = self._clock.now()
        self._ledger = Ledger(self._start_ns)
        self._listeners = []
        titles = Titles()
        for service in services:
            files, prefix = service.served.file_system, prefixes.get(service.session.disk_name)
            if files is None or prefix is None:
                continue
            if isinstance(files.model, FileSystemTiming):
                files.model.make_free(syncs="syncs" in free, reads="reads" in free)
            self._listeners.append(
                WaitListener(files, service.driver, self._ledger, titles, prefix)
            )
            service.served.listen(self._listeners[-1])

    def report(self) -> Message:
        now_ns = self._clock.now()
        return self._ledger.report(now_ns) | {
            "elapsed_ns": now_ns - self._start_ns,
            "written_bytes": sum(listener.written_bytes for listener in self._listeners),
        }
