"""One request from the kernel, and the ways to answer it, now or later."""

import errno
import logging
from collections.abc import Callable, Sequence
from typing import Any, Final

from fuse_fs.host import Done
from fuse_fs.kernel import replies
from fuse_fs.kernel.channel import Channel
from fuse_fs.nodes import Listed, Node
from fuse_fs.stores.headroom import Headroom

_log: Final = logging.getLogger("fuse_fs")


class Call:
    """Only the first answer counts, and none after the mount has ended."""

    def __init__(
        self, channel: Channel, id: int, operation: str, uid: int, gid: int, thread: int
    ) -> None:
        self.channel = channel
        self.id = id
        self.operation = operation
        self.uid = uid
        self.gid = gid
        self.thread = thread  # 0 if the kernel itself asks
        self.size = 0  # of a read or a write
        self.is_answered = False
        # A listener may set this. It gets the body and errno of the answer, and returns others.
        self.alter: Callable[[bytes, int], tuple[bytes, int]] | None = None
        self._on_answer: tuple[Done, ...] = ()

    def when_answered(self, callback: Done) -> None:
        """`callback` gets the answer's errno, or 0, while the program wakes."""
        self._on_answer += (callback,)

    def then(self, action: Callable[..., None], *arguments: Any) -> Done:
        """A callback for the host: answers with its error, or else goes on with `action`."""

        def done(error: int) -> None:
            if error:
                self.finish(error)
                return
            try:
                action(*arguments)
            except Exception as problem:
                self.fail(problem)

        return done

    def then_anyway(self, action: Callable[..., None], *arguments: Any) -> Done:
        """Like `then`, once a change is in the store and no error of the drive can take it back."""
        done = self.then(action, *arguments)
        return lambda error: done(0)

    def fail(self, problem: Exception) -> None:
        if isinstance(problem, OSError) and problem.errno:
            self.finish(problem.errno)
        elif isinstance(problem, MemoryError):
            Headroom.refusals += 1
            self.finish(errno.ENOSPC)
        else:
            _log.error("a bug in the file system; the program gets EIO", exc_info=problem)
            self.finish(errno.EIO)

    def finish(self, error: int = 0) -> None:
        self.data(b"", error)

    def data(self, body: bytes, error: int = 0) -> None:
        if self.is_answered:
            return
        if self.alter is not None:
            body, error = self.alter(body, error)
        channel = self.channel
        if channel.fd >= 0:
            if channel.watcher is not None:
                channel.watcher.answering(self.thread, self.operation, self.size)
            channel.reply(self.id, body, error)
        self.is_answered = True
        for callback in self._on_answer:
            callback(error)

    def count(self, count: int) -> None:
        self.data(replies.COUNT.pack(count))

    def position(self, offset: int) -> None:
        self.data(replies.POSITION.pack(offset))

    def attributes(self, node: Node, valid_seconds: int) -> None:
        self.data(replies.attributes(node, self._trusted(node, valid_seconds)))

    def statx(self, node: Node, valid_seconds: int) -> None:
        self.data(replies.statx(node, self._trusted(node, valid_seconds)))

    def entry(self, node: Node, valid_seconds: int) -> None:
        self.data(replies.entry(node, valid_seconds, self._trusted(node, valid_seconds)))

    def _trusted(self, node: Node, valid_seconds: int) -> int:
        must_ask = self.channel.must_ask_about
        return 0 if must_ask is not None and must_ask(node) else valid_seconds

    def opened(self, handle: int, direct: bool = False, keep_cache: bool = False) -> None:
        self.data(replies.opened(handle, direct, keep_cache))

    def created(self, node: Node, valid_seconds: int, handle: int, direct: bool) -> None:
        entry = replies.entry(node, valid_seconds, self._trusted(node, valid_seconds))
        self.data(entry + replies.opened(handle, direct, False))

    def listing(self, entries: Sequence[Listed], first: int, room: int) -> None:
        self.data(replies.listing(entries, first, room))

    def xattr(self, value: bytes, room: int) -> None:
        """A caller that offers no room is asking for the size."""
        if not room:
            self.count(len(value))
        elif len(value) <= room:
            self.data(value)
        else:
            self.finish(errno.ERANGE)
