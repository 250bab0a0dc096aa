"""Watches each process from when it first uses a disk, and says why one keeps real time."""

from typing import Final

from gemdisk.clocks.blind_spots import (
    BlindSpot,
    blind_spot_of,
    is_about_timer,
    lost_tracer_warning,
    notice_warning,
)
from gemdisk.clocks.stealing import StealingClock
from gemdisk.clocks.unseen_waits import UnseenWaits
from gemdisk.core.summary import OutsideWait
from gemdisk.core.units import format_duration
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.processes import Process
from gemdisk.daemon.punctuality import DAEMON_NAME
from gemdisk.daemon.stages.call import Call

_MOST_PROGRAMS_EXAMINED: Final = 256
_WORTH_TELLING_NS: Final = 50_000_000  # of waiting for something outside the run


class Newcomers:
    def __init__(self, clock: StealingClock, own_folders: tuple[str, ...]) -> None:
        self._clock, self._own_folders = clock, own_folders
        # By name. A daemon whose store is on one of our disks is meant to keep real time.
        self._found: dict[str, BlindSpot | None] = {DAEMON_NAME: None}
        self._unseen_waits = UnseenWaits(clock.page, own_folders)

    def meet(self, driver: Driver, call: Call) -> bool:
        """A stage, once it has been given its driver."""
        process = call.caller and call.caller.process
        if process and not process.announced and call.accesses and driver.timing:
            process.announced = True
            self._watch(process)
            is_new = process.name not in self._found and len(self._found) < _MOST_PROGRAMS_EXAMINED
            # Once we hurry, it may be our own launcher that writes, by unmounting.
            if is_new and not driver.hurrying:
                self._found[process.name] = None
                driver.workers.start(lambda: self._examine(process), lambda _: self._watch(process))
        return True

    def warnings(self) -> list[str]:
        found = {name: spot.warning for name, spot in self._found.items() if spot}
        found = self._unseen_waits.warnings() | found
        page = self._clock.page
        timers = self._unseen_waits.ring_warnings()
        for notice, name in page.notices():
            if is_about_timer(notice):  # which says nothing of the rest of the program
                timers.append(notice_warning(name, notice))
            else:
                found.setdefault(name, notice_warning(name, notice))
        for name in filter(None, self._clock.waited_for()):
            found.setdefault(
                name,
                f"{name} keeps real time, so no time was skipped while it ran; it must be a 64-bit "
                "program of this user's, and keep the variables LD_PRELOAD and GEMDISK_CLOCK",
            )
        lost = map(lost_tracer_warning, dict.fromkeys(page.lost_tracers()))
        outside = [one for one in self._clock.outside_waits() if one.wait_ns >= _WORTH_TELLING_NS]
        return [*lost, *found.values(), *timers, *map(_outside_warning, outside)]

    def _watch(self, process: Process) -> None:
        """An ordinary program outside the run, such as a test's set-up, holds nothing up."""
        spot = self._found.get(process.name)
        self._clock.watch(process.pid, must_follow=bool(spot and spot.is_unreachable))

    def _examine(self, process: Process) -> None:
        self._found[process.name] = blind_spot_of(
            process.pid, process.name, self._own_folders, self._clock.page
        )


def _outside_warning(wait: OutsideWait) -> str:
    waited = (
        f"{wait.program} waited {format_duration(wait.wait_ns)} for {wait.peer}, "
        "which is outside the run"
    )
    if not wait.skipped_ns:
        return f"{waited} and keeps real time, so that wait was not skipped"
    return (
        f"{waited} and keeps real time, yet {format_duration(wait.skipped_ns)} of that was "
        "skipped, so a timeout may have fired early; start the other end inside the run, or use "
        "--time steal"
    )
