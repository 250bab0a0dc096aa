"""Requeues and missing events, in binary blktrace and in what the real blkparse makes of it."""

import shutil
import struct
import subprocess

import pytest

from gemdisk.traces.exports.blkparse import blkparse_text
from gemdisk.traces.reading import open_trace
from tests.gemdisk.traces import samples
from tests.gemdisk.traces.samples import event, read, save

ACTIONS = {
    "Q": samples.QUEUE,
    "I": samples.INSERT,
    "D": samples.ISSUE,
    "R": samples.REQUEUE,
    "C": samples.COMPLETE,
    "A": 15 | 1 << 20,
}
TO_PARTITION = struct.pack(">IIQ", 253 << 20, 8 << 20 | 17, 0)


@pytest.fixture(params=["binary", "text"])
def read_files(request, tmp_path):
    """Reads the events of each CPU, as they are or through blkparse."""
    if request.param == "text" and not shutil.which("blkparse"):
        pytest.skip("blkparse is not installed")

    def reader(*cpus):
        paths = [save(tmp_path, b"".join(one), f"sdb.blktrace.{n}") for n, one in enumerate(cpus)]
        if request.param == "binary":
            return read(paths[0])
        text = subprocess.check_output(["blkparse", "-i", "sdb"], cwd=tmp_path)
        return read(save(tmp_path, text))

    return reader


def dealt(steps, cpus):
    """Events a microsecond apart, on each CPU in turn. A step is a letter, or one with a range."""
    files = [[] for _ in range(cpus)]
    for index, step in enumerate(steps):
        letter, lba, sectors = (step, 64, 16) if isinstance(step, str) else step
        own = files[index % cpus]
        extra = {"cpu": index % cpus, "sequence": len(own) + 1}
        extra["payload"] = TO_PARTITION * (letter == "A")
        own.append(event(1000 * (index + 1), ACTIONS[letter] | samples.READ, lba, sectors, **extra))
    return files


@pytest.mark.parametrize("cpus", [1, 2])
@pytest.mark.parametrize(
    ("steps", "microseconds"),
    [
        ("DRDC", [0]),
        ("DRDRDCDC", [0, 6]),
        ("DRDD", [0, 3]),
        ("DDRRDDCC", [0, 1]),
        ("DCRDC", [0, 3]),
        ("RDC", [0]),
        ("IDRIDC", [0]),
        ("IDRDCIDC", [0, 5]),
        ("QIDRIDCQ", [0, 7]),
        ("CRC", [0, 2]),
        (["D", ("C", 64, 8), ("R", 72, 8), ("D", 72, 8), ("C", 72, 8)], [0]),
        (["D", "R", ("D", 640, 16), "D"], [0, 2]),
        ([("I", 64, 8), *"DRIDC"], [0]),
    ],
)
def test_a_requeued_request_counts_once_at_its_first_time(read_files, steps, microseconds, cpus):
    trace, requests = read_files(*dealt(steps, cpus))
    assert [time // 1000 for time, *_ in requests] == microseconds
    assert trace.skipped == 0
    assert not any("lacks" in warning for warning in trace.warnings)


@pytest.mark.parametrize("steps", ["QDC", "AQDC"])
def test_gaps_in_each_cpus_sequence_are_counted(read_files, steps):
    first, second = dealt(steps * 10, 1)[0], dealt(steps * 20, 2)[1]
    assert not any("lacks" in warning for warning in read_files(first, second)[0].warnings)
    del first[5:8], second[9]
    trace, _ = read_files(first, second)
    assert sum("lacks 4 events" in warning for warning in trace.warnings) == 1


def test_a_real_recording_is_whole_until_events_are_taken_out(shared_file, tmp_path):
    path = shared_file("traces/sample.blktrace.0")
    assert read(path)[0].warnings == []
    data = path.read_bytes()
    starts = [at for at in range(0, 9000, 8) if data[at : at + 4] == data[:4]]
    trace, _ = read(save(tmp_path, data[: starts[50]] + data[starts[70] :]))
    assert "lacks 20 events" in trace.warnings[0]


def test_our_export_of_several_devices_has_no_gaps(tmp_path):
    rows = "".join(f"{n % 3},{n * 8},4096,R,{n}.5\n" for n in range(20))
    with open_trace(save(tmp_path, rows)) as trace:
        text = "".join(blkparse_text(trace))
    assert read(save(tmp_path, text))[0].warnings == []


@pytest.mark.parametrize("early", ["1266874889.709051616", "18446744073.709051616"])
def test_an_event_whose_time_blkparse_wrapped_comes_first(tmp_path, early):
    text = f"8,0 0 1 0.000000000 7 Q R 64 + 8 [a]\n8,0 1 1 {early} 7 Q R 8 + 8 [a]\n"
    trace, requests = read(save(tmp_path, text))
    assert requests == [(0, "read", 8, 8), (500_000, "read", 64, 8)]
    assert "wrapped the time of 1 event" in trace.warnings[0]


def test_so_does_one_in_blkparses_binary_dump(tmp_path):
    queued = samples.QUEUE | samples.READ
    dump = event(0, queued, 64, 8) + event(2**64 - 2 * 10**9, queued, 8, 8, cpu=1)
    assert read(save(tmp_path, dump))[1] == [(0, "read", 8, 8), (2 * 10**9, "read", 64, 8)]
