import json

import pytest

from gemdisk.options.disks import open_disk
from gemdisk.options.volumes import Price, has_estimated_latency, price_of, with_twice_the_limits
from tests.disk_models.volume.test_volume import iops, mb_s
from tests.gemdisk.cli.running import gemdisk


@pytest.mark.parametrize(
    ("spec", "usd"),
    [
        ("aws-gp2:size=10GiB", 1),
        ("aws-gp3:size=40GiB", 3.20),
        ("aws-gp3:size=40GiB,iops=4000,throughput=130MiB/s", 8.40),
        ("aws-io2:size=30GiB,iops=300", 23.25),
        ("aws-io2:size=1000GiB,iops=100000", 125 + 2080 + 1472 + 1152),
        ("aws-st1:size=1000GiB", 45),
        ("gcp-standard", 20),
        ("gcp-balanced", 10),
        ("gcp-ssd:machine_iops=100", 17),
        ("azure-premium:size=65GiB", 19.71),
        ("stripe:members=aws-gp3,count=3", 24),
        ("aws-gp2:price.size.per_gib=0.12", 12),
    ],
)
def test_a_volume_has_its_list_price_and_its_date(spec, usd):
    price = price_of(open_disk(spec))
    assert price.monthly_usd == pytest.approx(usd) and price.date


def test_a_price_may_be_given_or_unknown():
    assert price_of(open_disk("aws-gp3:price=6.5")) == Price(6.5, "")
    assert price_of(open_disk("aws-gp3:price=0")) == Price(0, "")
    for spec in (
        "ssd-sata",
        'mirror:members=["aws-gp3","ssd-sata"]',
        "aws-gp2:limit_factor=2",
        "azure-premium:price.size=[[64,10]]",
    ):
        assert price_of(open_disk(spec)) is None


def test_an_estimate_is_known_within_an_array_too():
    for spec in ("aws-io2", "aws-st1", "gcp-standard", 'mirror:members=["aws-gp3","aws-io2"]'):
        assert has_estimated_latency(open_disk(spec))
    for spec in ("aws-gp3", "gcp-ssd", "aws-io2:estimated=false", "hdd-7200"):
        assert not has_estimated_latency(open_disk(spec))


@pytest.mark.parametrize(
    ("spec", "on_sale"),
    [
        ("aws-gp3", True),
        ("aws-io2:iops=1000", True),
        ("stripe:members=aws-gp3,count=2", True),
        ("aws-gp3:size=1GiB", False),
        ("aws-gp2:credits=0", False),
        ("azure-premium", False),
        ("gcp-standard:limit_factor=3", False),
    ],
)
def test_twice_the_limits_gives_twice_the_rates(spec, on_sale):
    doubled = with_twice_the_limits(spec)
    assert iops(doubled) == pytest.approx(2 * iops(spec), rel=0.03)
    assert mb_s(doubled, "write") == pytest.approx(2 * mb_s(spec, "write"), rel=0.03)
    assert open_disk(doubled).capacity == open_disk(spec).capacity
    assert (price_of(open_disk(doubled)) is not None) == on_sale


def test_other_disks_have_no_limits_to_double():
    assert with_twice_the_limits("hdd-7200") is None
    assert with_twice_the_limits('mirror:members=["aws-gp3","ssd-sata"]') is None


def test_the_disks_command_shows_prices_machines_and_estimates():
    assert "$207.50" in gemdisk("disks").stdout
    said = gemdisk("disks", "aws-io2:machine=m5.large").stdout
    assert "$207.50 a month" in said and "are estimates" in said
    assert "machine's limit: 3,600 IOPS, or 18,750 for 1800 s" in said
    described = json.loads(gemdisk("disks", "aws-gp3", "--json").stdout)
    assert (described["monthly_usd"], described["estimated_latency"]) == (8, False)
