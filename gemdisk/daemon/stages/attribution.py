"""Matches the requests that reach us through a loop device to the processes that issued them.

The tracepoint fires before the block layer merges or splits bios, and always before the request
reaches us. A request belongs to whoever queued its first sector.
"""

import os
from collections import deque
from typing import Final

from fuse_fs.host import Access
from gemdisk.block.tracing import Bio, BioTrace
from gemdisk.core.wording import counted
from gemdisk.daemon.processes import Caller, Processes
from gemdisk.daemon.stages.call import Call
from gemdisk.link.sessions import Session

# A write of zeros reaches us as a discard. Older kernels spell it N, and newer ones WZ.
_OPERATIONS: Final = {"R": "read", "W": "write", "D": "discard", "N": "discard"}
_MOST_PENDING: Final = 1 << 16  # a bio that failed in the kernel never reaches us
_FIRST_PID_NAMESPACE: Final = 0xEFFFFFFC  # the one whose numbers tracing uses


class PendingBios:
    """The bios that have been queued and have not reached us yet."""

    def __init__(self) -> None:
        self._by_start: dict[tuple[str, int], deque[Bio]] = {}
        self._flushes: deque[Bio] = deque(maxlen=_MOST_PENDING)
        self._last_flusher: Bio | None = None

    def add(self, bio: Bio) -> None:
        flags = bio.flags
        if flags[0] == "F":
            self._flushes.append(bio)
            flags = flags[1:]
        flags = flags.replace("WZ", "N")
        if flags[1:2] == "F":  # the kernel makes a write durable by a flush after it
            self._last_flusher = bio
        if bio.sectors and (op := _OPERATIONS.get(flags[:1])):
            self._put(op, bio)

    def take(self, op: str, lba: int, sectors: int) -> Bio | None:
        """Remove what this request covers, and return the bio in which it starts."""
        if op == "flush":
            if self._flushes:  # the kernel answers all that are waiting with one
                self._last_flusher = self._flushes[0]
                self._flushes.clear()
            return self._last_flusher
        end = lba + sectors
        first = bio = self._pop(op, lba) or self._cut(op, lba)
        while bio is not None and (bio_end := bio.lba + bio.sectors) != end:
            if bio_end > end:
                self._put(op, bio._replace(lba=end, sectors=bio_end - end))
                break
            bio = self._pop(op, bio_end)
        return first

    def _put(self, op: str, bio: Bio) -> None:
        if len(self._by_start) >= _MOST_PENDING:
            del self._by_start[next(iter(self._by_start))]
        self._by_start.setdefault((op, bio.lba), deque()).append(bio)

    def _pop(self, op: str, lba: int) -> Bio | None:
        waiting = self._by_start.get((op, lba))
        if waiting is None:
            return None
        if len(waiting) == 1:
            del self._by_start[op, lba]
        return waiting.popleft()

    def _cut(self, op: str, lba: int) -> Bio | None:
        """The rest of a bio whose later part has overtaken its beginning."""
        for (its_op, start), waiting in self._by_start.items():
            bio = waiting[0]
            if its_op == op and start < lba < start + bio.sectors:
                waiting[0] = bio._replace(sectors=lba - start)
                return bio._replace(lba=lba, sectors=start + bio.sectors - lba)
        return None


class Attribution:
    def __init__(self, session: Session, device: str, processes: Processes) -> None:
        self._trace = BioTrace(session.name, session.folder, device)
        self._processes = processes
        self._pending = PendingBios()
        self.unmounter = (0, "")  # our own thread that is unmounting, and its name
        self._proc_agrees = os.stat("/proc/self/ns/pid").st_ino == _FIRST_PID_NAMESPACE

    def __call__(self, call: Call) -> bool:
        if call.accesses:
            call.caller, call.sync = self._issuer_of(call.accesses[0])
        return True

    def forget_pending(self) -> None:
        """Bios that failed never reach us, and would be taken for later ones at their places."""
        while self._trace.read():
            pass
        self._pending = PendingBios()

    def _issuer_of(self, access: Access) -> tuple[Caller | None, bool]:
        """Who issued it, and whether they wait for it."""
        # All of a merged request's bios were traced before it was sent, so read to the end.
        while bios := self._trace.read():
            for queued in bios:
                self._pending.add(queued)
        bio = self._pending.take(*access)
        if bio is None:
            return None, True
        is_awaited = access[0] != "write" or "S" in bio.flags
        thread, name = self.unmounter
        if bio.thread == thread if self._proc_agrees else bio.name == name:
            return self._processes.kernel_thread("unmount"), is_awaited
        # In /proc, a kernel worker's name changes with each job that it does.
        look_up = self._proc_agrees and not bio.name.startswith("kworker/")
        caller = self._processes.identify(bio.thread) if look_up else None
        caller = caller or self._processes.unconfirmed(bio.thread, bio.name, self._proc_agrees)
        return caller, is_awaited

    def warnings(self) -> list[str]:
        if not self._trace.lost:
            return []
        return [
            f"block tracing lost at least {counted(self._trace.lost, 'event')}, so some requests "
            "count for the wrong application or for 'unknown'; keep fewer requests outstanding, "
            "or use the FUSE mount"
        ]

    def close(self) -> None:
        self._trace.close()
