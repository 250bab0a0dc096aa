"""The presets beside other people's measurements of one request at a time."""

import csv
from statistics import median

import pytest

from gemdisk import simulate
from gemdisk.options.disks import open_disk
from gemdisk.options.volumes import has_estimated_latency

COUNT = 400
JOBS = {
    "read": "rw=randread\ndirect=1",
    "write": "rw=write\ndirect=1",
    "append": "rw=write\nfdatasync=1",
}


def kind_of(row):
    """None for a row whose cost depends on XFS, or on how often file times move."""
    if row["sync"] == "none":
        return row["rw"].removeprefix("rand")
    if row["sync"] == "fdatasync":
        if row["on"] == "device" or "overwrite" in row["note"]:
            return "write"
        return None if row["on"] == "xfs" else "append"
    return None


@pytest.mark.parametrize(
    ("volume", "kind", "block_bytes"),
    [
        ("aws-gp2", "read", 4096),
        ("aws-gp2", "append", 2300),
        ("aws-gp3", "read", 4096),
        ("aws-gp3", "write", 4096),
        ("aws-gp3", "append", 2300),
        ("azure-premium", "read", 4096),
        ("azure-premium", "write", 4096),
        ("gcp-balanced", "read", 4096),
        ("gcp-balanced", "write", 8192),
        ("gcp-balanced", "write", 32768),
        ("gcp-balanced", "append", 32768),
    ],
)
def test_a_volume_is_as_quick_as_measured(shared_file, tmp_path, volume, kind, block_bytes):
    with shared_file("devices/cloud-latency.csv").open() as file:
        measured = [
            float(row["mean_latency_us"] or row["p50_latency_us"])
            for row in csv.DictReader(file)
            if (row["volume"], kind_of(row), row["block_bytes"]) == (volume, kind, str(block_bytes))
        ]
    job = tmp_path / "job.fio"
    job.write_text(f"[job]\n{JOBS[kind]}\nbs={block_bytes}\nsize={COUNT * block_bytes}\n")
    like = "ext4" if kind == "append" else None
    ours = simulate(job, disk=volume, scheduler="none", like=like).duration_ns / COUNT / 1e3
    assert abs(ours / median(measured) - 1) <= 0.15 or min(measured) <= ours <= max(measured)
    assert not has_estimated_latency(open_disk(volume))
