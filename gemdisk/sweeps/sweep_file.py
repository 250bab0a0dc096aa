"""The reader of sweep files. docs/reference/sweeps.md has the keys."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from disk_models.schema import normal_key
from gemdisk.errors import GemdiskError, suggest
from gemdisk.files.text import read_text
from gemdisk.traces.options import PlaybackOptions
from gemdisk.workloads.fields import Fields, parse_toml
from gemdisk.workloads.spec import MOST_DEPTH

MOST_RUNS = 100_000
_DEFAULT_SEEDS = 5
_PLAYBACK_CHOICES = ("format", "time_unit", "device", "devices", "fit", "loop")
_KEYS = (
    *("version", "description", "inputs", "disks", "schedulers", "parameters", "seeds"),
    *("duration", "faults", "confidence", *_PLAYBACK_CHOICES),
)
_TARGETED = ("scheduler", "disk", "app")
_NUMBERS = ("queue_depth", "speed", "depth")
_MOST_NESTING = 8


class Axis(NamedTuple):
    """A parameter that takes several values, such as ``scheduler.bfq.max_budget``."""

    group: str
    target: str  # which scheduler, disk or application; "" for the other groups
    key: str
    values: tuple[Any, ...]

    @property
    def label(self) -> str:
        return f"{self.target}.{self.key}" if self.target else self.key


class Sweep:
    def __init__(self, tables: Mapping[str, Any], path: str) -> None:
        fields = Fields.of_file(tables, path, _KEYS)
        fields.raw("inputs")
        self.source = path
        self.folder = Path(path).parent  # paths in the file count from here
        self.confidence = fields.share("confidence", 0.95)
        if not 0.5 <= self.confidence <= 0.9999:
            fields.fail("confidence", "give from 0.5 to 0.9999")
        self.inputs = _names(fields, "inputs")
        self.disks = _names(fields, "disks")  # none leaves it to each input
        self.schedulers = _names(fields, "schedulers")
        self.axes = list(_axes(fields.raw("parameters"), path)) if "parameters" in fields else []
        for (_, label), count in Counter((one.group, one.label) for one in self.axes).items():
            if count > 1:
                fields.fail("parameters", f"{label} is given twice; remove one")
        self.seeds = _seeds(fields)
        self.duration_ns = fields.duration("duration", 0, positive=True) or None
        self.faults = _names(fields, "faults")
        playback: dict[str, Any] = {key: fields.text(key) or None for key in _PLAYBACK_CHOICES}
        self.playback = PlaybackOptions(**playback)


def read_sweep(path: str) -> Sweep:
    return Sweep(parse_toml(read_text(path), path), path)


def _names(fields: Fields, key: str) -> list[str]:
    names = [str(name).strip() for name in fields.scalars(key, MOST_RUNS)]
    if any(not name or "\0" in name for name in names):
        fields.fail(key, "an entry is empty or is not a name; remove it")
    return names


def _seeds(fields: Fields) -> list[int]:
    if "seeds" not in fields or not isinstance(fields.raw("seeds"), list):
        return list(range(fields.integer("seeds", _DEFAULT_SEEDS, 1, MOST_RUNS)))
    seeds = fields.scalars("seeds", MOST_RUNS)
    if not all(isinstance(seed, int) for seed in seeds) or len(set(seeds)) < len(seeds):
        fields.fail("seeds", "give how many, or a list of different whole numbers")
    return seeds


def _axes(table: object, path: str) -> Iterator[Axis]:
    where = f"{path}: parameters"
    if not isinstance(table, Mapping):
        raise GemdiskError(f"{where}: expected a table; put [parameters] above its keys")
    for names, given in _leaves(table, (), where):
        group, label = normal_key(names[0]), ".".join(names)
        if group not in _TARGETED + _NUMBERS:
            hint = suggest(group, _TARGETED + _NUMBERS)
            raise GemdiskError(f"{where}: {label!r} starts with an unknown word; {hint}")
        key = normal_key(label)
        values = Fields({label: given}, where, [key]).items(key, MOST_RUNS)
        if group in _NUMBERS and len(names) == 1:
            yield Axis(group, "", group, tuple(_number(group, value, where) for value in values))
        elif group in _TARGETED and len(names) >= 3:
            if not all(isinstance(value, str | int | float) for value in values):
                raise GemdiskError(f"{where}: {label}: give a list of numbers or quoted texts")
            key = ".".join(names[2:]).lower()
            yield Axis(group, names[1], normal_key(key) if group == "app" else key, tuple(values))
        else:
            form = group if group in _NUMBERS else f"{group}.NAME.KEY"
            raise GemdiskError(f"{where}: {label}: write {form} = [values]")


def _number(key: str, value: object, where: str) -> float:
    fields = Fields({key: value}, where, [key])
    return (
        fields.number(key, 1, 1e-6, 1e9)
        if key == "speed"
        else fields.integer(key, 1, 1, MOST_DEPTH)
    )


def _leaves(
    table: Mapping[str, Any], above: tuple[str, ...], where: str
) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(above) > _MOST_NESTING:
        raise GemdiskError(f"{where}: {'.'.join(above)} is nested too deeply; check its name")
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, (*above, name), where)
        else:
            yield (*above, name), value
