"""What a sync has acknowledged survives a cut, and what waits for the drive does not."""

import itertools
import json
import os
import subprocess
import sys
import time

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gemdisk
from gemdisk.link.sessions import find_session
from tests.gemdisk.durability import syncers
from tests.gemdisk.durability.syncers import KINDS, KINDS_WITH_NAMES, RECORD, record
from tests.live_support import INSTANT, needs_devices, needs_fuse, shell, wait_until

pytestmark = needs_fuse

ROUNDS = int(os.environ.get("GEMDISK_TEST_CUTS", 12))
MOUNTS = {
    "plain": {"power_cuts": True, "time": "steal"},
    "like ext4": {"like": "ext4"},
    "like ext4, expecting cuts": {"like": "ext4", "power_cuts": True},
}
REAL = pytest.param({"fs": "ext4", "size": "1GiB"}, marks=needs_devices, id="real ext4")
each_mount = [pytest.param(options, id=name) for name, options in MOUNTS.items()]


def environment(disk):
    return os.environ | disk.environment()


@pytest.mark.parametrize("options", [*each_mount, REAL])
def test_what_was_acknowledged_survives_a_cut_at_any_moment(options):
    homes = map(str, itertools.count())

    @settings(max_examples=ROUNDS, phases=[Phase.generate])  # a race cannot be shrunk
    @given(
        st.lists(st.sampled_from(KINDS + KINDS_WITH_NAMES), min_size=1, unique=True),
        st.integers(0, 40),
    )
    def cut_after(kinds, milliseconds):
        home = disk.path / next(homes)
        print(json.dumps([home.name, kinds]), file=program.stdin, flush=True)
        assert program.stdout.readline() == "started\n"
        time.sleep(milliseconds / 1000)
        disk.cut_power()
        for kind, count in zip(kinds, json.loads(program.stdout.readline()), strict=True):
            if kind != "folder":
                kept = (home / kind / "log").read_bytes()[: count * RECORD]
                assert kept == b"".join(map(record, range(count))), kind
            if kind in KINDS_WITH_NAMES:
                assert set(map(str, range(count))) <= set(os.listdir(home / kind)), kind

    with gemdisk.mount(disk=INSTANT, faults=["delay:time=0ms-2ms"], **options) as disk:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-IS", syncers.__file__]
        with subprocess.Popen(command, env=environment(disk), **pipes) as program:
            try:
                cut_after()
            finally:
                program.kill()


@pytest.mark.parametrize("options", each_mount)
def test_a_sync_of_a_folder_or_of_everything_fails_if_a_cut_finds_it_waiting(options):
    with gemdisk.mount(disk=INSTANT, **options) as disk:
        session = find_session(str(disk.path))
        for arguments in (["."], ["-f", "f"], ["-f", "."]):
            shell("echo old > f; sync f .; echo new > t; mv t f; cat f", disk.path)
            disk.set(faults=["stall:time=60s"])
            command = ["sync", *arguments]
            with subprocess.Popen(command, cwd=disk.path, env=environment(disk)) as waiting:
                wait_until(lambda: session.ask("status")["in_drive"])
                disk.cut_power()
                disk.set(faults=[])
                assert waiting.wait() == 1
            assert (disk.path / "f").read_text() == "old\n"
