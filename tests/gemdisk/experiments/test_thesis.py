from random import Random
from statistics import fmean, median

import pytest

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.experiments import bfq, emulation, qfq
from gemdisk.experiments.base import SECOND
from gemdisk.experiments.bfq import servers
from tests.gemdisk.experiments.pins import pinned_rows
from tests.live_support import needs_fuse


@pytest.mark.parametrize("name", ["bfq-throughput", "bfq-bandwidth", "bfq-weights"])
def test_readers_match_the_thesis_unless_a_row_has_a_reason_of_its_own(name):
    rows = pinned_rows(name).values()
    plain = [row for row in rows if not row.if_missed]
    assert [row.label for row in plain if row.matches is False] == []
    assert all(row in plain for row in rows if row.label.startswith("bfq"))


def test_bfq_serves_the_web_at_the_thesis_rate_and_within_its_latency():
    log = servers._WebLog()
    summary = bfq.watch("bfq/web-server.toml", bfq.BFQ, on_run=log.file_read)
    assert bfq.total_rate(summary) == pytest.approx(17.13, rel=0.1)
    assert fmean(log.small_seconds) < 1.74


def test_an_elevator_spoils_the_first_few_movies():
    log = servers._PlaybackLog()
    bfq.watch("bfq/video.toml", "clook", on_run=log.read_done)
    assert 1 <= log.playing() <= 3  # the thesis has 1.8 ± 1.16


def test_movies_are_counted_when_the_starved_read_became_late():
    log = servers._PlaybackLog()
    first, second = Application(0, "movie-1"), Application(1, "movie-2")
    assert not log.read_done(first, "", 8, 0, 3 * SECOND)  # a slow start is no loss
    assert not log.read_done(second, "", 8, 15 * SECOND, 16 * SECOND)
    assert log.read_done(first, "", 8, 4 * SECOND, 20 * SECOND)
    assert log.playing() == 1


def test_the_last_five_seconds_end_at_the_loss():
    log, movie = servers._PlaybackLog(), Application(0, "movie-1")
    for second in range(1, 21):
        request = Request(movie, 0, "read", 0, 2048 if second <= 10 else 8)
        request.complete_ns = second * SECOND
        log.request_done(request)
    log.read_done(movie, "", 8, 0, SECOND)
    assert log.read_done(movie, "", 8, 9 * SECOND, 20 * SECOND)
    assert log.last_rate() == 1


def test_each_larger_budget_moves_more():
    *curve, gain, _ = pinned_rows("bfq-budget").values()
    assert gain.matches and curve[-1].ours > 1.5 * curve[0].ours


def test_qfq_takes_no_more_instructions_with_more_flows():
    few, many, drr = (
        fmean(qfq._costs(name, flows, True, 0)["dequeue"])
        for name, flows in (("qfq", 128), ("qfq", 2048), ("drr", 128))
    )
    assert many == pytest.approx(few, rel=0.1)
    assert drr < few < 5 * drr


@needs_fuse
def test_a_live_disk_on_stolen_time_keeps_to_the_simulator(session_home):
    at_disk, in_program = emulation._errors(emulation._reads(0.3, 0.2, 20, Random(0)), steal=True)
    assert len(at_disk) == len(in_program) == 20
    assert median(map(abs, at_disk)) < 1
