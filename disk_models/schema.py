"""The one validator of disk, workload and sweep files. Its messages name the key and the fix.

A key may be in any letter case, with hyphens for underscores. A choice may be in any case too, and
a number may stand in quotes. Types are msgspec's: a disk file's come from its Struct.
"""

import math
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Annotated, Any, Final, TypeVar

import msgspec
from msgspec import Meta, inspect

from disk_models.base import DiskError

VERSION: Final = 1
TOO_DEEP: Final = "its lists or tables nest too deeply; flatten them"

Gigabytes = Annotated[float, Meta(ge=1e-4, le=1e8, description="size, in units of 10^9 bytes")]
Milliseconds = Annotated[float, Meta(ge=0, le=3.6e6)]
Microseconds = Annotated[float, Meta(ge=0, le=1e7)]
Rate = Annotated[float, Meta(ge=1e-3, le=1e9)]
QueueDepth = Annotated[int, Meta(ge=1, le=65536)]
TailRatio = Annotated[float, Meta(ge=1, le=14, description="99th percentile of latency ÷ its mean")]

Spec = TypeVar("Spec")
_LONGEST_SHOWN = 60


def read_toml(text: str, advice: str) -> dict[str, Any]:
    """The tables in a file's text. `advice` ends the message about a mistake of syntax."""
    try:
        # Word processors and web pages put these where a space was typed.
        return tomllib.loads(re.sub("[\xa0\u202f]", " ", text))
    except RecursionError:
        raise DiskError(TOO_DEEP) from None
    except ValueError as error:
        raise DiskError(f"not valid TOML: {error}; {advice}") from None


def normal_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def normal_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table with its keys in lower case, and hyphens as underscores."""
    result = {}
    for key, value in table.items():
        if (name := normal_key(key)) in result:
            raise DiskError(f"{name} is given twice; remove one")
        result[name] = value
    return result


def check_keys(table: Iterable[str], known: Collection[str], prefix: str = "") -> None:
    for name in table:
        if name not in known:
            raise DiskError(f"unknown key {shown(prefix + name)}; {hint(name, known)}")


def check_version(version: object) -> None:
    if version is None:
        raise DiskError(f"version is missing; start the file with 'version = {VERSION}'")
    if checked(version, inspect.IntType(ge=1), "version") > VERSION:
        raise DiskError(f"version {shown(version)} is newer than this release; upgrade gemdisk")


def checked(given: Any, kind: inspect.Type, key: str) -> Any:
    """The value as its type has it. One that fits as it stands is never read another way."""
    choices = _choices(kind)
    readings = [(given, one) for one in choices] + [(_meant(given, one), one) for one in choices]
    value, fitting = next((pair for pair in readings if _fits(*pair)), (given, None))
    if fitting is None:
        fix = f"give {_expected(kind)}"
        if isinstance(kind, inspect.LiteralType):
            fix = hint(given, map(str, kind.values))
        raise DiskError(f"{key} cannot be {shown(given)}; {fix}")
    if isinstance(fitting, inspect.StructType) and isinstance(value, dict):
        return _checked_table(value, fitting, f"{key}." if key else "")
    if isinstance(fitting, inspect.TupleType):
        types = list(fitting.item_types)
    elif isinstance(fitting, inspect.CollectionType):
        types = [fitting.item_type] * len(value)
    else:
        return value
    return [checked(item, types[index], f"{key}[{index}]") for index, item in enumerate(value)]


def convert(table: dict[str, Any], spec: type[Spec]) -> Spec:
    try:
        return msgspec.convert(checked(table, inspect.type_info(spec), ""), spec)
    except msgspec.ValidationError as error:
        raise DiskError(str(error).replace("`$.", "`")) from None


def describe_keys(spec: type) -> list[dict[str, Any]]:
    """Each key of a kind of disk file, with what it takes and means."""
    info = inspect.type_info(spec)
    assert isinstance(info, inspect.StructType)
    return list(_keys(info, ""))


def hint(given: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    names = list(known)
    nearest = get_close_matches(str(given)[:_LONGEST_SHOWN].lower(), names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"


def shown(value: object) -> str:
    """A value as the file spells it, cut to fit a message."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a number of that size"
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else f"a list of {len(value)}"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."


def _keys(struct: inspect.StructType, prefix: str) -> Iterable[dict[str, Any]]:
    for field in struct.fields:
        first = _choices(field.type)[0]
        if isinstance(first, inspect.StructType):
            yield from _keys(first, f"{prefix}{field.encode_name}.")
            continue
        yield {
            "key": prefix + field.encode_name,
            "required": field.required,
            "default": None if field.default is msgspec.NODEFAULT else field.default,
            "takes": _expected(field.type),
            "help": _meaning(field.type),
        }


def _choices(kind: inspect.Type) -> list[inspect.Type]:
    """The plain types that a value may have. TOML has no None."""
    if isinstance(kind, inspect.Metadata):
        return _choices(kind.type)
    if isinstance(kind, inspect.UnionType):
        return [choice for member in kind.types for choice in _choices(member)]
    return [] if isinstance(kind, inspect.NoneType) else [kind]


def _meaning(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.UnionType):
        return "".join(map(_meaning, kind.types))
    if isinstance(kind, inspect.Metadata):
        return str((kind.extra_json_schema or {}).get("description", ""))
    return ""


def _checked_table(table: dict[str, Any], struct: inspect.StructType, prefix: str) -> object:
    fields = {field.encode_name: field for field in struct.fields}
    check_keys(table, fields, prefix)
    values = {name: checked(table[name], fields[name].type, prefix + name) for name in table}
    for name, field in fields.items():
        if field.required and name not in table:
            meaning = f" ({_meaning(field.type)})" if _meaning(field.type) else ""
            raise DiskError(f"{prefix}{name}{meaning} is missing; add {_expected(field.type)}")
    return values


def _meant(value: Any, kind: inspect.Type) -> Any:
    """What a quoted number, a whole number such as 4.0 or a choice in another case stands for."""
    if isinstance(kind, inspect.LiteralType) and isinstance(value, str):
        return {str(one).lower(): one for one in kind.values}.get(value.strip().lower())
    if isinstance(kind, inspect.IntType | inspect.FloatType) and isinstance(value, str | float):
        with suppress(ValueError):
            return int(number) if (number := float(value)).is_integer() else number
    return value


def _fits(value: Any, kind: inspect.Type) -> bool:
    if isinstance(kind, inspect.IntType | inspect.FloatType):
        return _number_fits(value, kind)
    if isinstance(kind, inspect.BoolType):
        return isinstance(value, bool)
    if isinstance(kind, inspect.StrType):
        return isinstance(value, str)
    if isinstance(kind, inspect.LiteralType):
        return value in kind.values
    if isinstance(kind, inspect.TupleType):
        return isinstance(value, list) and len(value) == len(kind.item_types)
    if isinstance(kind, inspect.CollectionType):
        most = math.inf if kind.max_length is None else kind.max_length
        return isinstance(value, list) and (kind.min_length or 0) <= len(value) <= most
    if isinstance(kind, inspect.StructType):
        return isinstance(value, list if kind.array_like else dict)
    return isinstance(value, dict) or not isinstance(kind, inspect.DictType)


def _number_fits(value: Any, kind: inspect.IntType | inspect.FloatType) -> bool:
    whole = isinstance(kind, inspect.IntType)
    return (
        isinstance(value, int if whole else int | float)
        and not isinstance(value, bool)
        and abs(value) < 1 << 128  # false for NaN too
        and (kind.ge is None or value >= kind.ge)
        and (kind.gt is None or value > kind.gt)
        and (kind.le is None or value <= kind.le)
        and (kind.lt is None or value < kind.lt)
        and not (kind.multiple_of and value % kind.multiple_of)
    )


def _expected(kind: inspect.Type) -> str:
    return " or ".join(map(_name, _choices(kind)))


def _name(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.IntType | inspect.FloatType):
        limits = (
            ("from", kind.ge),
            ("above", kind.gt),
            ("up to", kind.le),
            ("below", kind.lt),
            ("in steps of", kind.multiple_of),
        )
        words = [f"{word} {limit:.10g}" for word, limit in limits if limit is not None]
        noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
        return " ".join([noun, *words])
    if isinstance(kind, inspect.LiteralType):
        return " or ".join(map(repr, kind.values))
    if isinstance(kind, inspect.TupleType):
        return f"a list of {len(kind.item_types)} values"
    if isinstance(kind, inspect.CollectionType):
        if kind.max_length:
            return f"a list of {kind.min_length or 0} to {kind.max_length} entries"
        return f"a list of {kind.min_length} or more entries" if kind.min_length else "a list"
    if isinstance(kind, inspect.StructType):
        return "a table of " + ", ".join(field.encode_name for field in kind.fields)
    names = {inspect.BoolType: "true or false", inspect.StrType: "text in quotes"}
    return names.get(type(kind), "a table")
