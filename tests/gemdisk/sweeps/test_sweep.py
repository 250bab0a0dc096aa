import csv
import json
import os
import signal
import socket
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gemdisk import GemdiskError, simulate
from gemdisk.sweeps import executors
from gemdisk.sweeps.grid import Grid
from gemdisk.sweeps.journal import Journal
from gemdisk.sweeps.runner import SweepRun
from gemdisk.sweeps.sweep_file import Sweep
from tests.gemdisk.cli.running import gemdisk, hear_ctrl_c

WORKLOAD = 'version = 1\n[[app]]\nname = "db"\narrivals = "poisson"\nrate = 300\nrequests = 50\n'
DISK = 'version = 1\nkind = "constant"\ncapacity_gb = 1\nlatency_ms = 2\n'
LONG_SWEEP = """version = 1
inputs = ["work.toml"]
disks = ["disk.toml"]
schedulers = ["fifo", "bfq"]
seeds = 12
[parameters]
app.db.requests = 2000
"""


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "work.toml").write_text(WORKLOAD)
    (tmp_path / "disk.toml").write_text(DISK)
    (tmp_path / "sweep.toml").write_text(LONG_SWEEP)
    return tmp_path / "sweep.toml"


def grid(spec, **keys):
    tables = {"version": 1, "inputs": ["work.toml"], "disks": ["disk.toml"], "seeds": 2, **keys}
    return Grid(Sweep(tables, str(spec)))


def table(spec, journal=None, **keys):
    run = SweepRun(grid(spec, **keys), journal)
    run.run(lambda tasks: executors.run_locally(tasks, 1), lambda fraction: None)
    return run.table(per_app=False)


def start(stack, *arguments, **options):
    command = [sys.executable, "-m", *map(str, arguments)]
    process = stack.enter_context(
        subprocess.Popen(command, text=True, preexec_fn=hear_ctrl_c, **options)
    )
    stack.callback(process.kill)
    return process


def wait_for_runs(journal, count, process):
    while not journal.exists() or journal.read_text().count("\n") <= count:
        assert process.poll() is None
        time.sleep(0.005)


def test_a_row_holds_the_mean_and_interval_of_plain_simulations(spec):
    (row,) = table(spec, seeds=[3, 4, 9], faults=["delay:time=1ms,share=0.2"]).rows
    runs = [
        simulate(
            spec.with_name("work.toml"),
            disk=spec.with_name("disk.toml"),
            faults=["delay:time=1ms,share=0.2"],
            seed=seed,
        ).total.latency_mean_ns
        for seed in (3, 4, 9)
    ]
    assert row.figures["latency_mean_ns"].mean == pytest.approx(statistics.fmean(runs))
    margin = 4.3027 * statistics.stdev(runs) / 3**0.5
    assert row.figures["latency_mean_ns"].margin == pytest.approx(margin, rel=1e-4)


def test_parameters_multiply_only_the_points_they_apply_to(spec):
    parameters = {"scheduler": {"bfq": {"max_budget": [512, 1024]}}, "app": {"db": {"weight": 2}}}
    points = grid(spec, schedulers=["fifo", "bfq:t_wait=1ms"], parameters=parameters).points
    assert [point.case.settings.scheduler for point in points] == [
        "fifo",
        "bfq:t_wait=1ms,max_budget=512",
        "bfq:t_wait=1ms,max_budget=1024",
    ]
    assert points[0].case.settings.apps == {"db": {"weight": 2}}


def test_disk_job_and_queue_parameters_change_the_figures(spec):
    spec.with_name("job.fio").write_text("[j]\nsize=400k\nioengine=libaio\ndirect=1\n")
    parameters = {
        "disk": {"constant": {"latency_ms": [1, 2]}},
        "app": {"j": {"iodepth": [1, 4]}},
        "queue_depth": 2,
    }
    keys = {"inputs": ["job.fio"], "disks": ["constant:servers=8"], "schedulers": ["fifo"]}
    rows = table(spec, **keys, parameters=parameters).rows
    assert [row.figures["iops"].mean for row in rows] == [1000, 2000, 500, 1000]


def test_a_trace_is_swept_at_several_speeds(spec):
    simulate({"app": [{"rate": 10, "requests": 200}]}, disk="constant", trace=spec.with_name("t"))
    rows = table(spec, inputs=["t"], parameters={"speed": [1, 4]}).rows
    assert [row.figures["iops"].mean for row in rows] == pytest.approx([10, 40], rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"inputs": ["absent.toml"]}, "no file .*absent.toml"),
        ({"schedulers": ["fiffo"]}, "did you mean 'fifo'"),
        ({"seeds": [1, 1]}, "different whole numbers"),
        ({"seeds": 60_000, "schedulers": ["fifo", "bfq"]}, "over 100,000 runs"),
        ({"parameters": {"scheduler": {"cfq": {"x": [1]}}}}, "no scheduler 'cfq'"),
        ({"parameters": {"scheduler": {"bfq": {"x": [1]}}}}, "unknown parameter 'x'"),
        ({"parameters": {"app": {"db": {"rte": [1]}}}}, "did you mean 'rate'"),
        ({"parameters": {"max_budget": [1]}}, "unknown word"),
    ],
)
def test_mistakes_are_found_before_anything_runs(spec, keys, message):
    with pytest.raises(GemdiskError, match=message):
        grid(spec, **keys)


NAMES = st.sampled_from(["scheduler", "disk", "app", "bfq", "db", "rate", "speed", "fifo", ""])
VALUES = st.recursive(
    NAMES | st.sampled_from([0, 1, 2.5, True, float("nan"), "1s", "\0"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAMES, inner, max_size=2),
)
KEYS = ["inputs", "disks", "schedulers", "parameters", "seeds", "duration", "faults", "confidence"]


@given(st.sampled_from(KEYS), VALUES)
def test_any_sweep_gives_a_grid_or_our_error(tmp_path_factory, key, value):
    folder = tmp_path_factory.getbasetemp()
    (folder / "work.toml").write_text(WORKLOAD)
    with suppress(GemdiskError):
        assert grid(folder / "sweep.toml", **{"disks": ["constant"], key: value}).points


@pytest.mark.parametrize(("changed", "kept"), [(None, 2), ("work.toml", 0), ("disk.toml", 0)])
def test_the_journal_is_keyed_by_content_and_survives_a_torn_line(spec, changed, kept):
    path = spec.with_name("journal")
    with Journal(str(path)) as journal:
        table(spec, journal, seeds=3)
    os.truncate(path, path.stat().st_size - 9)
    if changed:
        file = spec.with_name(changed)
        file.write_text(file.read_text().replace("= 2", "= 3").replace("= 50", "= 60"))
    with Journal(str(path)) as journal:
        assert SweepRun(grid(spec, seeds=3), journal).done == kept
        assert table(spec, journal, seeds=3) == table(spec, seeds=3)
    with Journal(str(path)) as journal:
        assert not SweepRun(grid(spec, seeds=3), journal).missing


@pytest.mark.parametrize(
    ("text", "message"),
    [("my notes", "not a sweep's"), ('{"gemdisk_sweep_journal": 2}\n', "newer")],
)
def test_another_file_is_not_taken_for_a_journal(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(GemdiskError, match=message):
        Journal(str(tmp_path / "file"))
    assert (tmp_path / "file").read_text() == text


def test_a_journal_serves_one_sweep_at_a_time(tmp_path):
    with Journal(str(tmp_path / "j")), pytest.raises(GemdiskError, match="another sweep"):
        Journal(str(tmp_path / "j"))


def test_the_command_prints_a_table_and_writes_csv(spec):
    spec.write_text('version = 1\ninputs = "work.toml"\nseeds = 2\n')
    spec.with_name("work.toml").write_text(WORKLOAD.replace('"db"', '"=a,b"'))
    out = spec.with_name("out.csv")
    assert (
        "mean of 2 seeds ± 95%"
        in gemdisk("sweep", spec, "--per-app", "--csv", out, "--workers=1").stdout
    )
    total, app = csv.DictReader(out.read_text().splitlines())
    assert (total["application"], app["application"]) == ("total", "'=a,b")
    assert float(total["iops_margin"]) == float(app["iops_margin"]) > 0
    assert not spec.with_name("sweep.toml.journal").exists()
    assert "is an input" in gemdisk("sweep", spec, "--csv", spec, "--force", status=1).stderr


@pytest.mark.parametrize("options", [[], ["--per-app"]])
def test_two_parameters_fit_80_columns(spec, options):
    spec.write_text(
        LONG_SWEEP.replace("12", "2").replace("2000", "[20, 40]")
        + "scheduler.bfq.max_budget = 2048"
    )
    text = gemdisk("sweep", spec, "--workers=1", *options).stdout
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("±") == 1 + 4 * 4 * (1 + len(options))


def test_a_failing_run_names_its_point(spec):
    with pytest.raises(GemdiskError, match=r"disk.toml, bfq, db.offset=2GB, seed 0: .*reaches"):
        table(spec, parameters={"app": {"db": {"offset": "2GB"}}})


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_leaves_no_worker_and_resumes(spec, signal_number):
    journal = spec.with_name("sweep.toml.journal")
    with ExitStack() as stack:
        sweep = start(stack, "gemdisk", "sweep", spec, "--workers=2", stderr=subprocess.PIPE)
        wait_for_runs(journal, 2, sweep)
        workers = psutil.Process(sweep.pid).children()
        sweep.send_signal(signal_number)
        assert len(workers) >= 2
        assert "Traceback" not in sweep.communicate(timeout=60)[1]  # the workers share the pipe
    resumed = gemdisk("sweep", spec, "--json")
    assert "Resuming" in resumed.stderr
    assert resumed.stdout == gemdisk("sweep", spec, "--json", "--workers=1").stdout


def test_a_cluster_gives_the_local_table_with_no_shared_files_and_a_worker_killed(spec):
    distributed = pytest.importorskip("distributed")
    local = gemdisk("sweep", spec, "--json", "--per-app").stdout
    listen = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    listen.append(f"--scheduler-file={spec.with_name('scheduler.json')}")
    with ExitStack() as stack:
        start(stack, "distributed.cli.dask_scheduler", "--port=0", *listen)
        options = ["--no-nanny", "--nthreads=1", f"--local-directory={spec.parent}", *listen]
        workers = [start(stack, "distributed.cli.dask_worker", *options) for _ in range(2)]
        client = distributed.Client(scheduler_file=spec.with_name("scheduler.json"), timeout=60)
        stack.enter_context(client).wait_for_workers(2, timeout=60)
        arguments = ["--json", "--per-app", "--cluster", client.scheduler.address]
        sweep = start(stack, "gemdisk", "sweep", spec, *arguments, stdout=subprocess.PIPE)
        journal = spec.with_name("sweep.toml.journal")
        wait_for_runs(journal, 0, sweep)
        spec.with_name("work.toml").unlink()
        spec.with_name("disk.toml").unlink()
        wait_for_runs(journal, 2, sweep)
        workers[0].kill()
        assert journal.read_text().count("\n") < 24
        assert sweep.communicate(timeout=90)[0] == local
        assert len(client.nthreads()) == 1
    assert len(json.loads(local)["rows"]) == 4


def test_an_absent_cluster_gets_a_message(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(GemdiskError, match="no Dask scheduler answers"):
            next(executors.run_on_cluster([], f"127.0.0.1:{deaf.getsockname()[1]}", print))
