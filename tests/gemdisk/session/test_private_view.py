import os
import subprocess
import sys
import threading

import pytest

from gemdisk.session.private_view import PrivateView, ViewError, why_no_namespaces
from tests.fuse_fs.recording_host import Mount
from tests.gemdisk.session.test_without_root import SYSTEM_PYTHON, as_nobody
from tests.live_support import needs, needs_fuse, needs_root, shell

pytestmark = pytest.mark.skipif(bool(why_no_namespaces()), reason="needs mount namespaces")
needs_nobody = needs("unshare", "setpriv", "fusermount3", SYSTEM_PYTHON)


@pytest.fixture
def top(tmp_path, monkeypatch):
    """Plain folders stand for the mounts. Each `who` names the folder that holds it."""
    folders = "real real/sub real/wal real/own main main/sub main/wal main/own second"
    shell(f"for d in {folders}; do mkdir $d; echo $d > $d/who; done; ln -s real link", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def says(view, script, **options):
    with view.start(["sh", "-ec", script], stdout=subprocess.PIPE, **options) as child:
        words = child.stdout.read().decode().split()
    assert child.returncode == 0
    return words


def test_every_path_leads_to_the_mount_even_from_a_process_with_threads(top, monkeypatch):
    view = PrivateView({"link/wal": "second", "real": "main"}, kept=["real/own", "absent"])
    monkeypatch.chdir("real/sub")
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        script = f"cat who ../who ../../link/who {top}/real/wal/who ../own/who; touch new; pwd -P"
        seen = says(view, script)
    finally:
        done.set()
    assert seen == ["main/sub", "main", "main", "second", "real/own", f"{top}/real/sub"]
    assert (os.listdir(), (top / "main/sub/new").exists()) == (["who"], True)


def test_the_way_to_a_kept_folder_is_made_where_the_mount_lacks_it(top):
    shell("mkdir -p real/tmp/ours; echo kept > real/tmp/ours/who")
    view = PrivateView({"real": "main"}, kept=["real/tmp/ours"])
    assert says(view, "cat real/who real/tmp/ours/who") == ["main", "kept"]


def test_the_program_and_the_working_folder_need_exist_only_in_the_view(top):
    shell("mkdir main/new; printf '#!/bin/sh\\nexit 7' > main/new/go; chmod +x main/new/go")
    assert PrivateView({"real": "main"}).start(["./go"], cwd="real/new").wait() == 7


def test_what_cannot_work_is_named_and_nothing_starts(top, monkeypatch):
    command = ["touch", f"{top}/started"]
    with pytest.raises(ViewError, match=f"cannot put a mount on {top}/absent: No such file"):
        PrivateView({"absent": "main"}).start(command)
    with pytest.raises(ViewError, match=f"cannot enter {top}/real/sub: No such file"):
        PrivateView({"real": "second"}).start(command, cwd="real/sub")
    with pytest.raises(ViewError, match="over /;"):
        PrivateView({"/": "main"})
    view = PrivateView({"real": "main"})
    with pytest.raises(FileNotFoundError):
        view.start(["./absent"])
    monkeypatch.chdir("real/sub")
    shell("rm -r ../sub")
    with pytest.raises(ViewError, match="has been deleted"):
        view.start(command)
    assert not (top / "started").exists()


@needs_fuse
def test_no_path_reaches_the_real_folder_after_the_daemon_is_killed(top):
    disk = Mount(top / "mount", over=top / "real")
    script = f"read go; ! touch new && ! touch {top}/real/new"
    try:
        view = PrivateView({"real": "mount"})
        child = view.start(script, shell=True, cwd="real", stdin=subprocess.PIPE)
    finally:
        disk.kill()
    disk.path.rmdir()
    child.communicate(b"\n")
    assert child.returncode == 0
    assert sorted(os.listdir("real")) == ["own", "sub", "wal", "who"]


@needs_root
@needs("unshare")
def test_nothing_leaks_to_a_host_whose_mounts_are_shared_and_root_stays_root(top):
    code = """if True:
        import os
        from gemdisk.session.private_view import PrivateView
        script = "mount -t tmpfs none real/sub && chown 7:7 real/who"
        assert PrivateView({"real": "main"}).start(script, shell=True).wait() == 0
        assert os.getcwd() not in open("/proc/self/mountinfo").read()
    """
    shared = 'mount --make-rshared /; exec "$0" -c "$1"'
    subprocess.run(["unshare", "--mount", "sh", "-ec", shared, sys.executable, code], check=True)
    assert (top / "main/who").stat().st_uid == 7


@needs_fuse
@needs_root
@needs_nobody
def test_the_probe_says_why_not(session_home):
    """A user namespace has its own limit on those below it, which leaves the host's alone."""
    probe = "from gemdisk.session.private_view import *; print(why_no_namespaces())"
    script = (
        "unshare --map-current-user --keep-caps sh -ec "
        f"'echo 0 > /proc/sys/user/max_user_namespaces; venv/bin/python -c \"{probe}\"'"
    )
    assert "turned off (sysctl user.max_user_namespaces=0)" in as_nobody(session_home, script)
