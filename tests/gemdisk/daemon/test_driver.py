"""The live driver's timing logic, on a clock that the test moves."""

import os
import select
import subprocess
import threading
from itertools import pairwise

import pytest

from gemdisk.clocks.real import RealClock
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.limits import small_read_ns, too_fast
from gemdisk.daemon.recorder import Recorder
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import Settings
from schedulers.base import NEVER

MS = 1_000_000
READ = [("read", 0, 8)]


class ManualClock(RealClock):
    time = 0

    def now(self):
        return self.time


class ListRecorder(Recorder):
    def add(self, request, waited_for):
        super().add(request, waited_for)
        self.requests = [*getattr(self, "requests", []), request]


@pytest.fixture
def driver():
    live = LiveSettings(settings=Settings(disk="constant:latency_ms=5", scheduler="fifo"))
    driver = Driver(live, live.settings.build_engine())
    clock = ManualClock()
    driver.begin(clock, ListRecorder(clock))
    yield driver
    os.close(driver.workers.fd)


def move_to(driver, time):
    driver.clock.time = time
    driver.present.begin_request()
    driver.catch_up()


def timeline(driver):
    return [(r.arrival_ns, r.complete_ns, r.delivered_ns) for r in driver.recorder.requests]


def test_a_late_wake_up_delays_delivery_and_not_the_drive(driver):
    driver.submit(None, READ, lambda error: None)
    driver.submit(None, READ, lambda error: None)
    move_to(driver, 8 * MS)
    move_to(driver, 10 * MS)
    assert timeline(driver) == [(0, 5 * MS, 8 * MS), (0, 10 * MS, 10 * MS)]
    assert driver.recorder.delivery("real", driver.engine).late_max_ns == 3 * MS


def test_answers_go_out_early_by_the_paths_delay(driver):
    answers = []
    driver.clock.set_path_delay(MS, MS)
    driver.submit(None, READ, answers.append)
    move_to(driver, 4 * MS - 1)
    assert answers == []
    move_to(driver, 4 * MS)
    assert answers == [0]
    assert driver.recorder.delivery("real", driver.engine).late_max_ns == 0


def test_the_head_start_is_longer_after_a_long_wait_and_learns_our_own_delay():
    class SlowToAnswer(ManualClock):
        def _sleep(self, files, target):
            self.time = target + 50_000
            return []

    clock, leads = SlowToAnswer(), {}
    clock.set_path_delay(40_000, 140_000)
    for wait in (MS, 10 * MS) * 40:
        due = clock.time + wait
        clock._lingers = False
        clock.wait([], due, True)
        leads[wait] = clock.lead_ns
        lateness = clock.lateness(clock.deliver(0, due), due)
    assert leads == pytest.approx({MS: 90_000, 10 * MS: 190_000}, abs=2000)
    assert abs(lateness) <= 2000


def test_what_follows_from_an_answer_follows_on_the_models_timeline(driver):
    driver.submit(None, READ, lambda error: driver.submit(None, READ, lambda error: None))
    move_to(driver, 20 * MS)
    assert [times[:2] for times in timeline(driver)] == [(0, 5 * MS), (5 * MS, 10 * MS)]


def test_a_call_waits_for_the_store_too_and_gets_its_error(driver):
    answers, store_done = [], threading.Event()

    def work():
        store_done.wait()
        raise OSError(28, "full")

    driver.submit(None, READ, answers.append, work)
    move_to(driver, 9 * MS)
    assert answers == []
    store_done.set()
    select.select([driver.workers.fd], [], [])
    driver.workers.collect()
    assert answers == [28]
    assert timeline(driver) == [(0, 5 * MS, 9 * MS)]


@pytest.mark.parametrize(("lateness", "warned"), [(MS // 10, False), (MS, True)])
def test_the_summary_warns_where_the_machine_could_not_keep_up(driver, lateness, warned):
    for _ in range(30):
        driver.submit(None, READ, lambda error: None)
        move_to(driver, driver.clock.time + 5 * MS + lateness)
    assert any("could not keep up" in warning for warning in driver.recorder.warnings()) == warned


def test_hurrying_passes_an_event_that_lies_beyond_every_timer(driver):
    answers = []
    driver.engine = Settings(disk="constant:latency_ms=5000", scheduler="fifo").build_engine()
    driver.submit(None, READ, answers.append)
    driver.hurrying = True
    driver.catch_up()
    assert answers == [0] and not driver.busy


def test_ended_processes_are_let_go_a_few_at_a_time(driver):
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(100):
        child = subprocess.Popen(["sleep", "100"])
        driver.identify(child.pid)
        child.kill()
        child.wait()
    held = [len(os.listdir("/proc/self/fd")) - before]
    while (due := driver.next_event()) < NEVER:
        move_to(driver, due)
        held.append(len(os.listdir("/proc/self/fd")) - before)
    assert held[0] == 100 and held[-1] == 0
    assert max(earlier - later for earlier, later in pairwise(held)) <= 16


def test_a_drive_that_is_too_fast_is_named():
    assert too_fast(small_read_ns(Settings(disk="hdd-7200")), 100_000) is None
    assert "--time steal" in too_fast(small_read_ns(Settings(disk="ssd-nvme")), 100_000)
