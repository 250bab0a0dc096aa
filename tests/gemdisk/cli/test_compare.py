import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gemdisk.analysis import compare
from gemdisk.cli.offline.compare import reading
from gemdisk.errors import GemdiskError
from tests.gemdisk.analysis.building import application, in_turn, request, write_trace
from tests.gemdisk.cli.running import gemdisk
from tests.live_support import needs, needs_fuse

WORKLOAD = """
version = 1
duration = "3s"
[[app]]
name = "heavy"
size = "64KiB"
weight = 2
[[app]]
name = "light"
size = "64KiB"
offset = "50%"
"""


@pytest.fixture
def folder(tmp_path):
    apps = [application(0, "db"), application(1, "[bold]x\x1b")]
    write_trace(tmp_path / "old.csv", in_turn(apps, "01" * 20))
    write_trace(tmp_path / "new.csv", in_turn(apps, "0" * 20 + "1" * 20, each_ms=2))
    (tmp_path / "work.toml").write_text(WORKLOAD)
    return tmp_path


def test_the_verdict_comes_first_and_a_crossed_threshold_has_its_own_status(folder):
    result = gemdisk("compare", "old.csv", "new.csv", "--fail-if", "p99>+10%", cwd=folder, status=3)
    lines = result.stdout.splitlines()
    assert " ".join(lines[0].split()) == "Highest throughput: old (4.1 MB/s; next new, 2.05 MB/s)"
    assert max(map(len, lines)) <= 80
    assert "[bold]x\\x1b" in result.stdout
    assert result.stderr == "gemdisk: failed p99>+10%: new: p99 is 80 ms, +100% from 40 ms in old\n"


def test_json_with_a_window_and_a_weight(folder):
    options = ["--json", "--from", "10ms", "--to", "30ms", "--weight", "db=3"]
    result = json.loads(
        gemdisk("compare", "old.csv", *options, "--fail-if=iops<1", cwd=folder).stdout
    )
    (run,) = result["runs"]
    assert (result["version"], result["failures"], run["total"]["requests"]) == (1, [], 20)
    assert run["applications"][0]["fair_share"] == 0.75


def test_many_applications_do_not_flood_the_table(tmp_path):
    requests = [request(application(id, "cc"), id, id + 1, id + 2) for id in range(300)]
    output = gemdisk("compare", write_trace(tmp_path / "t.csv", requests)).stdout
    assert len(output.splitlines()) < 60
    assert "the other 292" in output


def test_schedulers_on_a_piped_workload(cli, folder):
    arguments = ["--schedulers", "bfq:max_budget=4096,t_wait=8ms,fifo", "-", "--keep", "kept"]
    result = cli("compare", *arguments, "--json", cwd=folder, input=WORKLOAD)
    bfq, fifo = json.loads(result.stdout)["runs"]
    assert (bfq["label"], fifo["label"]) == ("bfq:max_budget=4096,t_wait=8ms", "fifo")
    assert bfq["applications"][0]["share"] == pytest.approx(2 / 3, abs=0.03)
    assert fifo["applications"][0]["share"] == pytest.approx(1 / 2, abs=0.03)
    assert sorted(os.listdir(folder / "kept")) == ["bfq_max_budget=4096_t_wait=8ms.csv", "fifo.csv"]
    assert "--force" in cli("compare", *arguments, cwd=folder, input=WORKLOAD, status=1).stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--schedulers fifo,bfq:budget=1 work.toml --keep kept", 1, "unknown parameter 'budget'"),
        ("--schedulers fifo,bfq dd if=x", 2, "-- and then a COMMAND"),
        ("--schedulers fifo work.toml --strict", 2, "--strict is for a COMMAND"),
        ("--schedulers fifo --duration 1s -- true", 2, "--duration is for an INPUT"),
        ("old.csv new.csv --disk hdd-7200", 2, "--disk is for running"),
        ("old.csv --fail-if p99>+1%", 1, "give a baseline"),
        ("old.csv --html new.csv", 1, "already exists"),
        ("old.csv --html old.csv --force", 1, "is an input"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(folder, arguments, status, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in gemdisk("compare", *arguments.split(), cwd=folder, status=status).stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_two_processes_give_the_same_runs_and_the_same_errors(folder, monkeypatch):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0)
    paths = [str(folder / name) for name in ("old.csv", "new.csv", "old.csv")]
    runs = reading.measure_files(paths, (0, None), (), None)
    assert [run.total for (run,) in runs] == [run.total for run in compare(paths).runs]
    with pytest.raises(GemdiskError, match=r"work\.toml is not a gemdisk trace"):
        reading.measure_files([paths[0], str(folder / "work.toml")], (0, None), (), None)


@needs_fuse
def test_schedulers_on_a_live_command(cli, tmp_path):
    script = "echo noise; dd if=/dev/zero of=file bs=64k count=4 oflag=direct status=none"
    arguments = ["--schedulers", "fifo,bfq", "--json", "--", "sh", "-c", script]
    result = cli("compare", *arguments, env={**os.environ, "TMPDIR": str(tmp_path)})
    for run in json.loads(result.stdout)["runs"]:
        assert run["total"]["written_bytes"] == 4 * 65536
        assert run["total"]["late_max_ns"] is not None
    assert result.stderr.count("noise") == 2
    assert not list(tmp_path.glob("gemdisk-compare-*"))


@needs_fuse
def test_a_failing_command_stops_the_comparison(cli):
    result = cli("compare", "--schedulers", "fifo,bfq", "--", "sh", "-c", "exit 7", status=7)
    assert "status 7 under fifo" in result.stderr
    assert "under bfq" not in result.stderr


def test_disks_are_compared_as_schedulers_are(folder):
    disks = "constant:latency_ms=2,servers=2,raid5:count=3,members=constant:latency_ms=4"
    options = ["work.toml", "--disks", disks, "--json"]
    runs = json.loads(gemdisk("compare", *options, "--scheduler", "fifo", cwd=folder).stdout)[
        "runs"
    ]
    assert ",".join(run["label"] for run in runs) == disks and len(runs) == 2
    assert runs[0]["total"]["iops"] == pytest.approx(1000, rel=0.01)
    runs = json.loads(gemdisk("compare", *options, "--schedulers", "fifo,bfq", cwd=folder).stdout)
    assert [run["label"].split()[1] for run in runs["runs"]] == ["fifo", "bfq"] * 2
    assert "differ in disk" not in gemdisk("compare", *options[:-1], cwd=folder).stdout
    assert "replaces --disk" in gemdisk("compare", *options, "--disk", "emmc", status=2).stderr


def test_the_summary_and_a_comparison_say_when_the_credits_ran_out(folder):
    disk = "aws-gp2:credits=0.0001"
    options = ["work.toml", "--scheduler", "fifo"]
    summary = json.loads(gemdisk("simulate", *options, "--disk", disk, "--json", cwd=folder).stdout)
    rate = 128 * 16  # 64 KiB requests at the limit on bytes
    assert summary["credits_ran_out_ns"] / 1e9 == pytest.approx(540 / (rate - 300), rel=0.05)
    assert (
        "credits ran out at 3" in gemdisk("simulate", *options, "--disk", disk, cwd=folder).stdout
    )
    said = gemdisk("compare", *options, "--disks", f"{disk},aws-gp2", cwd=folder).stderr
    assert said.count("credits ran out") == 1 and said.startswith(disk)


@needs_fuse
@needs("sqlite3")
def test_the_example_falls_off_the_burst_cliff(tmp_path):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    run = subprocess.run(
        [Path(__file__).parents[3] / "examples" / "burst-cliff.sh", tmp_path / "cliff.html"],
        env=os.environ | {"PATH": path, "CREDITS": "0.00001", "COMMITS": "300"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and "credits ran out" in run.stderr, run.stderr
    assert "Highest throughput: aws-gp3" in " ".join(run.stdout.split())
    assert (tmp_path / "cliff.html").exists()


def test_linux_stands_for_its_four_and_each_runs_with_three_seeds(cli, folder):
    arguments = ["--schedulers", "linux", "work.toml", "--disk", "dtla-307030", "--keep", "kept"]
    runs = json.loads(cli("compare", *arguments, "--json", cwd=folder).stdout)["runs"]
    assert [run["label"] for run in runs] == ["none", "mq-deadline", "kyber", "linux-bfq"]
    assert {run["seeds"] for run in runs} == {3} and "p99" in runs[0]["applications"][0]["spread"]
    assert len(os.listdir(folder / "kept")) == 4


def test_disks_get_the_same_opening_lines(cli, folder):
    arguments = ["--disks", "dtla-307030,hdd-laptop", "work.toml", "--seeds", "2"]
    opening = " ".join(cli("compare", *arguments, cwd=folder).stdout.partition("\n\n")[0].split())
    assert opening.startswith("Highest throughput: hdd-laptop")
    assert "Lowest p99 for light:" in opening and "taken over 2 seeds" in opening


def test_the_page_and_the_json_carry_the_warnings_of_the_runs(tmp_path):
    workload, page = tmp_path / "w.toml", tmp_path / "page.html"
    workload.write_text('version = 1\nduration = "50ms"\n[[app]]\nname = "a"\ndeadline = "5ms"\n')
    run = gemdisk("compare", "--schedulers", "fifo,edf", workload, "--html", page, "--json")
    fifo, edf = json.loads(run.stdout)["runs"]
    assert "fifo ignores deadlines" in fifo["warnings"][0] and edf["warnings"] == []
    assert run.stderr.count("ignores deadlines") == 1
    assert "<li>scheduler fifo ignores deadlines" in page.read_text()
