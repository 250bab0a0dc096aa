import json
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from disk_models.diskfile import preset_names, spec_class
from disk_models.schema import describe_keys
from gemdisk.errors import GemdiskError
from gemdisk.options.disks import (
    disk_file_text,
    disk_notes,
    open_disk,
    resolve_disk,
    split_disk_list,
)
from tests.disk_models.disksim import samples
from tests.disk_models.driving import MS, request, scattered, serve
from tests.gemdisk.cli.running import gemdisk

EXAMPLES = sorted((Path(__file__).parents[2] / "examples" / "disks").glob("*.toml"))
HEAD = 'version = 1\nkind = "constant"\n'
GOOD = HEAD + "capacity_gb = 1\nlatency_ms = 2\n"
ROTATING = 'version = 1\nkind = "rotating"\nrpm = 7200\naverage_seek_ms = 8\n'


def exercise(disk):
    ops = [each for op in ("write", "read", "discard") for each in scattered(disk, op, 5)]
    return serve(disk, [*ops, request("flush")], 4)


@pytest.mark.parametrize("spec", [*preset_names(), *map(str, EXAMPLES), "hdd-7200:rpm=5400"])
def test_each_disk_works_and_survives_being_written_out(spec, tmp_path):
    copy = tmp_path / "copy.toml"
    copy.write_text(disk_file_text(spec))
    assert exercise(open_disk(spec)) == exercise(open_disk(str(copy))) > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version is missing; start the file with"),
        ("version = 2", "version 2 is newer than this release; upgrade"),
        ("version = 1", "kind is missing; add one of"),
        ('version = 1\nkind = "rotatin"', "did you mean 'rotating'"),
        (HEAD + "capacity_gb = 1", "latency_ms (time of every request) is missing; add a number"),
        (GOOD + "srvers = 2", "unknown key 'srvers'; did you mean 'servers'"),
        (GOOD + "servers = 0", "servers cannot be 0; give a whole number from 1"),
        (GOOD + "servers = true", "servers cannot be true"),
        (GOOD + "servers = 1" + "0" * 5000, "not valid TOML"),
        (GOOD + "read_ms = nan", "read_ms cannot be nan"),
        (GOOD + "read_ms = inf", "read_ms cannot be inf"),
        (GOOD + 'read_ms = "5ms"', "read_ms cannot be '5ms'; give a number"),
        (GOOD + "read_ms = 1,5", "line 5"),
        (GOOD + "LATENCY_MS = 3", "latency_ms is given twice"),
        (GOOD + "x = " + "[" * 5000, "nest too deeply"),
        (GOOD + "x." * 500 + "x = 1", "nest too deeply"),
        (ROTATING + "zones = [{size_gb = 1, rate_mbs = 9}]", "'zones[0].rate_mbs'; did you mean"),
        (ROTATING + "capacity_gb = 1\nouter_mb_s = 5\ninner_mb_s = 9", "inner_mb_s: 9 is above"),
        ('version = 1\nkind = "mirror"\nmembers = []', "a list of 1 to 256 entries"),
        ('version = 1\nkind = "mirror"\nmembers = ["constant", "sd-sata"]', "members[1]: no pre"),
        ('version = 1\nkind = "mirror"\nmembers = ["bad.toml"]', "does a file list itself?"),
        ('version = 1\nkind = "concat"\nmembers = "mirror:members=constant,count=99"\ncount = 99',
         "over 256 drives"),
    ],
    ids=lambda value: value[-30:],
)  # fmt: skip
def test_a_bad_file_gets_its_name_the_key_and_the_fix(text, message, tmp_path):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(GemdiskError, match=f"^{re.escape(str(path))}: .*{re.escape(message)}"):
        open_disk(str(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_as_windows_saves_them(encoding, tmp_path):
    path = tmp_path / "DISK.TOML"
    path.write_text(GOOD.upper().replace(" ", "\xa0"), encoding=encoding, newline="\r\n")
    assert serve(open_disk(str(path)), [request()]) == 2 * MS


def test_settings_follow_a_path_that_has_colons(tmp_path):
    path = tmp_path / "at 12:30.toml"
    path.write_text(GOOD)
    assert serve(open_disk(f"{path}:latency_ms=.5, Servers=2"), [request()]) == MS // 2


@pytest.mark.parametrize(
    "settings",
    [
        "members=constant:latency_ms=3,capacity_gb=2,count=4",
        "count=4,members=constant:capacity_gb=2, Latency-MS=3",
        "members=constant:latency_ms=3,count=4,capacity_gb=2",
        "members.latency_ms=3,members=constant,members.capacity_gb=2,count=4",
        "members=concat:members=constant:latency_ms=3,capacity_gb=2,members.count=2,count=2",
        'members=["constant:latency_ms=3,capacity_gb=5","constant:latency_ms=1,capacity_gb=3"]',
        'members="constant:latency_ms=3,capacity_gb=2",count=4',
    ],
)
def test_a_member_takes_any_number_of_inline_settings(settings):
    spec = f"concat:{settings}"
    disk = open_disk(resolve_disk(spec, Path()))
    assert (disk.capacity * 512, serve(disk, [request()])) == (8e9, 3 * MS)
    assert len(split_disk_list(f"{spec},ssd-sata")) == 2


def test_a_setting_that_both_have_is_the_arrays_and_a_note_says_so():
    spec = "stripe:members=hdd-7200:rpm=5400,queue_depth=3,count=2"
    assert open_disk(spec).queue_depth == 3
    assert "write members.queue_depth=3" in disk_notes(spec)[0]
    assert open_disk(spec.replace("queue_depth", "members.queue_depth")).queue_depth == 6


def test_members_are_found_beside_the_file_that_lists_them(tmp_path):
    (tmp_path / "one.toml").write_text(GOOD)
    (tmp_path / "all.toml").write_text(
        'version = 1\nkind = "concat"\nmembers = ["one.toml", "one.toml:capacity_gb=3"]'
    )
    assert open_disk(str(tmp_path / "all.toml")).capacity * 512 == 4e9


@pytest.mark.parametrize(
    ("spec", "resolved"),
    [
        ("hdd-7200:rpm=5400", "hdd-7200:rpm=5400"),
        ("a.toml:rpm=5400", "/base/a.toml:rpm=5400"),
        ("/b/a.diskspecs", "/b/a.diskspecs"),
        ("installed-plugin", "installed-plugin"),
        ("stripe:members=a.py,count=2", "stripe:members=/base/a.py,count=2"),
        ("stripe:members=a.py:x=1,y=2", "stripe:members=/base/a.py:x=1,y=2"),
        ("mirror:members=['d/a.py:x=1,y=2','b']", 'mirror:members=["/base/d/a.py:x=1,y=2", "b"]'),
    ],
)
def test_resolving_paths(spec, resolved):
    assert resolve_disk(spec, Path("/base")) == resolved


def test_ignored_disksim_parameters_are_noted_once(tmp_path):
    path = samples.save(samples.texts({"Paint colour": "red"}), tmp_path)
    [note] = disk_notes(f"mirror:members={path},count=2")
    assert note.startswith(f"{path}: ignored parameters: ")


def test_a_flush_time_that_has_no_effect_is_noted():
    [note] = disk_notes("ssd-sata:flush_us=2000")
    assert "power_loss_protection=false" in note
    assert not disk_notes("ssd-sata:flush_us=2000,power_loss_protection=false")


def test_the_disks_command_lists_presets_and_keys():
    assert [
        disk["name"] for disk in json.loads(gemdisk("disks", "--json").stdout)
    ] == preset_names()
    assert re.search(r"^fill +0\.5 +share", gemdisk("disks", "ssd-sata:fill=0.5").stdout, re.M)
    assert "did you mean 'ssd-sata'" in gemdisk("disks", "sdd-sata", status=1).stderr


VALUES = st.one_of(
    st.sampled_from([0, 1, 2, 3, 64, 1000, 1e-3, 0.5, 1e6, "constant", "[]", "{}", "true"]),
    st.integers(),
    st.floats(),
    st.text(max_size=8),
)
STARTS = {
    "constant": "constant:",
    "ssd": "ssd-sata:",
    "rotating": "hdd-laptop:",
    "stripe": "stripe:members=constant,",
    "raid5": "raid5:members=constant,count=4,",
    "volume": "aws-gp2:",
    "shingled": "hdd-smr:",
}


@pytest.mark.parametrize("kind", STARTS)
@given(data=st.data())
def test_any_values_give_a_working_drive_or_our_error(kind, data):
    keys = st.sampled_from([key["key"] for key in describe_keys(spec_class(kind))])
    settings = data.draw(st.dictionaries(keys, VALUES, max_size=3))
    with suppress(GemdiskError):
        disk = open_disk(STARTS[kind] + ",".join(f"{k}={v}" for k, v in settings.items()))
        assert exercise(disk) >= 0


@given(st.integers(0, len(GOOD)), st.integers(0, 9), st.text(max_size=9))
def test_any_edit_gives_a_drive_or_our_error(tmp_path_factory, at, cut, inserted):
    path = tmp_path_factory.getbasetemp() / "edited.toml"
    path.write_text(GOOD[:at] + inserted + GOOD[at + cut :])
    with suppress(GemdiskError):
        assert open_disk(str(path)).capacity > 0
