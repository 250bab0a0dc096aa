import pytest

from gemdisk.block.tracing import Bio
from gemdisk.daemon.stages.attribution import PendingBios


def pending(*bios):
    table = PendingBios()
    for thread, flags, lba, sectors in bios:
        table.add(Bio(thread, "name", flags, lba, sectors))
    return table


def test_a_merged_request_belongs_to_its_first_bio_and_uses_up_the_rest():
    table = pending((1, "W", 0, 8), (2, "W", 8, 8), (3, "W", 16, 8))
    assert table.take("write", 0, 16).thread == 1
    assert table.take("write", 8, 8) is None
    assert table.take("write", 16, 8).thread == 3


def test_the_parts_of_a_split_bio_may_come_in_any_order():
    table = pending((1, "RA", 0, 300))
    assert [table.take("read", lba, 100).thread for lba in (100, 200, 0)] == [1, 1, 1]
    assert table.take("read", 0, 100) is None


def test_two_readers_of_one_sector_and_a_writer_are_told_apart():
    table = pending((1, "R", 0, 8), (2, "WS", 0, 8), (3, "R", 0, 8))
    assert [table.take(op, 0, 8).thread for op in ("read", "read", "write")] == [1, 3, 2]


def test_both_flushes_of_a_journal_commit_are_the_journals():
    table = pending((9, "FWFSM", 64, 8))
    steps = [("flush", 0, 0), ("write", 64, 8), ("flush", 0, 0)]
    assert [table.take(*step).thread for step in steps] == [9, 9, 9]


@pytest.mark.parametrize("zeroing", ["NS", "WZS"])
def test_whoever_zeroed_a_range_is_not_charged_for_later_writes_to_it(zeroing):
    table = pending((1, zeroing, 0, 800), (2, "WS", 0, 8))
    assert table.take("discard", 0, 800).thread == 1
    assert table.take("write", 0, 8).thread == 2
