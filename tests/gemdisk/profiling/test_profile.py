"""Whole profiles of small programs, each with one planted cause, on a real mount."""

import json
import os
import socket
import sys
import threading
import time

import pytest

import gemdisk
from tests.live_support import needs, needs_fuse

pytestmark = needs_fuse

SLOW = "constant:latency_ms=20,servers=8"  # beside it, a loaded machine's delays are small
SYNCS = """
file = os.open("log/17.wal", os.O_WRONLY | os.O_CREAT); os.write(file, bytes(8192))
for _ in range(40): os.pwrite(file, b"x", 0); os.fdatasync(file)
print("rate = 1,250.5")
"""


def python(source):
    return [sys.executable, "-S", "-c", f"import os, threading, time\n{source}"]


def waits(run, table):
    return {row["name"]: row for row in run[table]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, session_home):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "work/log").mkdir(parents=True)
    (tmp_path / "work/data").write_bytes(bytes(range(256)) * (48 << 10))
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "work"


PLANTED = {
    "small_syncs": (SYNCS, {}, {"syncs_free", "fast_folder"}),
    "growing_log": (
        'file = os.open("journal", os.O_WRONLY | os.O_CREAT | os.O_APPEND)\n'
        "for _ in range(30): os.write(file, bytes(100)); os.fdatasync(file)",
        {},
        {"syncs_free"},
    ),
    "outgrows_cache": (
        'for _ in range(2): open("data", "rb").read()',
        {"cache": "4MiB"},
        {"all_cached"},
    ),
    "throttled_writes": (
        'file = os.open("big", os.O_WRONLY | os.O_CREAT)\n'
        "for _ in range(30): os.write(file, bytes(1 << 19))",
        {"cache": "4MiB", "disk": "constant:latency_ms=20"},
        {"all_cached"},
    ),
    "volume_credits": (
        'import mmap; file, page = os.open("data", os.O_DIRECT), mmap.mmap(-1, 4096)\n'
        "for n in range(300): os.preadv(file, [page], n * 37 % 3000 * 4096)",
        {"disk": "aws-gp2:size=20GiB,credits=0"},
        {"twice_the_limits"},
    ),
    "scheduler_idled": (
        'import mmap; os.fork(); file, page = os.open("data", os.O_DIRECT), mmap.mmap(-1, 4096)\n'
        "for n in range(25): os.preadv(file, [page], n * 4096); time.sleep(0.05)\n"
        "try: os.wait()\nexcept OSError: pass",
        {"scheduler": "bfq:t_wait=100ms", "disk": "constant:latency_ms=5"},
        {"other_scheduler"},
    ),
}


@pytest.mark.parametrize("cause", PLANTED)
def test_the_first_finding_and_the_best_what_if_name_a_planted_cause(cause, folder):
    source, options, remedies = PLANTED[cause]
    (run,) = gemdisk.profile(python(source), what_if=True, **{"disk": SLOW} | options)["runs"]
    assert (run["findings"][0]["cause"], run["withheld"]) == (cause, [])
    assert {one["name"] for one in run["what_ifs"]} == remedies
    assert all(one["gain"] > 0.2 for one in run["what_ifs"])
    assert sorted(path.name for path in folder.rglob("*")) == ["data", "log"]


def test_a_folder_that_the_command_makes_is_moved_too_and_only_in_the_layer(folder):
    source = 'os.makedirs("new/log", exist_ok=True); os.chdir("new")' + SYNCS
    (run,) = gemdisk.profile(python(source), disk=SLOW, what_if=True)["runs"]
    (moved,) = (one for one in run["what_ifs"] if one["name"] == "fast_folder")
    assert moved["change"].startswith("new/log/ ") and moved["gain"] > 0.2
    assert not (folder / "new").exists()


def test_run_says_when_its_default_scheduler_idled_much(cli):
    source = """
import mmap; file, page = os.open("data", os.O_DIRECT), mmap.mmap(-1, 4096)
for n in range(80):
    if not os.fork(): os.preadv(file, [page], n * 4096); os._exit(0)
for n in range(80): os.wait()
"""
    options = ("--over", ".", "--time", "fast", "--disk", "constant", "--", *python(source))
    assert "--scheduler auto gives" in cli("run", *options).stderr
    summary = json.loads(cli("run", "--json", "--scheduler", "auto", *options).stdout)
    assert summary["scheduler_idle_ns"] == 0


def test_a_program_that_only_computes_gets_no_finding(folder):
    (folder / "sums.py").write_text("sum(range(10**6))")
    profile = gemdisk.profile([sys.executable, "sums.py"], what_if=True)
    assert (profile["runs"][0]["findings"], profile["runs"][0]["what_ifs"]) == ([], [])
    assert "not what limits it" in profile["verdict"][1]


def test_overlapping_waits_share_the_time_and_numbered_files_fold():
    source = """
def work(number):
    file = os.open(f"log/{number}.wal", os.O_WRONLY | os.O_CREAT)
    for _ in range(10): os.write(file, b"x"); os.fsync(file)
for number in range(4): threading.Thread(target=work, args=[number]).start()
"""
    (run,) = gemdisk.profile(python(source), disk=SLOW)["runs"]
    for table in ("calls", "files", "processes"):
        assert sum(row["wait_ns"] for row in run[table]) == run["wait_ns"] <= run["elapsed_ns"]
    syncs, files = run["calls"][0], run["files"][0]
    assert (syncs["name"], syncs["count"]) == ("fsync", 40)
    assert syncs["total_ns"] > 3 * syncs["wait_ns"]
    assert (files["name"], files["members"]) == ("log/*.wal", 4)


def test_the_waits_are_those_that_the_program_times_itself():
    source = """
def timed(name, step, count):
    spent = 0
    for number in range(count):
        start = time.monotonic_ns(); step(number); spent += time.monotonic_ns() - start
        time.sleep(0.1)
    print(name, spent)
log = os.open("journal", os.O_WRONLY | os.O_CREAT | os.O_DSYNC)
timed("write", lambda _: os.write(log, b"x"), 20)
data = os.open("data", os.O_RDONLY)
timed("read", lambda _: os.read(data, 1 << 15), 100)
"""
    metrics = {name: rf"{name} (\d+)" for name in ("write", "read")}
    (run,) = gemdisk.profile(python(source), disk="constant:latency_ms=60", metrics=metrics)["runs"]
    calls = waits(run, "calls")
    assert calls["write"]["count"] == 20
    assert calls["write"]["wait_ns"] == pytest.approx(run["metrics"]["write"], rel=0.05)
    # The kernel reads ahead while the program sleeps, for over a second in all.
    assert calls["read"]["wait_ns"] == pytest.approx(run["metrics"]["read"], abs=1e8)


def test_the_cheapest_disk_that_meets_a_need_is_named_or_the_status_is_3(cli):
    disks = "aws-gp3:price=99,aws-gp2:size=1GiB,credits=0,aws-gp3:price=50"
    metric = ("--metric", "rate=rate = ([0-9,.]+)")
    command = ("--", *python(SYNCS.replace("40", "400")))
    done = cli("profile", "--json", "--disks", disks, *metric, "--need", "elapsed<3.5s", *command)
    profile = json.loads(done.stdout)
    assert [run["meets_needs"] for run in profile["runs"]] == [True, False, True]
    assert profile["choice"] == "aws-gp3:price=50"
    assert profile["runs"][0]["metrics"] == {"rate": 1250.5}
    done = cli("profile", *metric, "--need", "rate>2000", "--", *python(SYNCS), status=3)
    assert "No disk meets rate>2000." in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80


def test_io_outside_the_folder_withholds_the_verdict(cli, folder):
    outside = folder.parent / "elsewhere.db"
    source = f"file = open({str(outside)!r}, 'wb', 0); file.write(bytes(4 << 20)); "
    source += "[0 for _ in iter(lambda: time.process_time() < 0.3, False)]"
    done = cli("profile", "--json", "--need", "elapsed<1h", "--", *python(source), status=1)
    profile = json.loads(done.stdout)
    assert str(outside) in profile["runs"][0]["withheld"][0]
    assert profile["choice"] is None


def test_writes_inside_the_folder_do_not_pass_for_outside_ones(folder):
    script = "head -c 4M /dev/zero >inside; head -c 64k /dev/zero >../small"
    assert gemdisk.profile(["sh", "-c", script])["runs"][0]["withheld"] == []


def test_a_thread_that_queues_for_a_files_lock_is_charged_too():
    source = """
file = os.open("big", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
spent = []
def work():
    start = time.monotonic_ns()
    for _ in range(10): os.write(file, bytes(1 << 19))
    spent.append(time.monotonic_ns() - start)
threads = [threading.Thread(target=work) for _ in range(3)]
[one.start() for one in threads], [one.join() for one in threads]
print("spent", sum(spent))
"""
    options = {"disk": "constant:latency_ms=50", "cache": "4MiB", "metrics": {"ns": r"spent (\d+)"}}
    (run,) = gemdisk.profile(python(source), **options)["runs"]
    assert waits(run, "calls")["write"]["total_ns"] == pytest.approx(run["metrics"]["ns"], rel=0.1)


def test_a_client_of_an_outside_server_is_answered_in_time_and_gets_no_verdict():
    with socket.create_server(("127.0.0.1", 0)) as server:

        def answer_slowly():
            with server.accept()[0] as connection:
                time.sleep(0.5)
                connection.send(b"!")

        threading.Thread(target=answer_slowly, daemon=True).start()
        source = f"import socket; socket.create_connection({server.getsockname()}, 30).recv(1)"
        profile = gemdisk.profile(python(source))
    assert "outside the run" in profile["runs"][0]["withheld"][0]


@needs("sqlite3")
def test_each_run_gets_the_same_piped_input(cli):
    script = "create table t(a); insert into t values (7); select 'sum', sum(a) from t;"
    options = ("--json", "--seeds", 2, "--metric", r"sum=sum\|(\d+)")
    done = cli("profile", *options, "--", "sqlite3", "db", input=script)
    (run,) = json.loads(done.stdout)["runs"]
    assert [one["metrics"] for one in run["seeds"]] == [{"sum": 7}] * 2


def test_compare_opens_with_the_elapsed_time_and_offers_metrics_to_thresholds(cli):
    source = "start = time.monotonic()\n" + SYNCS + "print('Tps', 40 / (time.monotonic() - start))"
    done = cli(
        *("compare", "--disks", f"constant:latency_ms=5,{SLOW}", "--over", ".", "--like", "ext4"),
        *("--time", "fast", "--metric", r"Tps=Tps (\S+)"),
        *("--fail-if", "elapsed>+50%", "--fail-if", "Tps<-50%", "--", *python(source)),
        status=3,
    )
    assert done.stdout.startswith("Least elapsed time:")
    assert "Highest Tps:" in done.stdout
    assert "failed elapsed>+50%" in done.stderr and "failed Tps<-50%" in done.stderr


def test_a_command_that_fails_gives_no_profile(cli):
    done = cli("profile", "--", "sh", "-c", "exit 7", status=7)
    assert (done.stdout, "ended with status 7" in done.stderr) == ("", True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["tps"]}, "write a short NAME"),
        ({"metrics": {"tps": "("}}, "mend the regular expression"),
        ({"metrics": {"tps": "(a)(b)"}}, "only the number"),
        ({"metrics": {"Elapsed": "a"}}, "name is taken"),
        ({"needs": "tps>5"}, "no --metric is named 'tps'"),
        ({"needs": "elapsed<5"}, "not a duration"),
        ({"needs": "elapsed"}, "in quotes"),
        ({"disks": "hdd-7200,hdd-72000"}, "hdd-72000"),
        ({"disks": "emmc,emmc"}, "named twice"),
        ({"disks": "emmc", "disk": "emmc"}, "replaces --disk"),
        ({"scheduler": "auto:depth=2"}, "takes no parameters"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(options, message, folder):
    with pytest.raises(gemdisk.GemdiskError, match=message):
        gemdisk.profile(["touch", os.fspath(folder.parent / "ran")], **options)
    assert not (folder.parent / "ran").exists()
