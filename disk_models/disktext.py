"""The text of disk files and of inline settings, to and from plain tables."""

import re
from collections.abc import Mapping
from typing import Any

from disk_models.base import DiskError
from disk_models.schema import TOO_DEEP, VERSION, normal_key, normal_keys, read_toml, shown

Table = dict[str, Any]

_MAX_TABLE_DEPTH = 32
_PUNCTUATION = re.compile(r""""[^"]*"|(?<=[=\[, ])'[^']*'|[][{},]""")
_SYNTAX = (
    "write lines of key = value, with text in plain quotes, "
    "and numbers with a decimal point and no unit"
)


def parse_toml(text: str) -> Table:
    table: Table = _normalised(read_toml(text, _SYNTAX), 0)
    return table


def _normalised(value: Any, depth: int) -> Any:
    if depth > _MAX_TABLE_DEPTH:
        raise DiskError(TOO_DEEP)
    if isinstance(value, dict):
        return {key: _normalised(item, depth + 1) for key, item in normal_keys(value).items()}
    return [_normalised(item, depth + 1) for item in value] if isinstance(value, list) else value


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
        for part in reversed(normal_key(key).split(".", _MAX_TABLE_DEPTH)):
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
    import tomlkit  # slow to load

    document = tomlkit.document()
    _fill(document, {"version": VERSION} | table, remarks or {}, "")
    return document.as_string()


def _fill(into: Any, table: Table, remarks: Mapping[str, str], prefix: str) -> Any:
    """Inner tables stay on one line each, unless they have remarks of their own."""
    import tomlkit.items

    for key, value in table.items():
        name = prefix + key
        is_tables = (
            value and isinstance(value, list) and all(isinstance(one, dict) for one in value)
        )
        if is_tables and any(other.startswith(f"{name}.") for other in remarks):
            sections = [_fill(tomlkit.table(), one, remarks, f"{name}.") for one in value]
            into[key] = tomlkit.items.AoT(sections)
            continue
        # What an array holds is written inline, at any depth.
        holder = tomlkit.array()
        holder.append(value)
        item: Any = holder.item(0)
        if is_tables:
            item.multiline(True)
        item.trivia.trail = f"  # {remarks[name]}\n" if name in remarks else "\n"
        into[key] = item
    return into
