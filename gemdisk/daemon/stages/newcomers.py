"""Watches each process from when it first uses a disk, and says why one keeps real time."""

from typing import Final

from gemdisk.clocks.blind_spots import BlindSpot, blind_spot_of, lost_tracer_warning, notice_warning
from gemdisk.clocks.stealing import StealingClock
from gemdisk.clocks.unseen_waits import UnseenWaits
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.processes import Process
from gemdisk.daemon.punctuality import DAEMON_NAME
from gemdisk.daemon.stages.call import Call

_MOST_PROGRAMS_EXAMINED: Final = 256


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
        for notice, name in page.notices():
            found.setdefault(name, notice_warning(name, notice))
        for name in filter(None, self._clock.waited_for()):
            found.setdefault(
                name,
                f"{name} keeps real time, so no time was skipped while it ran; it must be a 64-bit "
                "program of this user's, and keep the variables LD_PRELOAD and GEMDISK_CLOCK",
            )
        return [*map(lost_tracer_warning, dict.fromkeys(page.lost_tracers())), *found.values()]

    def _watch(self, process: Process) -> None:
        """An ordinary program outside the run, such as a test's set-up, holds nothing up."""
        spot = self._found.get(process.name)
        self._clock.watch(process.pid, must_follow=bool(spot and spot.is_unreachable))

    def _examine(self, process: Process) -> None:
        self._found[process.name] = blind_spot_of(
            process.pid, process.name, self._own_folders, self._clock.page
        )
