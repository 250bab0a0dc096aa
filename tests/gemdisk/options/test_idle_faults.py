import subprocess
import sys

import pytest

import gemdisk
from gemdisk.options.path_patterns import PathPattern
from tests.live_support import INSTANT, needs_fuse, shell

FILES = [b"pg/base/1/1259", b"pg/pg_wal/000001", b"logs/server.log", b"Store.db"]
READS = {"duration": "1s", "app": [{"name": "db", "pattern": "random", "size": "4KiB"}]}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("pg_wal/", "pg/pg_wal/"),
        ("pg_wal/0*", "pg/pg_wal/0*"),
        ("pg_wal", "pg/pg_wal/"),
        ("pg/pg_wal", "pg/pg_wal/"),
        ("./1/1259", "pg/base/1/1259"),
        ("var/lib/pg/pg_wal/", "pg/pg_wal/"),
        ("pgwal/", "pg/pg_wal/"),
        ("store.db", "Store.db"),
        ("*.logs", "*.log"),
        ("wal/server.log", "server.log"),
    ],
)
def test_the_path_that_was_meant_is_suggested_and_would_match(given, meant):
    pattern = PathPattern(given)
    assert not any(map(pattern.matches, FILES))
    assert pattern.hint() == f"did you mean path={meant}?"
    assert any(map(PathPattern(meant).matches, FILES))


def test_the_right_file_is_found_among_many_and_a_wild_guess_gets_examples():
    near, wild = PathPattern("pg_wal/"), PathPattern("zzz/*")
    for path in [*(b"t%d" % number for number in range(5000)), *FILES]:
        assert not (near.matches(path) or wild.matches(path))
    assert "pg/pg_wal/" in near.hint()
    assert wild.hint() == "the files in use were t0, t1, t2 and others"


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("delay:time=1ms,at=2s", "while it was in force"),
        ("stall:time=1s,at=2s", "while it was in force"),
        ("error:op=flush", "there was no flush"),
        ("error:sectors=7", "its sectors"),
        ("error:share=1e-9", "raise 'share'"),
    ],
)
def test_only_the_idle_fault_is_named_with_its_reason(fault, reason):
    striking = ["error:next=1", "stall:time=200ms,at=100ms", "stall:time=1ms,at=150ms"]
    (warning,) = gemdisk.simulate(READS, faults=[*striking, fault]).warnings
    assert f"the fault {fault} matched nothing" in warning and reason in warning


@needs_fuse
@pytest.mark.parametrize("like", [[], ["--like=ext4"]])
def test_a_run_names_each_fault_that_its_program_never_met(cli, session_home, like):
    reasons = {
        "error:op=write,path=pg_wal/": "did you mean path=pg/pg_wal/?",
        "error:op=flush,path=pg_wal/": "did you mean path=pg/pg_wal/?",
        "cut:path=pg_wal/": "did you mean path=pg/pg_wal/?",
        "cut:op=flush,nth=9": "only 1 such call",
        "error:path=late": "write-back at unmount",
    }
    faults = [f"--fault={fault}" for fault in (*reasons, "delay:time=1ms,path=pg/pg_wal/")]
    script = "mkdir -p pg/pg_wal; echo x > pg/pg_wal/1; sync pg/pg_wal/1; echo x > late"
    said = cli("run", "--disk", INSTANT, *like, *faults, "sh", "-ec", script).stderr
    idle = {line.split()[4]: line for line in said.splitlines() if "matched nothing" in line}
    assert idle.keys() == reasons.keys()
    assert all(reason in idle[fault] for fault, reason in reasons.items())


@needs_fuse
def test_a_fault_that_was_replaced_is_remembered(session_home):
    kept = "delay:time=1ms,op=flush"
    with pytest.warns(RuntimeWarning) as caught, gemdisk.mount(faults=["error:op=discard"]) as disk:
        disk.set(faults=[kept])
        shell("touch f; sync f", disk.path)
        disk.set(faults=[kept])
    (warning,) = caught
    assert "error:op=discard" in str(warning.message) and warning.filename == __file__
    assert str(warning.message) in disk.summary().warnings


@needs_fuse
def test_pytest_can_fail_a_test_whose_fault_met_nothing(tmp_path, session_home):
    (tmp_path / "test_it.py").write_text(
        "import pytest\n"
        "@pytest.mark.slow_disk(faults=['error:op=flush'])\n"
        "def test_it(slow_disk): pass\n"
    )
    command = [sys.executable, "-m", "pytest", "-W", "error:the fault"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert result.returncode == 1 and "nothing, so it had no effect" in result.stdout
