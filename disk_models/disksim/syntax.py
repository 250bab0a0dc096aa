"""The syntax of DiskSim's parameter files.

A file holds blocks, ``kind name { key = value, ... }``. A value is a word, a ``[list]``, a block,
or ``source FILE`` for the block in another file. ``#`` starts a comment.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Final

from disk_models.base import DiskError
from disk_models.disksim.blocks import Block, Value

ReadText = Callable[[Path], str]

MAX_NESTING: Final = 16
MAX_FILES: Final = 256

_COMMENT: Final = re.compile(r"#.*")
_SPACE: Final = re.compile(r"[\s,]*")
_PHRASE: Final = re.compile(r"[^{}\[\]=,\n]*")
_FLAT_LIST: Final = re.compile(r"([^{}\[\]=]*+)\]")
_OPENING: Final = re.compile(r"\s*+([{\[])")
_BLANK: Final = re.compile(r"\s*")


class Files:
    """The files of one description, each of which may name others beside it."""

    def __init__(self, read_text: ReadText) -> None:
        self.read_text = read_text
        self._opened = 0

    def blocks(self, path: Path, depth: int = 0) -> list[Block]:
        self._opened += 1
        if self._opened > MAX_FILES:
            raise DiskError(f"{path}: over the limit of {MAX_FILES} sourced files; use fewer")
        return _Parser(self, path, self.read_text(path)).top_level(depth)


def beside(path: Path, name: str) -> Path:
    if "\0" in name:
        raise DiskError(f"{path}: {name[:40]!r} is not a file name; correct it")
    return path.parent / name.strip('"')


class _Parser:
    def __init__(self, files: Files, path: Path, text: str) -> None:
        self._files = files
        self._path = path
        self._text = _COMMENT.sub("", text)
        self._at = 0
        self._counted = (0, 1)  # a position, and its line

    def top_level(self, depth: int) -> list[Block]:
        blocks: list[Block] = []
        while self._peek():
            if self._text.startswith(("instantiate", "topology"), self._at):
                self._skip_wiring(depth)
                continue
            line = self._line()
            value = self._value(depth, many=blocks)
            if isinstance(value, Block):
                blocks.append(value)
            elif value:
                raise DiskError(
                    f"{self._path}, line {line}: text outside any block; put # before it, or "
                    "check that this is a DiskSim 3 or 4 file"
                )
        return blocks

    def _skip_wiring(self, depth: int) -> None:
        """Pass ``instantiate [...] as NAME`` or ``topology NAME [...]``."""
        self._take(_PHRASE)
        if self._peek() == "[":
            self._list(depth)
            self._take(_PHRASE)

    def _value(self, depth: int, many: list[Block] | None = None) -> Value:
        """With `many`, a sourced file may hold any number of blocks, and they are put there."""
        if depth > MAX_NESTING:
            raise self._error(f"nested over {MAX_NESTING} deep; does a file source itself?")
        if self._text.startswith("[", self._at):
            return self._list(depth)
        line = self._line()
        phrase = self._take(_PHRASE).strip()
        words = phrase.split(None, 1)
        if not words:
            raise self._error("a value is missing; add it")
        if words[0].lower() == "source" and len(words) == 2:
            blocks = self._files.blocks(beside(self._path, words[1]), depth + 1)
            if many is not None:
                many += blocks
                return ""
            if len(blocks) != 1:
                raise self._error(f"{words[1]} holds {len(blocks)} blocks; it must hold one")
            return blocks[0]
        opening = _OPENING.match(self._text, self._at)
        if opening is None:
            return phrase
        if opening[1] == "[":  # a part of a topology, and what hangs from it
            self._at = opening.start(1)
            return self._list(depth)
        self._at = opening.end()
        return self._block(Block(words[0].lower(), "".join(words[1:]), self._path, line), depth)

    def _block(self, block: Block, depth: int) -> Block:
        while (next_char := self._peek()) != "}":
            if not next_char:
                raise self._error(f"the block on line {block.line} is not closed; add a }}")
            line = self._line()
            key = self._take(_PHRASE).strip()
            if not key or not self._text.startswith("=", self._at):
                found = key[:40] or next_char
                raise self._error(
                    f"found {found!r}; write 'name = value,' with a point for decimals, "
                    "and put # before a remark"
                )
            self._at += 1
            self._take(_BLANK)
            block.add(key, self._value(depth + 1), line)
        self._at += 1
        return block

    def _list(self, depth: int) -> list[Value]:
        line = self._line()
        self._at += 1
        if flat := _FLAT_LIST.match(self._text, self._at):
            words = flat[1].replace(",", " ").split()
            if "source" not in words:
                self._at = flat.end()
                return list(words)
        items = []
        while (next_char := self._peek()) != "]":
            if next_char in ("", "}", "="):
                raise self._error(f"the list on line {line} is not closed; add a ]")
            items.append(self._value(depth + 1))
        self._at += 1
        return items

    def _peek(self) -> str:
        self._take(_SPACE)
        return self._text[self._at : self._at + 1]

    def _take(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self._text, self._at)
        taken = match[0] if match else ""
        self._at += len(taken)
        return taken

    def _line(self) -> int:
        position, line = self._counted
        self._counted = (self._at, line + self._text.count("\n", position, self._at))
        return self._counted[1]

    def _error(self, problem: str) -> DiskError:
        return DiskError(f"{self._path}, line {self._line()}: {problem}")
