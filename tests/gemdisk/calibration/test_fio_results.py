import json
import re
import shutil
import subprocess
import textwrap
from dataclasses import replace
from random import Random

import pytest

from gemdisk.calibration.loads import Load, Measurement
from gemdisk.errors import GemdiskError

MIB = 1 << 20
SHARED = "[global]\ndirect=1\nsize=1m\nfilename=data\n"
FIO_3 = """\
wal: (g=0): rw=write, bs=(R) 2300B-2300B, (W) 2300B-2300B, (T) 2300B-2300B, ioengine=sync, iodepth=1
fio-3.16
Starting 1 process
wal: Laying out IO file (1 file / 22MiB)
wal: (groupid=0, jobs=1): err= 0: pid=7: Fri Sep  8 14:46:38 2023
  write: IOPS=501, BW=1126KiB/s (1153kB/s)(22.0MiB/20000msec); 0 zone resets
    clat (usec): min=3, max=2052, avg=10.37, stdev=25.16
     lat (usec): min=4, max=2053, avg=11.34, stdev=25.18
    clat percentiles (usec):
     | 99.00th=[   25], 99.50th=[   31]
  fsync/fdatasync/sync_file_range:
    sync (usec): min=451, max=24.2k, avg=1980.47, stdev=1036.43
    sync percentiles (msec):
     |  1.00th=[    1], 95.00th=[    3],
     | 99.00th=[    7], 99.50th=[    9]
  cpu          : usr=0.92%, sys=3.29%, ctx=18518, majf=0, minf=17
  IO depths    : 1=200.0%, 2=0.0%, 4=0.0%, 8=0.0%, 16=0.0%, 32=0.0%, >=64=0.0%
     issued rwts: total=0,10029,0,0 short=10029,0,0,0 dropped=0,0,0,0

Run status group 0 (all jobs):
  WRITE: bw=1126KiB/s (1153kB/s), 1126KiB/s-1126KiB/s (1153kB/s-1153kB/s), io=22.0MiB (23.1MB)
"""
FIO_2 = """\
my test: (g=0): rw=randrw, bs=8K-8K/8K-8K/8K-8K, ioengine=libaio, iodepth=16
...
fio-2.2.10
Starting 2 processes
my test: (groupid=0, jobs=2): err= 0: pid=27: Sun Apr 27 16:11:59 2015
  read : io=2400.0MB, bw=245760KB/s, iops=30720 , runt= 10000msec
    clat (usec): min=156, max=1209.4K, avg=780.20, stdev=65.13
     lat (usec): min=161, max=1209.4K, avg=781.60, stdev=65.09
    clat percentiles (usec):
     | 99.00th=[ 3100], 99.50th=[ 3670]
  write: io=819200KB, bw=81920KB/s, iops=10240, runt= 10000msec
     lat (usec): min=161, max=1209, avg=780.60, stdev=65.09
  cpu          : usr=6.56%, sys=23.11%, ctx=266267, majf=0, minf=8
     issued    : total=r=307200/w=102400/d=0, short=r=0/w=0/d=0, drop=r=0/w=0/d=0

Run status group 0 (all jobs):
   READ: io=2400.0MB, aggrb=245760KB/s, minb=245760KB/s, maxb=245760KB/s, mint=10000msec

Disk stats (read/write):
  sda: ios=307000/102000, merge=0/0, ticks=271/375906, in_queue=348508, util=98.08%
"""
SYNCED = Load(0, True, 2300, 1, 1, 22 * MIB, writes_per_flush=1, buffered=True, like="ext4")
ROWS = [Measurement(SYNCED, 501.45, 7000), Measurement(Load(0.75, False, 8192, 32, 2), 40960, 3100)]


@pytest.mark.parametrize(
    "pasted",
    [
        lambda text: text,
        lambda text: "[me@host ~]$ fio job.fio\n" + text.replace("\n", "\r\n"),
        lambda text: f"Is this slow?\n```\n{textwrap.indent(text, '    ')}```\nThanks",
        lambda text: textwrap.indent(text.replace(", ", ",\n"), "> > "),
        lambda text: text.replace("  ", "\xa0 ").replace("\n", "\n\n"),
        lambda text: re.sub(r"Run status.*\n.*\n", "", text),
    ],
)
def test_plain_output_as_people_paste_it(read, pasted):
    assert read(pasted(FIO_3 + FIO_2))[1] == ROWS


@pytest.mark.parametrize(("text", "row"), [(FIO_3, ROWS[0]), (FIO_2, ROWS[1])], ids=["3", "2"])
def test_output_that_is_cut_anywhere_is_read_rightly_or_refused(read, text, row):
    accepted = 0
    for end in range(0, len(text), 5):
        try:
            (found,) = read(text[:end])[1]
        except GemdiskError:
            continue
        accepted += 1
        assert found.load == row.load and found.p99_us in (None, row.p99_us), text[:end]
        assert found.iops == pytest.approx(row.iops, rel=0.001)
    assert accepted > 50


def test_a_pasted_command_stands_in_for_the_opening_lines(read):
    results = FIO_2[FIO_2.index("  read :") :]
    with pytest.raises(GemdiskError, match="paste fio's command too"):
        read(results)
    command = "# sudo fio -filename=/dev/sdb --direct 1 --rw=randrw --bs=8k --group_reporting \\\n"
    command += "  --ioengine=libaio --iodepth=16 --numjobs=2 --name='my test'\n"
    assert read(command + results) == read(command + FIO_2) == ("/dev/sdb", ROWS[1:], [])
    assert "ran without direct=1" in read(command.replace("--direct 1", "") + FIO_2)[2][0]


def test_the_figures_give_away_what_plain_output_does_not_state(read):
    assert "page cache" in read(FIO_2.replace("ios=307000", "ios=900"))[2][0]
    assert read(FIO_2.replace("2 processes", "4 processes"))[1][0].iops == 2 * 40960
    for text, message in (
        (FIO_2.replace("avg=78", "avg=1").replace("avg=10", "avg=11"), "paced or synced"),
        (FIO_2.replace("err= 0", "err= 5"), "error 5"),
        (FIO_2 + "  sdb: ios=9000/0, merge=0/0, ticks=1/1", "several drives"),
    ):
        with pytest.raises(GemdiskError, match=message):
            read(text)


@pytest.mark.parametrize(("size", "share"), [(22, 0), (21, 0), (10, 0.5)])
def test_a_job_that_writes_more_than_its_file_holds_overwrites(read, size, share):
    assert read(FIO_3.replace("/ 22MiB", f"/ {size}MiB"))[1][0].load.overwritten == share


def test_the_user_may_say_what_synced_results_were_measured_on(read):
    assert read(FIO_3, like="none")[1][0].load.like is None
    assert read("sync_write_iops\n500\n")[1][0].load.like is None
    assert read("sync_write_iops\n500\n", like="ext4")[1][0].load.like == "ext4"
    assert "changes nothing" in read(FIO_2, like="ext4")[2][0]


def job(name="a", group=0, iops=1000.0, latency_us=4000, **options):
    side = {"iops": iops, "bw": iops * 4, "runtime": 10_000, "lat": {"mean": latency_us}}
    side["clat"] = {"percentile": {"99.000000": 9000}}
    options = {"rw": "randread", "ioengine": "libaio", "iodepth": "4", "direct": "1"} | options
    return {"jobname": name, "groupid": group, "job options": options, "read": side}


def test_fio_2_among_warnings_with_jobs_that_did_not_measure_the_drive(read):
    jobs = [job(), job("cached", 1, direct="0"), job("paced", 2, rate_iops="1000")]
    jobs += [job("one", 3), job("other", 3, rw="read"), job("bad", 4) | {"error": 5}]
    _, rows, notes = read(f"fio: a warning\n{json.dumps({'jobs': jobs}, indent=2)}\nDisk stats\n")
    assert rows == [Measurement(Load(1, False, 4096, 4), 1000, 9000)]
    reasons = ("rate_iops", "stonewall", "error 5", "direct=1")
    assert all(reason in note for reason, note in zip(reasons, notes, strict=True))


def test_the_depth_is_the_one_that_the_latency_shows(read):
    assert read({"jobs": [job(iodepth="32", latency_us=1000)]})[1][0].load.depth == 1


@pytest.mark.parametrize("latency_us", [float("nan"), float("inf"), -1, None])
def test_an_impossible_figure_is_refused(read, latency_us):
    with pytest.raises(GemdiskError, match="not as fio writes it"):
        read({"jobs": [job(latency_us=latency_us)]})


def test_results_may_be_wrapped(read):
    result = {"jobs": [job()]}
    assert read({"jobs": 2, "data": [{"result": result}]}) == read(result)


@pytest.mark.parametrize(("elapsed", "depths"), [(11, [8]), (21, [4, 4])])
def test_groups_ran_together_if_the_run_was_too_short_for_turns(read, elapsed, depths):
    jobs = [job(name, group) | {"elapsed": elapsed} for group, name in enumerate("ab")]
    _, rows, notes = read({"jobs": jobs})
    assert [row.load.depth for row in rows] == depths and not notes


@pytest.fixture
def fio(tmp_path):
    """Runs a job file, and gives its plain output, its JSON and the two as fio joins them."""
    if not shutil.which("fio"):
        pytest.skip("needs fio")

    def fio(jobs):
        (tmp_path / "job.fio").write_text(jobs)
        command = ["fio", "--output-format=normal,json", "--output=out", "job.fio"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        both = (tmp_path / "out").read_text()
        if "direct=1/buffered=0" in done.stderr + both:
            pytest.skip("the temporary folder has no direct I/O")
        assert not done.returncode, done.stderr
        start, end = both.index("{\n"), both.rindex("\n}") + 2
        return both[:start] + both[end:], both[start:end], both

    return fio


@pytest.mark.parametrize(
    ("jobs", "expected"),
    [
        ("rw=randread\n[a]\n[global]\nrw=write\n[b]\nstonewall", [("randread", 1), ("write", 1)]),
        ("rw=randread\n[a]\n[global]\nrw=read\n[b]\nstonewall", [("randread", 1), ("read", 1)]),
        ("[a]\nrw=randwrite\nverify=crc32c", [("randwrite", 1)]),
        ("rw=randread\n[a]\n[b]\nwait_for=a", [("randread", 1)] * 2),
        ("[a]\nrw=randread\npercentage_random=0", [("read", 1)]),
        ("[a]\nrw=randrw\nunified_rw_reporting=1", [("randrw", 1)]),
        ("[a]\nrw=read:64k", "neither sequential nor"),
        ("group_reporting\n[a]\nrw=randread\n[b]\nrw=write\nbs=1m", "group_reporting"),
    ],
)
def test_jobs_whose_results_mislead(read, fio, jobs, expected):
    plain, as_json, both = fio(SHARED + jobs)
    for text in (as_json, both, f"{SHARED}{jobs}\n$ fio job.fio\n{plain}"):
        if isinstance(expected, str):
            with pytest.raises(GemdiskError, match=expected):
                read(text)
        else:
            assert [(row.load.rw, row.load.depth) for row in read(text)[1]] == expected


def drawn(random):
    """A job's options, and the load that it makes."""
    mode, block = random.choice(["read", "write", "rw"]), random.choice([512, 4096, 12288, 16384])
    in_order, jobs = random.random() < 0.5, random.choice([1, 1, 3])
    options = [f"rw={'rand' * (not in_order)}{mode}", f"bs={block}", f"numjobs={jobs}"]
    options += [f"size={block * 200}", "rwmixread=70", "iodepth=8"]
    options += [flag for flag in ("group_reporting", "thread") if random.random() < 0.5]
    load = Load({"read": 1, "write": 0, "rw": 0.7}[mode], in_order, block, jobs, jobs, block * 200)
    if mode == "write" and random.random() < 0.7:
        every, call = random.choice([1, 4]), random.choice(["fsync", "fdatasync"])
        load = replace(load, writes_per_flush=every, sync=call, like="ext4")
        return [*options, f"{call}={every}"], load
    if random.random() < 0.5:  # without times, the depth cannot depend on the machine's load
        return [*options, "ioengine=libaio", "gtod_reduce=1"], replace(load, depth=8 * jobs)
    return [*options, "disable_lat=1", "disable_clat=1"], load


@pytest.mark.parametrize("seed", range(6))
def test_drawn_jobs_give_their_loads_in_both_forms(read, fio, seed):
    options, load = drawn(Random(seed))
    plain, as_json, _ = fio("\n".join([SHARED, "[a]", *options]))
    command = " --".join(["$ fio", "name=a", *SHARED.split()[1:], *options])
    sides = [job[op] for job in json.loads(as_json)["jobs"] for op in ("read", "write")]
    for text in (as_json, f"{command}\n{plain}", plain):
        (row,) = read(text)[1]
        assert row.iops == pytest.approx(sum(side["iops"] for side in sides), rel=0.01)
        assert row.load.reads == pytest.approx(load.reads, abs=0.1)
        unshown = ("span_bytes", "overwritten", "buffered") if text is plain else ("overwritten",)
        assert row.load == replace(load, **{k: getattr(row.load, k) for k in ("reads", *unshown)})
