import pytest

from disk_models.base import DiskError
from gemdisk.calibration.fitting.search import build
from gemdisk.calibration.loads import Load, predict
from tests.disk_models.driving import MS, request, serve, service_times

READS = {"rw": "randread", "block_kib": 4, "iops": [[1, 1000], [8, 4000]], "p99_ratio": 4}
WRITES = {"rw": "randwrite", "block_kib": 4, "iops": [[1, 500]]}
STREAM = {"rw": "read", "block_kib": 1024, "iops": [[1, 100]]}


def drive(*curves):
    return build({"kind": "measured", "capacity_gb": 99, "flush_ms": 7, "curves": list(curves)})


@pytest.mark.parametrize(
    ("load", "iops"),
    [
        (Load(1, False, 4096, 1), 1000),
        (Load(1, False, 4096, 4), 4000 / (1 + 3 / 7)),
        (Load(1, False, 4096, 32), 4000),
        (Load(0, False, 4096, 8), 500),
        (Load(0.5, False, 4096, 8), 2 / (1 / 4000 + 1 / 500)),
        (Load(1, True, 4096, 1), 1000),
        (Load(1, True, 514 << 10, 1), 1000 / 5.5),
        (Load(1, False, 2 << 20, 4), 50),
    ],
)
def test_rates_at_and_between_the_measured_points(load, iops):
    assert predict(drive(READS, WRITES, STREAM), load, 9000).iops == pytest.approx(iops, rel=0.04)


def test_only_a_flush_after_a_write_takes_time():
    requests = [request("flush"), request("write"), request("flush"), request("flush")]
    serve(drive(WRITES), requests)
    assert [service_times(requests)[index] for index in (0, 2, 3)] == [0, 7 * MS, 0]


def test_a_repeated_curve_is_refused():
    with pytest.raises(DiskError, match=r"curves\[1\] repeats"):
        drive(READS, READS)


@pytest.mark.parametrize("ratio", [2, 14, 15, 50])
def test_a_tail_keeps_the_rate_and_has_its_p99(ratio):
    disk = drive(READS | {"p99_ratio": [[1, 1.2], [8, ratio]]})
    found = predict(disk, Load(1, False, 4096, 8), 9000)
    assert found.iops == pytest.approx(4000, rel=0.04)
    assert found.p99_us == pytest.approx(2000 * ratio, rel=0.1)
