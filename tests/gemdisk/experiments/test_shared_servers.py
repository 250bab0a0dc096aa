"""One seed of the quicker experiments. `gemdisk reproduce all` runs the rest."""

import pytest

from gemdisk.experiments.base import SECOND
from gemdisk.experiments.nested_qos.traffic import bursty
from gemdisk.experiments.running import workload
from gemdisk.experiments.two_dfq import known_costs, unknown_costs
from tests.gemdisk.experiments.pins import pinned_rows


@pytest.mark.parametrize(
    "name",
    [
        "fsfq-isolation",
        "fsfq-weights",
        "fsfq-depth",
        "lexas-restricted",
        "lexas-mixed",
        "lexas-on-off",
        "lexas-skew",
        "lexas-weights",
        "nested-qos-violation",
    ],
)
def test_rows_match_unless_they_have_a_reason_of_their_own(name):
    plain = [row for row in pinned_rows(name).values() if not row.if_missed]
    assert {row.matches for row in plain} - {None} == {True}


def test_the_targets_are_met_only_by_steering():
    heavy, light, unsteered = pinned_rows("fsfq-targets").values()
    assert heavy.matches and light.matches
    assert unsteered.ours > 2 * light.paper


def test_nested_qos_keeps_more_deadlines_than_pclock_on_bursty_traffic():
    rows = pinned_rows("nested-qos-prototype")
    assert rows["alone: nested-qos"].ours > 2 * rows["alone: pclock"].ours


def test_the_b_model_keeps_its_mean_and_gives_one_half_its_bias():
    arrivals = bursty(1000, 8, 0.7, 64, "seed")
    early = sum(time < 4 * SECOND for time in arrivals) / len(arrivals)
    assert len(arrivals) == 8000
    assert max(early, 1 - early) == pytest.approx(0.7, abs=0.02)


def test_2dfq_serves_small_tenants_more_smoothly_than_wfq_and_wf2q():
    mix = workload("two_dfq/expensive.toml")
    mix.duration_ns = 6_300_000_000  # one period of WFQ
    ours, wfq, wf2q = (
        known_costs._deviation(known_costs._lags(mix, name, 16, 100_000, 0))
        for name in ("2dfq", "wfq", "wf2q")
    )
    assert wfq >= 10 * ours
    assert wf2q >= 4 * ours  # short of the paper's tenfold, as the experiment says


def test_2dfq_e_shields_the_steady_tenant_better_than_wf2q_e():
    counts = {"small": 6, "medium": 0, "large": 6, "expensive": 6, "unpredictable": 48}
    changes = {name: {"count": count} for name, count in counts.items()}
    changes["unpredictable"]["start"], changes["small"]["start"] = "14s", "15s"  # to save time
    runs = unknown_costs._steady_tenant(changes, 8, 0)
    assert unknown_costs._tail_ms(runs["wf2q-e"]) > 2 * unknown_costs._tail_ms(runs["2dfq-e"])
