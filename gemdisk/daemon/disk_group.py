"""The disks of one run, and what they share: the clock, the trace, the summary and the end."""

import os
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

from fuse_fs.host import StoreError
from gemdisk.clocks.preload import preloadable_path
from gemdisk.clocks.real import RealClock
from gemdisk.core.summary import Summary, joined
from gemdisk.daemon.recorder import delivery_of_all
from gemdisk.daemon.service import Service
from gemdisk.errors import GemdiskError
from gemdisk.files.beneath import beneath, keep_reachable
from gemdisk.link.control import Message
from gemdisk.link.sessions import Session
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import put_on_one_machine
from gemdisk.traces.writer import TraceWriter

if TYPE_CHECKING:
    from gemdisk.daemon.stages.newcomers import Newcomers


class DiskGroup:
    def __init__(self, sessions: Sequence[Session], live: LiveSettings) -> None:
        """`sessions` has one for each disk, in the order of `live.each_disk`."""
        self.stopping = False
        self.outlives_owner = False
        self._live = live
        self._supervisor = 0  # the 'gemdisk run' that can end its command
        self._clock_library = ""
        self._trace: TraceWriter | None = None
        self._newcomers: Newcomers | None = None
        self._own_warnings: list[str] = []
        self._report_profile: Callable[[], Message] = dict
        disks = list(zip(sessions, live.each_disk().values(), strict=True))
        if live.over and live.no_namespace:  # the main mount will cover what the others must open
            keep_reachable(live.over)
            disks.reverse()
        opened = {}
        with ExitStack() as undo:
            for session, its in disks:
                opened[session] = self._open(session, its)
                undo.callback(opened[session].close)
            put_on_one_machine([service.driver.engine for service in opened.values()])
            undo.pop_all()
        self.services = [opened[session] for session in sessions]
        self.main = self.services[0]
        self.drivers = [service.driver for service in self.services]
        application_ids = count()
        for driver in self.drivers:
            driver.on_failure = self._stop_command
            driver.neighbours = [other for other in self.drivers if other is not driver]
            driver.processes.ids = application_ids

    def _open(self, session: Session, live: LiveSettings) -> Service:
        try:
            return Service(session, live)
        except (GemdiskError, StoreError) as error:
            if session.is_main:
                raise
            option = f"--over {live.over}" if live.over else f"--mount {session.disk_name}"
            raise GemdiskError(f"{option}: {error}") from None

    def summary(self) -> Summary:
        idle_ns = max(driver.idle_ns for driver in self.drivers)
        return replace(self._summary_of_all(), scheduler_idle_ns=idle_ns)

    def _summary_of_all(self) -> Summary:
        if len(self.services) == 1:
            return self._summary_of(self.main)
        parts = {service.session.disk_name: service.summary() for service in self.services}
        whole = joined(parts, [driver.recorder.tally for driver in self.drivers])
        disks = [(driver.recorder, driver.engine) for driver in self.drivers]
        delivery = delivery_of_all(self._live.time, disks)
        return replace(whole, warnings=[*self._warnings, *whole.warnings], delivery=delivery)

    def _summary_of(self, service: Service) -> Summary:
        summary = service.summary()
        summary.warnings.extend(self._warnings)
        return summary

    def failure(self) -> str:
        return next(filter(None, (service.failure() for service in self.services)), "")

    def drain(self) -> None:
        self.hurry()
        for service in self.services:
            service.drain()

    def hurry(self) -> None:
        for service in self.services:
            service.hurry()

    def close(self) -> None:
        with ExitStack() as closing:
            if self._trace is not None:
                closing.callback(self._trace.close)
            closing.callback(self.main.driver.clock.close)
            for service in self.services:
                closing.callback(service.close)

    def _stop_command(self) -> None:
        if self._supervisor:
            with suppress(OSError):
                os.kill(self._supervisor, signal.SIGTERM)

    @property
    def _warnings(self) -> list[str]:
        """The warnings about programs, whichever disk they use."""
        return self._own_warnings + (self._newcomers.warnings() if self._newcomers else [])

    def answer(self, service: Service, message: Message) -> Message | None:
        """Carry out a request that came to one disk's socket, if it concerns the whole run."""
        name = f"_do_{message.get('request', '')}"
        if not hasattr(self, name):
            reply = service.answer(message)
            if name == "_do_status" and reply:
                reply["summary"]["warnings"] += self._warnings
            return reply
        del message["request"]
        action: Callable[..., Message | None] = getattr(self, name)
        return action(**message)

    def _do_begin(self) -> Message:
        live, clock = self._live, self._new_clock()
        clock.set_path_delay(*self.main.path_delays)
        if live.trace:
            self._trace = TraceWriter(
                beneath(live.trace),
                live.describe(),
                live=True,
                force=live.force,
                disks=bool(live.mounts),
                merges=any(driver.engine.scheduler.largest_merge() for driver in self.drivers),
            )
        for service in self.services:
            service.begin(clock, self._trace)
        warnings = {service.session.disk_name: service.warnings for service in self.services}
        return {
            "warnings": [
                f"{name}: {warning}" if live.mounts else warning
                for name, its in warnings.items()
                for warning in its
            ]
        }

    def _new_clock(self) -> RealClock:
        live, session = self._live, self.main.session
        if live.time == "real":
            if self._like():
                self._offer_library()
            return RealClock()
        from gemdisk.clocks.skipping import SkippingClock
        from gemdisk.clocks.stealing import StealingClock
        from gemdisk.daemon.overhead import Overhead
        from gemdisk.daemon.stages.newcomers import Newcomers

        self._clock_library = preloadable_path(session.clock_link)
        page, public = session.clock_page, live.allow_other
        if live.time == "steal":
            clock = StealingClock(page, public=public)
        else:
            clock = SkippingClock(page, public=public, awaits_outside=live.await_outside)
        places = [*(one.session.files for one in self.services), *live.covered_folders.values()]
        own_folders = tuple(f"{place}/" for place in places)
        self._newcomers = Newcomers(clock, own_folders)
        in_kernel = []
        for service in self.services:
            service.driver.stages.append(partial(self._newcomers.meet, service.driver))
            if device := service.session.device():
                from gemdisk.daemon.transit import Transit

                in_kernel.append(Transit(device, service.driver).is_busy)
            else:
                service.served.channel.watcher = Overhead(service.driver, clock)
        clock.is_storing = _any_of([driver.is_only_storing for driver in self.drivers])
        if in_kernel:
            clock.heed_kernel(_any_of(in_kernel))
        return clock

    def _like(self) -> str | None:
        """A plain mount that expects cuts needs the library too, so that a syncfs can fail."""
        live = self._live
        return live.settings.like or ("plain" if live.power_cuts and not live.is_device else None)

    def _offer_library(self) -> None:
        """In real time it finds no clock, and only passes on the syncs that FUSE does not."""
        try:
            self._clock_library = preloadable_path(self.main.session.clock_link)
        except GemdiskError:
            self._own_warnings.append(
                "sync, syncfs and sync_file_range take no time here, since the clock library was "
                "not built; install a C compiler and reinstall gemdisk"
            )

    def _do_summary(self) -> Message:
        self.main.driver.recorder.flush()
        return self.summary().to_dict()

    def _do_clock(self) -> Message:
        return {
            "library": self._clock_library,
            "virtual": self.main.driver.clock.virtual,
            "like": self._like(),
            "page": self.main.session.clock_page,
            "mounts": {one.session.disk_name: one.session.files for one in self.services[1:]},
        }

    def _do_watch(self, pid: int, supervisor: int = 0) -> Message:
        self._supervisor = supervisor
        if self.failure():
            self._stop_command()
        self.main.driver.clock.watch(pid, must_follow=True)
        return {}

    def _do_start_profile(self, prefixes: dict[str, str], free: list[str]) -> Message:
        from gemdisk.daemon.waits.profiler import Profiler

        self._report_profile = Profiler(self.services, prefixes, free).report
        return {}

    def _do_end_profile(self) -> Message:
        return self._report_profile()

    def _do_outlive_owner(self) -> Message:
        self.outlives_owner = True
        return {}

    def _do_hurry(self) -> Message:
        self.hurry()
        return {}

    def _do_await_end(self) -> None:
        return None

    def _do_stop(self) -> Message:
        self.stopping = True
        return {}


def _any_of(signs: list[Callable[[], bool]]) -> Callable[[], bool]:
    return signs[0] if len(signs) == 1 else lambda: any(sign() for sign in signs)
