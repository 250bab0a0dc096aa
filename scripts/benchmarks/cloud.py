"""Cloud volumes beside other people's measurements at low depths. All of it is simulated."""

from collections.abc import Iterator
from statistics import median

import gemdisk
from benchmarks.bench import Bench
from benchmarks.figures import Figure, figure, under
from benchmarks.outside import Row, nearest_model, outside_rows

_STAND_INS = {"aws-io1": "aws-io2"}
# The sources of gcp-balanced's rows also measured gcp-ssd: semistrict/sproutfs read it, and
# haiyanmeng/substrate wrote to it.
_GCP_SSD = [
    dict(
        zip(
            ("size_gib", "rw", "block_bytes", "sync", "on", "note", "mean_latency_us"),
            row,
            strict=True,
        )
    )
    | {"volume": "gcp-ssd", "provisioned_iops": "", "total_depth": "1", "direct": ""}
    for row in (
        ("60", "randread", "4096", "none", "device", "", "326"),
        ("500", "write", "8192", "fdatasync", "ext4", "overwrite", "386"),
        ("500", "write", "8192", "fsync", "ext4", "overwrite", "1039"),
        ("500", "write", "32768", "fdatasync", "ext4", "append", "1260"),
    )
]


def latencies(bench: Bench) -> Iterator[Figure]:
    """A row that gives only a 99th percentile is left to the topic `published`."""
    errors = []
    for row in [*outside_rows("cloud-latency.csv"), *_GCP_SSD]:
        if measured := _measured(row):
            ours = _simulated_us(bench, row)
            errors.append(100 * abs(ours / measured[1] - 1))
            yield figure(_name(row), ours, "µs", None, measured)
    yield figure("median error", median(errors), "%", under(15), ("worst", max(errors)))


def _measured(row: Row) -> tuple[str, float] | None:
    if row["mean_latency_us"]:
        return "mean", float(row["mean_latency_us"])
    if row["iops"]:
        return "mean", 1e6 * int(row["total_depth"]) / float(row["iops"])
    return ("median", float(row["p50_latency_us"])) if row["p50_latency_us"] else None


def _pattern(row: Row) -> str:
    if row["rw"].endswith("read"):
        return "read"
    if row["sync"] == "none" or row["on"] == "device":
        return "write"
    if row["rw"] == "randwrite" or "overwrite" in row["note"]:
        return "overwrite"
    return "append" if "append" in row["note"] else "write into allocated space"


def _like(row: Row) -> str | None:
    """A file system adds nothing to direct requests that are never synced."""
    return None if row["sync"] == "none" or row["on"] == "device" else nearest_model(row["on"])


def _name(row: Row) -> str:
    words = [f"{row['volume']}: {int(row['block_bytes']):,} B {_pattern(row)}"]
    if row["sync"] != "none":
        words.append(row["sync"])
    if row["total_depth"] != "1":
        words.append(f"depth {row['total_depth']}")
    if like := _like(row):
        words.append(like if like == row["on"] else f"{like} for {row['on']}")
    if row["volume"] in _STAND_INS:
        words.append(f"on {_STAND_INS[row['volume']]}")
    return ", ".join(words)


def _disk(row: Row) -> str:
    spec = f"{_STAND_INS.get(row['volume'], row['volume'])}:size={row['size_gib'] or 1024}GiB"
    sold_apart = row["provisioned_iops"] and row["volume"].startswith("aws")
    return f"{spec},iops={row['provisioned_iops']}" if sold_apart else spec


def _simulated_us(bench: Bench, row: Row) -> float:
    """The mean time of one request and its sync."""
    count, like = bench.scale(2000, 200), _like(row)
    lines = [
        "[job]",
        "ioengine=psync",
        f"rw={row['rw']}",
        f"bs={row['block_bytes']}",
        f"size={count * int(row['block_bytes'])}",
        f"numjobs={row['total_depth']}",
        f"direct={int(like is None or row['direct'] == '1')}",
        f"overwrite={int(_pattern(row) == 'overwrite')}",
        "fallocate=none" * (_pattern(row) == "append"),
        f"{row['sync']}=1" * (row["sync"] != "none"),
    ]
    job = bench.scratch / "job.fio"
    job.write_text("\n".join(lines) + "\n")
    summary = gemdisk.simulate(job, disk=_disk(row), scheduler="none", like=like)
    return summary.duration_ns / count / 1e3


MEASUREMENTS = (latencies,)
