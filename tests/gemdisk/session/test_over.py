"""`--over`, with a namespace and without one."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import gemdisk
from gemdisk.errors import GemdiskError
from gemdisk.files import kept
from gemdisk.files.mount_table import mounts
from gemdisk.options.live import live_settings
from gemdisk.session import over
from gemdisk.session.private_view import why_no_namespaces
from tests.gemdisk.session.test_without_root import SYSTEM_PYTHON, as_nobody
from tests.live_support import INSTANT, needs, needs_fuse, needs_root, shell, wait_until

pytestmark = needs_fuse
needs_namespaces = pytest.mark.skipif(bool(why_no_namespaces()), reason="needs mount namespaces")
IN_PLACE = ["--no-namespace"]
both_ways = pytest.mark.parametrize(
    "way", [pytest.param([], marks=needs_namespaces), IN_PLACE], ids=["namespace", "in place"]
)


@pytest.fixture
def data(tmp_path, monkeypatch):
    shell("mkdir -p data/wal data/tmp; echo old > data/a; echo log > data/wal/1", tmp_path)
    shell("ln -s data link; echo only > only; touch -d 2020-01-01 only", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path / "data")
    return tmp_path / "data"


def state(folder):
    listing = "find . -printf '%p %m %s %T@ %C@ %l\\n' | sort; find . -type f -exec cksum {} +"
    return shell(listing, folder)


def kept_files(data, pattern):
    return [path.read_text() for path in (data.parent / "cache/gemdisk/kept").glob(pattern)]


def settings(given):
    return live_settings({"weights": None, "apps": None, "faults": ()} | given)


def is_mounted(folder):
    return any(mount.path == str(folder) for mount in mounts())


@both_ways
def test_every_path_leads_to_the_disk_and_the_folder_stays_as_it_was(cli, data, way, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(data / "tmp"))
    before = state(data)
    script = f"""echo 1 >> a; echo 2 >> {data}/a; echo 3 >> ../link/a; cat a wal/1; rm -r tmp
        mv ../only .; echo report > wal/new; sync; echo "$PWD $GEMDISK_MOUNT $GEMDISK_MOUNT_WAL" """
    options = ["--over", "../link", "--over", "wal=ssd-nvme", "--like", "ext4", "--time", "fast"]
    monkeypatch.setenv("PWD", str(data))
    result = cli("run", *way, *options, "sh", "-ec", script)
    assert result.stdout.split() == ["old", *"123", "log", str(data), str(data), f"{data}/wal"]
    assert result.stderr.startswith(f"gemdisk: {data} is on the emulated disk, and stays as it is")
    assert "wal, ssd-nvme under bfq" in result.stderr
    assert f"is kept for up to 30 days in {data.parent}/cache/gemdisk/kept/" in result.stderr
    assert state(data) == before
    assert kept_files(data, "*-wal/new") == ["report\n"]
    assert kept_files(data, "*/only") == ["only\n"] * 2


@both_ways
def test_keep_changes_writes_through(cli, data, way):
    result = cli("run", *way, "--over", ".", "--keep-changes", "sh", "-c", "echo new >> a")
    assert "WILL be changed" in result.stderr and "1 request" in result.stderr
    assert (data / "a").read_text() == "old\nnew\n"


def test_each_run_of_a_comparison_starts_from_the_same_files(cli, data):
    options = ["--over", ".", *IN_PLACE, "--schedulers", "fifo,bfq", "--keep", "traces"]
    result = cli("compare", *options, "--", "sh", "-c", "echo new >> a; wc -l a")
    assert result.stderr.count("Nothing outside it is protected") == 1
    assert result.stderr.count("2 a\n") == 2
    assert sorted(os.listdir("traces")) == ["bfq.csv", "fifo.csv"]


@pytest.fixture
def waiting_run(data):
    """Starts a run that has moved a file in, and has left a process that keeps trying to write."""
    clients = []

    def start(way):
        script = f"""mv ../only .; (setsid bash -c 'echo $$
            while sleep .02; do true 2>&- > {data}/b; done' &); read go"""
        command = [sys.executable, "-m", "gemdisk", "run", *way, "--over", ".", "--disk", INSTANT]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        client = subprocess.Popen([*command, "bash", "-c", script], **pipes)
        writer = psutil.Process(int(client.stdout.readline()))
        clients.append((client, writer))
        children = psutil.Process(client.pid).children()
        (daemon,) = [one for one in children if "gemdisk.daemon" in " ".join(one.cmdline())]
        return client, daemon, writer

    yield start
    for client, writer in clients:
        if is_running(writer):
            writer.kill()
        client.kill()
        with client:
            pass


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("way", "victims"),
    [
        pytest.param([], "daemon", marks=needs_namespaces),
        *((IN_PLACE, victims) for victims in ("daemon", "client", "daemon client")),
    ],
)
def test_a_kill_loses_no_file_and_leaves_the_folder_alone(data, waiting_run, way, victims):
    before = state(data)
    client, daemon, writer = waiting_run(way)
    for name in victims.split():
        {"daemon": daemon, "client": client}[name].send_signal(signal.SIGKILL)
    if way:
        wait_until(lambda: not is_mounted(data))
        assert not is_running(writer)
    else:
        client.stdin.close()
    assert client.wait()
    time.sleep(0.1)  # for a writer that lives on
    assert state(data) == before
    assert kept_files(data, "*-moved-in/only") == ["only\n"]


def test_without_a_namespace_outsiders_read_but_cannot_write(cli, data, waiting_run):
    client, _, writer = waiting_run(IN_PLACE)
    assert (data / "only").read_text() == "only\n"
    for change in (
        lambda: (data / "a").write_text("lost"),
        lambda: (data / "new").touch(),
        lambda: (data / "a").rename(data / "c"),
        lambda: (data / "a").chmod(0o600),
    ):
        with pytest.raises(OSError, match="Read-only"):
            change()
    with pytest.raises(GemdiskError, match="can take only one"):
        over.with_way_chosen(settings({"over": data, "no_namespace": True}))
    said = client.communicate(b"\n")[1].decode()
    assert "is not part of the run, was refused a change" in said and "that was killed" in said
    assert not (client.returncode or is_running(writer) or is_mounted(data))


def test_a_command_that_resets_its_limits_as_a_login_does_is_still_part_of_the_run(cli, data):
    script = "ulimit -x unlimited; sh -c 'echo new >> a'; cat a"
    assert cli("run", *IN_PLACE, "--over", ".", "bash", "-ec", script).stdout == "old\nnew\n"


@needs_root
def test_hidden_things_are_named_and_what_lay_beneath_stays_mounted(data):
    """libfuse unmounts by path, even if its own mount was detached while somebody held it."""
    run = f"{sys.executable} -m gemdisk run --no-namespace --over {data} sh -c"
    script = f"""cd /; mount --bind {data} {data}; mount -t tmpfs none {data}/tmp
        mkfifo {data}/../up {data}/../held
        (read go < {data}/../up; cd {data}; echo > ../held; exec sleep 30) > /dev/null 2>&1 &
        {run} 'echo > {data}/../up; read go < {data}/../held' 2>&1; kill $!
        mountpoint {data}"""
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(data / "s"))
        command = ["unshare", "--mount", "--propagation=private", "sh", "-ec", script]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert f"hides the mount {data}/tmp, " in said and f"hides the socket {data}/s, " in said
    assert "taken away from" in said


@needs_root
@needs("unshare", "setpriv", "fusermount3", SYSTEM_PYTHON)
def test_an_ordinary_user_covers_our_installation_in_both_ways(
    session_home,
):
    """The folder also holds the temporary folder, and hides the clock library."""
    script = """echo old > data
        for way in "" --no-namespace; do
          venv/bin/python -m gemdisk run --over . $way --like ext4 --time fast --power-cuts -- \\
            sh -ec 'id -u; echo new >> data; sleep 500; cat data'
        done; cat data"""
    private = (
        "mount -t tmpfs -o mode=1777 none /var/tmp; chown 65534 .; export XDG_CACHE_HOME=/var/tmp"
    )
    said = as_nobody(session_home, script, private)
    assert said.split() == ["65534", "old", "new"] * 2 + ["old"]


def test_where_namespaces_are_forbidden_the_other_way_is_taken(data, monkeypatch):
    monkeypatch.setattr(over, "_why_no_namespaces", lambda: "cannot have one")
    assert over.with_way_chosen(settings({"over": "."})).no_namespace
    with pytest.raises(GemdiskError, match=r"we cannot have one, so each .* must lie within"):
        over.with_way_chosen(settings({"over": ["tmp", "wal=ssd-nvme"]}))


@pytest.mark.slow_disk(over={Path(__file__).parents[1]: None, Path(__file__).parent: "ssd-nvme"})
def test_the_fixture_shows_a_folder_at_its_own_path(slow_disk):
    copy = slow_disk.path / "session" / Path(__file__).name
    assert copy.read_text() == Path(__file__).read_text()
    assert slow_disk.summary().mounts["session"].total.bytes >= copy.stat().st_size


def test_a_folder_that_is_entered_in_batches_is_whole_and_its_listing_is_charged(data):
    for number in range(6000):
        os.close(os.open(f"tmp/{number}", os.O_CREAT))
    shell("echo x > tmp/17; echo y > tmp/5017; ln tmp/17 tmp/twin")
    with gemdisk.mount(over=data, like="ext4", disk=INSTANT) as disk:
        folder = disk.path / "tmp"
        assert (folder / "17").read_text() + (folder / "5017").read_text() == "x\ny\n"
        before = disk.summary().total.bytes
        assert len(os.listdir(folder)) == 6001
        assert disk.summary().total.bytes - before >= 6000 * 12  # an entry's bytes
        assert (folder / "twin").read_text() == "x\n"
        (folder / "5017").replace(folder / "3000")
        assert (folder / "3000").read_text() == "y\n"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"over": "absent"}, "No such file"),
        ({"over": "a"}, "Not a directory"),
        ({"over": "/"}, "/ cannot be covered"),
        ({"over": 7}, "is no path"),
        ({"over": [".", "../link"]}, "named twice"),
        ({"over": ["tmp", "wal"]}, "only one folder"),
        ({"over": "wal=ssd-nvme"}, "write --over wal --disk ssd-nvme"),
        ({"over": [".", "wal="]}, "name a disk"),
        ({"over": ".", "fs": "xfs"}, "in place of --fs"),
        ({"over": ".", "store": "none"}, "no use for --store"),
        ({"over": ".", "keep_changes": True, "power_cuts": True}, "would destroy data"),
        ({"keep_changes": True}, "--keep-changes needs --over"),
    ],
)
def test_what_cannot_work_is_refused(data, given, message):
    with pytest.raises(GemdiskError, match=message):
        settings(given)


def test_compare_refuses_to_keep_changes(cli, data):
    arguments = ["--over", ".", "--keep-changes", "--schedulers", "fifo,bfq", "--", "true"]
    assert "leave out --keep-changes" in cli("compare", *arguments, status=1).stderr


def test_both_a_folder_and_a_disk_may_hold_an_equals_sign(data):
    os.makedirs("year=2020/main")
    live = settings({"over": ["year=2020", "year=2020/main=constant:latency_ms=1"]})
    assert live.covered_folders == {"main": f"{data}/year=2020", "main2": f"{data}/year=2020/main"}
    assert live.mounts == {"main2": "constant:latency_ms=1"}


def test_kept_files_go_by_age_and_size_but_those_moved_in_only_by_age(tmp_path):
    runs = {"new": (0, 3), "older": (1, 3), "moved": (2, 0), "small": (0.5, 0.5), "old": (31, 0)}
    paths = {name: tmp_path / f"{kept.new_name()}-{name}" for name in runs}
    paths["other"], runs["other"] = tmp_path / "notes", (99, 0)
    for name, (days, gibibytes) in runs.items():
        paths[name].mkdir()
        os.utime(paths[name], (0, time.time() - days * 86400))
        if gibibytes:
            kept.note_size(str(paths[name]), int(gibibytes * 2**30))
    kept.prune(str(tmp_path), sparing=str(paths["new"]))
    assert {name for name in runs if paths[name].exists()} == {
        "new",
        "small",
        "moved",
        "other",
    }
