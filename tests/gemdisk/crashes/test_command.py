"""`gemdisk crash` as a user meets it."""

import json
import os
import shlex
import sys
import time
from pathlib import Path

import pytest

from tests.gemdisk.crashes.trying import trial
from tests.live_support import needs_fuse, shell

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

CARELESS = "echo new > t; mv t f; echo saved"
OLD_OR_NEW = "grep -qx 'old\\|new' f"


def test_a_failure_is_explained_kept_and_rebuilt(cli, tmp_path):
    options = ["--setup", "echo old > f", "--check", OLD_OR_NEW, "--keep", "kept", "--json"]
    result = cli("crash", *options, "--", "sh", "-c", CARELESS, status=1, cwd=tmp_path)
    outcome = json.loads(result.stdout)
    (failure,) = outcome["failures"]
    assert outcome["exhaustive"] and outcome["states"] > failure["states"] > 1
    (lost,) = failure["lost"]
    assert (lost["file"], lost["process"], lost["missing_sync"]) == ("t", "sh", "an fsync of t")

    cli(*shlex.split(failure["rebuild"])[1:])
    for name in ("failure-1", "failure-1-again"):
        assert {it.name: it.read_text() for it in (tmp_path / "kept" / name).iterdir()} == {"f": ""}
    assert "not an empty folder" in cli(*shlex.split(failure["rebuild"])[1:], status=1).stderr
    assert "not an empty" in cli("crash", *options, "true", status=2, cwd=tmp_path).stderr


def test_a_sample_is_bounded_seeded_and_not_called_a_proof(cli, tmp_path):
    def tried(seed):
        log = tmp_path / "log"
        log.write_text("")
        options = ["--states=25", f"--seed={seed}", f"--check=cat * | cksum >> {log}", "--jobs=1"]
        said = cli("crash", *options, "sh", "-c", "seq 9000 > a; seq 99 9000 > b").stdout
        assert "Checked 25 states" in said and "a sample, not a proof" in said
        return log.read_text()

    assert tried(1) == tried(1) != tried(2)


def test_one_careless_round_among_many_is_found_early():
    rounds = "for n in $(seq 30); do echo $n >> log; [ $n = 17 ] || sync log; echo $n; done"
    check = '[ $(tr -d "\\0" < log | wc -l) -ge $(wc -l < "$GEMDISK_OUTPUT") ]'
    (failure,) = trial(rounds, check, "touch log", states=90).failures
    assert failure.printed == "17"


def test_a_check_that_hangs_fails_and_is_ended():
    started = time.monotonic()
    outcome = trial("echo x > f", "[ ! -e f ] || [ -s f ] || sleep 100", timeout=0.7)
    assert [failure.hung for failure in outcome.failures] == [True]
    assert time.monotonic() - started < 60


def test_each_check_meets_a_state_untouched_by_the_one_before():
    setup = "mkdir -p d/e; for f in a b c d/e/f; do echo old > $f; done; ln a link"
    intact = (
        '[ "$(cat a b c d/e/f link | uniq -c | xargs)" = "5 old" ] && [ -x d ] && [ ! -e junk ]'
    )
    spoil = "echo x >> link; rm b; mv d junk; ln -s / d; chmod 0 c"
    outcome = trial("seq 500 > new; mv new newer", f"{intact} && {{ {spoil}; }}", setup)
    assert (outcome.failures, outcome.exhaustive) == ([], True)


def test_a_state_costs_only_what_changed(tmp_path):
    setup = "head -c 1000000 /dev/zero > big; seq 9 > untouched"
    check = f"stat -c '%i %z' untouched >> {tmp_path}/seen"
    outcome = trial("seq 500 >> big", check, setup, jobs=1)
    seen = (tmp_path / "seen").read_text().splitlines()
    assert len(seen) == outcome.states > 10
    assert len(set(seen)) == 1


def test_a_server_from_the_set_up_can_sync_and_is_ended(tmp_path):
    server = "read line < requests; echo $line > f; sync f .; echo ok > answers; exec sleep 100"
    setup = f"""mkfifo requests answers; setsid sh -ec '{server}' & echo $! > {tmp_path}/pid
        echo early > f; until [ $(cut -d " " -f 6 /proc/$!/stat) = $! ]; do :; done"""
    check = '! grep -q ok "$GEMDISK_OUTPUT" || grep -q new f'
    assert trial("echo new > requests; cat answers", check, setup).failures == []
    assert not os.path.exists(f"/proc/{shell('cat pid', tmp_path).strip()}")


def test_a_durable_file_is_not_lost_with_the_new_folder_that_it_moves_to():
    outcome = trial("mkdir -p a/b; mv f a/b; sync a/b a .", "[ -e f ] || [ -e a/b/f ]", "touch f")
    assert (outcome.failures, outcome.exhaustive) == ([], True)
    unsynced = "mkdir a; touch f; mv f a; sync a; echo done"
    assert trial(unsynced, '[ ! -s "$GEMDISK_OUTPUT" ] || [ -e a/f ]').failures


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--check=true", "false"], "ended with status 1"),
        (["--check=true", "--setup=exit 3", "true"], "--setup ended with status 3"),
        (["--check= ", "true"], "would pass anything"),
        (["--check=true", "--max-time=0", "true"], "above zero"),
        (["--check=true", "no-such-program"], "command not found"),
    ],
)
def test_what_cannot_be_checked_is_told_apart_from_a_failure(cli, arguments, words):
    assert words in cli("crash", *arguments, status=2).stderr


FINDING = (
    "from gemdisk.link.sessions import find_session; import sys; "
    "print(find_session(sys.argv[1]).ask('status')['pid'])"
)
DAEMON = f'$({sys.executable} -c "{FINDING}" "$GEMDISK_MOUNT")'
LITTLE_MORE_MEMORY = (
    f"pid={DAEMON}; size=$(awk '/VmSize/ {{ print $2 }}' /proc/$pid/status); "
    "prlimit --pid $pid --as=$((size * 1024 + 8000000))"
)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"kill -9 {DAEMON}; echo new > f", "daemon was killed by signal 9"),
        (f"{LITTLE_MORE_MEMORY}; dd if=/dev/zero of=f bs=1M count=60", "ran out"),
        (f"{LITTLE_MORE_MEMORY}; dd if=/dev/zero of=f bs=1M count=60; true", "ran out"),
    ],
    ids=["killed", "out of memory", "out of memory, unnoticed by the command"],
)
def test_a_daemon_in_trouble_is_blamed_and_not_the_command(cli, command, words):
    assert words in cli("crash", "--check=true", "sh", "-c", command, status=2).stderr


def test_a_saved_state_of_version_1_opens_and_a_damaged_one_does_not(cli, tmp_path):
    sample = Path(__file__).parents[2] / "released/version-1/failure.state"
    cli("rebuild", sample, tmp_path / "built")
    assert (tmp_path / "built/d/link").read_text() == "old\n"
    assert (tmp_path / "built.output").read_text() == "saved\n"
    (tmp_path / "short").write_bytes(sample.read_bytes()[:-9])
    assert "damaged" in cli("rebuild", tmp_path / "short", tmp_path / "other", status=1).stderr
