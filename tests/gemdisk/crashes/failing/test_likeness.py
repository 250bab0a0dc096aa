"""What varies among clean runs is left out of a comparison, and nothing else is."""

import os
from fnmatch import fnmatchcase
from random import Random

import pytest

from gemdisk.crashes.failing.likeness import Likeness, compare_bytes
from gemdisk.crashes.failing.names import Names
from gemdisk.crashes.failing.runs import NotedCall, Run

SAME, UNSURE, DIFFERENT = Likeness
STAMPED = [b'{"at": 17.25, "sum": 500}\nend\n', b'{"at": 90078.6, "sum": 500}\nend\n']
NOISE = [Random(seed).randbytes(5000) for seed in range(3)]
HEADED = [noise[:8] + b"\xff" * 500 for noise in NOISE]


@pytest.mark.parametrize(
    ("found", "samples", "likeness"),
    [
        (b'{"at": 1.5, "sum": 500}\nend\n', STAMPED, SAME),
        (b'{"at": 1.5, "sum": 499}\nend\n', STAMPED, DIFFERENT),
        (b'{"at": 1.5, "sum": 500}\n', STAMPED, DIFFERENT),
        (b"", STAMPED, DIFFERENT),
        (b"3 files in 30.1 s, 2 MB/s\n", [b"3 files in 0.0 s, 900 MB/s\n"], SAME),
        (b"2 files in 0.0 s\n", [b"3 files in 0.0 s\n"], DIFFERENT),
        (b"c\nb\na\n", [b"a\nb\nc\n", b"b\na\nc\n"], SAME),
        (b"a\na\nc\n", [b"a\nb\nc\n", b"b\na\nc\n"], DIFFERENT),
        (b"b\na\n", [b"a\nb\n"], UNSURE),
        (b"wait\nwait\nwait\nok\n", [b"ok\n", b"wait\nok\n"], UNSURE),
        (NOISE[2], NOISE[:2], SAME),
        (NOISE[2][:4096], NOISE[:2], DIFFERENT),
        (NOISE[2][:4096] + bytes(904), NOISE[:2], DIFFERENT),
        (HEADED[2], HEADED[:2], SAME),
        (HEADED[2][:-1] + b"x", HEADED[:2], DIFFERENT),
    ],
    ids=lambda value: value.name if isinstance(value, Likeness) else "",
)
def test_contents(found, samples, likeness):
    assert compare_bytes(found, samples) == likeness


@pytest.mark.parametrize(
    ("clean", "later", "pattern"),
    [
        (["sedAb12Cd", "sedx9YzQ1"], "sed00000A", "sed*"),
        (["f.1234.tmp", "f.1237.tmp"], "f.2001.tmp", "f.*.tmp"),
        (["log-2026-12-30.gz", "log-2026-12-31.gz"], "log-2027-01-01.gz", "log-*.gz"),
        (["d/ab3f/x", "d/ab71/x"], "d/0c11/x", "d/*/x"),
        (["a, [b]*", "a, [b]*"], "a, [b]*", "a? ?b??"),
    ],
)
def test_a_name_gets_a_pattern_that_holds_in_later_runs(clean, later, pattern):
    calls = (
        [NotedCall(("write",), (os.fsencode(it),), 0, 1, True, 1, False, False)] for it in clean
    )
    names = Names([Run(0, b"", "", 0, 0, calls=each) for each in calls])
    assert names.pattern(os.fsencode(clean[0])) == pattern and fnmatchcase(later, pattern)
    assert names.key(os.fsencode(later)) == names.key(os.fsencode(clean[1]))
