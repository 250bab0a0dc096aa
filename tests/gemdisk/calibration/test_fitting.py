import json
from itertools import pairwise, product
from statistics import median

import pytest

from gemdisk.calibration.fitting.choice import fit, parse_kind
from gemdisk.calibration.fitting.search import build
from gemdisk.calibration.loads import Load, Measurement, predict
from gemdisk.calibration.sources.reading import read_measurements
from gemdisk.calibration.synced import predict_synced
from gemdisk.options.disks import open_disk
from tests.gemdisk.cli.running import gemdisk

NVME = (
    "rbps=2400000000 rseqiops=240000 rrandiops=200000 wbps=600000000 wseqiops=12000 wrandiops=21000"
)
TABLE = "rw,bs,iodepth,iops\nrandread,4k,1,1600\nrandread,4k,8,3000\nrandread,4k,32,3000\n"


def errors(fitted, rows):
    return [abs(predict(build(fitted.table, 7), r.load, 3000, 7).iops / r.iops - 1) for r in rows]


def measure(spec, loads):
    return [Measurement(load, predict(open_disk(spec, 3), load, 2000, 3).iops) for load in loads]


def small(depths, reads=1):
    return [Load(reads, False, 4096, depth) for depth in depths]


@pytest.mark.parametrize("device", ["Crucial MX200", "PM883", "Floppy", "4xSSD", "RAID5"])
def test_three_depths_of_a_real_drive_predict_the_others(shared_file, device):
    _, rows, _ = read_measurements([str(shared_file("devices/fio-plot.csv"))], device)
    fitted = fit([row for row in rows if row.load.depth in (1, 4, 32)])
    assert median(errors(fitted, [row for row in rows if row.load.depth not in (1, 4, 32)])) < 0.1


@pytest.mark.parametrize(
    ("spec", "kind"),
    [
        ("hdd-laptop", "rotating"),
        ("dtla-307030", "rotating"),
        ("ssd-qlc", "ssd"),
        ("emmc", "ssd"),
        ("aws-gp3", "volume"),
        ("azure-premium:size=1TiB", "volume"),
        ("stripe:members=hdd-7200,count=6", "measured"),
    ],
)
def test_the_kind_is_recognised_from_reads(spec, kind):
    fitted = fit(measure(spec, small((1, 4, 32))))
    assert fitted.kind == kind
    assert median(errors(fitted, measure(spec, small((2, 8, 16))))) < 0.08
    assert "writes" in " ".join(fitted.notes)


def test_a_volume_out_of_credits_is_no_hard_disk():
    fitted = fit(measure("aws-gp2:size=20GiB,credits=0", small((1, 8)) + small((1, 8), 0)))
    assert fitted.kind == "volume" and fitted.table["iops"] == pytest.approx(100, rel=0.02)
    assert "read_ms" in fitted.assumed and "iops" not in fitted.assumed


def test_members_fitted_to_reads_predict_an_arrays_writes():
    spec = "raid5:members=hdd-laptop:write_cache_kib=0,count=4"
    fitted = fit(
        measure(spec, small((1, 8))), parse_kind("raid5:count=4,bitmap_mib=0,members.rpm=5400")
    )
    assert max(errors(fitted, measure(spec, small((1, 8), 0)))) < 0.1
    assert "members.write_cache_kib" in fitted.assumed and "members.rpm" not in fitted.assumed


def test_a_large_stream_does_not_slow_small_ones_or_the_flush():
    rows = [
        *(Measurement(load, 1500) for load in small((1, 32))),
        Measurement(Load(0, False, 4096, 1), 30),
        Measurement(Load(1, True, 1 << 20, 8), 40),
        Measurement(Load(0, True, 4096, 1, writes_per_flush=1), 200),
    ]
    fitted = fit(rows, parse_kind("measured"))
    assert max(errors(fitted, [*rows, Measurement(Load(1, True, 4096, 1), 1500)])) < 0.03


def test_the_command_shows_each_measurement_and_writes_a_disk_that_gives_it(tmp_path):
    disk = tmp_path / "drive.toml"
    shown = gemdisk("calibrate", "--from", NVME, "--output", disk).stdout
    assert "Kind: ssd" in shown and "200,000" in shown and "Not determined: capacity_gb" in shown
    assert "capacity_gb = 1000.0  # not determined" in disk.read_text()
    job = tmp_path / "job.fio"
    job.write_text(
        "[j]\nrw=randwrite\ndirect=1\nioengine=libaio\niodepth=64\nsize=1g\nio_size=8m\n"
    )
    run = gemdisk("simulate", job, "--disk", disk, "--scheduler", "fifo", "--json")
    assert json.loads(run.stdout)["total"]["iops"] == pytest.approx(21_000, rel=0.05)


def test_several_files_are_fitted_together_and_none_is_replaced(tmp_path):
    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / "b.csv").write_text(TABLE.replace("read", "write"))
    files = ("calibrate", "--from", "a.csv", "b.csv")
    found = json.loads(gemdisk(*files, "--kind", "volume:size=9GiB", "--json", cwd=tmp_path).stdout)
    assert len(found["measurements"]) == 6 and found["median_error"] < 0.02
    assert found["disk"]["size"] == "9GiB" and "size" not in found["not_determined"]
    refused = gemdisk(*files, "-o", "b.csv", "--force", cwd=tmp_path, status=1)
    assert "is an input" in refused.stderr


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("sdd", "did you mean 'ssd'"),
        ("raid5", "raid5:count=8"),
        ("raid5:count=2", "needs 3 members"),
        ("raid5:count=4,members=hdd-7200", "members.rpm=7200"),
        ("ssd:rpm=7200", "unknown key 'rpm'"),
        ("rotating:rpm=fast", "rpm cannot be"),
        ("ssd:read_us=-1", "read_us cannot be"),
    ],
)
def test_a_wrong_kind_gets_the_fix(kind, message):
    assert message in gemdisk("calibrate", "--from", NVME, "--kind", kind, status=1).stderr


@pytest.mark.parametrize(
    "rows",
    [
        [
            (1, True, 256, 1, 16000),
            (0, True, 256, 1, 11000),
            (1, False, 256, 1, 7000),
            (0, False, 256, 1, 3500),
        ],
        [(1, False, 4, 1, 5000), (1, True, 256, 1, 16000)],
        [(1, False, 4, 1, 5000), (1, False, 64, 32, 40000)],
        [(1, False, 4, 32, 90000), (1, False, 128, 1, 25000)],
        [(1, False, 1024, 4, 50)],
    ],
)
def test_a_small_request_is_never_guessed_to_be_slower_than_a_large_one(rows):
    rows = [Measurement(Load(r, order, kib << 10, depth), n) for r, order, kib, depth, n in rows]
    fitted = fit(rows, parse_kind("measured"))
    assert max(map(abs, fitted.errors)) < 0.02
    for reads, in_order, depth in product((0, 1), (False, True), (1, 4, 32)):
        loads = [Load(reads, in_order, kib << 10, depth) for kib in (4, 64, 256, 2048)]
        rates = [predict(build(fitted.table), load, 300).iops for load in loads]
        assert all(small > 0.97 * large for small, large in pairwise(rates)), (loads[0], rates)


def test_long_tails_are_followed_at_each_depth_or_else_named():
    rows = [
        Measurement(Load(1, False, 32768, 4), 495, 50_000),
        Measurement(Load(1, False, 32768, 16), 500, 900_000),
    ]
    fitted = fit(rows)
    assert fitted.kind == "measured" and fitted.median_error < 0.02
    assert [found.p99_us for _, found in fitted.rows] == pytest.approx([5e4, 9e5], rel=0.1)
    forced = fit(rows, parse_kind("ssd"))
    assert forced.worst_tail > 10 and "do not rely on this disk's tails" in forced.notes[0]


def test_synced_appends_keep_their_rate_and_p99_under_the_file_system(tmp_path):
    options = {"rw": "write", "ioengine": "sync", "fdatasync": "1", "size": "2m", "bs": "2300"}
    job = {"jobname": "log", "job options": options, "write": {"bw": 1797, "iops": 800}}
    job["sync"] = {"lat_ns": {"mean": 1_200_000, "percentile": {"99.000000": 5_000_000}}}
    (tmp_path / "log.json").write_text(json.dumps({"jobs": [job]}))
    (tmp_path / "log.fio").write_text("[log]\n" + "\n".join(map("=".join, options.items())))
    command = ("calibrate", "--from", "log.json", "--json", "--force", "-o", "disk.toml")
    for like, simulated in (([], ["--like", "ext4"]), (["--like", "none"], [])):
        found = json.loads(gemdisk(*command, *like, cwd=tmp_path).stdout)
        assert any("--like none" in note for note in found["notes"]) == (not like)
        assert found["measurements"][0]["model_p99_us"] == pytest.approx(5000, rel=0.15)
        run = gemdisk(
            "simulate", "log.fio", "--disk", "disk.toml", *simulated, "--json", cwd=tmp_path
        )
        seconds = json.loads(run.stdout)["duration_ns"] / 1e9
        assert (2 << 20) / 2300 / seconds == pytest.approx(800, rel=0.06)


def test_only_a_first_write_to_a_block_pays_for_the_journal():
    def rate(**changes):
        load = Load(0, True, 4096, 1, writes_per_flush=1, like="ext4", **changes)
        return predict_synced(open_disk("constant:latency_ms=1"), load, 300).iops

    new, old = rate(), rate(overwritten=1.0)
    assert old > 2 * new and rate(overwritten=1.0, sync="dsync") == pytest.approx(old, rel=0.02)
    assert rate(overwritten=0.5) == pytest.approx(2 / (1 / new + 1 / old), rel=0.05)
