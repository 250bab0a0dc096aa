"""The model that ``NAME[:key=value,...]`` names: a preset, TOML or DiskSim file, or an array."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

from msgspec.inspect import LiteralType, StrType

from disk_models.base import DiskError, DiskModel
from disk_models.disktext import Table, merged, parse_settings, parse_toml, split_settings
from disk_models.schema import check_version, checked, convert, hint, shown

MAX_NESTING: Final = 8
MAX_DRIVES: Final = 256
ARRAY_KINDS: Final = ("stripe", "mirror", "concat", "raid5", "raid6")

# Given a name, its settings and a seed: the user's own model, or None if the name is not one.
PluginOpener = Callable[[str, Table, int], DiskModel | None]

_PRESETS = Path(__file__).parent / "presets"
_SPECS = {
    "rotating": "rotating.spec.RotatingSpec",
    "ssd": "ssd.spec.SsdSpec",
    "shingled": "shingled.spec.ShingledSpec",
    "volume": "volume.spec.VolumeSpec",
    "measured": "measured.spec.MeasuredSpec",
    "constant": "constant_spec.ConstantSpec",
    "stripe": "arrays.spec.StripeSpec",
    "mirror": "arrays.spec.MirrorSpec",
    "concat": "arrays.spec.ConcatSpec",
    "raid5": "arrays.spec.Raid5Spec",
    "raid6": "arrays.spec.Raid6Spec",
}
_SETTINGS_START = re.compile(r":(?=\s*[A-Za-z_][\w.-]*\s*=)|:$")


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_path(name: str) -> Path:
    return _PRESETS / f"{name.lower()}.toml"


def spec_class(kind: str) -> Any:
    """The Struct that lists the keys of one kind of disk file."""
    module, _, name = _SPECS[kind].rpartition(".")
    return getattr(__import__(f"disk_models.{module}", fromlist=[name]), name)


def split_spec(spec: str) -> tuple[str, str]:
    """The name or path, and the settings after it. A path may have colons of its own."""
    name, *settings = _SETTINGS_START.split(spec, maxsplit=1)
    return name.strip(), "".join(settings)


def is_path(name: str) -> bool:
    """Whether a name means a file. A preset wins over a file of the same name."""
    if name.lower() in (*preset_names(), *ARRAY_KINDS):
        return False
    return "/" in name or name.lower().endswith((".toml", ".diskspecs", ".py"))


class DiskLoader:
    """The loader of one disk, with all its members. Files come through `read_text`."""

    def __init__(
        self, read_text: Callable[[Any], str], open_plugin: PluginOpener | None = None
    ) -> None:
        self.notes: list[str] = []
        self.table: Table = {}  # the outermost description, with its settings applied
        self._read_text = read_text
        self._open_plugin = open_plugin
        self._depth = 0
        self._drives = 0

    def load(self, spec: str, seed: int = 0, folder: Path = Path()) -> DiskModel:
        name, pairs = split_spec(spec)
        if "\0" in name:
            raise DiskError(f"{shown(name)} is not a file's name; remove the NUL character")
        if name.lower() in ARRAY_KINDS:
            with _within(f"disk {spec}"):
                return self._build(self._inline_array(name.lower(), pairs), seed, folder)
        with _within(f"disk {name}"):
            settings = parse_settings(pairs)
        if name.lower() in preset_names():
            return self._load_file(preset_path(name), f"disk {spec}", settings, seed)
        path = folder / os.path.expanduser(name)
        if self._open_plugin:
            model = self._open_plugin(str(path) if is_path(name) else name, settings, seed)
            if model is not None:
                return self._counted(model)
        if not is_path(name) and not os.path.isfile(path):
            raise DiskError(_unknown_disk(name))
        if path.suffix.lower() in (".model", ".seek") and os.path.isfile(
            path.with_suffix(".diskspecs")
        ):
            raise DiskError(
                f"{path} is one part of a DiskSim drive; name {path.with_suffix('.diskspecs')}"
            )
        if path.suffix.lower() == ".diskspecs":
            return self._load_disksim(path, settings)
        return self._load_file(path, f"{path}:{pairs}" if pairs else str(path), settings, seed)

    def load_table(self, table: Table, seed: int = 0) -> DiskModel:
        """A description that is already in memory."""
        return self._build(table, seed, Path())

    def _inline_array(self, kind: str, pairs: str) -> Table:
        """A member's settings are ``members.KEY``, and those after its own that no array has."""
        own_keys = (*spec_class(kind).__struct_fields__, "description")
        table: Table = {}
        passed_on = []
        follows_member = False
        for item in split_settings(pairs):
            ((key, value),) = parse_settings(item).items()
            member = table.get("members")
            has_settings = isinstance(member, str) and bool(split_spec(member)[1])
            if key == "members" and "." in item.partition("=")[0]:
                passed_on.append(item.partition(".")[2])
            elif has_settings and key not in own_keys:
                passed_on.append(item)
            else:
                if key == "queue_depth" and has_settings and follows_member:
                    self._note(
                        f"{kind}: {item.strip()} is the whole array's; "
                        f"write members.{item.strip()} for each member's"
                    )
                table[key] = value
                follows_member = key == "members"
        if passed_on:
            table["members"] = _with_settings(table.get("members"), ",".join(passed_on))
        return table | {"kind": kind}

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _load_file(self, path: Path, place: str, settings: Table, seed: int) -> DiskModel:
        text = self._read_text(path)
        with _within(place):
            table = parse_toml(text)
            check_version(table.get("version"))
            return self._build(merged(table, settings), seed, path.parent)

    def _load_disksim(self, path: Path, settings: Table) -> DiskModel:
        drive = settings.pop("drive", None)
        if settings:
            raise DiskError(
                f"{path}: a DiskSim file takes only drive=NAME, not {shown(next(iter(settings)))}; "
                "change other values in a copy of the file"
            )
        from disk_models.disksim.loader import load_diskspecs

        model, ignored = load_diskspecs(path, self._read_text, str(drive) if drive else None)
        if ignored:
            self._note(f"{path}: ignored parameters: {', '.join(ignored)}")
        return self._counted(model)

    def _build(self, table: Table, seed: int, folder: Path) -> DiskModel:
        if not self._depth:
            self.table = table
        kind = _kind_of(table)
        keys = {k: v for k, v in table.items() if k not in ("version", "kind", "description")}
        spec = convert(keys, spec_class(kind))
        if hasattr(spec, "notes"):
            self.notes += [note for note in spec.notes() if note not in self.notes]
        if kind not in ARRAY_KINDS:
            return self._counted(spec.build(seed))
        from disk_models.volume.attached import share_machine, volumes_of

        array: DiskModel = spec.build(self._build_members(spec.listed(), seed, folder))
        share_machine(volumes_of(array))
        return array

    def _build_members(self, listed: list[str | Table], seed: int, folder: Path) -> list[DiskModel]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise DiskError(f"arrays nest over {MAX_NESTING} deep; does a file list itself?")
        members = []
        for index, member in enumerate(listed):
            member_seed = seed * (MAX_DRIVES + 1) + index + 1
            with _within(f"members[{index}]"):
                if isinstance(member, str):
                    members.append(self.load(member, member_seed, folder))
                else:
                    members.append(self._build(member, member_seed, folder))
        self._depth -= 1
        return members

    def _counted(self, drive: DiskModel) -> DiskModel:
        self._drives += 1
        if self._drives > MAX_DRIVES:
            raise DiskError(f"the array has over {MAX_DRIVES} drives in all; use fewer")
        return drive


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except DiskError as error:
        raise DiskError(f"{place}: {error}") from None


def _with_settings(members: object, pairs: str) -> object:
    if isinstance(members, list):
        return [_with_settings(member, pairs) for member in members]
    if isinstance(members, dict):
        return merged(members, parse_settings(pairs))
    if not isinstance(members, str):
        raise DiskError("name the members that these settings are for, as in members=hdd-7200")
    name, own = split_spec(members)
    return f"{name}:{own},{pairs}" if own else f"{name}:{pairs}"


def _unknown_disk(name: str) -> str:
    known = [*preset_names(), *ARRAY_KINDS]
    if name.partition(":")[0].lower() in known:
        return f"disk {name}: write its settings as key=value, such as constant:latency_ms=5"
    return f"no preset or file is named {shown(name)}; {hint(name, known)}"


def _kind_of(table: Table) -> str:
    if "kind" not in table:
        raise DiskError(f"kind is missing; add one of {', '.join(map(repr, _SPECS))}")
    kind: str = checked(table["kind"], LiteralType(tuple(_SPECS)), "kind")
    checked(table.get("description", ""), StrType(), "description")
    return kind
