"""A program and its journal thread, each of which waits for the other."""

import pytest

from gemdisk.core.request import Request
from tests.schedulers.harness import MS, SECOND, US, Reader, TinyDisk, app, run, turns

IDLERS = ["bfq", "cfq", "anticipatory", "scan-edf", "yfq"]


class Committer:
    """The program writes; then the journal writes, flushes, commits and flushes."""

    def __init__(self, weight):
        program, journal = app(0, weight=weight), app(1)
        self.steps = [(program, "write", 0)] + [
            (journal, "write", 10**6),
            (journal, "flush", 0),
        ] * 2
        self.done = 0

    def begin(self):
        return self.follow(0)

    def follow(self, now):
        who, op, lba = self.steps[self.done % len(self.steps)]
        self.done += 1
        return [(now + 50 * US, Request(who, who.id, op, lba, 8 if op == "write" else 0))]


@pytest.mark.parametrize("name", IDLERS)
@pytest.mark.parametrize("weight", [1, 4])
@pytest.mark.parametrize("disk", [{}, {"queue_depth": 32}, {"queue_depth": 32, "seek_ns": MS}])
def test_fsync_is_nearly_as_quick_as_under_fifo(name, weight, disk):
    ours, fifo = (
        len(run(policy, [Committer(weight)], TinyDisk(**disk), until=SECOND // 2))
        for policy in (name, "fifo")
    )
    assert ours >= 0.9 * fifo


@pytest.mark.parametrize("name", ["bfq", "cfq"])
def test_a_reader_that_once_paused_for_another_is_waited_for_again(name):
    thinks = [20 * MS] * 8 + [200 * US] * 10**4
    clients = [
        Reader(app(0), sectors=256, think=thinks),
        Reader(app(1), lba=10**6, sectors=256, think=[20 * MS] * 7 + [9 * MS] * 10**3, start=MS),
    ]
    served = run(name, clients, TinyDisk(seek_ns=MS), until=2 * SECOND)
    assert min(len(turn) for turn in turns(served)[-8:-1] if turn[0].app.id == 0) > 10
