import csv
import json
import os

import pytest

from disk_models.base import NEVER
from disk_models.volume.attached import time_held
from disk_models.volume.machines import machine_rates
from gemdisk import mount, simulate
from gemdisk.errors import GemdiskError
from gemdisk.options.disks import open_disk
from gemdisk.options.settings import Settings, put_on_one_machine
from tests.disk_models.driving import in_a_row, request, scattered, serve
from tests.disk_models.volume.test_volume import MIB, SECOND, iops, mb_s
from tests.gemdisk.cli.running import gemdisk
from tests.live_support import needs_fuse

LARGE = "aws-gp3:size=1TiB,iops=64000,throughput=1000"


def test_every_machine_has_its_documented_rates(shared_file):
    with shared_file("devices/aws-machines.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows
    for row in rows:
        baseline, burst = machine_rates(row["machine"])
        burst = max(baseline, burst)
        documented = [row["base_mb_s"], row["base_iops"]]
        documented += [row["burst_mb_s"] or row["base_mb_s"], row["burst_iops"] or row["base_iops"]]
        ours = [baseline[0] / 8, baseline[1], burst[0] / 8, burst[1]]
        assert ours == pytest.approx(list(map(float, documented)), rel=0.001), row["machine"]


@pytest.mark.parametrize(
    ("spec", "documented_iops", "documented_mb_s"),
    [
        (f"{LARGE},machine=m5.large", 18_750, 593.75),
        (f"{LARGE},machine=M5.Large,credits=0", 3600, 81.25),
        (f"{LARGE},machine=m5.8xlarge", 30_000, 850),
        (f"{LARGE},machine=m5.large,machine_iops=5000", 5000, 593.75),
        ("aws-gp3:machine=m5.large", 3000, 125 * MIB),
        ("gcp-ssd:size=1TiB,machine_iops=15000,machine_throughput=240", 15_000, 240 * MIB),
        ("azure-premium:size=1TiB,machine_throughput=48MB/s", 5000, 48),
        (f"stripe:members={LARGE},machine=m5.large,count=3", 18_750, 593.75),
        ('stripe:members=["aws-gp3","aws-gp3:machine_iops=4000"]', 4000, 250 * MIB),
    ],
)
def test_the_lower_of_the_machines_and_the_volumes_limits_holds(
    spec, documented_iops, documented_mb_s
):
    assert iops(spec) == pytest.approx(documented_iops, rel=0.02)
    assert mb_s(spec, "write") == pytest.approx(documented_mb_s, rel=0.02)


@pytest.mark.parametrize(("sectors", "count"), [(8, 40_000), (2048, 1500)])
def test_a_machine_bursts_for_half_an_hour(sectors, count):
    share = 0.001
    disk = open_disk(f"{LARGE},machine=m5.large,credits={share}")
    serve(disk, scattered(disk, "read", count, sectors), 32)
    assert disk.credits_ran_out_at() / share / SECOND == pytest.approx(1800, rel=0.02)


def rates_together(*settings, depths, seconds=1):
    """Each disk's IOPS in the second half of a run in which all are kept busy."""
    engines = [one.build_engine() for one in settings]
    put_on_one_machine(engines)
    done = dict.fromkeys(engines, 0)
    for engine, depth in zip(engines, depths, strict=True):
        for _ in range(depth):
            engine.submit(request(), 0)
    while (
        engine := min(engines, key=lambda one: one.next_event())
    ).next_event() < seconds * SECOND:
        for _ in engine.step():
            done[engine] += engine.now > seconds * SECOND / 2
            engine.submit(request(), engine.now)
    return [2 * count / seconds for count in done.values()]


def on(disk, *faults):
    return Settings(disk=disk, scheduler="fifo", faults=list(faults))


def test_a_runs_volumes_share_the_machine_and_other_drives_do_not():
    disks = on("aws-gp3:machine_iops=4000"), on("aws-gp3"), on("constant")
    assert rates_together(*disks, depths=(32, 32, 1)) == pytest.approx([2000, 2000, 1000], rel=0.02)


def test_a_backlog_at_one_volume_takes_nothing_from_another():
    disks = on("aws-gp2:credits=0,machine_iops=2000"), on("aws-gp3")
    assert rates_together(*disks, depths=(64, 8)) == pytest.approx([300, 1700], rel=0.02)


def test_a_volume_that_has_stalled_still_gets_what_another_leaves():
    disks = on("aws-gp3:machine_iops=2000", "stall:at=10ms,time=400ms"), on("aws-gp3:read_ms=200")
    assert sum(rates_together(*disks, depths=(16, 1))) == pytest.approx(2000, rel=0.02)


def test_googles_ssd_disks_read_and_write_at_their_whole_throughput_at_once():
    def together(spec):
        disk = open_disk(spec)
        pairs = zip(in_a_row("read", 500, 2048), in_a_row("write", 500, 2048), strict=True)
        return 1000 * SECOND / serve(disk, [one for pair in pairs for one in pair], 32)

    assert together("gcp-ssd") == pytest.approx(2 * 288, rel=0.02)
    assert together("gcp-balanced:machine_throughput=100") == pytest.approx(2 * 100, rel=0.02)
    assert together("aws-gp3") == pytest.approx(125, rel=0.02)


def job(folder, *lines):
    path = folder / "job.fio"
    usual = "[job]", "rw=randread", "size=1g", "direct=1", "ioengine=libaio", "time_based"
    path.write_text("\n".join([*usual, "runtime=1", *lines]) + "\n")
    return path


@pytest.mark.parametrize(
    ("disk", "block", "limit"),
    [
        ("aws-gp3:machine=m5.large", "4k", "iops"),
        ("aws-gp3:machine=m5.large", "1m", "throughput"),
        ("aws-gp2:credits=0", "4k", "credits"),
        ("aws-gp3:machine_iops=2900", "4k", "machine_iops"),
        ("stripe:members=aws-gp3:machine_throughput=100,count=2", "1m", "machine_throughput"),
        ("aws-gp3:machine=m5.large,credits=0", "1m", "machine_credits"),
    ],
)
def test_the_summary_names_the_limit_that_was_met(tmp_path, disk, block, limit):
    summary = simulate(job(tmp_path, f"bs={block}", "iodepth=16"), disk=disk, scheduler="fifo")
    (name, share), *others = summary.limits_met.items()
    assert name == limit and 0.95 < share <= 1
    assert sum(share for _, share in others) < 0.03


def test_the_summary_gives_the_share_of_the_time(tmp_path):
    def said(disk, *options):
        path = job(tmp_path, "iodepth=16")
        return gemdisk("simulate", path, "--disk", disk, "--scheduler=fifo", *options).stdout

    summary = json.loads(said("aws-gp2:io_credits=675", "--json"))  # they last a quarter second
    assert summary["limits_met"] == pytest.approx({"credits": 0.75, "iops": 0.25}, abs=0.02)
    assert "waited on the machine's limit on IOPS for 100% of" in said("aws-gp3:machine_iops=100")
    assert "waited on" not in said("aws-io2:iops=100000")


def test_a_volume_within_its_limits_is_never_held():
    disk = open_disk("aws-gp3:machine=m5.large")
    serve(disk, scattered(disk, "write", 500))
    assert time_held(disk) == {} and disk.credits_ran_out_at() == NEVER


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("aws-gp3:machine=m5.larg", "did you mean 'm5.large'"),
        ("aws-gp3:machine=n2-standard-4", "or give machine_iops and machine_throughput"),
        ("aws-gp3:machine=t3.metal", "machine cannot be 't3.metal'"),
        ("aws-gp3:machine_iops=0", "machine_iops cannot be 0"),
        ("aws-gp3:machine_throughput=0MB/s", "machine_throughput comes to 0"),
        ("aws-gp3:machine_throughput=fast", "machine_throughput cannot be 'fast'"),
        ("aws-gp3:machine=m5.8xlarge,credits=0", "never bursts"),
        ('mirror:members=["aws-gp3:machine=m5.large","aws-gp2:machine=c5.large"]', "one machine"),
    ],
)
def test_a_wrong_machine_is_refused(spec, message):
    with pytest.raises(GemdiskError, match=message):
        open_disk(spec)


@needs_fuse
def test_mounts_share_the_machine():
    with mount(disk="aws-gp3:machine_throughput=0.5", mounts={"log": "aws-gp3"}) as run:
        for _ in range(3):
            with open(run.mounts["log"].path / "file", "wb", buffering=0) as file:
                file.write(bytes(65536))
                os.fsync(file.fileno())
    summary = run.summary()
    assert list(summary.limits_met) == ["machine_throughput"]
    assert summary.mounts["log"].limits_met == summary.limits_met
    two = {"disk": "aws-gp3:machine=m5.large", "mounts": {"log": "aws-gp3:machine=c5.large"}}
    with pytest.raises(GemdiskError, match="share one machine"), mount(**two):
        pass
