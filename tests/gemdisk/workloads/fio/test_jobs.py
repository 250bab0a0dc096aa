import json
import shutil
import subprocess
from collections import Counter
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemdisk import GemdiskError
from gemdisk.options.settings import Settings
from gemdisk.simulation.inputs import FioInput, load_input
from gemdisk.simulation.runner import run_simulation
from gemdisk.workloads.distributions import RandomStream
from gemdisk.workloads.fio.blocks import NOWHERE, BlockMap, Shuffle
from gemdisk.workloads.fio.syntax import Section, parse_amount, size_units
from tests.gemdisk.workloads.running import CAPACITY, DISK, MS, WIDE_DISK, arrivals_ms, places, run


@pytest.fixture
def fio(tmp_path):
    """Simulates a job file written with spaces for line ends."""

    def simulate(text, disk=WIDE_DISK):
        path = tmp_path / "job.fio"
        path.write_text("[global]\ndirect=1\n" + text.replace(" ", "\n").replace("~", " ") + "\n")
        return run(path, disk)

    return simulate


@pytest.mark.skipif(not shutil.which("fio"), reason="fio is not installed")
def test_requests_equal_those_of_fio_itself(fio, tmp_path):
    jobs = [
        "size=16k offset=8k",
        "size=18k",
        "size=16k io_size=40k",
        "size=16k loops=2 io_size=8k",
        "size=16k loops=2 number_ios=3",
        "size=16k number_ios=7",
        "size=32k io_size=50%",
        "size=16k filesize=64k",
        "filesize=32k offset=16k",
        "size=16k time_based",
        "size=0x8000 bs=8K",
        "size=64ki bs=16k",
        "size=64KiB bs=16k",
        "kb_base=1000 size=64k bs=16kib",
        "rw=write size=24k fsync=2",
        "rw=write size=24k fsync=2 end_fsync=1",
        "rw=write size=64k bs=4k,16k",
        "rw=write:4k size=32k",
        "rw=rw rwmixread=100 rwmixwrite=100 size=16k",
        "rw=randread size=64k",
        "rw=randwrite size=32k loops=2",
    ]
    sections = [f"[j{n}] write_iolog=log{n} {job}" for n, job in enumerate(jobs)]
    (tmp_path / "real.fio").write_text(" ".join(sections).replace(" ", "\n") + "\n")
    subprocess.run(["fio", "--thread", "real.fio"], cwd=tmp_path, check=True, capture_output=True)
    for number, job in enumerate(jobs):
        rows = [line.split()[-3:] for line in (tmp_path / f"log{number}").read_text().splitlines()]
        theirs = [
            ("flush", 0, 0) if op == "sync" else (op, int(at) // 512, int(size) // 512)
            for op, at, size in rows
            if op in ("read", "write", "sync")
        ]
        ours = [(r.op, r.lba, r.sectors) for r in fio(f"[j] {job}")[0]]
        order = sorted if "rand" in job else list
        assert order(ours) == order(theirs), job


@pytest.mark.parametrize(
    ("text", "value"),
    [("4k", 4096), ("4KB", 4096), ("4KiB", 4000), ("0x10", 16), ("(2*8k+512)", 16896)],
)
def test_units(text, value):
    assert parse_amount(text, size_units(1024)) == value


@pytest.mark.parametrize("count", [1, 2, 17, 1000])
def test_a_shuffle_gives_every_block_once_a_pass(count):
    shuffle = Shuffle(count, RandomStream("x"))
    assert sorted(shuffle.take() for _ in range(count)) == list(range(count))
    assert shuffle.take() == NOWHERE


@pytest.mark.parametrize("count", [1, 1024, 5000])
def test_a_block_map_gives_every_block_once(count):
    blocks, draws, claimed = BlockMap(count), RandomStream("x"), []
    while (first := blocks.next_free(draws.below(count))) != NOWHERE:
        claimed += range(first, first + blocks.claim(first, 1 + draws.below(1500)))
    assert sorted(claimed) == list(range(count))


def test_a_shuffle_seeks_as_far_as_chance_does():
    count = 3_000_000_000
    shuffle = Shuffle(count, RandomStream("x"))
    distances = [abs(a - b) for a, b in pairwise(shuffle.take() for _ in range(10_001))]
    assert sum(distances) / 10_000 == pytest.approx(count / 3, rel=0.025)


def test_norandommap_repeats(fio):
    requests, _ = fio("[j] rw=randread size=4m norandommap")
    assert len({r.lba for r in requests}) == pytest.approx(1024 * 0.632, abs=40)


def test_reads_and_writes_each_keep_their_own_place(fio):
    requests, _ = fio("[j] rw=readwrite rwmixread=75 size=8m")
    reads, writes = ([r.lba for r in requests if r.op == op] for op in ("read", "write"))
    assert len(writes) == pytest.approx(512, abs=60)
    assert reads + writes == [*range(0, 8 * len(reads), 8), *range(0, 8 * len(writes), 8)]


def test_block_size_ranges_and_splits(fio):
    assert {r.sectors for r in fio("[j] size=4m bsrange=16k-4k")[0]} == {8, 16, 24, 32}
    sizes = Counter(
        r.sectors for r in fio("[j] size=99m number_ios=2000 bssplit=4k/50:1k/:32k/")[0]
    )
    assert sizes == pytest.approx({8: 1000, 2: 500, 64: 500}, abs=70)


def test_trimwrite_writes_what_it_trimmed(fio):
    requests, _ = fio("[j] rw=trimwrite size=8k")
    assert [(r.op, r.lba) for r in requests] == [
        ("discard", 0),
        ("write", 0),
        ("discard", 8),
        ("write", 8),
    ]


def test_a_random_job_can_jump_every_few_blocks(fio):
    requests, _ = fio("[j] rw=randread:3 size=512m number_ios=6")
    assert [b.lba - a.lba == 8 for a, b in pairwise(requests)] == [True, True, False, True, True]


def test_files_are_packed_and_shared_by_name(fio):
    requests, _ = fio(
        "number_ios=1 size=1m [a] numjobs=2 [b] filename=f numjobs=2 offset_increment=1m "
        "[c] filename=f [d] size=8k nrfiles=2 number_ios=2"
    )
    assert [(r.app.name, r.lba) for r in requests] == [
        *[("a-1", 0), ("a-2", 2048), ("b-1", 4096), ("b-2", 6144)],
        *[("c", 4096), ("d", 8192), ("d", 8200)],
    ]


def test_a_device_is_the_whole_disk(fio):
    requests, _ = fio("[j] filename=/dev/sdz offset=50% bs=100m")
    assert places(requests) == [(1_024_000 + 204_800 * n, 204_800) for n in range(4)]


def test_a_job_with_no_size_takes_that_of_its_file(fio, tmp_path):
    (tmp_path / "old").write_bytes(bytes(3 << 20))
    requests, _ = fio(
        f"bs=1m directory={tmp_path} [found] filename=old [makes] filename=new size=2m "
        "[follows] filename=new"
    )
    assert Counter(r.app.name for r in requests) == {"found": 3, "makes": 2, "follows": 2}
    assert len(fio("[/dev/sdz] bs=100m")[0]) == CAPACITY // 204_800


def test_a_found_size_travels_with_the_sections(tmp_path):
    """As to a sweep's worker, where the file may be another or none."""
    (tmp_path / "old").write_bytes(bytes(12288))
    (tmp_path / "job.fio").write_text(f"[j]\ndirect=1\nfilename={tmp_path}/old\n")
    sent = json.dumps(
        [each.edited({"rw": "write"}) for each in load_input(tmp_path / "job.fio").sections]
    )
    (tmp_path / "old").unlink()
    requests, summary = run(FioInput([Section(*each) for each in json.loads(sent)], "job"))
    assert ([r.op for r in requests], summary.warnings) == (["write"] * 3, [])


def test_an_offset_in_percent_of_no_file_draws_a_warning(fio):
    requests, summary = fio("[j] size=4k offset=50%")
    assert places(requests) == [(0, 8)]
    assert "give the offset in bytes" in summary.warnings[0]


def test_o_sync_flushes_after_every_write(fio):
    assert [r.op for r in fio("[j] rw=write size=8k sync=1")[0]] == ["write", "flush"] * 2


def test_a_poisson_rate_counts_requests_whatever_their_size(fio):
    job = "[j] size=900m bssplit=4k/50:64k/50 rate_iops=100 rate_process=poisson runtime=20"
    assert len(fio(job)[0]) == pytest.approx(2000, rel=0.08)


@pytest.mark.parametrize(
    ("job", "given", "expected"),
    [
        ("prioclass=1 prio=2 cgroup_weight=200", {}, ("realtime", 3)),
        ("prioclass=1 prio=2 cgroup_weight=200", {"weight": 5}, ("realtime", 5)),
        ("prioclass=3", {"class": "normal"}, ("normal", 1)),
        ("prio=0", {"class": "idle"}, ("idle", 2)),
    ],
)
def test_a_priority_yields_to_the_runs_settings(tmp_path, job, given, expected):
    path, trace, requests = tmp_path / "job.fio", tmp_path / "trace.csv", []
    path.write_text("\n".join(["[j]", "size=4k", "numjobs=2", *job.split()]))
    run_simulation(path, Settings(DISK, apps={"j": given}), trace=trace, on_request=requests.append)
    assert [(r.app.service_class, r.app.weight) for r in requests] == [expected] * 2
    assert f"class%3D{expected[0]}" in trace.read_text()


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ("iodepth=2", [0, 1, 2, 3]),
        ("iodepth=2 ioengine=libaio", [0, 0, 1, 1]),
        ("iodepth=2 ioengine=libaio thinktime=2000", [0, 3, 6, 9]),
        ("iodepth=4 ioengine=libaio thinktime=2ms thinktime_blocks=2", [0, 0, 3, 3]),
        ("rate_iops=100", [0, 10, 20, 30]),
        ("rate=400k startdelay=1", [1000, 1010, 1020, 1030]),
        ("runtime=2ms", [0, 1]),
        ("runtime=6ms time_based", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_pace(fio, options, times):
    assert arrivals_ms(fio(f"[j] size=16k {options}")[0]) == times


def test_a_rate_limits_each_direction(fio):
    requests, _ = fio("[j] rw=randrw size=1g rate_iops=100,20 runtime=2", "constant")
    assert Counter(r.op for r in requests) == {"read": 200, "write": 40}


def test_stonewall_wait_for_and_exitall(fio):
    requests, _ = fio(
        "size=8k [a] exitall [endless] runtime=9 time_based thinktime=5s "
        "[b] stonewall [c] size=16k [d] wait_for=b [e] stonewall"
    )
    starts = {r.app.name: r.arrival_ns // MS for r in reversed(requests)}
    assert starts == {"a": 0, "endless": 0, "b": 2, "c": 2, "d": 4, "e": 6}


def test_globals_reach_only_later_jobs_with_includes_and_variables(fio, tmp_path, monkeypatch):
    monkeypatch.setenv("BLOCK", "16k")
    (tmp_path / "more.fio").write_text("bs=${BLOCK} ; a remark\nprio=0\n")
    requests, _ = fio("size=1m number_ios=1 [a] [global] include~more.fio [b]")
    assert [(r.sectors, r.app.weight) for r in requests] == [(8, 1), (32, 2)]


def test_every_option_not_honoured_is_named(fio):
    _, summary = fio(
        "[j] size=8k direct=0 verify=md5 random_distribution=zipf:1.2 group_reporting nonsense=3 "
        "[burn] ioengine=cpuio"
    )
    assert "job burn is left out" in summary.warnings[0]
    assert "buffered I/O is not honoured: j " in summary.warnings[1]
    assert summary.warnings[2].endswith("verify=md5, nonsense=3, random_distribution=zipf:1.2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no jobs"),
        ("[j]", "size of its file is unknown"),
        ("[j] filesize=1m offset=2m", "past the end"),
        ("[j] size=2g", "the disk holds 1.02 GB"),
        ("[j] size=1.5m", "line 4: size=1.5m"),
        ("[j] size=${UNSET_SIZE}", r"\$UNSET_SIZE is not set"),
        ("[j] size=1m rw=randomread", "did you mean 'randread'"),
        ("[j] size=1m bs=1000", "512-byte"),
        ("[j] size=1m bssplit=4k/70:8k/70", "add up to 100"),
        ("[j] size=1m wait_for=k", "above this one"),
        ("[j] include~job.fio", "include itself"),
    ],
)
def test_bad_jobs(fio, text, message):
    with pytest.raises(GemdiskError, match=f"job.fio.*{message}"):
        fio(text)


KEYS = "rw bs bsrange bssplit ba size filesize io_size offset offset_increment rate rate_iops fsync"
KEYS += " nrfiles thinktime startdelay runtime time_based loops filename kb_base percentage_random"
WORDS = "0 1 2 4k 64k 4k,16k ,8k 4k-16k 4k/10:8k/ 50% randrw rw:-8k randtrimwrite (1/0) 2ms /dev/x"


@settings(max_examples=150)
@given(
    st.dictionaries(
        st.sampled_from(KEYS.split()),
        st.sampled_from(WORDS.split()) | st.text("019k-:/,%()*x$ {}\0", max_size=5),
        max_size=3,
    )
)
def test_any_job_gives_valid_requests_or_our_error(tmp_path_factory, options):
    path = tmp_path_factory.getbasetemp() / "fuzz.fio"
    path.write_text("[j]\nsize=100k\n" + "".join(f"{k}={v}\n" for k, v in options.items()))
    with suppress(GemdiskError):
        for request in run(path, DISK, duration_ns=30 * MS)[0]:
            assert 0 <= request.lba <= request.lba + request.sectors <= CAPACITY
            assert request.sectors or request.op == "flush"
