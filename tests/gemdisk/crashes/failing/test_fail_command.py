"""`gemdisk fail` as a user runs it: its report, its statuses, and what it leaves."""

import json
import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import mounts
from tests.gemdisk.crashes.failing.searching import search
from tests.gemdisk.session.test_without_root import SYSTEM_PYTHON, as_nobody
from tests.live_support import needs, needs_fuse, needs_root, shell, some_of, wait_until

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

EXAMPLES = Path(__file__).parents[4] / "examples/failures"
ON_PATH = os.environ | {"PATH": f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"}


def test_a_failure_is_explained_kept_and_repeated_by_the_printed_command(cli, tmp_path):
    setup = "printf '100%%\\n' > 'a, b'\n\ttrue"
    words = ["--json", "--keep=kept", "--setup", setup, "--", "sh", "-c", "cat > 'a, b'; echo ok"]
    report = json.loads(cli("fail", *words, status=1, cwd=tmp_path, input="new\n").stdout)
    (failure,) = report["failures"]
    assert report["runs"] > report["points"] == report["failed"] == 1
    assert (failure["call"], failure["file"], failure["process"]) == ("write", "a, b", "cat")
    assert failure["lost"] == ["a, b is empty, in place of 4 bytes"]
    assert (tmp_path / "kept/failure-1/a, b").read_text() == ""
    assert (tmp_path / "kept/failure-1.output").read_text() == "ok\n"
    line = f"echo new | {failure['repeat']}"
    again = subprocess.run(line, shell=True, env=ON_PATH, capture_output=True, text=True)
    assert again.returncode == 1 and failure["cause"] in again.stdout


@pytest.mark.parametrize("no_namespace", some_of([False, True], 0))
def test_over_a_folder_leaves_it_unchanged(tmp_path, monkeypatch, no_namespace):
    (data := tmp_path / "data").mkdir()
    monkeypatch.chdir(data)
    shell("echo old > f; head -c 9000000 /dev/urandom > log; mkdir d; echo x > d/x")
    command = f"set -e; echo more >> log; mv d e; cat g > {data}/f"
    options = {"over": str(data), "no_namespace": no_namespace, "keep": "kept"}
    outcome = search(command, "echo set-up > g", **options)
    assert {failure.lost[0] for failure in outcome.failures} == {"f is empty, in place of 4 bytes"}
    assert outcome.passed == 2 and outcome.exhaustive
    assert sorted(os.listdir("kept/failure-1")) == ["e", "f", "log"]
    assert sorted(os.listdir(data)) == ["d", "f", "kept", "log"]
    assert (data / "f").read_text() == "old\n" and (data / "log").stat().st_size == 9000000


@needs_root
@needs("unshare", "setpriv", "fusermount3", SYSTEM_PYTHON)
@pytest.mark.parametrize(
    "way", some_of(["--jobs=2", "--jobs=1", "--over=.", "--over=. --no-namespace"], 0)
)
def test_it_needs_no_root(session_home, way):
    script = f"""venv/bin/python -m gemdisk fail {way} --setup 'echo old > f' -- \\
        sh -c 'sleep 100; echo new > f' 2>&1 || echo status $?; ls"""
    said = as_nobody(session_home, script, "chown 65534 .; mount -t tmpfs none /var/tmp")
    assert "f is empty" in said and "status 1" in said and "f" not in said.splitlines(), said


@pytest.mark.parametrize("setup", some_of([None, "true"], 0))
def test_an_edit_from_outside_spoils_the_search(tmp_path, setup):
    (data := tmp_path / "data").mkdir()
    (data / "f").write_text("old")
    os.link(data / "f", tmp_path / "other name")
    with pytest.raises(GemdiskError, match="changed from outside"):
        search(f"cat {data}/f && touch '{tmp_path}/other name'", setup, over=str(data))


def test_the_check_decides_and_gets_the_status_and_the_output():
    command, setup = "echo started; cat f > g", "echo old | tee f > g"
    check = 'grep -q started "$GEMDISK_OUTPUT" && { [ $GEMDISK_STATUS != 0 ] || cmp f g; }'
    assert search(command, setup, check=check).passed == 2
    (failure,) = search(command, setup, check="test -e h").failures
    assert failure.fault is None and failure.check_status == 1


def test_the_programs_own_code_is_spared_and_a_mapped_file_is_not():
    code = "import mmap; print(len(mmap.mmap((f := open('f')).fileno(), 0, prot=1)[:]))"
    outcome = search(f"exec {sys.executable} -IS run.py", f'echo old > f; echo "{code}" > run.py')
    assert outcome.passed == outcome.points == 1
    assert "run.py" in outcome.notes[0] and "SIGBUS" in outcome.notes[1]


def test_a_point_that_is_not_reached_is_no_pass():
    outcome = search("echo a > f", point=["error:op=rename,nth=1"])
    assert (outcome.not_reached, outcome.passed, outcome.exhaustive) == (1, 0, False)


def test_a_bounded_search_starts_with_one_point_of_each_kind():
    command = "set -e; for n in 1 2 3 4; do cat f > t$n; sync t$n; mv t$n u$n; rm u$n; done"
    outcome = search(command, "echo a > f", points=6)
    assert [it.passed for it in outcome.kinds.values()] == [1] * 6
    assert (outcome.stopped_by, outcome.not_tried) == ("--points", 18)


def test_a_failure_that_does_not_recur_is_not_reported(tmp_path):
    once = f"echo a > f || {{ mkdir {tmp_path}/once && exit 0; exit 1; }}"
    outcome = search(once, "echo old > g; touch f", jobs=1)
    assert (outcome.failures, outcome.undecided) == ([], 1)


@pytest.mark.parametrize(
    ("words", "message"),
    some_of(
        [
            (["--", "sh", "-c", "echo no luck >&2; exit 3"], "no luck"),
            (["--kinds=stall", "true"], "stall=30s"),
            (["--kinds=damge", "true"], "damage"),
            (["--setup=false", "true"], "--setup ended"),
            (["--check= ", "true"], "empty"),
            (["--point=stall:time=1s", "true"], "a fault on calls"),
            (["--keep=/", "true"], "not an empty folder"),
            (["no-such-program"], "not found"),
        ],
        0,
        1,
    ),
)
def test_what_cannot_be_checked_has_status_2(cli, words, message):
    assert message in cli("fail", *words, status=2).stderr


@pytest.mark.parametrize("number", some_of([signal.SIGINT, signal.SIGKILL], 0))
def test_a_signal_leaves_no_mount_and_no_program(tmp_path, number):
    (scratch := tmp_path / "scratch").mkdir()
    line = f"echo a > f || {{ echo $$ > {tmp_path}/pid; while :; do :; done; }}"
    words = [sys.executable, "-m", "gemdisk", "fail", "--jobs=1", "--", "sh", "-c", line]
    with subprocess.Popen(words, env=os.environ | {"TMPDIR": str(scratch)}) as process:
        wait_until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
        process.send_signal(number)
    wait_until(lambda: not any(str(scratch) in mount.path for mount in mounts()))
    assert not os.path.exists(f"/proc/{(tmp_path / 'pid').read_text().strip()}")
    assert number == signal.SIGKILL or not os.listdir(scratch)


@pytest.mark.parametrize(
    ("example", "version", "words"),
    some_of(
        [
            ("lz4", "lz4 --version | grep v1.9.4", "data is gone"),
            ("black", "black --version | grep ' 23\\.1'", "code.py is empty"),
            ("cksum", "grep -q pclmul /proc/cpuinfo && cksum --version | grep ' 9\\.1'", "output"),
            ("redis", "redis-server --version | grep 'v=7\\.0'", "it served 1,"),
        ],
        0,
        2,
    ),
)
def test_the_examples_find_the_published_bugs(example, version, words):
    if not shell(f"{version} || true"):
        pytest.skip("this version of the program, which has the bug, is not installed")
    command = ["sh", EXAMPLES / f"{example}.sh", "--json"]
    result = subprocess.run(command, capture_output=True, text=True, env=ON_PATH)
    assert result.returncode == 1, result.stderr
    found = json.loads(result.stdout)["failures"]
    assert any(words in f"{it['lost']} {it['check_output']}" for it in found)


def test_status_does_not_take_a_running_search_for_a_dead_daemon(cli, session_home, tmp_path):
    started, may_end = tmp_path / "started", tmp_path / "may-end"
    script = f"touch {started}; until [ -e {may_end} ]; do sleep 0.05; done"
    words = ["gemdisk", "fail", "--time=real", "--", "sh", "-c", script]
    with subprocess.Popen(words, env=ON_PATH | {"TMPDIR": session_home}):
        try:
            wait_until(started.exists)
            assert any(mount.source.startswith(session_home) for mount in mounts())
            assert session_home not in cli("status").stdout
        finally:
            may_end.touch()
