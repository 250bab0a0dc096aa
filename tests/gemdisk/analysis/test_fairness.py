"""The vectorised fairness figures against a slow reference that walks through time in steps."""

import numpy as np
import pytest
from pytest import approx

from gemdisk.analysis import arrays
from tests.gemdisk.analysis.building import (
    MS,
    application,
    measure,
    random_requests,
    request,
    write_trace,
)

STEP = MS // 4


def periods_of(requests):
    pause = min(8 * MS, np.mean([one.complete_ns - one.arrival_ns for one in requests]))
    periods = []
    for one in sorted(requests, key=lambda one: one.arrival_ns):
        if not periods or one.arrival_ns - periods[-1][1] > pause:
            periods.append([one.arrival_ns, 0, 0])
        periods[-1][1] = max(periods[-1][1], one.complete_ns)
        periods[-1][2] += one.sectors * 512
    return periods


def pour(amount, waiting, weights):
    """Shares `amount` by weight among those who still want some."""
    given = np.zeros(len(waiting))
    while amount > 1e-6 and (wanting := waiting - given > 1e-9).any():
        rates = weights * wanting / weights[wanting].sum()
        part = min(amount, ((waiting - given)[wanting] / rates[wanting]).min())
        given += part * rates
        amount -= part
    return given


def reference(requests):
    apps = sorted({one.app for one in requests}, key=lambda app: app.id)
    weights = np.array([app.weight for app in apps], float)
    steps = max(one.complete_ns for one in requests) // STEP
    served, asked = np.zeros((2, steps, len(apps)))
    busy, present, read = np.zeros((3, steps + 1, len(apps)), bool)
    for one in requests:
        first, last = one.dispatch_ns // STEP, one.complete_ns // STEP
        served[first:last, one.app.id] += one.sectors * 512 / (last - first)
        read[[first, last], one.app.id] = True
    for app in apps:
        periods = periods_of([one for one in requests if one.app is app])
        present[periods[0][0] // STEP : periods[-1][1] // STEP, app.id] = True
        for start, end, size in periods:
            busy[start // STEP : end // STEP, app.id] = True
            asked[start // STEP, app.id] = size
            read[start // STEP, app.id] = True
    waiting, lag, short = np.zeros((3, len(apps)))
    lags, worst = [], np.zeros(len(apps))
    for step in range(steps):
        waiting += asked[step]
        ideal = pour(served[step].sum(), waiting, weights)
        waiting -= ideal
        lag = lag + ideal - served[step]
        lags.append(lag)
        due = served[step].sum() * weights / max(weights[present[step]].sum(), 1)
        short = (short + due - served[step]) * busy[step]
        short = np.where(read[step + 1], np.maximum(short, 0), short)
        worst = np.maximum(worst, short * read[step + 1])
    return weights, served, busy[:-1], present[:-1], np.array(lags), worst


@pytest.mark.parametrize("seed", range(25))
def test_against_the_reference(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(arrays, "BLOCK", [7, 1 << 16][seed % 2])
    requests = random_requests(seed)
    # One late request, so that nobody is taken for cut off by a time limit.
    end = max(one.complete_ns for one in requests) // MS + 500
    requests.append(request(requests[0].app, end, end, end + 1))
    run = measure(write_trace(tmp_path / "t.csv", requests))
    weights, served, busy, present, lags, worst = reference(requests)
    contested = busy.sum(axis=1) >= run.contest_applications
    assert run.contest_ns == contested.sum() * STEP
    moved, rivals = served[contested].sum(axis=1), busy[contested] * weights
    for id in range(len(weights)):
        found, lag = run.application(f"app{id}"), lags[present[:, id], id]
        # The reference reads lag once a step, so a peak in between can be a little higher.
        between = served.sum(axis=1).max()
        assert -1 <= found.lag_max_bytes - max(lag.max(), 0) <= between
        assert -1 <= found.lead_max_bytes - max(-lag.min(), 0) <= between
        finer = np.interp(np.arange(0, len(lag), 0.01), np.arange(len(lag) + 1), [0, *lag])
        assert found.lag_deviation_bytes == approx(finer.std(), rel=0.01, abs=1)
        assert found.wfi_bytes == approx(worst[id], abs=1)
        assert (found.share or 0) == approx(served[contested, id].sum() / moved.sum())
        due = (moved * rivals[:, id] / rivals.sum(axis=1)).sum()
        assert (found.fair_share or 0) == approx(due / moved.sum())


def test_a_peak_of_lag_in_the_middle_of_a_request_is_found(tmp_path):
    slow, stream = application(0, "slow"), application(1, "stream")
    requests = [request(stream, at, at, at + 1, sectors=1980) for at in range(200)]
    requests.append(request(slow, 50, 50, 150, sectors=2000))
    run = measure(write_trace(tmp_path / "t.csv", requests))
    # The drive serves 2,000 sectors a millisecond, so at half of that the fluid server is done in
    # 2 ms. By then the real request has had 2 of its 100 ms.
    assert run.application("slow").lag_max_bytes == approx(0.98 * 2000 * 512)
    assert run.application("stream").lead_max_bytes == approx(0.98 * 2000 * 512)


def test_a_light_application_caught_busy_by_the_end_is_not_owed_what_it_never_asked(tmp_path):
    stream, light = application(0, "stream"), application(1, "light")
    requests = [request(stream, at, at, at + 1, sectors=2048) for at in range(1000)]
    for at in range(50, 1000, 100):
        requests += [
            request(light, at + step, at + step + 9, at + step + 10) for step in (0, 11, 22, 33)
        ]
    run = measure(write_trace(tmp_path / "t.csv", requests))
    assert 0 < run.application("light").lag_max_bytes <= 4 * 4096
