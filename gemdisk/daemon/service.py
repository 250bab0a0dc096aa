"""One disk: a mount joined to an engine, and the control requests that act on them."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from select import select
from typing import cast

from disk_models.faults import FaultyDisk
from fuse_fs.host import ignore
from fuse_fs.mounting import Served, mount_files, mount_image
from fuse_fs.stores.headroom import Headroom
from gemdisk.clocks.real import RealClock
from gemdisk.core.applications import Application
from gemdisk.core.summary import Summary, summarize
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.limits import (
    cheaper_than_ext4,
    check_size,
    journals_less,
    small_read_ns,
    too_fast,
)
from gemdisk.daemon.over import OverRequests
from gemdisk.daemon.path_watch import PathRequests
from gemdisk.daemon.power import PowerRequests, RecordingRequests
from gemdisk.daemon.recorder import Recorder
from gemdisk.daemon.stages.attribution import Attribution
from gemdisk.daemon.stages.path_delay import PathProbe
from gemdisk.daemon.stages.priorities import PriorityWatch
from gemdisk.errors import GemdiskError
from gemdisk.fs_models.catalog import model_maker
from gemdisk.fs_models.plain.commit_count import CommitCount
from gemdisk.fs_models.plain.timing import PlainTiming
from gemdisk.link.control import Message
from gemdisk.link.post_mortem import last_error, why_recording_is_spoilt
from gemdisk.link.sessions import Session
from gemdisk.options.disks import disk_notes
from gemdisk.options.faults import Faults, parse_faults
from gemdisk.options.idle_faults import IdleFaults
from gemdisk.options.live import LiveSettings, check_live_faults
from gemdisk.options.scheduling import ignored_settings, open_scheduler, powerless_weights
from gemdisk.options.settings import AppSettings, merge_app_settings
from gemdisk.traces.writer import TraceWriter


class Service:
    def __init__(self, session: Session, live: LiveSettings) -> None:
        self.session = session
        self._live = live
        self._warnings = dict.fromkeys(disk_notes(live.settings.disk))
        engine = replace(live.settings, faults=[]).build_engine(switchable_faults=True)
        check_size(live, engine.disk)
        self.driver = Driver(live, engine)
        faults = self._parse_faults(live.settings.faults, 0)
        self.path_delays = (0, 0)
        self._small_read_ns = small_read_ns(live.settings)
        self._probe = PathProbe(self.driver)
        self._attribution: Attribution | None = None
        self.served = self._mount()
        self._warnings |= dict.fromkeys(self.served.warnings)
        model = self.served.file_system and self.served.file_system.model
        self._commits = model.commits if isinstance(model, PlainTiming) else CommitCount()
        self._power = PowerRequests(live, self.served, self.driver, session.mountpoint, self._warn)
        self._idle_faults = IdleFaults()
        self._set_faults(faults, 0)
        self._answerers: list[object] = [self, self._power, PathRequests(live, self.served)]
        self._answerers.append(OverRequests(session, self.served))
        if self._power.recording:
            self._answerers.append(RecordingRequests(self._power.recording))

    def _parse_faults(self, specs: list[str], now: int) -> Faults:
        capacity = self.driver.engine.disk.capacity
        faults = parse_faults(specs, capacity, now, on_mount=not self._live.is_device)
        check_live_faults(faults, self._live)
        return faults

    def _set_faults(self, faults: Faults, now: int) -> None:
        self._power.adopt(faults)
        self._idle_faults.follow(faults)
        cast(FaultyDisk, self.driver.engine.disk).replace_faults(faults.rules, faults.stalls, now)

    def _mount(self) -> Served:
        live, place, source = self._live, self.session.mountpoint, self.session.folder
        if live.is_device:
            return mount_image(self.driver, place, source=source, store=live.store)
        settings = live.settings
        model = model_maker(
            settings.like, settings.cache, live.placement, live.strict, settings.seed
        )
        return mount_files(
            self.driver,
            place,
            model,
            source=source,
            store=live.store,
            allow_other=live.allow_other,
            over=live.over,
        )

    def begin(self, clock: RealClock, trace: TraceWriter | None) -> None:
        """End the untimed set-up. The run's disks share the clock and the trace."""
        self.driver.begin(clock, Recorder(clock, trace, self.session.disk_name))
        if not clock.virtual:
            self._warn(too_fast(self._small_read_ns, clock.path_delay_ns))
        self.driver.stages.append(PriorityWatch(self.driver, self._warn, self._warn_of_ignored))
        self._check_settings()

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings)

    def describe_disk(self) -> Message:
        rotational, image = self.driver.engine.disk.rotational, self.served.image
        return {"rotational": rotational, "had_data": bool(image and image.had_data)}

    def summary(self) -> Summary:
        driver, live = self.driver, self._live
        self._warnings |= dict.fromkeys(self.served.warnings)  # a layer adds to them as it is used
        warnings = [*self._warnings, *driver.recorder.warnings()]
        if self._attribution is not None:
            warnings += self._attribution.warnings()
        warnings += self._idle_faults.warnings()
        totals = driver.recorder.tally.totals()
        warnings += powerless_weights(driver.engine, totals)
        flushes = sum(each.flushes for each in totals)
        ends = [(each.first_arrival_ns, each.last_complete_ns) for each in totals] or [(0, 0)]
        busy_ns = max(last for _, last in ends) - min(first for first, _ in ends)
        hint = cheaper_than_ext4(live, self._commits, self._small_read_ns, busy_ns)
        warnings += filter(None, [self.failure(), journals_less(live, flushes), hint])
        warnings += [
            f"no application called {label} has used the disk, so its settings had no effect"
            for label in driver.processes.unmatched()
            if all(label in other.processes.unmatched() for other in driver.neighbours)
        ]
        if Headroom.refusals:
            warnings.append(
                "memory ran short, so the memory store refused calls with ENOSPC although the disk "
                "had room; write less, or keep the bytes elsewhere with --store PATH"
            )
        if error := last_error(self.session.log):
            warnings.append(f"the daemon logged problems in {self.session.log}, lastly {error}")
        delivery = driver.recorder.delivery(live.time, driver.engine)
        return summarize(
            driver.recorder.tally, live.describe(), warnings, delivery, driver.engine.disk
        )

    def failure(self) -> str:
        """Why timing has ended or a recording is spoilt, or nothing."""
        cause = self.driver.failure
        if self._live.record and not cause:
            return why_recording_is_spoilt(self.session.log, Headroom.refusals)
        return cause and f"{cause}; timing and the trace stop there, and no file was harmed"

    def hurry(self) -> None:
        """Nobody is measuring any more."""
        self._idle_faults.note_end()
        self.driver.hurrying = True
        self._power.hurry()

    def drain(self) -> None:
        """Put all that is still owed through the model and into the trace, without waiting."""
        driver = self.driver
        self.hurry()
        self._write_back()
        while driver.busy:
            driver.catch_up()
            if driver.workers.unfinished:
                select([driver.workers.fd], (), ())
                driver.workers.collect()
        driver.timing = False  # what is still to be answered must not wait for the loop

    def _write_back(self) -> None:
        if self.served.file_system:
            self.served.file_system.model.drain(ignore)

    def close(self) -> None:
        try:
            self.served.close()
        finally:
            if self._attribution is not None:
                self._attribution.close()

    def _check_settings(self) -> None:
        """Warn of settings, given to us or taken from `ionice`, that the scheduler ignores."""
        apps = self.driver.processes.applications()
        for label, values in self.driver.processes.settings.items():
            apps.append(Application(0, label))
            apps[-1].configure(values, f"application {label}")
        self._warn_of_ignored(apps)

    def _warn_of_ignored(self, apps: Iterable[Application]) -> None:
        spec, scheduler = self._live.settings.scheduler, self.driver.engine.scheduler
        self._warnings |= dict.fromkeys(ignored_settings(spec, scheduler, apps))

    def answer(self, message: Message) -> Message | None:
        """Carry out a control request: the method `_do_REQUEST`, with the rest as its arguments."""
        name = f"_do_{message.pop('request', '')}"
        if name == "_do_restore_power" and self._attribution is not None:
            self._attribution.forget_pending()
        for answerer in self._answerers:
            if hasattr(answerer, name):
                action: Callable[..., Message | None] = getattr(answerer, name)
                return action(**message)
        raise GemdiskError("this disk was started by another release of gemdisk; use that one")

    def _do_follow_device(self, device: str) -> Message:
        if self._attribution is not None:  # a power cut has replaced the device
            self.driver.stages.remove(self._attribution)
            self._attribution.close()
            self._attribution = None
        try:
            self._attribution = Attribution(self.session, device, self.driver.processes)
            self.driver.stages.append(self._attribution)
        except OSError as error:
            self._warn(
                f"block tracing is not allowed here ({error.strerror}), so all requests count as "
                "one application; allow tracefs, or use the FUSE mount to tell programs apart"
            )
        return {}

    def _do_note_unmounter(self, thread: int, name: str) -> Message:
        if self._attribution is not None:
            self._attribution.unmounter = (thread, name)
        return {}

    def _do_start_probe(self) -> Message:
        self.served.probe.enabled = True
        self.driver.stages.append(self._probe)
        return {}

    def _do_end_probe(self, durations: list[int]) -> Message:
        self.served.probe.enabled = False
        self.driver.stages.remove(self._probe)
        self.path_delays = self._probe.delays(durations)
        return {}

    def _do_status(self) -> Message:
        self.driver.recorder.flush()
        return {
            "summary": self.summary().to_dict(),
            "pid": os.getpid(),
            "timing": self.driver.timing,
            "queued": self.driver.engine.queued,
            "in_drive": self.driver.engine.in_flight,
        }

    def _do_check(self, scheduler: str | None, faults: list[str]) -> Message:
        """Refuse what `set` would, so that a change to several disks is made to all or none."""
        disk = self.driver.engine.disk
        self._parse_faults(faults, 0)
        if scheduler is not None:
            open_scheduler(scheduler, disk)
        return {}

    def _do_set(
        self,
        scheduler: str | None,
        apps: AppSettings,
        faults: list[str] | None,
        timing: bool | None,
    ) -> Message:
        """Everything is checked before anything changes."""
        driver, engine, settings = self.driver, self.driver.engine, self._live.settings
        if driver.failure:
            raise GemdiskError(f"{self.failure()}. Mount the disk again")
        apps = merge_app_settings(None, apps)
        policy = open_scheduler(scheduler, engine.disk) if scheduler is not None else None
        if faults is not None:
            now = driver.model_now()
            self._set_faults(self._parse_faults(faults, now), now)
            settings = replace(settings, faults=faults)
        if policy is not None and scheduler is not None:
            try:
                engine.replace_scheduler(policy, driver.model_now())
            except GemdiskError as error:  # it has taken over part of the queue
                driver.break_down(error)
                raise GemdiskError(self.failure()) from None
            settings = replace(settings, scheduler=scheduler)
        driver.processes.configure(apps)
        engine.limits_changed(driver.model_now())
        if timing is not None:
            if timing and not driver.timing:
                self._write_back()  # what the set-up wrote is not charged later
                self._power.note_sync()
                self._commits.restart()
            driver.timing = timing
        settings = replace(settings, apps=driver.processes.settings)
        self._live = replace(self._live, settings=settings)
        self._check_settings()
        return {}

    def _warn(self, warning: str | None) -> None:
        if warning:
            self._warnings[warning] = None
