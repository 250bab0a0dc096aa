"""Real programs on a virtual clock. Every figure asserted here is virtual time."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gemdisk
from gemdisk.clocks.blind_spots import kind_of, why_never_reached
from gemdisk.link.sessions import find_session
from tests.live_support import (
    competing_share,
    copies_of,
    fio,
    needs,
    needs_fuse,
    shell,
    trace_rows,
    wait_until,
)

pytestmark = [needs_fuse, needs("cc"), pytest.mark.usefixtures("session_home")]

HERE = Path(__file__).parent
RANDOM_READS = "--filename=f --rw=randread --bs=4k --direct=1 --norandommap"
# An hour passes at once only if it is skipped, and a test would time out if it were not.
SPANS = [("steal", 0.03), ("fast", 3600)]


def on_disk(disk):
    return {"folder": disk.path, "env": disk.environment()}


def assert_lasted(measured, span):
    assert span <= measured + 1e-6 < span + 5


@pytest.fixture(scope="module")
def waits_program(tmp_path_factory):
    program = tmp_path_factory.mktemp("waits") / "waits"
    subprocess.run(["cc", "-O2", "-pthread", HERE / "waits.c", "-o", program], check=True)
    return program


@pytest.mark.parametrize(("mode", "span"), SPANS)
def test_every_kind_of_wait_lasts_its_virtual_time(cli, waits_program, mode, span):
    lines = cli("run", "--time", mode, waits_program, round(span * 1000)).stdout.splitlines()
    assert len(lines) == 24
    for timed_out, seconds, call in (line.split(" ", 2) for line in lines):
        assert timed_out == "1", call
        assert_lasted(float(seconds), span)


@pytest.mark.parametrize(("mode", "span"), SPANS)
def test_python_a_shell_and_sqlite_see_one_consistent_clock(cli, mode, span):
    seen = json.loads(cli("run", "--time", mode, sys.executable, HERE / "program.py", span).stdout)
    for measured in seen["waits"]:
        assert_lasted(measured, span)
    assert seen["back"] == []
    assert abs(seen["drift"]) < 0.1
    assert seen["file"] == sorted(seen["file"])


def test_a_busy_process_is_never_skipped_over(cli):
    script = "sleep 1000 & a=$(date +%s); head -c 50M /dev/zero | md5sum; echo $(($(date +%s) - a))"
    assert int(cli("run", "--time=fast", "sh", "-c", f"{script}; wait").stdout.split()[-1]) < 100


def test_a_sleeper_wakes_on_time_beside_a_busy_and_a_stopped_process(cli):
    program = (
        "import signal, subprocess, time\n"
        "def sleep_beside(other, span):\n"
        "    start = time.monotonic(); time.sleep(span); print(time.monotonic() - start)\n"
        "    other.kill(); other.wait()\n"
        "sleep_beside(subprocess.Popen('while :; do :; done', shell=True), 0.2)\n"
        "stopped = subprocess.Popen(['sleep', '100'])\n"
        "time.sleep(10); stopped.send_signal(signal.SIGSTOP); sleep_beside(stopped, 3600)"
    )
    measured = cli("run", "--time=fast", sys.executable, "-c", program).stdout.split()
    for seconds, span in zip(measured, (0.2, 3600), strict=True):
        assert_lasted(float(seconds), span)


def test_no_time_is_skipped_past_a_signalled_sleeper_among_many(cli, tmp_path):
    shell(f"cc -pthread {HERE}/crowd.c -o crowd", tmp_path)
    lags = [float(lag) for lag in cli("run", "--time=fast", tmp_path / "crowd").stdout.split()]
    assert len(lags) == 60 and sum(lag >= 0.03 for lag in lags) <= 5  # a loaded machine is slow


@needs("perl")
def test_an_alarm_outlives_exec(cli):
    run = ["run", "--json", "--time=fast", "perl", "-e", "alarm 3600; exec 'sleep', 7200"]
    summary = json.loads(cli(*run, status=128 + signal.SIGALRM).stdout)
    assert_lasted(summary["delivery"]["virtual_ns"] / 1e9, 3600)


def test_a_program_that_lives_on_the_mount_is_on_the_clock(cli):
    script = "cp /bin/sleep nap; sync nap; ./nap 3600"
    summary = json.loads(cli("run", "--json", "--time=fast", "sh", "-ec", script).stdout)
    assert_lasted(summary["delivery"]["virtual_ns"] / 1e9, 3600)
    assert summary["warnings"] == []
    assert not [one for one in summary["applications"] if one["name"].startswith("gemdisk")]


def test_waiting_for_the_store_is_never_skipped(tmp_path):
    """Under a sleeper, whose deadline is there to jump to, with timing on and off."""
    script = "timeout 1000 dd if=/dev/zero of=f count=5 oflag=dsync"
    with (
        gemdisk.mount(disk="constant:latency_ms=20") as slow,
        gemdisk.mount(disk="constant:latency_ms=1", store=slow.path, time="fast") as disk,
    ):
        shell(script, **on_disk(disk))
        with disk.untimed():
            shell(script, **on_disk(disk))
    delivery = disk.summary().delivery
    assert delivery.skipped_ns <= delivery.virtual_ns < 500e9


def test_time_is_skipped_after_the_daemons_own_parent_has_used_the_disk():
    program = (
        "import gemdisk, os, subprocess\n"
        "with gemdisk.mount(time='fast') as disk, open(disk.path / 'f', 'w') as file:\n"
        "    os.fsync(file.fileno())\n"
        "    subprocess.run(['sleep', '3600'], env=disk.environment())"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=30)


def test_a_stall_lasts_its_virtual_time(cli):
    script = "dd if=/dev/zero of=f count=1 oflag=direct"
    run = ["run", "--json", "--time=fast", "--fault", "stall:time=10min", "sh", "-c", script]
    assert json.loads(cli(*run).stdout)["delivery"]["virtual_ns"] == pytest.approx(600e9, rel=0.01)


@needs("fio")
def test_a_slow_store_is_hidden(tmp_path):
    with gemdisk.mount(disk="constant:latency_ms=20", strict=True) as slow:
        shell("dd if=/dev/zero of=f bs=1M count=8", slow.path)  # a hole would cost nothing
        with gemdisk.mount(disk="constant:latency_ms=5", store=slow.path, time="steal") as disk:
            (job,) = fio(f"--name=r {RANDOM_READS} --number_ios=50", **on_disk(disk))
    assert job["read"]["clat_ns"]["percentile"]["50.000000"] == pytest.approx(5e6, rel=0.02)
    assert disk.summary().delivery.hidden_ns >= 50 * 15e6


@needs("fio")
@pytest.mark.parametrize("engine", ["psync", "libaio"])
def test_our_own_overhead_is_hidden_from_a_fast_drive(engine):
    with gemdisk.mount(disk="ssd-sata", store="none", time="steal") as disk:
        shell("fallocate -l 10G f", disk.path)
        job = f"--name=r {RANDOM_READS} --number_ios=1000 --ioengine={engine} --lat_percentiles=1"
        (measured,) = fio(job, **on_disk(disk))
    median = measured["read"]["lat_ns"]["percentile"]["50.000000"]
    assert median == pytest.approx(disk.summary().application("fio").latency_p50_ns, rel=0.1)


@needs("fio")
def test_fast_time_gives_the_programs_own_figures_the_models_rate():
    with gemdisk.mount(store="none", time="fast") as disk:
        shell("fallocate -l 7T f", disk.path)
        (job,) = fio(f"--name=r {RANDOM_READS} --number_ios=1000", **on_disk(disk))
    summary = disk.summary()
    assert job["read"]["iops"] == pytest.approx(summary.application("fio").iops, rel=0.03)
    assert job["read"]["iops"] == pytest.approx(80, rel=0.1)
    assert summary.delivery.skipped_ns > 0


def two_readers(folder, scheduler, weights):
    """Two dd readers of files far apart, in strict mode. Returns the trace."""
    programs = copies_of("dd", folder, "left", "right")
    options = {"store": "none", "time": "fast", "placement": "spread", "strict": True}
    trace = folder / f"{scheduler[:3]}.csv"
    with gemdisk.mount(scheduler=scheduler, weights=weights, trace=trace, **options) as disk:
        reads = [f"{path} if={n} of=/dev/null bs=64k &" for n, path in enumerate(programs)]
        size = "16M" if scheduler == "fifo" else "128M"
        script = f"fallocate -l {size} 0; fallocate -l {size} 1; {' '.join(reads)} wait"
        shell(script, **on_disk(disk))
    return trace_rows(trace, "read")


def test_bfq_shares_by_weight_and_beats_fifo(tmp_path):
    def rate(rows):
        return sum(row["sectors"] for row in rows) / (
            rows[-1]["complete_ns"] - rows[0]["arrival_ns"]
        )

    under_bfq = two_readers(tmp_path, "bfq:max_budget=4096", {"left": 2})
    assert competing_share(under_bfq, "left", "right") == pytest.approx(2, rel=0.1)
    assert rate(under_bfq) > 2 * rate(two_readers(tmp_path, "fifo", {}))


def test_env_puts_a_shell_on_an_existing_mounts_clock(cli, tmp_path):
    cli("mount", tmp_path / "m", "--time=fast")
    script = f'eval "$({sys.executable} -m gemdisk env {tmp_path}/m)"; exec sh -c "sleep 3600"'
    shell(script)
    summary = json.loads(cli("umount", tmp_path / "m", "--json").stdout)
    assert summary["delivery"]["virtual_ns"] >= 3600e9


def test_a_dead_daemon_gives_a_disk_error_and_frees_the_clock(tmp_path):
    program = (
        "import os, time\n"
        "f = os.open('f', os.O_WRONLY | os.O_CREAT | os.O_DSYNC)\n"
        "print(flush=True)\n"
        "try:\n"
        "    while True: os.pwrite(f, b'x', 0)\n"
        "except OSError:\n"
        "    time.sleep(0.5)\n"
        "    print('failed, and slept')"
    )
    disk = gemdisk.mount(time="steal")
    options = {"cwd": disk.path, "env": disk.environment(), "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **options) as user:
        user.stdout.readline()
        wait_until(lambda: disk.summary().total.requests)
        os.kill(find_session(str(disk.path)).ask("status")["pid"], signal.SIGKILL)
        assert user.communicate(timeout=30)[0] == b"failed, and slept\n"
    with pytest.raises(gemdisk.GemdiskError, match="killed by signal 9"):
        disk.close()


def test_programs_that_the_library_cannot_serve_are_recognised(tmp_path):
    source = 'const char info[] __attribute__((section(SECTION))) = "x"; int main() {return 0;}'
    (tmp_path / "p.c").write_text(source)
    shell(
        """cc -DSECTION='".go.buildinfo"' p.c -o go; cc -DSECTION='".x"' p.c -o plain""", tmp_path
    )
    shell("""cc -DSECTION='".x"' -static p.c -o static""", tmp_path)
    (tmp_path / "old").write_bytes(b"\x7fELF\x01\x01")
    kinds = [kind_of(str(tmp_path / name)) for name in ("static", "go", "plain", "old")]
    assert kinds == ["a static program", "a Go program", None, "a 32-bit program"]
    assert "real time" in why_never_reached(kinds[-1], "old")


@needs("fio")
def test_fio_and_a_program_off_the_clock_get_a_hint():
    job = f"fio --name=r {RANDOM_READS} --time_based --runtime=1"
    with gemdisk.mount(store="none", time="steal") as disk:
        shell("fallocate -l 1G f; dd if=f of=/dev/null iflag=direct count=5000", disk.path)
        shell(job, **on_disk(disk))
    warnings = " ".join(disk.summary().warnings)
    assert "--clocksource=clock_gettime" in warnings and "dd has not loaded" in warnings
