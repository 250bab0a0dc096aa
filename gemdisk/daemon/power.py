"""The daemon's part in power cuts: the control requests that make one, or record a run."""

import errno
import fcntl
import mmap
import os
import sys
import termios
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final, cast

from fuse_fs.mounting import Served
from fuse_fs.names import PROBE_NAME
from fuse_fs.nodes import refusal
from fuse_fs.stores.headroom import Headroom
from gemdisk.daemon.call_faults import CallFaults
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.fault_paths import is_for_path
from gemdisk.daemon.processes import Caller
from gemdisk.daemon.sentinel import Sentinel
from gemdisk.durability.drive_cache import DriveCache
from gemdisk.durability.histories import follow_changes
from gemdisk.durability.recording import Recording
from gemdisk.durability.undo_log import UndoLog
from gemdisk.durability.volatile import VolatileState, Write
from gemdisk.errors import GemdiskError
from gemdisk.link.control import Message
from gemdisk.options.faults import Cut, Faults
from gemdisk.options.live import LiveSettings, cut_refusal

_CUSHION_BYTES: Final = 8 << 20


class PowerRequests:
    """Cuts the power when asked to or when a fault says so, and sets the faults on files."""

    def __init__(
        self,
        live: LiveSettings,
        served: Served,
        driver: Driver,
        mountpoint: str,
        warn: Callable[[str], None],
    ) -> None:
        self._live = live
        self._served = served
        self._driver = driver
        self._warn = warn
        self._cuts: list[Cut] = []
        self._call_faults: CallFaults | None = None
        self._count = 0
        self._probe_path = os.path.join(mountpoint, PROBE_NAME)
        self._sentinel: Sentinel | None = None
        served.probe.on_write = self._heard_sync
        history = follow_changes(served, live.cuts, live.store, live.settings.like)
        self.recording = history if isinstance(history, Recording) else None
        self._undo_log = history if isinstance(history, UndoLog) else None
        self._volatile = history if isinstance(history, VolatileState) else None

    def adopt(self, faults: Faults) -> None:
        """`check_live` has passed them."""
        for rule, pattern in faults.paths.items():
            assert self._served.file_system
            rule.aim = partial(is_for_path, self._served.file_system, pattern.matches)
        if faults.calls and not self._call_faults:  # until then, calls pay nothing for them
            assert self._served.file_system
            seed = self._live.settings.seed
            self._call_faults = CallFaults(self._served.file_system, self._time_of_call, seed)
            self._served.listen(self._call_faults)
            self._driver.held_calls = self._call_faults.held
        if self._call_faults:
            self._call_faults.replace(faults.calls)
        self._cuts = faults.cuts
        if self._volatile:
            self._volatile.before_call = self._cut_if_due if faults.cuts else None
        if self._undo_log:
            self._undo_log.drops_dirty_data = faults.drop_dirty_data

    def _time_of_call(self) -> int | None:
        driver = self._driver
        return driver.model_now() if driver.timing and not driver.hurrying else None

    def hurry(self) -> None:
        if self._call_faults:
            self._call_faults.end_delays()

    def note_sync(self) -> None:
        if self._undo_log:
            self._undo_log.write_back_all()

    def _heard_sync(self) -> None:
        if self._sentinel and not self._sentinel.is_dismissed:
            self.note_sync()
            self._sentinel.dirty_again()

    def _do_hear_syncs(self, on: bool) -> Message:
        """To be asked again until it is done. The sentinel keeps the mount busy, so it is only
        for those who have said that they will cut.
        """
        answer = self._tend_sentinel(on)
        if self._served.file_system:
            self._served.file_system.model.hears_kernel_syncs = self._sentinel is not None
        return answer

    def _tend_sentinel(self, on: bool) -> Message:
        sentinel = self._sentinel
        if sentinel and sentinel.has_ended:
            self._served.probe.enabled, self._sentinel = False, None
            return {"done": not (on and sentinel.is_dismissed)}
        if sentinel and not on:
            sentinel.dismiss()
        elif sentinel and not sentinel.is_dismissed:
            sentinel.look()
            self._served.probe.enabled = not sentinel.is_ready
            return {"done": sentinel.is_ready}
        elif (
            not sentinel
            and on
            and self._served.file_system
            and (self._live.power_cuts or self._cuts)
        ):
            self._served.probe.enabled, self._sentinel = True, Sentinel(self._probe_path)
        return {"done": self._sentinel is None}

    def _cut_if_due(self, op: str, paths: Sequence[bytes], write: Write | None) -> None:
        if self._driver.timing:
            now = self._driver.model_now()
            if due := [cut for cut in self._cuts if cut.is_due(op, paths, now)]:  # each counts it
                if write and due[0].keep and self._volatile:
                    self._driver.workers.wait()
                    self._volatile.keep_part(write, due[0].keep.of(len(write.data)))
                for warning in self._do_cut()["warnings"]:
                    self._warn(warning)
                raise refusal(errno.EIO)

    def _do_cut(self) -> Message:
        volatile = self._volatile
        if volatile is None or not self._live.may_be_cut:
            raise GemdiskError(cut_refusal(self._live))
        self._driver.workers.wait()
        self._count += not volatile.is_off
        is_deaf = self._served.file_system and not self._sentinel and volatile.has_changes
        warnings = [f"the cut could not undo {problem}" for problem in volatile.cut()]
        if is_deaf:
            warnings.append(
                "this mount heard fsync but not sync or syncfs; "
                "if the program relies on those, mount with --power-cuts"
            )
        if volatile.was_cramped:
            volatile.was_cramped = False
            warnings.append(
                "the store had no room to keep deleted files for a cut, so their removal was "
                "written back in time; free some space there"
            )
        if volatile.overflowed:
            volatile.overflowed = False
            more = "" if self._live.power_cuts else "; mount with --power-cuts to raise that limit"
            warnings.append(
                f"undoing all that was not durable would have taken over {volatile.budget >> 20:,} "
                f"MiB, so some of it was written back in time{more}"
            )
        return {"warnings": warnings, "is_our_file_system": bool(self._live.fs)}

    def _do_is_settled(self) -> Message:
        return {"settled": not self._volatile or self._volatile.is_settled}

    def _do_restore_power(self, new_device: bool) -> Message:
        cast(DriveCache, self._volatile).restore(new_device)
        return {}

    def _do_power(self) -> Message:
        volatile = self._volatile
        if volatile is None or not self._live.may_be_cut:
            return {"power": "on", "cuts": 0, "not_durable": None}
        listed = [{"path": path, "what": what} for path, what in volatile.at_risk()]
        power = "off" if volatile.is_off else "on"
        return {"power": power, "cuts": self._count, "not_durable": listed}


class RecordingRequests:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        recording.process_of = _process_of
        # Saving needs a little memory, and msgspec crashes if it gets none.
        self._cushion = mmap.mmap(-1, _CUSHION_BYTES)

    def _do_follow_output(self, pipe: str, file: str) -> Message:
        pipe_fd, file_fd = (os.open(path, os.O_RDONLY | os.O_NONBLOCK) for path in (pipe, file))
        self._recording.printed = lambda: _printed(pipe_fd, file_fd)
        return {}

    def _do_count_changes(self) -> Message:
        return {"changes": len(self._recording.run.changes)}

    def _do_note_msync(self, thread: int, mapped: list[tuple[int, int, int]]) -> Message:
        self._recording.msyncs[thread] = mapped
        return {}

    def _do_save_recording(self, path: str) -> Message:
        self._cushion.close()
        self._recording.run.save(path)
        return {}

    def _do_is_short_of_memory(self) -> Message:
        self._cushion.close()
        return {"short": Headroom.refusals > 0}


def _process_of(caller: object) -> tuple[str, int]:
    process = cast(Caller, caller).process
    return process.name, process.pid


def _printed(pipe: int, file: int) -> int:
    """The bytes that have entered a pipe, which another process splices into the file."""
    while True:
        moved = os.fstat(file).st_size
        waiting = int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder)
        if os.fstat(file).st_size == moved:
            return moved + waiting
