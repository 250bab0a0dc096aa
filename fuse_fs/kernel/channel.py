"""Our end of a mount's connection: replies, and notices about the kernel's cache."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Final

from fuse_fs.host import CallWatcher
from fuse_fs.kernel import replies
from fuse_fs.kernel.requests import MAX_TRANSFER
from fuse_fs.nodes import Node

_MOST_JOINED: Final = 16384  # bytes of a reply that are quicker to copy than to send apart


class Channel:
    def __init__(self) -> None:
        self.fd = -1  # while nothing is mounted
        self.features = 0
        self.watcher: CallWatcher | None = None
        # Which nodes' attributes the kernel may not keep, so that each stat reaches us.
        self.must_ask_about: Callable[[Node], bool] | None = None
        self._drops: SimpleQueue[bytes] = SimpleQueue()
        self._drops_asked = 0
        self._drops_sent = 0
        self._drops_abandoned = False
        self._looks: dict[int, Callable[[bytes], None]] = {}

    @property
    def can_map_direct_files(self) -> bool:
        return bool(self.features & replies.DIRECT_IO_ALLOW_MMAP)

    def reply(self, request_id: int, body: bytes, error: int) -> None:
        header = replies.HEADER.pack(replies.HEADER.size + len(body), -error, request_id)
        try:
            if len(body) <= _MOST_JOINED:
                os.write(self.fd, header + body)
            else:
                os.writev(self.fd, (header, body))
        except FileNotFoundError:  # the request was aborted
            pass

    def expire_attributes(self, node_id: int) -> None:
        """Tell the kernel of a change that it cannot foresee."""
        self._notify(replies.invalidate(node_id, -1, 0))

    def drop_pages(self, node_id: int, start: int, end: int) -> None:
        """Drop a node's attributes, and a range of its bytes. An empty range stands for the rest.

        The kernel first waits for each page that is being read, and so for us. That is why this
        is done by a thread of its own, for which nothing waits.
        """
        if not self._drops_asked:
            threading.Thread(target=self._send_drops, daemon=True).start()
        self._drops_asked += 1
        self._drops.put(replies.invalidate(node_id, start, end - start))

    @property
    def is_dropping(self) -> bool:
        return self._drops_sent < self._drops_asked

    def abandon_drops(self) -> None:
        self._drops_abandoned = True

    def look_at_pages(
        self, look_id: int, node_id: int, offset: int, seen: Callable[[bytes], None]
    ) -> None:
        """Later, `seen` gets what the kernel has cached from `offset` on, up to the first gap."""
        os.write(self.fd, replies.retrieve(look_id, node_id, offset, MAX_TRANSFER))
        self._looks[look_id] = seen

    def pages_arrived(self, look_id: int, pages: bytes) -> None:
        self._looks.pop(look_id)(pages)

    def _send_drops(self) -> None:
        while True:
            notice = self._drops.get()
            if not self._drops_abandoned:
                self._notify(notice)
            self._drops_sent += 1

    def _notify(self, notice: bytes) -> None:
        with suppress(OSError):  # the kernel has forgotten the node, or the mount has ended
            os.write(self.fd, notice)
