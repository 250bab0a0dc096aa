"""A hidden file whose reads the host answers itself, to measure the delay of the way there.

A write to it says that the kernel is syncing the mount: see gemdisk/daemon/sentinel.py.
"""

import os
import stat
from collections.abc import Callable
from typing import Final

from fuse_fs.host import Host
from fuse_fs.kernel.calls import Call
from fuse_fs.nodes import Node

PROBE_ID: Final = 1 << 62


class Probe:
    def __init__(self, host: Host) -> None:
        self.enabled = False
        self.on_write: Callable[[], None] = lambda: None
        self._host = host
        self._node = Node(PROBE_ID, stat.S_IFREG | 0o600, os.geteuid(), os.getegid(), 0)
        self._node.size = 1 << 40

    def lookup(self, call: Call, parent: int, name: bytes) -> None:
        call.entry(self._node, 0)  # not cached, so the name vanishes with `enabled`

    def getattr(self, call: Call, node_id: int) -> None:
        call.attributes(self._node, 3600)

    def statx(self, call: Call, node_id: int) -> None:
        call.statx(self._node, 3600)

    def open(self, call: Call, node_id: int, flags: int) -> None:
        is_for_mapping = flags & os.O_ACCMODE == os.O_RDWR
        call.opened(int(is_for_mapping), direct=not is_for_mapping)

    def read(self, call: Call, handle: int, offset: int, size: int, kind: int, flags: int) -> None:
        if handle:
            call.data(bytes(size))
        else:
            self._host.probe(lambda data: call.data(data[:size]))

    def write(
        self, call: Call, handle: int, offset: int, data: memoryview, kind: int, flags: int
    ) -> None:
        call.count(len(data))
        self.on_write()

    def release(self, call: Call, handle: int) -> None:
        call.finish()
