from dataclasses import replace

import pytest

from gemdisk.analysis import compare, tables
from gemdisk.analysis.results import Comparison
from gemdisk.analysis.verdict import findings, with_spread
from tests.gemdisk.analysis.building import application, in_turn, request, write_trace


@pytest.fixture
def run_at(tmp_path):
    apps = [application(0, "db"), application(1, "backup")]
    (run,) = compare([write_trace(tmp_path / "t.csv", in_turn(apps, "01" * 20))]).runs

    def with_rates(label, *rates):
        first, *repeats = (
            replace(run, label=label, total=replace(run.total, bytes_per_second=rate * 1e6))
            for rate in rates
        )
        return with_spread(first, repeats)

    return with_rates


def test_a_lead_within_the_spread_wins_nothing(run_at):
    steady, lucky, slow = (
        run_at("steady", 100, 99),
        run_at("lucky", 105, 95),
        run_at("slow", 50, 52),
    )
    assert findings(Comparison([steady, lucky]))[0] == (
        "Highest throughput",
        "too close to call",
        "105 MB/s to 100 MB/s, within the spread between seeds",
    )
    _, winner, detail = findings(Comparison([slow, steady, lucky]))[0]
    assert winner == "lucky, steady" and detail.endswith("seeds; next slow, 50 MB/s")


def test_one_seed_is_said_to_show_no_spread(run_at):
    found = findings(Comparison([run_at("a", 100), run_at("b", 105)]))
    assert found[0].winner == "b"
    assert found[-1][:2] == ("Spread between seeds", "not known")
    assert [one.heading for one in found[2:4]] == ["Lowest p99 for db", "Lowest p99 for backup"]


def test_tables_mark_the_winners_of_the_opening_lines_and_no_others(run_at):
    def marked(*runs):
        rows = tables.verdict_table(Comparison(list(runs))).rows
        return [row.run for row in rows if row.cells[0].best]

    steady, lucky = run_at("steady", 100, 99), run_at("lucky", 105, 95)
    assert marked(steady, lucky) == []
    assert marked(run_at("slow", 50, 52), steady, lucky) == ["steady", "lucky"]
    assert marked(run_at("once", 100), run_at("again", 105)) == ["again"]
    assert {"iops", "p50", "p99.9", "max"} < steady.total.spread.keys()


@pytest.mark.parametrize(
    ("starts", "programs", "compete"),
    [
        ({"sqlite3": 0, "jbd2": 0, "kworker": 0}, ["sqlite3"], False),
        ({"tar": 0, "jbd2/loop8-8": 0, "kworker/u8:1": 100, "gzip": 100}, ["tar", "gzip"], False),
        ({"tar": 0, "gzip": 100}, ["tar", "gzip"], False),
        ({"xfs_repair": 0, "xfsaild/loop0": 0, "btrfs": 0}, ["xfs_repair", "btrfs"], True),
    ],
)
def test_the_opening_is_about_programs(tmp_path, starts, programs, compete):
    requests = [
        request(application(id, name), start, start + 4 * at + id, start + 4 * at + id + 1)
        for id, (name, start) in enumerate(starts.items())
        for at in range(10)
    ]
    path = write_trace(tmp_path / "t.csv", requests)
    comparison = compare({"a": path, "b": path})
    headings = [finding.heading for finding in findings(comparison)]
    assert [one.split()[-1] for one in headings if "p99 for" in one] == programs
    assert ("Fairest by weight (Jain)" in headings) == ("Least service lag" in headings) == compete
    assert ("jain" in tables.verdict_table(comparison).figures) == compete
