"""LexAS against Gulati and Varman. Disks and flows count from 1, as in the paper."""

from collections import Counter
from fractions import Fraction
from itertools import product

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from disk_models.constant import ConstantDisk
from schedulers.shared_servers.lexas_matching import FlowNode, allocate
from tests.schedulers.harness import MS, Script, app, run

FIGURE_1 = {1: [1, 2, 4, 5], 2: [1, 3, 3, 3], 3: [2, 2, 2]}
STRIDE = 1000


class Disks(ConstantDisk):
    """Independent disks that take a millisecond for each sector."""

    def __init__(self, members):
        super().__init__(members * STRIDE, {"read": 0}, MS, members)
        self.members = members

    def member_of(self, lba):
        return lba // STRIDE


def on(disks, time=0, sectors=1):
    return [(time, (disk - 1) * STRIDE, sectors) for disk in disks]


def step_after(history, queues, members, weights=None):
    """The disks that each flow gets in one step, having had `history` requests before."""
    later = 1000 * MS
    clients = [
        Script(app(flow, weight=(weights or {}).get(flow, 1)), on([1] * had) + on(disks, later))
        for (flow, disks), had in zip(queues.items(), history, strict=True)
    ]
    given_to = {flow: set() for flow in queues}
    for request in run("lexas", clients, Disks(members), idle_credit=1):
        if request.dispatch_ns == later:
            given_to[request.app.id].add(request.lba // STRIDE + 1)
    return given_to


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ([0, 0, 0], {1: {4, 5}, 2: {1, 3}, 3: {2}}),  # section 2
        ([10, 12, 12], {1: {1, 4, 5}, 2: {3}, 3: {2}}),  # section 2: ends at [13, 13, 13]
        ([0, 2, 2], {1: {1, 4, 5}, 2: {3}, 3: {2}}),  # Figures 2 to 7
    ],
)
def test_worked_examples(history, expected):
    assert step_after(history, FIGURE_1, 5) == expected


def test_a_path_may_move_several_flows():
    claims = {flow: FlowNode(flow, 100) for flow in range(4)}
    for flow, disks in enumerate([[2, 3], [1, 2], [0, 1], [0]]):
        claims[flow].disks = disks
    assert allocate(claims, 4) == {3: 0, 2: 1, 1: 2, 0: 3}


FLOWS = st.lists(
    st.tuples(st.integers(0, 6), st.sampled_from([1, 2, 4, 8]), st.sets(st.integers(1, 4))),
    min_size=1,
    max_size=7,
)


@given(FLOWS)
@example([(0, 1, {1}), (1, 2, {1})])
@example([(0, 1, {1, 2}), (0, 2, {1, 2})])
def test_each_step_is_lexicographically_least(flows):
    history, weights, wanted = zip(*flows, strict=True)

    def vector(counts):
        shares = (Fraction(had + counts[i], weights[i]) for i, had in enumerate(history))
        return sorted(shares, reverse=True)

    given_to = step_after(history, dict(enumerate(wanted)), 4, dict(enumerate(weights)))
    contenders = [[i for i, own in enumerate(wanted) if d in own] for d in set().union(*wanted)]
    best = min(vector(Counter(owners)) for owners in product(*contenders))
    assert vector({flow: len(disks) for flow, disks in given_to.items()}) == best


@given(
    st.lists(
        st.tuples(st.integers(1, 5), st.sets(st.integers(1, 4), min_size=1)), min_size=2, max_size=4
    )
)
def test_theorem_2_bounds_the_ratio_of_allocations(flows):
    steps, total = 60, sum(weight for weight, _ in flows)
    clients = [
        Script(app(id, weight=weight / total), on(sorted(disks) * (steps + 10)))
        for id, (weight, disks) in enumerate(flows)
    ]
    served = run("lexas", clients, Disks(4), until=steps * MS + 1, depth=1)
    had = Counter(request.app for request in served)
    for f, g in product([client.app for client in clients], repeat=2):
        ratio = (had[f] / f.weight) / (had[g] / g.weight)
        assert ratio <= 4 * g.weight / (f.weight * (g.weight - 1 / steps))


@pytest.mark.parametrize(
    ("algorithm", "share"), [("lexas", 1 / 3), ("round-robin", 1 / 6), ("random", 1 / 6)]
)
def test_only_lexas_makes_up_for_disks_that_a_flow_does_not_use(algorithm, share):
    clients = [
        Script(app(id), on([1, 2, 3, 4][:count] * 500)) for id, count in enumerate([4, 4, 2])
    ]
    served = run("lexas", clients, Disks(4), until=400 * MS, algorithm=algorithm)
    assert len(served) == 4 * 399
    confined = sum(request.app.id == 2 for request in served)
    assert confined / len(served) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(("idle_credit", "expected"), [(0, 50), (0.5, 75), (1, 100)])
def test_idle_credit_runs_from_dual_to_fws(idle_credit, expected):
    clients = [Script(app(0), on([1] * 400)), Script(app(1), on([1] * 400, 100 * MS))]
    served = run("lexas", clients, Disks(1), until=200 * MS + 1, idle_credit=idle_credit)
    assert sum(request.app.id == 1 for request in served) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(("cost", "expected"), [("requests", 8), ("time", 2)])
def test_feedback_shares_service_time(cost, expected):
    clients = [
        Script(app(0), on([1, 2] * 1000)),
        Script(app(1, weight=2), on([1, 2] * 1000, sectors=4)),
    ]
    busy = Counter()
    for request in run("lexas", clients, Disks(2), until=2000 * MS, cost=cost):
        busy[request.app.id] += request.sectors
    assert busy[1] / busy[0] == pytest.approx(expected, rel=0.03)


def served_between(served, start, end):
    return Counter(each.app.id for each in served if start * MS <= each.dispatch_ns < end * MS)


@pytest.mark.parametrize(("idle_credit", "owed"), [(0, 0), (0.5, 400), (1, 800)])
def test_idle_credit_also_limits_what_a_skewed_phase_saves_up(idle_credit, owed):
    # In 400 steps the wide flow has three disks and the skewed one only one.
    wide = Script(app(0), on([1, 2, 3, 4] * 2000))
    skewed = Script(app(1), on([1] * 410) + on([1, 2, 3, 4] * 1000, 400 * MS))
    served = run("lexas", [wide, skewed], Disks(4), until=900 * MS, idle_credit=idle_credit)
    after = served_between(served, 410, 890)
    assert after[1] - after[0] == pytest.approx(owed, abs=45)


def test_flows_confined_together_keep_their_weights_and_are_not_upset_by_a_stray_request():
    light = Script(app(0), on([1] * 900) + on([2], 300 * MS))
    heavy = Script(app(1, weight=3), on([1] * 900))
    wide = Script(app(2), on([2, 3, 4] * 900))
    served = run("lexas", [light, heavy, wide], Disks(4), until=500 * MS)
    for start in (200, 310):
        had = served_between(served, start, start + 100)
        assert (had[0], had[1]) == pytest.approx((25, 75), abs=2)


def test_a_long_request_is_not_mistaken_for_unused_share():
    clients = [Script(app(0), on([1] * 4000)), Script(app(1), on([1] * 40, sectors=200))]
    busy = Counter()
    for request in run("lexas", clients, Disks(1), until=4000 * MS, cost="time"):
        busy[request.app.id] += request.sectors
    assert abs(busy[0] - busy[1]) <= 200
