"""The slow experiments' pinned rows. The quick ones are checked wherever they are run."""

import os
import sys
from itertools import islice

import pytest

from gemdisk.experiments.catalog import all_experiments, find_experiments
from tests.gemdisk.experiments.pins import PINNED, TOLERANCE, pinned_rows, rows

SLOW = ["bfq-web-server", "bfq-video", "qfq-cost", "nested-qos-capacity"]
SLOW += [each.name for each in find_experiments("2dfq")]


def test_every_pin_belongs_to_an_experiment():
    assert set(PINNED) <= set(all_experiments())


def test_multiplexing_keeps_its_figures():
    assert pinned_rows("nested-qos-multiplexing")


@pytest.mark.parametrize("name", ["bfq-web-server", "bfq-video"])
def test_bfq_keeps_its_figures_as_a_server(name):
    for row in islice(rows(name), 2):  # BFQ runs first
        assert row.ours == pytest.approx(PINNED[name][row.label], rel=TOLERANCE)


@pytest.mark.skipif("GEMDISK_SLOW_TESTS" not in os.environ, reason="set GEMDISK_SLOW_TESTS")
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", SLOW)
def test_a_slow_experiment_keeps_its_figures(name):
    if name == "qfq-cost" and sys.version_info[:2] != (3, 11):
        pytest.skip("it counts bytecodes, and the figures are Python 3.11's")
    assert pinned_rows(name)
