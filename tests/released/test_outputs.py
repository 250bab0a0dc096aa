"""The offline commands' JSON keeps its released fields, and more stored files still open.

Run this file as a script to record new fields.
"""

import json
import tempfile
from contextlib import chdir
from pathlib import Path

from click.testing import CliRunner

import gemdisk
from gemdisk.cli.main import cli

RECORD = Path(__file__).with_name("json-fields.txt")
FIRST = Path(__file__).with_name("version-1")
AGREEMENT = "--agreement 10/100/50ms"
COMMANDS = (
    "simulate workload.toml",
    "compare trace.csv --fail-if p99>1ns",
    "compare --schedulers bfq,fifo workload.toml",
    "sweep sweep.toml --per-app --workers 1 --journal SCRATCH/journal",
    "export trace.csv --to iolog -o SCRATCH/iolog",
    "replay trace.csv SCRATCH/target --size 1MiB --fit wrap",
    f"audit trace.csv {AGREEMENT}",
    f"capacity trace.csv {AGREEMENT}",
    "bounds --weight a=2 --stream b=64KiB/1s --throughput 20MB",
    "validate trace.csv --disk disk.toml",
    "disks aws-gp2",
    "schedulers bfq",
    "reproduce",
)


def json_of(command, scratch):
    words = [word.replace("SCRATCH", str(scratch)) for word in command.split()]
    with chdir(FIRST):
        return json.loads(CliRunner().invoke(cli, [*words, "--json"]).stdout)


def fields_in(value, path=""):
    """Each field's path, and its JSON type unless it is null, which a later release may fill."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from fields_in(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from fields_in(inner, f"{path}[]")
    elif value is not None:
        yield f"{path} is {({str: 'text', bool: 'a flag'}).get(type(value), 'a number')}"


def fields(scratch):
    return {
        f"{command.split()[0]} {field}"
        for command in COMMANDS
        for field in fields_in(json_of(command, scratch))
    }


def test_no_released_field_has_gone_or_changed_its_type(tmp_path):
    assert set(RECORD.read_text().splitlines()) - fields(tmp_path) == set()


def test_a_trace_in_zstd():
    (run,) = gemdisk.compare([FIRST / "trace.csv.zst"]).runs
    assert [(app.name, app.bytes) for app in run.applications] == [
        ("reader", 6 * 4096),
        ("scanner", 4 * 65536),
    ]
    assert gemdisk.simulate(FIRST / "trace.csv.zst").total.requests == 10


def test_an_fio_job():
    summary = gemdisk.simulate(FIRST / "job.fio")
    assert (summary.total.read_bytes, summary.total.written_bytes) == (5 * 4096, 3 * 65536)


def test_every_key_of_a_workload_file():
    summary = gemdisk.simulate(FIRST / "every-key-workload.toml")
    assert {app.name: (app.requests, app.bytes) for app in summary.applications} == {
        "closed-1": (32, 157184),
        "closed-2": (33, 130048),
        "buffered-1": (3, 114688),
        "buffered-2": (3, 114688),
        "on-off": (10, 40960),
        "phased": (12, 49152),
    }


def test_every_key_of_a_sweep_file(tmp_path):
    table = json_of("sweep every-key-sweep.toml --workers 1 --journal SCRATCH/journal", tmp_path)
    assert (table["confidence"], table["seeds"], len(table["rows"])) == (0.9, [3], 4)
    assert table["rows"][-1]["parameters"] == {
        "queue_depth": 1,
        "speed": 2,
        "bfq.max_budget": 512,
        "disk.toml.rpm": 5400,
        "reader.weight": 3,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        known = {*fields(folder), *RECORD.read_text().splitlines()}
    RECORD.write_text("\n".join(sorted(known)) + "\n")
