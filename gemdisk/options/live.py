"""The settings of a live run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Final

from fuse_fs.names import PATHLESS_STORES, Cuts
from gemdisk.core.units import parse_size
from gemdisk.errors import GemdiskError, suggest
from gemdisk.options.defaults import FILE_SYSTEMS, GROUPINGS, MAIN_DISK, TIME_MODES
from gemdisk.options.faults import DEVICE_CUT_OPS, MOUNT_CUT_OPS, Faults
from gemdisk.options.mounts import faults_by_disk, parse_mounts
from gemdisk.options.over import parse_over
from gemdisk.options.settings import Settings, plain_values

_REAL: Final = "a real file system on a block device"
_MODELLED: Final = "the model of ext4"
_PLAIN: Final = "the plain mount"


@dataclass(frozen=True, kw_only=True)
class LiveSettings:
    settings: Settings = field(default_factory=Settings)
    store: str = "memory"
    time: str = "real"
    await_outside: bool = False  # fast time skips no wait for something outside the run
    group_by: str = "process"
    size: int | None = None  # bytes of the drive to offer, from its start
    allow_other: bool = False
    trace: str | None = None
    force: bool = False
    power_cuts: bool = False
    mounts: dict[str, str] = field(default_factory=dict)  # further disks, by name
    # For a folder of the user's, shown on the disk. Folders are real paths.
    over: str | None = None
    over_further: dict[str, str] = field(default_factory=dict)  # by the name of one of `mounts`
    keep_changes: bool = False  # there is no layer, and the folders are the stores
    keep_created: bool = False  # the layer's new files go to the user's cache folder at the end
    no_namespace: bool = False  # the mount lies on the folder itself, for all to see
    # For a FUSE mount.
    placement: str = "packed"
    strict: bool = False
    record: bool = False  # every change, for 'gemdisk crash'
    # For a block device.
    block: bool = False
    fs: str | None = None

    def __post_init__(self) -> None:
        choices = [("time", self.time, TIME_MODES), ("grouping", self.group_by, GROUPINGS)]
        if self.fs is not None:
            choices.append(("file system", self.fs, FILE_SYSTEMS))
        for what, value, known in choices:
            if value not in known:
                raise GemdiskError(f"unknown {what} {value!r}; {suggest(str(value), known)}")
        _check_one_file_system(vars(self) | vars(self.settings))
        if self.fs and self.store == "none":
            raise GemdiskError(
                f"{self.fs} must read back what it writes, and --store none keeps nothing; "
                "use --store memory or an image file"
            )
        self._check_over()

    def _check_over(self) -> None:
        if not self.over:
            for name in ("keep_changes", "no_namespace"):
                if getattr(self, name):
                    raise GemdiskError(f"--{name.replace('_', '-')} needs --over DIR; add that")
        elif self.is_device:
            raise GemdiskError(
                "--over shows a folder through the FUSE mount, and --fs starts from an empty "
                "device; use --like ext4 in place of --fs, or leave out --over"
            )
        elif self.store not in ("memory", self.keep_changes and self.over):
            raise GemdiskError(
                "--over takes its files from DIR, so it has no use for --store; leave that out. "
                "'gemdisk run --over DIR --keep-changes' writes to DIR"
            )
        elif self.keep_changes and (self.power_cuts or self.record):
            raise GemdiskError(
                f"a power cut would destroy data in {self.over}; leave out --keep-changes, "
                "and cuts will damage only the layer"
            )

    @property
    def covered_folders(self) -> dict[str, str]:
        """The folders of --over, by the names of their disks."""
        return {MAIN_DISK: self.over, **self.over_further} if self.over else {}

    @property
    def is_device(self) -> bool:
        return self.block or self.fs is not None

    @property
    def plain_mount_options(self) -> list[str]:
        """The options given that rule out --like and --fs."""
        return _options_given(vars(self))[_PLAIN]

    @property
    def store_path(self) -> str | None:
        return None if self.store in PATHLESS_STORES else self.store

    def each_disk(self) -> dict[str, "LiveSettings"]:
        """The settings of each disk alone, by its name, starting with the main one."""
        disks = {MAIN_DISK: self.settings.disk, **self.mounts}
        faults = faults_by_disk(self.settings.faults, list(disks))
        each = {}
        for number, (name, disk) in enumerate(disks.items()):
            # With one seed, equal drives would meet their random faults in step.
            seed = self.settings.seed + number
            settings = replace(self.settings, disk=disk, faults=faults[name], seed=seed)
            beside = number and self.store_path
            store = f"{os.path.abspath(self.store)}.{name}" if beside else self.store
            over = self.covered_folders.get(name)
            each[name] = replace(
                self,
                settings=settings,
                store=over if over and self.keep_changes else store,
                mounts={},
                over=over,
                over_further={},
                keep_changes=bool(over) and self.keep_changes,
                no_namespace=not number and self.no_namespace,
            )
        return each

    @property
    def cuts(self) -> Cuts:
        return "recorded" if self.record else "asked" if self.power_cuts else "unasked"

    @property
    def may_be_cut(self) -> bool:
        return not self.record and (self.power_cuts or self.store_path is None)

    def describe(self) -> dict[str, str]:
        """What a trace's header records. Of a further disk, that is what differs."""
        if self.mounts:
            each = {name: live.describe() for name, live in self.each_disk().items()}
            main = each.pop(MAIN_DISK)
            return main | {
                f"mount.{name}.{key}": its.get(key, "")
                for name, its in each.items()
                for key in its | main
                if key == "disk" or its.get(key) != main.get(key)
            }
        described = self.settings.describe()
        described |= {"store": self.store, "time": self.time, "group_by": self.group_by}
        if self.over:
            described |= {"over": self.over, "store": self.over if self.keep_changes else "layer"}
        if self.size:
            described["size"] = str(self.size)
        if self.is_device:
            return described | {"fs": self.fs or "raw"}
        caching = "strict" if self.strict else "normal"
        return described | {"fs": "fuse", "placement": self.placement, "caching": caching}


def _options_given(values: Mapping[str, Any]) -> dict[str, list[str]]:
    """The options that belong to one kind of file system alone, by that kind."""
    defaults = {"placement": "packed", "strict": False}
    kinds = {_REAL: ("fs",), _MODELLED: ("like", "cache"), _PLAIN: ("strict", "placement")}
    return {
        kind: [f"--{name}" for name in names if values.get(name) not in (None, defaults.get(name))]
        for kind, names in kinds.items()
    }


def _check_one_file_system(values: Mapping[str, Any]) -> None:
    """One message names all that clashes, so that following it leads to no other."""
    given = {kind: names for kind, names in _options_given(values).items() if names}
    if values.get("block") and (others := given.get(_MODELLED, []) + given.get(_PLAIN, [])):
        raise GemdiskError(f"a block device has no file system; leave out {' and '.join(others)}")
    if len(given) < 2:
        return
    uses = "; ".join(
        f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} for {kind}"
        for kind, names in given.items()
    )
    fixes = []
    for kept, names in given.items():
        dropped = [name for kind in given if kind != kept for name in given[kind]]
        needed = " and add --like ext4" if names == ["--cache"] else ""
        fixes.append(f"leave out {' and '.join(dropped)}{needed}")
    raise GemdiskError(f"{uses}. A disk has only one of those, so {', or '.join(fixes)}")


def cut_refusal(live: LiveSettings) -> str:
    if live.record:
        return "'gemdisk crash' makes its own cuts, once the command has ended; leave this one out"
    return (
        f"a power cut or dirty=drop would destroy data in {live.store}, so nothing was done; "
        "to allow that, start the disk with --power-cuts (in Python, power_cuts=True)"
    )


def check_live_faults(faults: Faults, live: LiveSettings) -> None:
    aimed = faults.paths or any(cut.path for cut in faults.cuts)
    if live.is_device and (aimed or faults.drop_dirty_data):
        raise GemdiskError(
            "a block device knows no files, so a fault cannot have 'path' or 'dirty'; "
            "leave them out, or use the FUSE mount"
        )
    if (faults.cuts or faults.drop_dirty_data) and not live.may_be_cut:
        raise GemdiskError(cut_refusal(live))
    kind, known = ("device", DEVICE_CUT_OPS) if live.is_device else ("mount", MOUNT_CUT_OPS)
    for op in (op for cut in faults.cuts for op in cut.ops if op not in known):
        raise GemdiskError(f"a {kind} has no {op} to cut at; choose from {', '.join(known)}")


def live_settings(arguments: Mapping[str, Any], **more: Any) -> LiveSettings:
    """The settings in a command's or the API's arguments, which are named as the fields are."""
    given = plain_values(arguments, *LiveSettings.__annotations__) | more
    if "size" in given:
        given["size"] = parse_size(given["size"], "--size")
    _check_one_file_system({**arguments, **more})  # before --cache can ask for --like
    mounts = parse_mounts(given.get("mounts", ()))
    given["over"], given["over_further"], disks = parse_over(given.get("over", ()), mounts)
    given["mounts"] = parse_mounts(mounts | disks)
    return LiveSettings(settings=Settings().updated(arguments), **given)
