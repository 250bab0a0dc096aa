"""The settings that a live run and a simulation share, and the engine that they describe."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from disk_models.base import DiskError, DiskModel
from disk_models.volume.attached import share_machine, volumes_of
from gemdisk.core.applications import Application
from gemdisk.core.engine import Engine
from gemdisk.core.units import parse_size
from gemdisk.errors import GemdiskError, suggest
from gemdisk.options.defaults import DEFAULT_DISK, DEFAULT_SCHEDULER, MODELLED_FILE_SYSTEMS
from gemdisk.options.disks import open_disk, with_faults
from gemdisk.options.scheduling import open_scheduler

AppSettings = dict[str, dict[str, str | float]]

_SMALLEST_CACHE = 4 << 20


@dataclass(frozen=True)
class Settings:
    """A run's settings, in plain values only, so that they cross to other processes as JSON."""

    disk: str = DEFAULT_DISK
    scheduler: str = DEFAULT_SCHEDULER
    apps: AppSettings = field(default_factory=dict)  # by name or pid
    faults: list[str] = field(default_factory=list)
    queue_depth: int | None = None  # lowers the drive's own
    seed: int = 0
    like: str | None = None  # the file system whose timing is modelled
    cache: int | None = None  # bytes of its page cache

    def __post_init__(self) -> None:
        if self.like is not None and self.like not in MODELLED_FILE_SYSTEMS:
            hint = suggest(str(self.like), MODELLED_FILE_SYSTEMS)
            raise GemdiskError(f"--like: there is no model of {self.like!r}; {hint}")
        if self.cache is not None and self.like is None:
            raise GemdiskError(
                "--cache sizes the page cache of --like ext4; leave it out, or add that option "
                "if you run a program or an fio job"
            )
        if self.cache is not None and self.cache < _SMALLEST_CACHE:
            raise GemdiskError("--cache: give 4MiB or more")

    def updated(self, arguments: Mapping[str, Any]) -> "Settings":
        """A copy with those of a command's or the API's arguments that are ours, and not None."""
        given = plain_values(arguments, "disk", "scheduler", "queue_depth", "seed", "like")
        if arguments.get("cache") is not None:
            given["cache"] = parse_size(arguments["cache"], "--cache")
        apps = merge_app_settings(arguments["weights"], arguments["apps"])
        return replace(self, apps=apps, faults=listed(arguments["faults"]), **given)

    def build_engine(
        self, disk: DiskModel | None = None, *, switchable_faults: bool = False
    ) -> Engine:
        """`disk` is the drive, if the caller has opened it already."""
        disk = disk or open_disk(self.disk, self.seed)
        if self.faults or switchable_faults:
            disk = with_faults(disk, self.faults, self.seed)
        if self.queue_depth is not None:
            if self.queue_depth < 1:
                raise GemdiskError("queue depth: give 1 or more")
            disk.queue_depth = min(disk.queue_depth, self.queue_depth)
        return Engine(open_scheduler(self.scheduler, disk), disk)

    def configure(self, app: Application, *keys: str) -> None:
        """Apply the settings given for each of these names or pids; a later key wins."""
        for key in keys:
            app.configure(self.apps.get(key, {}), f"application {key}")

    def describe(self) -> dict[str, str]:
        """What a trace's header records."""
        described = {"disk": self.disk, "scheduler": self.scheduler, "seed": str(self.seed)}
        if self.faults:
            described["faults"] = " ".join(self.faults)
        if self.queue_depth:
            described["queue_depth"] = str(self.queue_depth)
        if self.like:
            described["like"] = self.like
        if self.cache:
            described["cache"] = str(self.cache)
        for name, settings in self.apps.items():
            described[f"app.{name}"] = ",".join(f"{key}={value}" for key, value in settings.items())
        return described


def put_on_one_machine(engines: Sequence[Engine]) -> None:
    """Have the cloud volumes of a run's disks share their machine's limits."""
    try:
        share_machine([volume for engine in engines for volume in volumes_of(engine.disk)])
    except DiskError as error:
        raise GemdiskError(f"--mount: {error}") from None
    for engine in engines:
        for volume in volumes_of(engine.disk):
            volume.run_time = partial(getattr, engine, "now")


def plain_values(arguments: Mapping[str, Any], *names: str) -> dict[str, Any]:
    given = {name: arguments[name] for name in names if arguments.get(name) is not None}
    return given | {name: os.fspath(it) for name, it in given.items() if hasattr(it, "__fspath__")}


def listed(faults: Sequence[str]) -> list[str]:
    return [faults] if isinstance(faults, str) else list(faults)


def merge_app_settings(
    weights: Mapping[str, float] | Mapping[int, float] | None,
    apps: Mapping[str, Mapping[str, str | float]] | None,
) -> AppSettings:
    """The API's `weights` and `apps` arguments as one checked table."""
    merged = {str(name): dict(settings) for name, settings in (apps or {}).items()}
    for name, weight in (weights or {}).items():
        merged.setdefault(str(name), {})["weight"] = weight
    for key, settings in merged.items():
        Application(0, key).configure(settings, f"application {key}")
    return merged
