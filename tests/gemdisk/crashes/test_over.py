"""`gemdisk crash --over` as a user meets it."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from gemdisk.errors import GemdiskError
from gemdisk.files.mount_table import mounts
from tests.fuse_fs.stores.layered.trees import fingerprint
from tests.gemdisk.crashes.trying import trial
from tests.gemdisk.session.test_without_root import SYSTEM_PYTHON, as_nobody
from tests.live_support import needs, needs_fuse, needs_root, shell, wait_until

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

CARELESS = "echo new > t; mv t f; echo saved"
OLD_OR_NEW = "grep -qx 'old\\|new' f"
TREE = "mkdir d; echo old > f; seq 3000 > d/log"


@pytest.fixture
def real(tmp_path, monkeypatch):
    (folder := tmp_path / "real").mkdir()
    shell(TREE, folder)
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def meanwhile(real, tmp_path):
    """Gives a shell line that, the first time, has another process make an edit."""
    editors = []

    def line(edit):
        os.mkfifo(ask := tmp_path / "ask")
        os.mkfifo(done := tmp_path / "done")
        editors.append(subprocess.Popen(f"read _ < {ask}; {edit}; : > {done}", shell=True))
        return f"! mkdir {tmp_path}/once || {{ echo > {ask}; cat {done}; }}"

    yield line
    for editor in editors:
        editor.kill()
        editor.wait()


@pytest.mark.parametrize("no_namespace", [False, True])
def test_the_search_finds_what_it_does_after_a_set_up(real, tmp_path, no_namespace):
    def seen(name, setup, **options):
        check = f'cksum "$GEMDISK_MOUNT"/d/* * 2>&1 | sed "s,$PWD,," | xargs >> {tmp_path}/{name}'
        outcome = trial(f"{CARELESS}; seq 200 >> d/log", f"{check}; rm -r d", setup, **options)
        assert outcome.exhaustive and not outcome.failures
        return sorted((tmp_path / name).read_text().splitlines())

    before = fingerprint(real)
    over = seen("over", "echo 1 > d/more", over=str(real), no_namespace=no_namespace)
    assert over == seen("made", f"{TREE}; echo 1 > d/more")
    assert len(set(over)) > 5
    assert fingerprint(real) == before


def test_a_failure_is_kept_and_rebuilt_only_on_what_it_rests_on(cli, real, tmp_path):
    options = ["--over=.", f"--check=ls; cat d/log absent; {OLD_OR_NEW}", "--keep=out/kept"]
    result = cli("crash", *options, "--json", "sh", "-c", CARELESS, status=1, cwd=real)
    assert "layer" in result.stderr.splitlines()[0]
    (failure,) = json.loads(result.stdout)["failures"]
    assert (real / "f").read_text() == "old\n"
    assert os.path.getsize(failure["kept"]) < 1000

    cli(*shlex.split(failure["rebuild"])[1:])
    built = real / "out/kept/failure-1"
    assert shell("ls; cat f; cmp d/log ../../../d/log", built).split() == ["d", "f"]
    for number, (edit, path) in enumerate(
        [("sed -i s/7/8/ d/log", "/d/log"), ("touch absent", "/absent"), ("touch more", "")]
    ):
        copy = tmp_path / str(number)
        shell(f"cp -a real {copy}; cd {copy}; {edit}", tmp_path)
        again = ["rebuild", failure["kept"], tmp_path / "again", "--over", copy]
        assert f"{copy}{path}, which is not as it was" in cli(*again, status=1).stderr
    shell(f"rm {copy}/more", tmp_path)
    cli(*again)


@pytest.mark.parametrize(
    ("edit", "path"),
    [("echo bad > f", "f"), ("echo bad > d/log", "d/log"), ("rm -f d/log", "d")],
    ids=["what the command changed", "what only the check reads", "a removal"],
)
def test_an_outside_edit_is_refused_and_raises_no_alarm(real, meanwhile, edit, path):
    with pytest.raises(GemdiskError, match=f"{real}/{path} was changed from outside"):
        trial("touch t; echo >> f", f"{meanwhile(edit)}; grep -q 3000 d/log", over=str(real))


def test_an_edit_of_what_no_check_uses_does_no_harm(real, meanwhile):
    check = f"{meanwhile('touch .swap; echo >> d/log')}; grep -q old f"
    outcome = trial("seq 300 > t", check, over=str(real))
    assert outcome.exhaustive and not outcome.failures
    assert (real / ".swap").exists()


def test_without_a_namespace_nobody_elses_change_is_swallowed(real, meanwhile):
    check = meanwhile(f"echo mine > {real}/f")
    outcome = trial("touch t", check, over=str(real), no_namespace=True)
    assert "not part of the run" in outcome.warnings[0]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("victims", [["client"], ["server"], ["client", "server"]], ids=" ".join)
def test_a_kill_leaves_no_mount_and_lets_no_check_reach_the_folder(real, tmp_path, victims):
    before = fingerprint(real, access_times=False)  # Python lists its working folder
    check = f"echo $$ > {tmp_path}/pid; while :; do echo x > {real}/f; sleep 0.01; done"
    options = ["--over=.", "--no-namespace", "--timeout=2", f"--check={check}", "touch", "t"]
    client = psutil.Popen([sys.executable, "-m", "gemdisk", "crash", *options])
    wait_until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
    family = client.children()
    (server,) = (it for it in family if "layer_server" in " ".join(it.cmdline()))
    for victim in victims:
        {"client": client, "server": server}[victim].kill()
    assert client.wait() == (-9 if "client" in victims else 2)
    wait_until(lambda: not any(map(is_alive, family)))
    assert str(real) not in [mount.path for mount in mounts()]
    assert fingerprint(real, access_times=False) == before


@needs_root
@needs("unshare", "setpriv", "fusermount3", SYSTEM_PYTHON)
def test_an_ordinary_user_covers_our_installation_and_the_temporary_folder(session_home):
    script = f"""echo old > f
        for way in "" --no-namespace; do
          venv/bin/python -m gemdisk crash --over . $way --check "{OLD_OR_NEW}" -- \\
            sh -c '{CARELESS}' 2>&1 || echo status $?
        done; cat f"""
    said = as_nobody(session_home, script, "chown 65534 .; mount -t tmpfs none /var/tmp")
    assert said.count("from 1 cause") == said.count("status 1") == 2, said
    assert said.endswith("old\n")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--over=.", "--keep-changes", "true"], "damages its data"),
        (["--over=missing", "true"], "name a folder that exists"),
        (["--over=.", "--over=d=ssd-nvme", "true"], "uses one disk"),
        (["--no-namespace", "true"], "needs --over"),
        (["cat", "f"], "add --over ."),
    ],
)
def test_refusals(cli, real, arguments, words):
    assert words in cli("crash", "--check=true", *arguments, status=2, cwd=real).stderr
