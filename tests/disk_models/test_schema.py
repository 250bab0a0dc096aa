"""Disk, workload and sweep files take the same spellings, and refuse in the same words."""

import tomllib

import pytest

import gemdisk
from disk_models.disktext import format_disk_file
from gemdisk.errors import GemdiskError
from gemdisk.options.disks import open_disk
from gemdisk.sweeps.grid import Grid
from gemdisk.sweeps.sweep_file import read_sweep

DISK = 'kind = "Stripe"\nmembers = "ssd-sata"\n'
APP = '[[app]]\nname = "Log-Writer"\nrequests = 1\nreadahead = "8k"\nIndirect-Blocks = true\n'


def depth_of_disk(path, lines):
    path.write_text(lines + DISK)
    return open_disk(str(path)).queue_depth


def depth_of_workload(path, lines):
    path.write_text(lines + APP)
    return int(gemdisk.simulate(path).settings["queue_depth"])


def depth_of_sweep(path, lines):
    path.with_name("work.toml").write_text("version = 1\n" + APP)
    own = "app.Log-Writer.indirect-blocks = false\n"
    path.write_text(lines.replace("\n", f'\ninputs = "work.toml"\n[parameters]\n{own}', 1))
    return Grid(read_sweep(str(path))).points[0].case.settings.queue_depth


@pytest.fixture(params=[depth_of_disk, depth_of_workload, depth_of_sweep])
def depth(request, tmp_path):
    return lambda lines: request.param(tmp_path / "file.toml", lines)


@pytest.mark.parametrize(
    "lines",
    [
        "version = 1\nqueue-depth = 4\n",
        'Version = "1.0"\nQueue_Depth = "4"\n',
        "version = 1.0\nQUEUE-DEPTH = 4.0\n",
    ],
)
def test_every_kind_of_file_takes_every_spelling(depth, lines):
    assert depth(lines) == 4


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("version = 1\nqueue-depth = 0\n", "queue_depth cannot be 0; give a whole number from 1"),
        ("version = 1\nqueue-depth = 2.5\n", "queue_depth cannot be 2.5"),
        ('version = 1\nqueue-depth = "nan"\n', "queue_depth cannot be 'nan'"),
        ("version = 1\nqueue-depth = true\n", "queue_depth cannot be true"),
        ("version = 1\nqueue-depth = 2\nqueue_depth = 4\n", "queue_depth is given twice"),
        ("version = 1\nqueue-dept = 4\n", "did you mean 'queue_depth'"),
        ("version = 2\nnovelty = 4\n", "version 2 is newer than this release"),
        ("version = 1\nqueue-depth = 4,5\n", r"not valid TOML.*line \d"),
    ],
)
def test_every_kind_of_file_refuses_alike(depth, lines, message):
    with pytest.raises(GemdiskError, match=f"file.toml: .*{message}"):
        depth(lines)


def test_a_written_file_keeps_its_values_and_remarks():
    member = {"rpm": 5400.5, "zones": [{"size_gb": 1}, {"size_gb": 2}], "zero_latency": True}
    table = {"description": 'a "b"\x7f\né', "members": [member], "count": 3, "sold": {"a": [1, 2]}}
    text = format_disk_file(table, {"count": "guessed", "members.zero_latency": "unknown"})
    assert tomllib.loads(text) == {"version": 1} | table
    assert {"count = 3  # guessed", "zero_latency = true  # unknown"} <= {*text.splitlines()}
