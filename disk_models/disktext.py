"""The text of disk files and of inline settings, to and from plain tables."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any, Final

from disk_models.base import DiskError
from disk_models.schema import shown

VERSION: Final = 1
Table = dict[str, Any]

_MAX_TABLE_DEPTH = 32
_PUNCTUATION = re.compile(r""""[^"]*"|(?<=[=\[, ])'[^']*'|[][{},]""")


def parse_toml(text: str) -> Table:
    text = re.sub("[\xa0\u202f]", " ", text)  # as pasted from a web page
    try:
        table: Table = _normalised(tomllib.loads(text), 0)
    except RecursionError:
        raise DiskError("its lists or tables nest too deeply; flatten them") from None
    except DiskError:
        raise
    except ValueError as error:
        raise DiskError(
            f"not valid TOML: {error}; write lines of key = value, with text in plain quotes, "
            "and numbers with a decimal point and no unit"
        ) from None
    return table


def _normalised(value: Any, depth: int) -> Any:
    """With keys in lower case, and hyphens as underscores."""
    if depth > _MAX_TABLE_DEPTH:
        raise RecursionError
    if isinstance(value, list):
        return [_normalised(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        name = key.strip().lower().replace("-", "_")
        if name in table:
            raise DiskError(f"{name} is given twice; remove one")
        table[name] = _normalised(item, depth + 1)
    return table


def split_settings(pairs: str) -> list[str]:
    """Each ``key=value``. A comma within quotes, a list or a table belongs to its value."""
    items, start, depth = [], 0, 0
    for mark in _PUNCTUATION.finditer(pairs):
        depth += (mark[0] in ("[", "{")) - (mark[0] in ("]", "}"))
        if mark[0] == "," and depth <= 0:
            items.append(pairs[start : mark.start()])
            start = mark.end()
    return [item for item in (*items, pairs[start:]) if item.strip()]


def parse_settings(pairs: str) -> Table:
    """``rpm=5400,cache.segments=4`` as a table. Text needs no quotes."""
    settings: Table = {}
    for item in split_settings(pairs):
        key, equals, text = map(str.strip, item.partition("="))
        if not equals:
            raise DiskError(f"{shown(item)} has no value; write key=value")
        value = _parse_value(text)
        for part in reversed(key.lower().replace("-", "_").split(".", _MAX_TABLE_DEPTH)):
            value = {part: value}
        settings = merged(settings, value)
    return settings


def _parse_value(text: str) -> Any:
    flags = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
    if text.lower() in flags:
        return flags[text.lower()]
    try:
        return parse_toml(f"value = {'0' * text.startswith('.')}{text}")["value"]
    except DiskError:
        return text


def merged(table: Table, changes: Table) -> Table:
    result = dict(table)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(table.get(key), dict)
        result[key] = merged(table[key], value) if both_tables else value
    return result


def format_disk_file(table: Table, remarks: Mapping[str, str] | None = None) -> str:
    """The text of a disk file. `remarks` become comments, by key or by ``members.KEY``."""
    return "\n".join(_lines({"version": VERSION} | table, remarks or {}, "")) + "\n"


def _lines(table: Table, remarks: Mapping[str, str], prefix: str) -> list[str]:
    lines, sections = [], []
    for key, value in table.items():
        if not (isinstance(value, list) and value and all(isinstance(v, dict) for v in value)):
            remark = remarks.get(prefix + key)
            lines.append(f"{key} = {_format(value)}" + (f"  # {remark}" if remark else ""))
        elif any(name.startswith(f"{prefix}{key}.") for name in remarks):
            for item in value:
                sections += ["", f"[[{prefix}{key}]]", *_lines(item, remarks, f"{prefix}{key}.")]
        else:
            lines += [f"{key} = [", *(f"    {_format(item)}," for item in value), "]"]
    return lines + sections


def _format(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_format(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_format, value)) + "]"
    # TOML spells numbers, flags and text as JSON does, but for one character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
