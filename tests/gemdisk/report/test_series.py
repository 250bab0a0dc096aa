"""Reducing a trace for the page loses no outlier and no bytes."""

import base64

import numpy as np
import pytest
from pytest import approx

from gemdisk.analysis.metrics import measure_run, sharing_of
from gemdisk.analysis.reading.loading import load_disks
from gemdisk.report.series import reduce_trace
from tests.gemdisk.analysis.building import MS, application, random_requests, request, write_trace


def unpacked(packed):
    return np.frombuffer(base64.b64decode(packed["base64"]), packed["kind"])


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    apps = [application(id, name) for id, name in enumerate("abc")]
    requests = [
        request(apps[at % 3], at + 998 - at % 7, at + 1000, at + 1001, lba=at * 7919 % 10**6)
        for at in range(30_000)
    ]
    requests[12_345].arrival_ns -= 900 * MS
    requests[20_001].lba, requests[20_008].lba = 10**9, 5 * 10**8
    path = write_trace(tmp_path_factory.mktemp("series") / "t.csv", requests)
    trace = load_disks(str(path), with_lba=True)[0]
    sharing = sharing_of(trace)
    return measure_run(trace, sharing), reduce_trace(trace, sharing, [("a", 1), ("b", 1)], 2000)


def test_thinning_keeps_requests_that_lie_apart(reduced):
    run, chart = reduced
    points = chart["points"]
    assert 1500 < points["count"] <= 2000 < points["of"]
    assert unpacked(points["latency"]).max() == approx(run.total.latency_max_ns)
    assert {512 * 10**9, 256 * 10**9} < set(unpacked(points["position"]))


def test_series_agree_with_the_tables(reduced):
    run, chart = reduced
    assert [series["place"] for series in chart["series"]] == [0, 1, -1]
    for series, app in zip(chart["series"], map(run.application, "abc"), strict=True):
        assert unpacked(series["moved"]).sum() == approx(app.bytes, rel=1e-5)
        assert series["tail"]["latency"][-1] == app.latency_max_ns
        if series["place"] >= 0:
            lag = unpacked(series["lag"]["bytes"])
            assert (lag.max(), -lag.min()) == approx((app.lag_max_bytes, app.lead_max_bytes), abs=1)


@pytest.mark.parametrize("seed", range(8))
def test_lag_agrees_with_the_tables_with_several_requests_in_the_drive(tmp_path, seed):
    path = write_trace(tmp_path / "t.csv", random_requests(seed))
    trace = load_disks(str(path), with_lba=True)[0]
    sharing = sharing_of(trace)
    chart = reduce_trace(trace, sharing, [member.key for member in trace.members], 2000)
    for series, app in zip(chart["series"], measure_run(trace, sharing).applications, strict=True):
        lag = unpacked(series["lag"]["bytes"])
        assert (lag.max(), -lag.min()) == approx((app.lag_max_bytes, app.lead_max_bytes), abs=1)
