from collections import deque
from random import Random
from statistics import fmean

import pytest

from disk_models.ssd.space import FlashSpace, write_amplification
from gemdisk.options.disks import open_disk
from tests.disk_models.driving import MS, in_a_row, request, scattered, serve, service_times


def steady_iops(disk, requests, depth, now=0):
    """Over the second half, once the write buffer is full."""
    end = serve(disk, requests, depth, now)
    half = len(requests) // 2
    return half * 1e9 / (end - sorted(each.complete_ns for each in requests)[half])


def random_iops(spec, op, depth=32):
    disk = open_disk(spec)
    return steady_iops(disk, scattered(disk, op, 8000), depth)


@pytest.mark.parametrize(
    ("name", "latency_us", "depth", "iops", "mb_s"),
    [("ssd-sata", 120, 32, 98_000, 550), ("ssd-nvme", 85, 128, 540_000, 3200)],
)
def test_presets_read_as_their_data_sheets_say(name, latency_us, depth, iops, mb_s):
    disk = open_disk(name)
    reads = scattered(disk, "read", 200)
    serve(disk, reads)
    assert fmean(service_times(reads)) / 1e3 == pytest.approx(latency_us, rel=0.1)
    assert random_iops(name, "read", depth) == pytest.approx(iops, rel=0.1)
    streaming = steady_iops(open_disk(name), in_a_row("read", 400, 256), 32)
    assert streaming * 256 * 512 / 1e6 == pytest.approx(mb_s, rel=0.1)


def test_reads_of_one_die_queue_and_reads_of_many_overlap():
    page, dies = 32, 32
    one = serve(open_disk("ssd-sata"), [request("read", n * page * dies) for n in range(16)], 16)
    many = serve(open_disk("ssd-sata"), [request("read", n * page) for n in range(16)], 16)
    assert one > 16 * 70_000 > 3 * many


def test_a_channel_limits_its_dies():
    disk = open_disk("ssd-nvme:channels=1,dies_per_channel=64,channel_mb_s=400")
    assert steady_iops(disk, in_a_row("read", 400, 256), 32) * 256 * 512 == pytest.approx(
        400e6, rel=0.03
    )


def test_sustained_writes_go_at_the_speed_of_programming():
    disk = open_disk("ssd-sata:channels=2,buffer_mib=1")
    page_ns = 800_000 + 16384 / 0.533
    rate = steady_iops(disk, in_a_row("write", 400, 256), 4) * 256 * 512
    assert rate == pytest.approx(8 * 16384 * 1e9 / page_ns, rel=0.03)


@pytest.mark.parametrize(("protected", "least", "most"), [("on", 0, 0.05), ("off", 0.8, 0.9)])
def test_a_flush_waits_for_programming_unless_the_buffer_is_protected(protected, least, most):
    requests = [request("write"), request("flush"), request("flush")]
    serve(open_disk(f"ssd-sata:power_loss_protection={protected}"), requests)
    write, flush, second_flush = service_times(requests)
    assert write < 50_000 and second_flush < 50_000
    assert least * MS < flush < most * MS


def test_a_write_larger_than_the_buffer_completes():
    disk = open_disk("ssd-sata:buffer_mib=0.25")
    assert serve(disk, [request("write", 0, 65536)]) > 65536 * 512 / 0.56


def test_garbage_collection_slows_random_writes_to_a_full_drive_only():
    assert random_iops("ssd-sata:fill=1", "write") < 0.4 * random_iops("ssd-sata", "write")
    assert random_iops("ssd-sata:fill=1,spare=0.07", "write") < 0.7 * random_iops(
        "ssd-sata:fill=1", "write"
    )
    full, empty = (
        steady_iops(open_disk(f"ssd-sata:fill={fill}"), in_a_row("write", 600, 256), 8)
        for fill in (1, 0)
    )
    assert full > 0.9 * empty


def test_writes_fill_the_drive_and_a_discard_restores_it():
    disk = open_disk("ssd-sata:capacity_gb=0.02,buffer_mib=1,pages_per_block=64")
    fill = in_a_row("write", disk.capacity // 256, 256)
    worn = scattered(disk, "write", 4000)
    slow = steady_iops(disk, worn, 32, serve(disk, fill, 8))
    now = serve(disk, [request("discard", 0, disk.capacity)], now=worn[-1].complete_ns + 900 * MS)
    assert steady_iops(disk, scattered(disk, "write", 2000), 32, now) > 2 * slow


def test_rewriting_a_small_file_does_not_fill_the_drive():
    space = FlashSpace(capacity=1 << 22, spare=0.1, fill=0.0, block_sectors=4096)
    copies = [space.write(n * 128 % 65536, 64, False) for n in range(100_000)]
    assert space.erased == 0 and sum(copies) < 1


@pytest.mark.parametrize("utilisation", [0.5, 0.87])
def test_write_amplification_agrees_with_a_page_by_page_log(utilisation):
    pages = 4000
    log = deque([None] * (round(pages / utilisation) - pages) + [(n, 0) for n in range(pages)])
    versions, random, programs = [0] * pages, Random(1), []
    for _ in range(40_000):
        page = random.randrange(pages)
        versions[page] += 1
        programs.append(1)
        while (oldest := log.popleft()) and versions[oldest[0]] == oldest[1]:
            log.append(oldest)
            programs[-1] += 1
        log.append((page, versions[page]))
    assert write_amplification(utilisation) == pytest.approx(fmean(programs[20_000:]), rel=0.03)


def test_the_last_sector_of_a_petabyte_works():
    disk = open_disk("ssd-nvme:capacity_gb=1e6,fill=1")
    last = [request(op, disk.capacity - 8) for op in ("write", "read", "discard")]
    assert serve(disk, [*last, request("discard", 0, disk.capacity)]) < 2 * MS


def write_mb_s(disk, mebibytes, now=0):
    return steady_iops(disk, in_a_row("write", mebibytes, 2048), 4, now) * 2**20 / 1e6


def test_the_full_nvme_drive_writes_as_its_data_sheet_says():
    disk = open_disk("ssd-nvme:fill=1")
    assert steady_iops(disk, scattered(disk, "write", 20_000), 32) == pytest.approx(50e3, rel=0.1)


@pytest.mark.parametrize(
    ("name", "fast", "slow"), [("ssd-consumer", 2400, 600), ("ssd-qlc", 487, 169)]
)
def test_the_slc_cache_fills_and_drains_in_a_pause(name, fast, slow):
    disk = open_disk(f"{name}:slc_gb=0.1,slc_drain_mb_s=100")
    assert write_mb_s(disk, 80) == pytest.approx(fast, rel=0.08)
    assert write_mb_s(disk, 120, 500 * MS) == pytest.approx(slow, rel=0.08)
    assert write_mb_s(disk, 80, 4000 * MS) == pytest.approx(fast, rel=0.08)
    full = open_disk(f"{name}:fill=1,slc_full_gb=0.01")
    assert write_mb_s(full, 120) == pytest.approx(slow, rel=0.08)


def test_a_consumer_drive_saves_its_map_once_for_the_flushes_that_wait():
    requests = [request("write"), request("flush"), request("flush")]
    serve(open_disk("ssd-consumer"), requests)
    assert 1 / 456 < sum(service_times(requests[:2])) / 1e9 < 1 / 384
    assert service_times(requests)[2] < 50_000
    disk = open_disk("ssd-consumer")
    written = serve(disk, scattered(disk, "write", 8), 8)
    assert serve(disk, [request("flush") for _ in range(8)], 8, written) < 3 * MS


@pytest.mark.parametrize(
    ("name", "measured"),
    [
        ("sd-card", (1699, 34, 43, 10)),
        ("sd-card-a1", (3298, 1472, 67, 61)),
        ("emmc", (4942, 2276, 129, 46)),
    ],
)
def test_cards_give_their_measured_rates(name, measured):
    streaming = steady_iops(open_disk(name), in_a_row("read", 200, 2048), 1) * 2**20 / 1e6
    found = (random_iops(name, "read", 1), random_iops(name, "write", 1), streaming)
    assert (*found, write_mb_s(open_disk(name), 200)) == pytest.approx(measured, rel=0.1)
