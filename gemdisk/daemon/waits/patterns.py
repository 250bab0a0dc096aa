"""Folds the rows of numbered and temporary files into patterns, and the least into folders."""

import re
from collections import defaultdict
from statistics import median_low
from typing import Final

from gemdisk.daemon.waits.rows import Row, merge_into

_SMALLEST_FAMILY: Final = 3
_SMALL_SHARE: Final = 0.03  # of all the waiting
_MANY: Final = 10
_TEMPORARY: Final = re.compile(r"(?i)(te?mp(?:[._-][a-z]+[._-]|[._-])?)\w{6,}")
# mkstemp's six characters nearly always have a capital after their first.
_RANDOM: Final = re.compile(r"(?<=.)(?=[A-Za-z0-9]{1,5}[A-Z])[A-Za-z0-9]{6}(?=\.\w+$|$)")
_LONG_NUMBER: Final = re.compile(r"(?<![A-Za-z])[0-9A-F]{8,}")
_NUMBER: Final = re.compile(r"(?i)(?<![a-z])(?=[a-f]*\d)[0-9a-f]+(?![a-z])|\d+|^[a-f]{2}$")
_STARS: Final = re.compile(r"\*(?:[-_.]?\*)+")


def pattern_of(path: str) -> str:
    """``wal/000012.log`` becomes ``wal/*.log``."""
    *folders, name = path.split("/")
    name = _RANDOM.sub("*", _TEMPORARY.sub(r"\1*", _LONG_NUMBER.sub("*", name)))
    parts = [*(_TEMPORARY.sub(r"\1*", folder) for folder in folders), name]
    return "/".join(_STARS.sub("*", _NUMBER.sub("*", part)) for part in parts)


def fold(rows: dict[str, Row], most: int) -> dict[str, Row]:
    """At most so many rows, with the same waits. A file that stands out keeps its own name."""
    waits = {name: row.wait_ns for name, row in rows.items()}
    whole = sum(waits.values())
    families = defaultdict(list)
    for name in rows:
        families[pattern_of(name)].append(name)
    folded: dict[str, Row] = {}
    for pattern, names in families.items():
        usual = median_low(waits[name] // rows[name].members for name in names)
        apart = {name for name in names if waits[name] > max(whole // 10, 3 * usual)}
        if sum(rows[name].members for name in names) < _SMALLEST_FAMILY:
            apart = set(names)
        together = [name for name in names if name not in apart]
        for name in apart:
            merge_into(folded, name, rows[name])
        if together:
            shared = _narrowed(pattern, together)
            for name in together:
                merge_into(folded, shared, rows[name])
    return _into_folders(_gather_small(folded, whole), most)


def _gather_small(rows: dict[str, Row], whole_ns: int) -> dict[str, Row]:
    """Many small waits in one folder say more together, as ``folder/*``."""
    small = defaultdict(list)
    for name, row in rows.items():
        if row.wait_ns < _SMALL_SHARE * whole_ns and not name.endswith("**"):
            small[name[: name.rfind("/") + 1]].append(name)
    for folder, names in small.items():
        if len(names) >= _MANY:
            for row in [rows.pop(name) for name in names]:
                merge_into(rows, f"{folder}*", row)
    return rows


def _narrowed(pattern: str, names: list[str]) -> str:
    """The pattern, with each part of the path that all these names share spelt out."""
    columns = zip(pattern.split("/"), *(name.split("/") for name in names), strict=True)
    return "/".join(own[0] if len(set(own)) == 1 else wild for wild, *own in columns)


def _into_folders(rows: dict[str, Row], most: int) -> dict[str, Row]:
    """The lesser rows become ``folder/**``, for ever higher folders until they are few enough."""
    if len(rows) <= most:
        return rows
    names = sorted(rows, key=lambda name: -rows[name].wait_ns)
    kept, rest = names[: most // 2], [(name, name.split("/")[:-1]) for name in names[most // 2 :]]
    depth = max(len(folders) for _, folders in rest)
    while depth and len({tuple(folders[:depth]) for _, folders in rest}) > most // 2:
        depth -= 1
    folded = {name: rows[name] for name in kept}
    for name, folders in rest:
        merge_into(folded, "/".join([*folders[:depth], "**"]), rows[name])
    return folded
