"""Compares a content with what the clean runs gave, leaving out what differs among those."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum
from typing import Final

from gemdisk.crashes.failing.runs import Entry

_WORD: Final = re.compile(rb"""[^\s,;"'()\[\]{}<>=|]+""")
_NUMBER: Final = re.compile(rb"\d+")
# How long something took, or how fast it went, can agree in clean runs and still be no result.
_TIMING: Final = re.compile(
    rb"(?<![\w.])(?:\d+[hm] ?)*\d[\d.,:]{0,20}(?:e-\d+)? ?"
    rb"(?:[num\xb5\xc2]{0,2}s|secs?|seconds?|elapsed|[a-z]*/s(?:ec)?)\b",
    re.IGNORECASE,
)
_SMALL_TEXT: Final = 1 << 14
_ZERO_RUN: Final = bytes(32)
_PIECE: Final = 32  # bytes; a field that varies in part may spread over its neighbours


class Likeness(IntEnum):
    SAME = 0
    UNSURE = 1
    DIFFERENT = 2


def compare(found: Entry, samples: Sequence[Entry]) -> Likeness:
    if any(found.digest == sample.digest for sample in samples):
        return Likeness.SAME
    if all(found.kind != sample.kind for sample in samples):
        return Likeness.DIFFERENT
    known = [sample.data for sample in samples if sample.data is not None]
    if found.data is not None and len(known) == len(samples):
        return compare_bytes(found.data, known)
    varies = len({sample.digest for sample in samples}) > 1
    is_near = varies and _is_near(found.size, [sample.size for sample in samples])
    return Likeness.UNSURE if is_near else Likeness.DIFFERENT


def compare_bytes(found: bytes, samples: Sequence[bytes]) -> Likeness:
    samples = list(dict.fromkeys(samples))
    if found in samples:
        return Likeness.SAME
    is_near = _is_near(len(found), [len(sample) for sample in samples])
    if not all(map(is_text, samples)):
        may_be_right = is_near and len(samples) > 1
        return _compare_binary(found, samples) if may_be_right else Likeness.DIFFERENT
    # A word that varies fits anything, but should be about as long. A small text may have grown.
    may_have_grown = len(samples[0]) < len(found) < _SMALL_TEXT
    if not (is_near or may_have_grown) or not is_text(found):
        return Likeness.DIFFERENT
    lines = [_TIMING.sub(b"\0", text).split(b"\n") for text in (found, *samples)]
    return _compare_lines(lines[0], lines[1:])


def begins_like(found: Entry, samples: Sequence[Entry]) -> bool:
    """Whether it is one of them with more after it, as a log is whose last record is torn."""
    known = [sample.data for sample in samples if sample.data]
    if not (known and found.data):
        return False
    if len(set(known)) == 1:
        return found.data.startswith(known[0])
    start = found.data[: len(known[0])]
    if is_text(known[0]) and known[0].endswith(b"\n"):
        lines = known[0].count(b"\n")
        start = b"".join(line + b"\n" for line in found.data.split(b"\n", lines)[:-1])
    return compare_bytes(start, known) == Likeness.SAME


def _is_near(size: int, sizes: list[int]) -> bool:
    if not size:
        return 0 in sizes
    least, most = min(sizes), max(sizes)
    slack = 3 * (most - least) + 16 + most // 50
    return least - slack <= size <= most + slack


def is_text(data: bytes) -> bool:
    try:
        return "\0" not in data.decode()
    except UnicodeDecodeError:
        return False


def _compare_lines(found: list[bytes], samples: list[list[bytes]]) -> Likeness:
    counts = [Counter(lines) for lines in samples]
    if found in samples:
        return Likeness.SAME
    if Counter(found) in counts:  # threads may finish in an order that no clean run showed
        return Likeness.SAME if len(samples) > 1 else Likeness.UNSURE
    if len({len(lines) for lines in samples}) > 1:
        return _compare_loosely(found, samples)
    if len(found) != len(samples[0]) or all(count == counts[0] for count in counts):
        return Likeness.DIFFERENT
    if all(_fits(line, clean) for line, *clean in zip(found, *samples, strict=True)):
        return Likeness.SAME
    shapes = [[_NUMBER.sub(b"0", line) for line in lines] for lines in samples]
    is_shuffled = shapes[0] != shapes[1] and sorted(shapes[0]) == sorted(shapes[1])
    return _compare_loosely(found, samples) if is_shuffled else Likeness.DIFFERENT


def _compare_loosely(found: list[bytes], samples: list[list[bytes]]) -> Likeness:
    """Lines come and go, or change places. Those that every clean run has must be there."""
    always = Counter(samples[0])
    for lines in samples:
        always &= Counter(lines)
    return Likeness.DIFFERENT if always - Counter(found) else Likeness.UNSURE


def _fits(line: bytes, clean: list[bytes]) -> bool:
    if line in clean or len(set(clean)) == 1:
        return line in clean
    words, samples = _WORD.findall(line), [_WORD.findall(each) for each in clean]
    if len({len(each) for each in samples}) > 1:
        start, end = _shared_start(samples), _shared_start([each[::-1] for each in samples])
        return words[: len(start)] == start and words[::-1][: len(end)] == end
    return len(words) == len(samples[0]) and all(
        word in seen or len(set(seen)) > 1 for word, *seen in zip(words, *samples, strict=True)
    )


def _shared_start(lists: list[list[bytes]]) -> list[bytes]:
    return lists[0][: shared_length(lists)]


def shared_length(sequences: Sequence[Sequence[object]]) -> int:
    """The length of the start that they all share."""
    first, low, high = sequences[0], 0, min(map(len, sequences))
    while low < high:
        middle = (low + high + 1) // 2
        if all(each[low:middle] == first[low:middle] for each in sequences):
            low = middle
        else:
            high = middle - 1
    return low


def _compare_binary(found: bytes, samples: list[bytes]) -> Likeness:
    if _ZERO_RUN in found and not any(_ZERO_RUN in sample for sample in samples):
        return Likeness.DIFFERENT
    if any(len(sample) != len(found) for sample in samples):
        return Likeness.UNSURE

    def varies(at: int) -> bool:
        around = slice(max(at - _PIECE, 0), at + 2 * _PIECE)
        return any(sample[around] != samples[0][around] for sample in samples)

    for at in range(0, len(found), _PIECE):
        if found[at : at + _PIECE] != samples[0][at : at + _PIECE] and not varies(at):
            return Likeness.DIFFERENT
    return Likeness.SAME
