"""The one table that leads from a request to its handler, and the listeners on the way.

A handler is a method named after an operation of `requests.OPERATIONS`. It takes a `Call` and the
operation's arguments. It answers through the call, at once or later, or raises OSError.
"""

import errno
from collections.abc import Sequence
from typing import Final

from fuse_fs.kernel import replies, requests
from fuse_fs.kernel.calls import Call
from fuse_fs.kernel.channel import Channel
from fuse_fs.listeners import Handler, Listener
from fuse_fs.names import PROBE_NAME
from fuse_fs.nodes import ROOT_ID, OutlivedError
from fuse_fs.probe import PROBE_ID, Probe

_PROBE_LOOKUP: Final = (ROOT_ID, PROBE_NAME.encode())


class Dispatcher:
    def __init__(self, channel: Channel, servers: Sequence[object], probe: Probe) -> None:
        self._channel = channel
        self._probe = probe
        self._handlers: dict[str, Handler] = {
            name: getattr(server, name)
            for server in (self, *servers)
            for name in requests.OPERATION_NAMES
            if hasattr(server, name)
        }

    def listen(self, listener: Listener) -> None:
        """The listener that was added last hears first."""
        for name, handler in list(self._handlers.items()):
            self._handlers[name] = listener.wrap(name, handler)

    def dispatch(self, message: memoryview) -> None:
        length, opcode, request_id, node_id, uid, gid, thread = requests.HEADER.unpack_from(message)
        operation, arguments = requests.decode(opcode, message, length)
        channel = self._channel
        call = Call(channel, request_id, operation, uid, gid, thread)
        if operation in requests.UNANSWERED:  # as on a real disk, a signal ends no request
            call.is_answered = True
        elif channel.watcher is not None:
            call.size = requests.transfer_size(operation, arguments)
            channel.watcher.arrived(thread)
        handler = self._handlers.get(operation)
        try:
            if handler is None:
                call.finish(errno.ENOSYS)
            elif node_id == PROBE_ID or (self._probe.enabled and arguments == _PROBE_LOOKUP):
                getattr(self._probe, operation, _forbid)(call, *arguments)
            else:
                handler(call, *arguments)
        except OutlivedError:
            # On ESTALE the kernel looks a path up again, but an open file has none.
            call.finish(errno.EIO if requests.is_by_handle(operation, message) else errno.ESTALE)
        except Exception as problem:
            call.fail(problem)

    def init(self, call: Call, read_ahead: int, offered: int, more: int) -> None:
        self._channel.features, reply = replies.negotiate(read_ahead, offered, more)
        call.data(reply)

    def retrieved(self, call: Call, pages: bytes) -> None:
        self._channel.pages_arrived(call.id, pages)


def _forbid(call: Call, *arguments: object) -> None:
    call.finish(errno.EPERM)
