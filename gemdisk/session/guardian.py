"""A process that takes a mount off a user's folder when its daemon or its client dies.

Neither of those can be trusted with that, since one signal may kill both.
"""

import fcntl
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from subprocess import DEVNULL, PIPE

from gemdisk.clocks.preload import without_clock
from gemdisk.errors import GemdiskError
from gemdisk.files.beneath import keep_reachable
from gemdisk.link.sessions import Session
from gemdisk.link.spawning import spawn
from gemdisk.session.release import release


class Guardian:
    """Start it once the daemon holds its lock. It is ready on return, so the mount may be made."""

    def __init__(self, session: Session) -> None:
        self._process = spawn(
            __name__,
            session.folder,
            session.mountpoint,
            stdin=PIPE,
            stdout=PIPE,
            stderr=DEVNULL,
            cwd="/",
            env=without_clock(os.environ),
            start_new_session=True,
        )
        assert self._process.stdout
        self._process.stdout.read(1)

    def dismiss(self) -> None:
        """It finishes first, so that it cannot meet the next mount on that folder."""
        if self._process.returncode is None:
            self._process.communicate()


def main() -> None:
    """The ending signals stay blocked, as `spawn` leaves them."""
    session = Session(*sys.argv[1:])
    keep_reachable(session.mountpoint)
    lock = os.open(session.folder, os.O_RDONLY | os.O_DIRECTORY)
    has_ended = threading.Event()

    def after(wait: Callable[[], object]) -> None:
        wait()
        has_ended.set()

    for wait in (lambda: fcntl.flock(lock, fcntl.LOCK_SH), lambda: os.read(0, 1)):
        threading.Thread(target=after, args=[wait], daemon=True).start()
    with suppress(BrokenPipeError):
        os.write(1, b".")
    has_ended.wait()
    with suppress(GemdiskError):
        release(session, force=True)
