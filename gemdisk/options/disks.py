"""The disk model that ``--disk`` and ``--fault`` describe."""

import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from disk_models.base import DiskError, DiskModel
from disk_models.diskfile import (
    ARRAY_KINDS,
    DiskLoader,
    is_path,
    preset_names,
    preset_path,
    split_spec,
)
from disk_models.disktext import Table, format_disk_file, parse_settings, split_settings
from disk_models.faults import FaultyDisk
from gemdisk.errors import GemdiskError
from gemdisk.files.text import read_text
from gemdisk.options.faults import parse_faults


def open_disk(spec: str, seed: int = 0) -> DiskModel:
    """A preset, disk file, DiskSim file or plugin, each with optional ``:key=value,...``."""
    return load_disk(spec, seed)[0]


def split_disk_list(text: str) -> list[str]:
    """``aws-gp2:size=1TiB,credits=0,hdd-7200`` as two specs: a bare setting continues the last."""
    specs: list[str] = []
    for item in filter(None, map(str.strip, text.split(","))):
        in_value = bool(specs) and _is_open(specs[-1])
        if in_value or (specs and re.match(r"[A-Za-z_][\w.-]*\s*=", item)):
            specs[-1] += ("," if split_spec(specs[-1])[1] else ":") + item
        else:
            specs.append(item)
    return specs


def _is_open(spec: str) -> bool:
    """Whether it ends within a list or within quotes."""
    return spec.count("[") > spec.count("]") or spec.count('"') % 2 == 1


def disk_notes(spec: str) -> list[str]:
    """What a user should hear about this disk, such as DiskSim parameters that are ignored."""
    return [] if spec in preset_names() else load_disk(spec)[1].notes


def load_disk(
    spec: str, seed: int = 0, read: Callable[[Path], str] = read_text
) -> tuple[DiskModel, DiskLoader]:
    """The model, and the loader, which knows its description."""
    loader = DiskLoader(read, _open_plugin)
    try:
        return loader.load(os.fspath(spec), seed), loader
    except DiskError as error:
        raise GemdiskError(str(error)) from None


def disk_file_text(spec: str) -> str:
    """A preset as it is written, with its sources; any other description with its settings."""
    if spec.lower() in preset_names():
        return read_text(preset_path(spec))
    table = load_disk(resolve_disk(spec, Path.cwd()))[1].table
    if not table:
        raise GemdiskError(f"{spec} is not described in TOML; name a preset or a disk file")
    return format_disk_file(table)


def _open_plugin(name: str, settings: Table, seed: int) -> DiskModel | None:
    if is_path(name) and not name.lower().endswith(".py"):
        return None
    from gemdisk.options.plugins import open_disk_plugin

    return open_disk_plugin(name, settings, seed)


def resolve_disk(spec: str, base: Path) -> str:
    """The same disk, with any path that is relative to the folder `base` made absolute."""
    name, pairs = split_spec(os.fspath(spec))
    if name.lower() in ARRAY_KINDS:
        pairs = ",".join(_resolve_members(pair, base) for pair in split_settings(pairs))
    elif name.lower() not in preset_names() and (is_path(name) or os.path.isfile(base / name)):
        name = str((base / os.path.expanduser(name)).absolute())
    return f"{name}:{pairs}" if pairs else name


def _resolve_members(pair: str, base: Path) -> str:
    key, _, text = pair.partition("=")
    if key.strip().lower() != "members" or not text:
        return pair
    (members,) = parse_settings(pair).values()
    if members == text.strip():
        return f"{key}={resolve_disk(text, base)}"
    listed = members if isinstance(members, list) else [members]
    if not all(isinstance(member, str) for member in listed):
        return pair
    resolved = [resolve_disk(member, base) for member in listed]
    return f"{key}={json.dumps(resolved, ensure_ascii=False)}"


def with_faults(disk: DiskModel, faults: Sequence[str], seed: int = 0) -> FaultyDisk:
    faulty = FaultyDisk(disk, seed)
    set_faults(faulty, faults, 0)
    return faulty


def set_faults(disk: FaultyDisk, faults: Sequence[str], now: int) -> None:
    """Replace all faults, or none if one is wrong. Times in them count from `now`."""
    parsed = parse_faults(faults, disk.capacity, now)
    if parsed.cuts or parsed.paths or parsed.drop_dirty_data:
        raise GemdiskError(
            "a cut, and a fault with 'path' or 'dirty', need real files; "
            "use them with 'gemdisk run' or 'gemdisk mount', or leave them out"
        )
    disk.replace_faults(parsed.rules, parsed.stalls, now)
