"""Workload files, fio jobs and traces, told apart by content and each opened as a source."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from disk_models.schema import normal_keys
from gemdisk.core.applications import Application
from gemdisk.errors import GemdiskError
from gemdisk.options.disks import resolve_disk
from gemdisk.options.scheduling import resolve_scheduler
from gemdisk.options.settings import AppSettings, Settings
from gemdisk.traces.options import PlaybackOptions
from gemdisk.traces.streams import InputStream, open_input
from gemdisk.workloads.fields import parse_toml
from gemdisk.workloads.fio.files import with_existing_files
from gemdisk.workloads.fio.jobs import NO_CACHE, read_jobs
from gemdisk.workloads.fio.launch import launch_jobs, prioritise
from gemdisk.workloads.fio.syntax import Section, read_sections
from gemdisk.workloads.launch import copy_name, launch_workload
from gemdisk.workloads.source import Source
from gemdisk.workloads.workload_file import Workload
from schedulers.base import NEVER, Device

InputArgument = str | os.PathLike[str] | Mapping[str, Any]
Progress = Callable[[float], None]

_WORKLOAD_LINE = re.compile(r"^[^\S\n]*(\[\[|version[^\S\n]*=)", re.IGNORECASE | re.MULTILINE)
_FIO_LINE = re.compile(r"^[^\S\n]*\[[^][\n]+\][^\S\n]*([;#].*)?$", re.MULTILINE)

_SETTINGS_WITHOUT_A_COLUMN = ("reservation", "agreement", "class", "max_budget")


class Input(AbstractContextManager["Input"]):
    """An input can be opened any number of times, unless it is a trace that comes from a pipe."""

    def __init__(self, name: str, path: str | None) -> None:
        self.name = name
        self.path = path
        self.duration_ns = NEVER

    def defaults(self) -> Settings:
        """The settings that the input itself asks for."""
        return Settings()

    def header_settings(self, settings: Settings) -> AppSettings:
        """What a trace's header must say of each application, since its rows will not."""
        return {}

    def open(self, device: Device, settings: Settings, end_ns: int, progress: Progress) -> Source:
        raise NotImplementedError

    def __exit__(self, *exception: object) -> None:
        """Release a pipe that was never played."""


class WorkloadInput(Input):
    def __init__(self, tables: Mapping[str, Any], name: str, path: str | None = None) -> None:
        super().__init__(name, path)
        self.tables = tables
        self.workload = Workload(tables, name)
        self.duration_ns = self.workload.duration_ns

    def edited(self, changes: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """The tables, with keys replaced in the applications of these names."""
        tables = normal_keys(self.tables)
        given = tables["app"] if isinstance(tables["app"], list | tuple) else [tables["app"]]
        tables["app"] = [
            {**normal_keys(table), **changes.get(spec.name, {})}
            for table, spec in zip(given, self.workload.applications, strict=True)
        ]
        return tables

    def defaults(self) -> Settings:
        usual, own, folder = Settings(), self.workload, Path(self.path or "").parent
        return Settings(
            disk=resolve_disk(own.disk, folder) if own.disk else usual.disk,
            scheduler=resolve_scheduler(own.scheduler or usual.scheduler, folder),
            seed=usual.seed if own.seed is None else own.seed,
            queue_depth=own.queue_depth,
        )

    def header_settings(self, settings: Settings) -> AppSettings:
        by_name = {}
        for spec in self.workload.applications:
            shared = spec.settings | settings.apps.get(spec.name, {})
            shared = {key: shared[key] for key in _SETTINGS_WITHOUT_A_COLUMN if key in shared}
            for copy in range(spec.count if shared else 0):
                name = copy_name(spec.name, copy, spec.count)
                by_name[name] = shared | settings.apps.get(name, {})
        return by_name

    def open(self, device: Device, settings: Settings, end_ns: int, progress: Progress) -> Source:
        return launch_workload(self.workload, device.capacity, settings, end_ns)


class FioInput(Input):
    def __init__(self, sections: list[Section], name: str, path: str | None = None) -> None:
        super().__init__(name, path)
        self.sections = sections
        self._jobs, self._warnings = read_jobs(sections, name)

    def header_settings(self, settings: Settings) -> AppSettings:
        by_name: AppSettings = {}
        for job in self._jobs:
            for copy in range(job.count):
                app = Application(0, copy_name(job.name, copy, job.count))
                prioritise(app, job, settings)
                if app.service_class != "normal":
                    given = settings.apps.get(app.name, {})
                    by_name[app.name] = given | {"class": app.service_class}
        return by_name

    def open(self, device: Device, settings: Settings, end_ns: int, progress: Progress) -> Source:
        source = launch_jobs(self._jobs, self.name, device.capacity, settings, end_ns)
        source.warnings += [
            one for one in self._warnings if not (settings.like and one.startswith(NO_CACHE))
        ]
        return source


class TraceInput(Input):
    def __init__(self, stream: InputStream, playback: PlaybackOptions) -> None:
        super().__init__(stream.name, stream.path)
        self.playback = playback
        self._unread: InputStream | None = stream

    def open(self, device: Device, settings: Settings, end_ns: int, progress: Progress) -> Source:
        from gemdisk.workloads.playback.source import open_playback

        trace, self._unread = self._unread or self.path, None
        if trace is None:
            raise GemdiskError(f"{self.name} can be read only once; save the trace to a file")
        return open_playback(trace, device, settings, self.playback, progress)

    def __exit__(self, *exception: object) -> None:
        if self._unread is not None:
            self._unread.close()
            self._unread = None


def load_input(argument: InputArgument, playback: PlaybackOptions | None = None) -> Input:
    if isinstance(argument, Mapping):
        return WorkloadInput({"version": 1, **argument}, "workload")
    playback = playback or PlaybackOptions()
    stream = open_input(argument)
    start = stream.peek_text()
    is_workload = _WORKLOAD_LINE.search(start)
    if playback.format or "\0" in start or not (is_workload or _FIO_LINE.search(start)):
        return TraceInput(stream, playback)
    with stream:
        text = stream.read_text()
    for option, value in vars(playback).items():
        if value != getattr(PlaybackOptions, option):
            raise GemdiskError(
                f"--{option.replace('_', '-')} is for traces, and {stream.name} is not one; drop it"
            )
    if is_workload:
        return WorkloadInput(parse_toml(text, stream.name), stream.name, stream.path)
    sections = read_sections(text, stream.name, stream.path)
    return FioInput(with_existing_files(sections, stream.name), stream.name, stream.path)
