"""Static and Go programs on the virtual clock. Every figure asserted here is virtual time."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gemdisk
from gemdisk.clocks.preload import CAN_TRACE
from gemdisk.link.sessions import find_session
from tests.live_support import NOBODY, needs, needs_fuse, needs_root, shell, wait_until

pytestmark = [
    needs_fuse,
    needs("cc"),
    pytest.mark.skipif(not CAN_TRACE, reason="programs are traced only on x86-64"),
    pytest.mark.usefixtures("session_home"),
]

HERE = Path(__file__).parent
NAP = """
#include <stdlib.h>
#include <unistd.h>
int main(int n, char **words) { sleep(atoi(words[1])); return 7; }
"""
# A program is examined after its first request, so this one stays until its input ends.
STRAY = """
#include <fcntl.h>
#include <unistd.h>
int main(void) { char byte; fsync(creat("stray", 0600)); return read(0, &byte, 1); }
"""
SYNCFS = """
#include <errno.h>
int syncfs(int);
int main(void) { return syncfs(0) ? errno : 0; }
"""


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("static")
    (folder / "nap.c").write_text(NAP)
    (folder / "syncfs.c").write_text(SYNCFS)
    (folder / "stray.c").write_text(STRAY)
    for source in (*folder.glob("*.c"), HERE / "waits.c", HERE / "signalled.c", HERE / "starter.c"):
        shell(f"cc -static -pthread {source} -o {source.stem}", folder)
    shell(f"cc -static -pthread {HERE}/syncs.c -o syncs", folder)
    shell(f"cc -pthread {HERE}/syncs.c -o dynamic-syncs", folder)
    shell(f"cc {HERE}/forbidding.c -o forbidding", folder)
    return folder


@pytest.fixture(scope="module")
def go_programs(tmp_path_factory):
    if not shutil.which("go"):
        pytest.skip("needs go")
    folder = tmp_path_factory.mktemp("go")
    build = f"GOCACHE={folder}/cache GOPATH={folder}/path go build"
    shell(f"{build} -o static {HERE}/timers.go", folder)
    shell(f"{build} -o syncs {HERE}/syncs.go", folder)
    shell(f"{build} -o dynamic -ldflags=-linkmode=external {HERE}/timers.go", folder)
    return folder


def figures(output):
    return {name: float(value) for name, value in map(str.split, output.splitlines())}


def virtual_seconds(cli, *command, status=0, **options):
    summary = json.loads(
        cli("run", "--json", "--time=fast", *command, status=status, **options).stdout
    )
    assert "real time" not in str(summary["warnings"]) and "tracer" not in str(summary["warnings"])
    return summary["delivery"]["virtual_ns"] / 1e9


@pytest.mark.parametrize(("mode", "span"), [("steal", 0.02), ("fast", 3600)])
def test_every_kind_of_wait_lasts_its_virtual_time(cli, programs, mode, span):
    lines = cli("run", "--time", mode, programs / "waits", round(span * 1000)).stdout.splitlines()
    assert len(lines) == 24
    for timed_out, seconds, call in (line.split(" ", 2) for line in lines):
        assert timed_out == "1" and span <= float(seconds) + 1e-6 < span + 5, call


def test_signals_do_to_a_sleep_what_they_do_in_real_time(cli, programs):
    seen = figures(cli("run", "--time=fast", programs / "signalled").stdout)
    expected = {"unhandled": 1000, "stopped": 1000, "handled": 200, "left": 800, "alarm": 500}
    assert seen == pytest.approx(expected, abs=5)


@pytest.mark.parametrize(
    ("kind", "mode", "span"), [("static", "steal", 0.05), ("dynamic", "fast", 3600)]
)
def test_go_sleeps_is_preempted_and_measures_the_disk(cli, go_programs, kind, mode, span):
    options = (f"--time={mode}", "--fault=delay:op=flush,time=200ms", "--disk=ssd-nvme")
    result = cli("run", *options, go_programs / kind, f"{span}s", "sleep", span)
    seen = figures(result.stdout)
    assert seen.pop("commit") == pytest.approx(0.2, rel=0.05)
    assert len(seen) == 3 and all(span <= seconds < span + 5 for seconds in seen.values())
    assert "real time" not in result.stderr


def sync_times(cli, mode, program):
    options = ("--like=ext4", "--disk=constant:latency_ms=100", f"--time={mode}")
    return figures(cli("run", *options, program).stdout)


def test_syncs_cost_a_static_or_go_program_what_they_cost_any_other(cli, programs, go_programs):
    usual = sync_times(cli, "fast", programs / "dynamic-syncs")
    static = sync_times(cli, "fast", programs / "syncs")
    # Eight threads that took turns would need eight commits.
    assert max(usual.pop("together"), static.pop("together")) < 5 * usual["fsync"]
    assert usual.pop("refused") < 0.09 and static.pop("refused") < 0.09
    assert min(usual.values()) > 0.09
    assert static == pytest.approx(usual, abs=0.05)
    go = sync_times(cli, "fast", go_programs / "syncs")
    assert len(go) == 4 and go == pytest.approx({name: usual[name] for name in go}, abs=0.05)


def test_a_static_programs_syncfs_fails_at_a_cut(cli, programs):
    syncfs = f"{programs}/syncfs <&3; echo $?"
    script = f"exec 3<.; touch trigger; {syncfs}; sync trigger; {syncfs}"
    result = cli("run", "--like=ext4", "--fault=cut:op=flush", "--time=fast", "sh", "-c", script)
    assert result.stdout.split() == ["0", str(errno.EIO)]


def test_go_starts_go(cli, go_programs):
    chain = [
        word for kind in ("static", "dynamic", "static") for word in (go_programs / kind, "1h")
    ]
    assert virtual_seconds(cli, *chain) == pytest.approx(6 * 3600, abs=20)


def test_a_static_program_is_found_however_it_is_started(cli, programs):
    script = """
import os, subprocess
assert subprocess.run(["nap", "1000"]).returncode == 7
assert os.wait4(os.posix_spawnp("nap", ["nap", "1000"], os.environ), 0)[1] >> 8 == 7
assert os.system("cp $(which nap) here; sync; env ./here 1000") >> 8 == 7
assert os.system("timeout 1000 nap 5000") >> 8 == 124
assert os.system("echo \\"#!$(which nap) 1000\\" > s; chmod +x s; ./s") >> 8 == 7
os.execlp("nap", "nap", "1000")
"""
    found = os.environ | {"PATH": f"{programs}:{os.environ['PATH']}"}
    seconds = virtual_seconds(cli, sys.executable, "-c", script, status=7, env=found)
    assert seconds == pytest.approx(6000, abs=20)


@needs("perl")
def test_an_alarm_outlives_exec(cli, programs):
    script = f"alarm 3600; exec '{programs}/nap', 7200"
    seconds = virtual_seconds(cli, "perl", "-e", script, status=128 + signal.SIGALRM)
    assert seconds == pytest.approx(3600, abs=5)


@pytest.mark.parametrize("obstacle", ["ptrace", "seccomp", "debugger"])
def test_a_refusal_is_named_and_no_time_is_skipped(cli, programs, obstacle):
    if obstacle == "debugger" and not shutil.which("strace"):
        pytest.skip("needs strace")
    way = "strace -o /dev/null" if obstacle == "debugger" else f"{programs}/forbidding {obstacle}"
    result = cli("run", "--time=fast", "timeout", 60, *way.split(), programs / "nap", 1, status=7)
    (warning,) = (line for line in result.stderr.splitlines() if "warning" in line)
    assert "nap is a static program" in warning and obstacle in warning


def test_no_time_is_skipped_past_a_program_that_has_lost_the_variables(cli):
    result = cli("run", "--time=fast", "timeout", 60, "env", "-i", "sleep", 0.6)
    assert "sleep keeps real time" in result.stderr


def test_a_static_program_that_an_outsider_starts_gets_a_hint(go_programs, programs):
    with gemdisk.mount(disk="constant:latency_ms=50", time="fast") as disk:
        on_disk = {"cwd": disk.path, "env": disk.environment(), "capture_output": True}
        subprocess.run([go_programs / "dynamic", "1h"], timeout=60, **on_disk)
        subprocess.run(["env", go_programs / "static", "1h"], timeout=60, **on_disk)
        assert "real time" not in str(disk.summary().warnings)
        stray = [programs / "stray"]
        with subprocess.Popen(stray, cwd=disk.path, env=disk.environment(), stdin=subprocess.PIPE):
            (warning,) = wait_until(lambda: disk.summary().warnings)
    assert "start it as 'env stray ...'" in warning


@needs_root
def test_tracing_needs_no_root(programs, session_home):
    nap = shutil.copy(programs / "nap", session_home)
    with gemdisk.mount(time="fast", allow_other=True) as disk:
        environment = disk.environment()
        environment["LD_PRELOAD"] = shutil.copy(environment["LD_PRELOAD"], session_home)
        ended = subprocess.run(["env", nap, "3600"], env=environment, cwd="/", timeout=60, **NOBODY)
    assert ended.returncode == 7 and disk.summary().delivery.virtual_ns >= 3600e9


def test_a_traced_program_outlives_the_daemon(programs):
    disk = gemdisk.mount(time="steal")
    with subprocess.Popen(["env", programs / "nap", "1"], env=disk.environment()) as nap:
        os.kill(find_session(str(disk.path)).ask("status")["pid"], signal.SIGKILL)
        assert nap.wait(30) == 7
    with pytest.raises(gemdisk.GemdiskError, match="killed by signal 9"):
        disk.close()


def test_a_tracer_that_dies_is_reported_and_leaves_nobody_waiting(cli, programs):
    kill_own_tracer = "kill -9 $(awk '/TracerPid/ {print $2}' /proc/$$/status); sleep 1000"
    command = [programs / "starter", "sh", "-c", kill_own_tracer]
    result = cli("run", "--time=steal", *command, status=128 + signal.SIGKILL)
    assert "gemdisk-tracer that kept starter on the clock was killed" in result.stderr
