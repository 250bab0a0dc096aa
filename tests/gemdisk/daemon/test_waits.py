"""The arithmetic of a profile, on made-up waits."""

import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gemdisk.daemon.processes import Process
from gemdisk.daemon.waits.ledger import Ledger, Wait
from gemdisk.daemon.waits.patterns import pattern_of
from gemdisk.daemon.waits.titles import role_in

PROCESS = Process(1, "db", None, -1)
MS = 10**6


def enter(ledger, spans):
    """Each span is a thread, a start, an end and a path."""
    events = []
    for thread, start, end, path in spans:
        wait = Wait("read", "scattered", path, 0, thread, PROCESS)
        events += [(start * MS, ledger.begin, wait), (end * MS, ledger.end, wait)]
    for time_ns, step, wait in sorted(events, key=lambda event: event[0]):
        step(wait, time_ns)


def files(ledger, end):
    return {row["name"]: row for row in ledger.report(end * MS)["files"]}


def test_threads_that_wait_at_once_share_the_time_across_batches():
    ledger = Ledger(0)
    enter(ledger, [(1, 0, 2000, "long"), *((2, at, at + 1, "short") for at in range(1000))])
    rows = files(ledger, 2000)
    assert (rows["long"]["wait_ns"], rows["short"]["wait_ns"]) == (1500 * MS, 500 * MS)
    assert [rows["long"][key] for key in ("count", "total_ns", "max_ns")] == [1, *[2000 * MS] * 2]


@given(st.lists(st.lists(st.integers(1, 30), max_size=200), max_size=4))
def test_the_waits_add_up_to_the_time_in_which_any_thread_waited(threads):
    spans = []
    for thread, steps in enumerate(threads):
        times = [sum(steps[:at]) for at in range(1, len(steps) + 1)]
        spans += [(thread, *pair, "f") for pair in zip(times[::2], times[1::2], strict=False)]
    ledger = Ledger(0)
    enter(ledger, spans)
    report = ledger.report(6000 * MS)
    covered = MS * len({at for _, start, end, _ in spans for at in range(start, end)})
    assert covered - 2000 <= sum(row["wait_ns"] for row in report["calls"]) <= covered
    assert sum(report["timeline"]["wait_ns"].get("read", [])) == pytest.approx(covered, rel=1e-4)


def test_a_file_that_stands_out_of_its_family_keeps_its_name():
    ledger = Ledger(0)
    enter(ledger, [(1, n, n + 1, f"base/5/{n}") for n in range(9)] + [(1, 9, 50, "base/5/99")])
    assert list(files(ledger, 50)) == ["base/5/99", "base/5/*"]


def test_ever_more_files_and_threads_take_no_more_room_and_lose_no_wait():
    ledger, sizes = Ledger(0), []
    letters = str.maketrans("0123456789", "ghijklmnop")
    for first in range(0, 18_000, 6000):
        numbers = range(first, first + 6000)
        enter(ledger, [(n, n, n + 1, f"{n % 7}/{n}".translate(letters)) for n in numbers])
        sizes.append(len(pickle.dumps(ledger)))
    assert max(sizes) < 1e6
    rows = files(ledger, 18_000).values()
    assert len(rows) <= 200
    assert sum(row["count"] for row in rows) == 18_000


@pytest.mark.parametrize(
    ("path", "pattern"),
    [
        ("rocks/000012.sst", "rocks/*.sst"),
        ("pg_wal/00000001000000000000000A", "pg_wal/*"),
        (".git/objects/3f/tmp_obj_aBcDeF", ".git/objects/*/tmp_obj_*"),
        (".git/objects/fa/9c1d0e77aa", ".git/objects/*/*"),
        ("out/tmpk_3x9zqa.json", "out/tmp*.json"),
        ("sedXq3LmA", "sed*"),
        ("wal/0000000000000001-00000000000003e8.wal", "wal/*.wal"),
        ("src/README.md", "src/README.md"),
    ],
)
def test_numbered_and_temporary_names_have_patterns(path, pattern):
    assert pattern_of(path) == pattern


@pytest.mark.parametrize(
    ("command_line", "role"),
    [
        (b"postgres: checkpointer \0\0\0", "postgres: checkpointer"),
        (b"postgres: app shop 127.0.0.1(5140) COMMIT\0", "postgres: app shop"),
        (b"postgres: app2 S3 [local] idle\0", "postgres: app2 S3"),
        (b"nginx: worker process\0", "nginx: worker process"),
        (b"redis-server *:6379\0", "redis-server"),
        (b"sh\0-c\0echo a b\0", ""),
        (b"", ""),
    ],
)
def test_a_title_keeps_its_lasting_part(command_line, role):
    assert role_in(command_line) == role
