"""A sweep's points, each checked before anything runs."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from disk_models.base import DiskModel
from disk_models.diskfile import DiskLoader, split_spec
from disk_models.disktext import Table
from gemdisk.core.applications import SETTING_NAMES
from gemdisk.errors import GemdiskError
from gemdisk.files.text import read_text
from gemdisk.options.disks import load_disk, resolve_disk
from gemdisk.options.plugins import DISK_GROUP, SCHEDULER_GROUP, open_disk_plugin
from gemdisk.options.scheduling import resolve_scheduler
from gemdisk.options.settings import Settings, merge_app_settings
from gemdisk.simulation.inputs import FioInput, Input, TraceInput, WorkloadInput, load_input
from gemdisk.sweeps.checksums import digest
from gemdisk.sweeps.sweep_file import MOST_RUNS, Axis, Sweep
from gemdisk.sweeps.tasks import Case
from gemdisk.traces.options import PlaybackOptions
from gemdisk.traces.reading import recognise
from schedulers import catalog

Choices = list[tuple[Axis, Any]]


@dataclass(frozen=True)
class Point:
    """A row of the table. The first four fields are as the user wrote them."""

    input: str
    disk: str
    scheduler: str
    parameters: dict[str, Any]
    case: Case

    def __str__(self) -> str:
        pairs = (f"{label}={value}" for label, value in self.parameters.items())
        return ", ".join([self.input, self.disk, self.scheduler, *pairs])


class Grid:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.warnings: list[str] = []
        self.files = {sweep.source}  # every file read, which no output may replace
        # Many points share a disk, a scheduler or a trace, and each is looked into once.
        self._files_of = cache(self._read_disk_files)
        self._plugins_of = cache(self._find_plugins)
        self._parts_of = cache(lambda trace: recognise(trace, sweep.playback)[1])
        self._digest = cache(digest)
        self.points = [
            self._point(name, loaded, disk, scheduler, list(zip(axes, values, strict=True)))
            for name, loaded, disk, scheduler, axes in self._plan()
            for values in product(*(axis.values for axis in axes))
        ]

    def _plan(self) -> list[tuple[str, Input, str, str, list[Axis]]]:
        """Each input, disk and scheduler with its axes. Runs are counted before any is built."""
        sweep, plan, runs = self.sweep, [], 0
        unused = set(sweep.axes)
        for name, loaded in self._inputs():
            defaults = loaded.defaults()
            disks = sweep.disks or [defaults.disk]
            for disk, scheduler in product(disks, sweep.schedulers or [defaults.scheduler]):
                axes = [axis for axis in sweep.axes if _applies(axis, loaded, disk, scheduler)]
                unused.difference_update(axes)
                plan.append((name, loaded, disk, scheduler, axes))
                runs += len(sweep.seeds) * math.prod(len(axis.values) for axis in axes)
                if runs > MOST_RUNS:
                    raise GemdiskError(f"{sweep.source}: over {MOST_RUNS:,} runs; split the sweep")
        for axis in sweep.axes:
            if axis in unused:
                missing = f"{axis.group} {axis.target!r}" if axis.target else "trace"
                raise GemdiskError(
                    f"{sweep.source}: parameter {axis.label}: the sweep has no {missing}; "
                    "check the name, or remove the parameter"
                )
        return plan

    def _inputs(self) -> Iterator[tuple[str, Input]]:
        for name in self.sweep.inputs:
            path = os.path.abspath(self.sweep.folder / os.path.expanduser(name))
            if not os.path.isfile(path):
                raise GemdiskError(
                    f"{self.sweep.source}: inputs: there is no file {path}; "
                    "paths count from the sweep file's folder"
                )
            self.files.add(path)
            with load_input(path) as loaded:
                yield name, loaded

    def _point(self, name: str, loaded: Input, disk: str, scheduler: str, chosen: Choices) -> Point:
        sweep = self.sweep
        numbers = {axis.key: value for axis, value in chosen if not axis.target}
        apps: dict[str, dict[str, str | float]] = {}
        for axis, value in chosen:
            if axis.group == "app" and axis.key in SETTING_NAMES:
                apps.setdefault(axis.target, {})[axis.key] = value
        defaults = loaded.defaults()
        settings = replace(
            defaults,
            disk=resolve_disk(_with_pairs(disk, "disk", chosen), sweep.folder),
            scheduler=resolve_scheduler(_with_pairs(scheduler, "scheduler", chosen), sweep.folder),
            apps=merge_app_settings(None, apps),
            faults=sweep.faults,
            queue_depth=numbers.pop("queue_depth", defaults.queue_depth),
            seed=0,
        )
        kind, content = _content(loaded, chosen)
        disk_files = self._files_of(settings.disk)
        plugins = self._plugins_of(settings.disk, settings.scheduler)
        unsent = plugins + (self._parts_of(content) if kind == "trace" else [])
        self.files.update(filter(os.path.isabs, unsent))
        case = Case(
            name=name,
            kind=kind,
            content=content,
            playback=replace(sweep.playback, **numbers) if kind == "trace" else PlaybackOptions(),
            settings=settings,
            duration_ns=sweep.duration_ns,
            disk_files=disk_files,
            digests={source: self._digest(source) for source in unsent},
        )
        if kind != "trace" and any(axis.group == "app" for axis, _ in chosen):
            case.load()
        return Point(name, disk, scheduler, {axis.label: value for axis, value in chosen}, case)

    def _read_disk_files(self, disk: str) -> dict[str, str]:
        files: dict[str, str] = {}
        _, loader = load_disk(disk, 0, lambda at: files.setdefault(str(at), read_text(at)))
        self.warnings += loader.notes
        self.files.update(files)
        return files

    def _find_plugins(self, disk: str, scheduler: str) -> list[str]:
        """The plugins of a disk and a scheduler. Building the two also checks their settings."""
        found = []

        def open_plugin(name: str, keys: Table, seed: int) -> DiskModel | None:
            model = open_disk_plugin(name, keys, seed)
            if model is not None:
                found.append(_plugin_source(DISK_GROUP, name))
            return model

        settings = Settings(disk, scheduler, faults=self.sweep.faults)
        settings.build_engine(DiskLoader(read_text, open_plugin).load(disk))
        name = split_spec(scheduler)[0]
        if name.lower() not in catalog.NAMES:
            found.append(_plugin_source(SCHEDULER_GROUP, name))
        return found


def _plugin_source(group: str, name: str) -> str:
    return str(Path(name).absolute()) if name.lower().endswith(".py") else f"{group}:{name}"


def _applies(axis: Axis, loaded: Input, disk: str, scheduler: str) -> bool:
    if axis.group in ("disk", "scheduler"):
        name = split_spec(disk if axis.group == "disk" else scheduler)[0].lower()
        return axis.target.lower() in (name, os.path.basename(name))
    if axis.group != "app":
        return axis.group == "queue_depth" or isinstance(loaded, TraceInput)
    if isinstance(loaded, WorkloadInput):
        return any(spec.name == axis.target for spec in loaded.workload.applications)
    if isinstance(loaded, FioInput):
        return any(section.name == axis.target for section in loaded.sections)
    return axis.key in SETTING_NAMES


def _with_pairs(spec: str, group: str, chosen: Choices) -> str:
    name, pairs = split_spec(spec)
    added = [f"{axis.key}={_text(value)}" for axis, value in chosen if axis.group == group]
    return f"{name}:{','.join(filter(None, [pairs, *added]))}" if added else spec


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _content(loaded: Input, chosen: Choices) -> tuple[str, Any]:
    """The input's kind and description, with the chosen values written into its applications."""
    edits: dict[str, dict[str, Any]] = {}
    for axis, value in chosen:
        if axis.group == "app" and axis.key not in SETTING_NAMES:
            edits.setdefault(axis.target, {})[axis.key] = value
    if isinstance(loaded, WorkloadInput):
        return "workload", loaded.edited(edits)
    if isinstance(loaded, FioInput):
        return "fio", [section.edited(edits.get(section.name, {})) for section in loaded.sections]
    return "trace", loaded.path
