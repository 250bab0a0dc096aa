import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from disk_models.base import NEVER
from disk_models.rotating.seek import InverseSeekCurve, through_points
from gemdisk.options.disks import open_disk
from tests.disk_models.driving import scattered, serve
from tests.disk_models.rotating.mixes import COMMANDS, play
from tests.disk_models.rotating.rig import plain, preset


def order_served(rig, *commands):
    rig.submit("read", 0, 1)
    queued = [rig.submit(*command) for command in commands]
    rig.step()
    return [queued.index(rig.step()) for _ in queued]


def test_the_queue_picks_by_positioning_time_not_by_distance():
    on_this_track, a_cylinder_away = ("read", 90, 1), ("read", 200, 1)
    assert order_served(plain(), on_this_track, a_cylinder_away) == [1, 0]


@pytest.mark.parametrize("span", [10**5, 10**7, 10**10])
@pytest.mark.parametrize("op", ["read", "write"])
def test_pruning_never_hides_the_nearest_command(op, span):
    rig = preset("hdd-7200", cache_segments=0, write_cache_kib=0, overhead_ms=0, max_wait_ms=60_000)
    mechanism, places = rig.drive.mechanism, random.Random(span)

    def cost(command):
        run, at = mechanism.locate(command.lba), rig.drive.next_event()
        return mechanism.positioning_ns(run, command.lba, op == "write", at, NEVER)

    _, *waiting = (rig.submit(op, places.randrange(span), 1) for _ in range(32))
    for _ in range(200):
        costs = {command: cost(command) for command in waiting}
        rig.step()
        (started,) = (command for command in waiting if command.transfer_ns)
        assert costs[started] == min(costs.values())
        waiting.remove(started)
        waiting.append(rig.submit(op, places.randrange(span), 1))


@given(
    st.dictionaries(st.integers(1, 300), st.floats(0, 80), min_size=1, max_size=8),
    st.integers(0, 90_000_000),
)
def test_no_seek_beyond_the_reach_is_quick_enough_even_on_a_jagged_curve(points, ns):
    curve = through_points(sorted(points.items()))
    reach = InverseSeekCurve(curve, 400).cylinders(ns)
    assert all(curve.time_ns(distance) > ns for distance in range(reach, 500))


def test_the_reach_is_close_to_the_farthest_seek_that_is_quick_enough():
    reach = InverseSeekCurve(through_points([(1, 1.0), (9001, 10.0)]), 10_000)
    assert 4001 < reach.cylinders(5_000_000) < 4400


def test_nothing_passes_a_flush():
    commands = [("write", 150_000, 1), ("flush",), ("write", 5, 1)]
    assert order_served(plain(), *commands) == [0, 1, 2]


def test_a_stream_cannot_starve_a_far_request():
    rig = preset("hdd-7200")
    for index in range(3):
        rig.submit("read", index * 256, 256)
    far = rig.submit("read", rig.drive.capacity - 8, 8)
    for index in range(3, 2000):
        rig.step()
        rig.submit("read", index * 256, 256)
    assert 500 < far.ms < 530


def test_a_queue_of_overdue_requests_still_gains_from_reordering():
    assert preset("hdd-7200", max_wait_ms=0).iops("read", 32, 1000) > 105


def test_no_random_request_waits_much_past_the_limit():
    assert max(read.ms for read in preset("hdd-7200").random_load("read", 32, 2000)) < 700


DRIVES = st.fixed_dictionaries(
    {
        "cache_segments": st.integers(0, 3),
        "segment_kib": st.sampled_from([1, 100]),
        "write_cache_kib": st.sampled_from([0, 1, 64, 1000]),
        "write_cache_extents": st.integers(1, 4),
        "zero_latency": st.booleans(),
        "overhead_ms": st.sampled_from([0, 0.3]),
        "bus_mb_s": st.sampled_from([2, 500]),
        "queue_depth": st.sampled_from([1, 4]),
    }
)


@settings(max_examples=250)
@given(DRIVES, st.lists(COMMANDS, max_size=25))
def test_any_mix_completes_with_times_that_add_up(keys, commands):
    play(plain(**keys), commands)


def test_a_drive_that_reorders_a_share_of_its_queue_gains_only_from_a_deep_one():
    def seconds(share, depth):
        disk = open_disk(f"hdd-7200:reorder_share={share}")
        return serve(disk, scattered(disk, "read", 300), depth)

    assert seconds(0.5, 4) == seconds(0.01, 4) > 1.15 * seconds(1, 4)
    assert seconds(1, 32) < seconds(0.5, 32) < 0.6 * seconds(0.01, 32)
