"""The one owner of "now" for a disk: the time, by the programs' clock, of what is being handled.

The daemon handles one thing at a time, and these hold throughout:

1. In a callback, it is the time of the event that led to it, however late we are. So what follows
   from an answer, such as the flush of an fsync, follows at once.
2. In a request from the kernel, it is when the program made the call, where a virtual clock knows
   that. It is never earlier than a time that some program has already read.
3. Otherwise it is the clock's reading.

Requests and callbacks do not nest, and each `begin` has its `end` before the loop goes on.
"""

from gemdisk.clocks.real import RealClock


class Present:
    def __init__(self, clock: RealClock) -> None:
        self.follows_drive = False  # whether this callback comes from a completion
        self._clock = clock
        self.received_ns = 0  # when the latest request reached us
        self._issued_ns: int | None = None
        self._event_ns: int | None = None

    def now(self) -> int:
        if self._event_ns is not None:
            return self._event_ns
        if self._issued_ns is not None:
            return self._clock.not_before(self._issued_ns)
        return self._clock.now()

    def issue_time(self, thread: int) -> int:
        """When a drive's request is made, for the thread that waits for it, or 0 if none does."""
        if self._event_ns is not None or (not thread and self._issued_ns is not None):
            return self.now()
        return self._clock.issue_time(thread, self.received_ns)

    def begin_request(self) -> None:
        self.received_ns = self._clock.now()

    def date_request(self, issued_ns: int) -> None:
        self._issued_ns = issued_ns

    @property
    def is_dated(self) -> bool:
        return self._issued_ns is not None

    def end_request(self) -> None:
        self._issued_ns = None

    def begin_callback(self, event_ns: int, follows_drive: bool) -> None:
        self._event_ns, self.follows_drive = event_ns, follows_drive

    def end_callback(self) -> None:
        self._event_ns, self.follows_drive = None, False
