import pytest

from gemdisk.calibration.loads import Load, Measurement
from gemdisk.calibration.sources.reading import read_measurements
from gemdisk.errors import GemdiskError

HEADER = "device,rw,block_bytes,iodepth,numjobs,file_bytes,iops,mean_latency_us,p99_latency_us\n"
TABLE = (
    HEADER + "Mine,randread,4096,1,1,,4154.81,235.4,464.9\nMine,write,65536,4,2,1048576,900.5,,\n"
)
ROWS = [
    Measurement(Load(1, False, 4096, 1), 4154.81, 464.9),
    Measurement(Load(0, True, 65536, 8, 2, 1 << 20), 900.5),
]
LINE = "259:0 ctrl=user model=linear rbps=1048576000 rseqiops=0 rrandiops=500 wrandiops=70\n"


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.upper().replace("\n", "\r\n"),
        "Results, March\n\n" + TABLE + ",,,,,,,,\n# the end\n",
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ",").replace("4154", "4.154"),
        TABLE.replace(",", "\t").replace("65536", "64KiB").replace("4096", "4k"),
        TABLE.replace("4154.81", '"4,154.81"').replace("1048576", '"1,048,576"'),
        TABLE.replace("block_bytes", "Block size").replace(",,\n", ",N/A,-\n") + HEADER,
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_people_save_it(read, text, encoding):
    assert read(text, encoding=encoding)[1:] == (ROWS, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no measurements that can be read"),
        (HEADER, "holds no measurements"),
        (TABLE.replace("iodepth", "x"), "no column iodepth"),
        (TABLE.replace("randread", "randred"), "line 2: rw cannot be 'randred'; did you mean"),
        (TABLE.replace("900.5", "-9"), "line 3: iops cannot be '-9'"),
        (TABLE.replace("900.5", "0"), "line 3: the rate in IOPS is 0"),
        (TABLE.replace(",4,2,", ",4,0,"), "line 3: the depth"),
        (TABLE.replace("4154.81", "4154,81"), "line 2: more cells"),
        ("rw;bs;iodepth;iops\nread;4k;1;1,926\n", "may be a decimal one"),
        (TABLE.replace("Mine", "Yours", 1), "give --device with one of 'Yours', 'Mine'"),
        (LINE + LINE.replace("259", "8"), "'259:0', '8:0'"),
        (LINE.replace("500", "5k"), "line 1: rrandiops cannot be '5k'"),
        (LINE.replace("wrandiops", "wrandops"), "did you mean 'wrandiops'"),
        ('{"jobs": [{"jobname": "a", "read"', "not whole JSON"),
        ('{"jobs": 5}', "holds no results of fio's jobs"),
        ('{"jobs": [{"jobname": "a", "read": {"iops": 5}}]}', "writes it: a job lacks a figure"),
        ('{"a":' * 100_000, "not whole JSON"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_file_gets_its_place_and_the_fix(read, text, message):
    with pytest.raises(GemdiskError, match=message):
        read(text)


def test_a_drive_is_picked_by_a_part_of_its_name(read):
    assert read(TABLE.replace("Mine", "Your SSD", 1), "ssd")[:2] == ("Your SSD", ROWS[:1])
    with pytest.raises(GemdiskError, match="did you mean 'Mine'"):
        read(TABLE, "minee")


def test_an_iocost_line_in_a_file_a_table_or_the_argument(read):
    _, rows, _ = read(LINE)
    assert [(row.load.rw, row.iops) for row in rows] == [
        ("read", 1000),
        ("randread", 500),
        ("randwrite", 70),
    ]
    assert read_measurements([LINE])[1] == rows
    assert read("model,rbps,rrandiops,wrandiops\nX,1048576000,500,70\n")[1] == rows


HWDB = """# 12 points
block:*:name:Fast SSD 1TB:fwrev:*:
  IOCOST_SOLUTIONS=isolation naive
  IOCOST_MODEL_ISOLATION=rbps=524288000 rrandiops=250 wrandiops=35
  IOCOST_QOS_ISOLATION=rpct=0.00 rlat=8807 wpct=0.00 wlat=59023 min=100.00 max=100.00
  IOCOST_MODEL_NAIVE=rbps=1048576000 rseqiops=0 rrandiops=500 wrandiops=70

block:*:name:Other:fwrev:*:
  IOCOST_MODEL_BANDWIDTH=rrandiops=9
"""


def test_systemds_models_give_each_drive_once(read):
    rows = read(LINE)[1]
    name, found, (note,) = read(HWDB, "fast")
    assert (name, found) == ("Fast SSD 1TB", rows) and "took those of naive" in note
    assert [row.iops for row in read(HWDB, "other")[1]] == [9]
    naive = HWDB.splitlines()[5].strip()
    assert read(f"E: DEVNAME=/dev/sda\nE: {naive}\n") == ("/dev/sda", rows, [])
    assert read_measurements([naive])[1] == rows
    with pytest.raises(GemdiskError, match="'Fast SSD 1TB', 'Other'"):
        read(HWDB)
