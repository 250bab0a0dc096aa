"""A block of DiskSim parameters: checked access to its values, and a note of those never used."""

import math
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Final, NamedTuple, TypeAlias

from disk_models.base import DiskError

Value: TypeAlias = "str | Block | list[Value]"

LARGEST: Final = 1 << 48
_MISSPELT: Final = 0.92  # likeness; "Read hit over. ..." and "Read miss over. ..." stay apart


class _Entry(NamedTuple):
    key: str
    value: Value
    line: int


def _fold(key: str) -> str:
    return " ".join(key.lower().split())


def to_number(value: Value) -> float:
    """The value as a number, or else NaN, which fails every range check."""
    try:
        return float(value) if isinstance(value, str) else math.nan
    except ValueError:
        return math.nan


class Block:
    def __init__(self, kind: str, name: str, path: Path, line: int) -> None:
        self.kind = kind
        self.name = name
        self.path = path
        self.line = line
        self._entries: dict[str, _Entry] = {}
        self._asked: dict[str, str] = {}
        self._notes: list[str] = []

    def add(self, key: str, value: Value, line: int) -> None:
        if _fold(key) in self._entries:
            raise DiskError(f"{self.path}, line {line}: {key}: given twice; remove one")
        self._entries[_fold(key)] = _Entry(key, value, line)

    def error(self, key: str, problem: str) -> DiskError:
        entry = self._entries.get(_fold(key))
        return DiskError(
            f"{self.path}, line {entry.line if entry else self.line}: {key}: {problem}"
        )

    def has(self, key: str) -> bool:
        self._asked[_fold(key)] = key
        return _fold(key) in self._entries

    def value(self, key: str) -> Value:
        if not self.has(key):
            self._refuse_misspelling(key)
            raise self.error(key, f"missing from this {self.kind} block; add '{key} = ...,'")
        return self._entries[_fold(key)].value

    def number(self, key: str, least: float = 0, most: float = 1000) -> float:
        return self.check(key, self.value(key), least, most)

    def integer(self, key: str, least: int = 0, most: int = LARGEST) -> int:
        return self.check_integer(key, self.value(key), least, most)

    def flag(self, key: str) -> bool:
        return self.integer(key, 0, 2) > 0

    def nanoseconds(self, key: str, least_ms: float = 0) -> int:
        return round(self.number(key, least_ms) * 1e6)

    def word(self, key: str) -> str:
        value = self.value(key)
        if not isinstance(value, str):
            raise self.error(key, "holds a list or block; give one word")
        return value

    def choice(self, key: str, choices: Sequence[str]) -> str:
        word = self.word(key)
        for choice in choices:
            if choice.lower() == word.lower():
                return choice
        raise self.error(key, f"{word[:40]!r} is unknown; choose from {', '.join(choices)}")

    def block(self, key: str) -> "Block":
        value = self.value(key)
        if not isinstance(value, Block):
            raise self.error(key, "is not a block; write 'kind { ... }' or 'source FILE'")
        return value

    def items(self, key: str) -> list[Value]:
        value = self.value(key)
        if not isinstance(value, list):
            raise self.error(key, "is not a list; write [ ... ]")
        return value

    def blocks(self, key: str) -> list["Block"]:
        items = self.items(key)
        blocks = [item for item in items if isinstance(item, Block)]
        if not blocks or len(blocks) < len(items):
            raise self.error(key, "must list one or more blocks, each 'kind { ... }'")
        return blocks

    def rows(self, key: str, width: int) -> list[list[int]]:
        """A list of whole numbers, `width` at a time."""
        numbers = [self.check_integer(key, item) for item in self.items(key)]
        if len(numbers) % width:
            raise self.error(key, f"holds {len(numbers)} numbers; give them in groups of {width}")
        return [numbers[start : start + width] for start in range(0, len(numbers), width)]

    def check(self, key: str, value: Value, least: float, most: float) -> float:
        number = to_number(value)
        if not least <= number <= most:
            raise self._out_of_range(key, value, f"a number from {least:g} to {most:g}")
        return number

    def check_integer(self, key: str, value: Value, least: int = 0, most: int = LARGEST) -> int:
        number = to_number(value)
        if not (least <= number <= most and number.is_integer()):
            raise self._out_of_range(key, value, f"a whole number from {least} to {most}")
        return int(number)

    def _out_of_range(self, key: str, value: Value, wanted: str) -> DiskError:
        found = repr(value[:40]) if isinstance(value, str) else "a list or block"
        return self.error(key, f"{found} is impossible; give {wanted}")

    def skip(self, *keys: str) -> None:
        """Pass over keys that have no bearing on how long a request takes."""
        for key in keys:
            self._entries.pop(_fold(key), None)

    def skip_at(self, key: str, modelled: float) -> None:
        """The model behaves as this value says. Any other is reported as ignored."""
        entry = self._entries.get(_fold(key))
        if entry and to_number(entry.value) == modelled:
            self.skip(key)

    def disregard(self, key: str) -> None:
        """Report this one as ignored, although it was read."""
        del self._asked[_fold(key)]

    def note(self, text: str) -> None:
        """Report a value that was not taken as it stands."""
        self._notes.append(text)

    def ignored(self) -> Iterator[str]:
        """The notes, and the keys that nobody asked for, here and in the blocks inside."""
        yield from self._notes
        for folded, key in self._asked.items():
            if folded not in self._entries:
                self._refuse_misspelling(key)
        for folded, (key, value, _) in self._entries.items():
            if folded not in self._asked:
                yield key
                continue
            for inner in value if isinstance(value, list) else [value]:
                if isinstance(inner, Block):
                    yield from inner.ignored()

    def _refuse_misspelling(self, key: str) -> None:
        unused = [folded for folded in self._entries if folded not in self._asked]
        for folded in get_close_matches(_fold(key), unused, n=1, cutoff=_MISSPELT):
            raise self.error(self._entries[folded].key, f"unknown; did you mean {key!r}?")
