from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemdisk import GemdiskError, simulate
from gemdisk.workloads import workload_file
from tests.gemdisk.workloads.running import CAPACITY, DISK, MS, run

EXAMPLES = Path(__file__).parents[3] / "examples"
SAMPLE = '# café\nversion = 1\n\n[[app]]\nname = "é"\npattern = "random"\nrequests = 9\n'


@pytest.mark.parametrize(
    "path", [*EXAMPLES.glob("workloads/*"), *EXAMPLES.glob("fio/*")], ids=lambda path: path.name
)
def test_examples_run(path):
    summary = simulate(path, duration="1s")
    assert summary.total.requests > 10
    assert not any("honoured" in warning for warning in summary.warnings)


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.encode("utf-16-be"),
        SAMPLE.replace("\n", "\r\n").encode(),
        SAMPLE.replace(" = ", "\u00a0=\t").encode(),
        SAMPLE.replace("app", "App").replace("version", "VERSION").replace("rand", "Rand").encode(),
    ],
)
def test_saved_forms_give_the_same_result(tmp_path, data):
    path = tmp_path / "any name"
    path.write_text(SAMPLE)
    clean = simulate(path)
    path.write_bytes(data)
    assert simulate(path) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[app]]\nrequests = 1", "start the file with 'version = 1'"),
        ("version = 2\nnovelty = 1", "upgrade gemdisk"),
        ("version = 1", r"add an \[\[app\]\]"),
        ("version = 1\n[[app]]\nsize = 4KiB", "line 3.*quotes"),
        ("version = 1\nx = " + "[" * 5000, "nest too deeply"),
        ("version = 1\n[[app]]\nname = 'a'\n[[app]]\nname = 'a'", "two applications"),
    ],
)
def test_bad_files(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(GemdiskError, match=f"bad.toml.*{message}"):
        simulate(path)


@pytest.mark.parametrize(
    ("app", "message"),
    [
        ({"thnik": "1ms"}, "did you mean 'think'"),
        ({"think": 5}, "think: '5' is not a duration"),
        ({"size": 0}, "size: it must be more than zero"),
        ({"size": {"mean": "4k"}}, "add distribution"),
        ({"size": {"values": [1, 2], "weights": [1]}}, "one for each value"),
        ({"offset": "101%"}, "not a percentage"),
        ({"offset": "2GB"}, "reaches 2 GB into a disk of 1.02 GB"),
        ({"span": "4KiB", "size": "8KiB"}, "cannot hold"),
        ({"burst": 3}, "needs a 'rate'"),
        ({"rate": 1, "on": "1s"}, "'off' is missing"),
        ({"rate": 1, "period": "1s"}, "keep one"),
        ({"phase": [{"duration": "1s"}]}, "nothing ever arrives"),
        ({"readahead": "128k", "depth": 2}, "one call at a time"),
        ({"indirect_blocks": True}, "needs read-ahead"),
        ({"mix": [{"stop": "1s"}]}, "no entry applies"),
        ({"op": "write", "reads": 0.5}, "mixed"),
        ({"weight": 0}, "weight"),
        ({"count": 100_001}, "count"),
    ],
)
def test_bad_applications(app, message):
    with pytest.raises(GemdiskError, match=f"application db.*{message}"):
        run({"app": [{"name": "db", "requests": 1, **app}]})


WORDS = ["random", "mixed", "write", "poisson", "normal", "4KiB", "1MiB", "1ms", "3ms", "50%", "0"]
SCALARS = st.sampled_from([*WORDS, 0, 1, 2, 0.5, True, -1, float("nan"), 1e300]) | st.text(
    max_size=3
)
INNER_KEYS = ["distribution", "min", "max", "mean", "values", "rate", "duration", "every", "size"]
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(INNER_KEYS), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(workload_file._APPLICATION_KEYS), VALUES, max_size=2))
def test_any_application_gives_valid_requests_or_our_error(app):
    with suppress(GemdiskError):
        for request in run({"app": [app]}, DISK, duration_ns=20 * MS)[0]:
            assert 0 <= request.lba <= request.lba + request.sectors <= CAPACITY


@given(st.integers(0, len(SAMPLE)), st.binary(max_size=6))
def test_a_damaged_file_gives_a_result_or_our_error(tmp_path_factory, at, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(SAMPLE.encode()[:at] + junk + SAMPLE.encode()[at + 1 :])
    with suppress(GemdiskError):
        assert run(path, duration_ns=20 * MS)[1].total.requests <= 20
