"""An ordinary user's whole round, in a mount namespace whose /dev/fuse is open to all."""

import json
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import gemdisk
from tests.live_support import needs, needs_fuse, needs_root, shell

SYSTEM_PYTHON = "/usr/bin/python3"  # ours may lie where only root can go
SET_UP = """
mount -t tmpfs -o mode=1777 none $HOME; cd $HOME
mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
mkdir project packages; mount --bind "$PROJECT" project; mount --bind "$PACKAGES" packages
$SYSTEM_PYTHON -m venv --without-pip venv
printf '%s\\n' $HOME/project $HOME/packages > "$(echo venv/lib/*/site-packages)/ours.pth"
eval "$AS_ROOT"
exec setpriv --reuid=65534 --regid=65534 --clear-groups sh -ec "$ROUND"
"""
ROUND = """
gemdisk="$HOME/venv/bin/python -m gemdisk"
write="dd if=/dev/zero of=f count=3 oflag=direct"
$gemdisk run --json --time fast sh -c "$write; sleep 3600" > fast.json
$gemdisk mount m --store files --time steal
trap '$gemdisk umount --force $HOME/m' EXIT
(eval "$($gemdisk env m)"; cd m; $write)
$gemdisk status --json > status.json
(cd m; ! $gemdisk umount . 2> ../busy.txt)
$gemdisk umount m >&2
trap - EXIT
grep -q "in use by" busy.txt; test -s files/f; test -z "$(ls | grep gemdisk-session)"
$gemdisk crash --check '[ -e d/f -o ! -s "$GEMDISK_OUTPUT" ]' \\
    sh -c 'mkdir d; touch d/f; chmod 500 d; sync -f d; echo done' >&2
$gemdisk run --power-cuts sh -ec "touch a; sync -f a; touch b; $gemdisk cut .; [ * = a ]" >&2
echo "[$(cat fast.json), $(cat status.json)]"
"""


pytestmark = [needs_fuse, needs_root, needs("unshare", "setpriv", "fusermount3", SYSTEM_PYTHON)]


def as_nobody(session_home, script, as_root=""):
    version = shell(f"{SYSTEM_PYTHON} -c 'import sys; print(sys.version_info[:2])'").strip()
    if version != str(sys.version_info[:2]):
        pytest.skip("the system's Python cannot load packages built for this one")
    environment = {
        "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        "HOME": session_home,
        "TMPDIR": session_home,
        "PROJECT": str(Path(gemdisk.__file__).parents[1]),
        "PACKAGES": sysconfig.get_path("platlib"),
        "SYSTEM_PYTHON": SYSTEM_PYTHON,
        "ROUND": script,
        "AS_ROOT": as_root,
    }
    command = ["unshare", "--mount", "--propagation=private", "sh", "-ec", SET_UP]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stderr
    return result.stdout


@needs("cc")
def test_run_mount_status_umount_and_virtual_time(session_home):
    fast, (status,) = json.loads(as_nobody(session_home, ROUND))
    assert fast["delivery"]["virtual_ns"] > 3600e9
    assert fast["total"]["requests"] == status["summary"]["total"]["requests"] == 3
    assert fast["warnings"] == status["summary"]["warnings"] == []


# libfuse looks in /usr/bin before PATH, so the real helper is put out of its way.
SHADOWED = """
mkdir stray real; cp /usr/bin/fusermount3 stray; cp -p /usr/bin/fusermount3 real
mount --bind /dev/null /usr/bin/fusermount3
PATH=$HOME/stray:$PATH
"""


def test_doctor_knows_what_this_user_can_do_and_which_fusermount_works(session_home):
    doctor = "venv/bin/python -m gemdisk doctor --json"
    script = f"echo [; ! {doctor}; echo ,; PATH=$PATH:$HOME/real {doctor}; echo ]"
    stray_only, both = (
        {check["feature"].split(" (")[0]: check["problem"] for check in report["checks"]}
        for report in json.loads(as_nobody(session_home, script, SHADOWED))
    )
    assert "stray/fusermount3 is not set-user-id" in stray_only["FUSE mounts"]
    assert both["FUSE mounts"] is None
    assert "needs root" in both["block devices"] and "block device" in both["--fs ext4"]
