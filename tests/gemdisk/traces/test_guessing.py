"""Tencent's and Alibaba's traces, and how far a guess at a format is trusted."""

import pytest

from gemdisk.errors import GemdiskError
from tests.gemdisk.traces.samples import REQUESTS, TEXTS, read, save
from tests.gemdisk.traces.test_reading import SAVED_FORMS

HEADER = "Timestamp,Offset,Size,IOType,VolumeID\n"
TENCENT = """\
1538323200,2048,8,0,1063
1538323200,100000,16,1,1282
1538323201,2056,8,0,1063
1538323203,64,128,1,1282
"""
SECONDS = (0, 0, 1, 3)
EXPECTED = [(time * 10**9, *rest) for time, (_, *rest) in zip(SECONDS, REQUESTS, strict=True)]


@pytest.mark.parametrize("header", ["", HEADER])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_tencent_in_each_saved_form(tmp_path, form, header):
    trace, requests = read(save(tmp_path, SAVED_FORMS[form](header + TENCENT)))
    assert (trace.format, requests, trace.skipped) == ("tencent", EXPECTED, 0)
    assert [app.name for app in trace.apps] == ["volume1063", "volume1282"]
    (warning,) = trace.warnings
    assert "whole seconds" in warning


@pytest.mark.parametrize(
    ("row", "name"),
    [
        (lambda n: f"{1538323200 + n // 9},{n * 8},8,1,1063", "tencent"),
        (lambda n: f"{1538323200 + n // 9},0,8,1,1063", "tencent"),
        (lambda n: f"{n // 9} {n * 8000} 8 1 1063", "tencent"),
        (lambda n: f"{n // 9};0;8;{n % 2};1", "tencent"),
        (lambda n: f"{n} {n % 14} {8 + n * 8} 1 {n % 2}", "disksim"),
        (lambda n: f"{1538323200 + n * 50_000},0,{8 + n * 8},1,1", "disksim"),
        (lambda n: f"{n} {8 << 20} {8 + n * 8} 1 0", "disksim"),
        (lambda n: f"{1538323200 + n},0,{8 + n * 8},8,1", "disksim"),
    ],
)
def test_tencents_writes_are_told_from_disksims_single_sectors(tmp_path, row, name):
    trace, requests = read(save(tmp_path, "".join(row(n) + "\n" for n in range(50))))
    assert (trace.format, len(requests)) == (name, 50)


def test_tencents_columns_with_other_times_are_not_taken_for_disksims(tmp_path):
    text = "".join(f"{n}.25,{n * 8000},8,1,1063\n" for n in range(50))
    with pytest.raises(GemdiskError, match="not a trace in a known format"):
        read(save(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEADER + TENCENT, EXPECTED),
        ("device_id,opcode,offset,length,timestamp\n" + TEXTS["alibaba"], REQUESTS),
    ],
)
def test_a_header_gives_the_order_of_the_columns(tmp_path, text, expected):
    turned = "".join(",".join(["x", *line.split(",")[::-1]]) + "\n" for line in text.split())
    assert read(save(tmp_path, turned))[1] == expected


def test_grouped_digits_under_a_header_are_not_taken_for_columns(tmp_path):
    text = 'device_id,opcode,offset,length,timestamp\n4,R,"1,048,576","4,096","1,577,808"\n'
    with pytest.raises(GemdiskError, match="rounded or grouped"):
        read(save(tmp_path, text + text.splitlines(keepends=True)[1] * 3))


def test_tencents_times_in_milliseconds(tmp_path):
    text = "".join(row.replace(",", "000,", 1) + "\n" for row in TENCENT.split())
    trace, requests = read(save(tmp_path, text))
    assert requests == EXPECTED
    (warning,) = trace.warnings
    assert "assumed ms" in warning


def test_alibabas_damaged_first_row_is_no_title(tmp_path):
    trace, requests = read(save(tmp_path, "NaN,R,0,512,1577808144350000\n" + TEXTS["alibaba"]))
    assert (requests, trace.skipped) == (REQUESTS, 1)


@pytest.mark.parametrize("lost", range(2, 25))
def test_a_cut_in_tencents_last_row_is_reported(tmp_path, lost):
    trace, requests = read(save(tmp_path, TENCENT[:-lost]))
    assert requests == EXPECTED[:3]
    assert "truncated" in trace.warnings[-1]


@pytest.mark.parametrize("name", ["disksim", "spc", "msr", "alibaba", "validation", "blkparse"])
def test_a_guess_that_skips_many_lines_is_refused_until_the_format_is_named(tmp_path, name):
    good = TEXTS[name] * 100  # more than the lines that the guess is made from
    count = good.count("\n")
    trace, _ = read(save(tmp_path, good + "1 2\n" * (count // 10)))
    assert trace.skipped == count // 10
    path = save(tmp_path, good + "1 2\n" * (count // 5))
    message = f"{count // 5} of its .* first is line {count + 1} .* --format {name}"
    with pytest.raises(GemdiskError, match=message):
        read(path)
    trace, requests = read(path, format=name)
    assert (len(requests), trace.skipped) == (400, count // 5)


@pytest.mark.parametrize("name", ["gemdisk", "iolog"])
def test_a_file_that_states_its_format_is_no_guess(tmp_path, name):
    trace, requests = read(save(tmp_path, TEXTS[name] + "1 2\n" * 5))
    assert (requests, trace.skipped) == (REQUESTS, 5)


@pytest.mark.parametrize("hashes", ["", " 0f", " 0f" * 8])
def test_fius_rows_name_their_process_and_device_whatever_hashes_follow(tmp_path, hashes):
    rows = [row.rpartition(" ")[0] + hashes for row in TEXTS["fiu"].splitlines()]
    trace, requests = read(save(tmp_path, "\n".join(rows)))
    assert (trace.format, requests, list(trace.extents)) == ("fiu", REQUESTS, ["6,0"])
    assert [app.name for app in trace.apps] == ["postgres", "Web Content", "pdflush"]
