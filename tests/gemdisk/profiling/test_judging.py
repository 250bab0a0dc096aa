"""What is made of the figures: metrics, seeds, and the ranking of what-ifs."""

import pytest

from gemdisk.errors import GemdiskError
from gemdisk.options.disks import open_disk
from gemdisk.profiling.metrics import parse_metrics, parse_need, read_metrics
from gemdisk.profiling.results import Sample, WhatIf
from gemdisk.profiling.verdict import meets
from gemdisk.profiling.what_ifs import ranked
from schedulers.catalog import linux_default

METRICS = parse_metrics([r"x=x = (\S+)"])


def samples(*values):
    return [Sample(seed, 10**9, {"x": value}) for seed, value in enumerate(values)]


@pytest.mark.parametrize(
    ("output", "value"),
    [("x = 1\nx = 2.5\n", 2.5), ("x = 12,345.", 12345), ("x = -1e3", -1000)],
)
def test_a_metric_is_the_last_match(output, value):
    assert read_metrics(METRICS, output) == {"x": value}


@pytest.mark.parametrize("output", ["y = 1", "x = fast", "x = nan", "x = 1,5", "x = 0,125"])
def test_a_metric_is_never_guessed(output):
    with pytest.raises(GemdiskError, match="--metric x"):
        read_metrics(METRICS, output)


def test_a_need_must_hold_for_every_seed():
    need = parse_need("X>500", METRICS)
    assert meets(samples(501, 900), [need])
    assert not meets(samples(499, 900), [need])


@pytest.mark.parametrize(("small", "large"), [(120, 300), (90, 20)])
def test_what_ifs_are_ranked_by_a_metric_whichever_way_is_better(small, large):
    tried = [
        WhatIf(name="failed", change=""),
        WhatIf(name="small", change="", seeds=samples(small)),
        WhatIf(name="large", change="", seeds=samples(large)),
    ]
    assert [one.name for one in ranked(samples(100), tried, [])] == ["large", "small", "failed"]


def test_a_gain_within_the_spread_is_called_so():
    (one,) = ranked(samples(100, 120), [WhatIf(name="", change="", seeds=samples(115, 125))], [])
    assert "within the spread" in one.outcome


@pytest.mark.parametrize(
    ("disks", "scheduler"),
    [
        ("hdd-7200 hdd-15000 ssd-sata emmc sd-card", "mq-deadline"),
        ("ssd-nvme ssd-consumer aws-gp2 aws-st1 azure-premium", "none"),
    ],
)
def test_auto_is_what_linux_chooses(disks, scheduler):
    assert {linux_default(open_disk(disk)) for disk in disks.split()} == {scheduler}
