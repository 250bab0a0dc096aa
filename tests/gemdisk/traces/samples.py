"""The same four requests in every format, and a builder of binary blktrace events."""

import struct

from gemdisk.traces.layout import header_row
from gemdisk.traces.options import ReadOptions
from gemdisk.traces.reading import open_trace

# time, operation, first sector, sectors
REQUESTS = [
    (0, "read", 2048, 8),
    (1_500_000, "write", 100_000, 16),
    (4_000_000, "read", 2056, 8),
    (9_250_000, "write", 64, 128),
]

TEXTS = {
    "disksim": """\
10.000000 0 2048 8 1
11.500000 0 100000 16 0
14.000000 0 2056 8 41
19.250000 0 64 128 a
""",
    "spc": """\
0,2048,4096,R,0.500000
0,100000,8192,w,0.501500
0,2056,4096,r,0.504000
0,64,65536,W,0.509250
""",
    "msr": """\
128166372000000000,hm,1,Read,1048576,4096,1200
128166372000015000,hm,1,Write,51200000,8192,900
128166372000040000,hm,1,Read,1052672,4096,31000
128166372000092500,hm,1,Write,32768,65536,4000
""",
    "alibaba": """\
419,R,1048576,4096,1577808144360000
419,W,51200000,8192,1577808144361500
419,R,1052672,4096,1577808144364000
419,W,32768,65536,1577808144369250
""",
    "fiu": """\
89968195000000 700 postgres 2048 8 R 6 0 56f11b711d91a065a2b6458eca924523
89968196500000 701 Web Content 100000 16 W 6 0 0e0f3c1b77aa41d09e5d2c6f8b1a4e37
89968199000000 700 postgres 2056 8 R 6 0 00000000000000000000000000000000
89968204250000 55 pdflush 64 128 W 6 0 9d377b10ce778c4938b3c7e2c63a229a
""",
    "validation": """\
R Hit 2048 8 1000.00000 500.00000
W Hit 100000 16 2000.00000 500.00000
R Miss 2056 8 250.00000 5000.00000
W Hit 64 128 700.00000 100.00000
""",
    "iolog": """\
fio version 3 iolog
20 /data/file add
90 /data/file open
100 /data/file read 1048576 4096
1600 /data/file write 51200000 8192
4100 /data/file read 1052672 4096
9350 /data/file write 32768 65536
""",
    "blkparse": """\
  8,0    1        1     0.000000000   700  Q   R 2048 + 8 [postgres]
  8,0    1        2     0.000001000   700  G   R 2048 + 8 [postgres]
  8,0    1        3     0.000002000   700  D   R 2048 + 8 [postgres]
  8,0    0        1     0.000900000     0  C   R 2048 + 8 [0]
  8,0    0        2     0.001500000   701  Q  WS 100000 + 16 [Web Content]
  8,0    1        4     0.004000000   700  Q  RA 2056 + 8 [postgres]
  8,0    1        5     0.009250000    55  Q   W 64 + 128 [kworker/u8:2]
""",
    "gemdisk": header_row({"disk": "constant"}, live=False)
    + """\
db,7,write,100000,16,1500000,1500000,2000000,0,0,500000,1,2.5,20000000,1,none,
"'=a,b",8,read,2048,8,0,2000000,3000000,1,2,3,0,1,0,1,delay,
"'=a,b",8,read,2056,8,4000000,4000000,5000000,0,0,0,0,1,0,1,none,
db,7,write,64,128,9250000,9250000,9900000,0,0,0,1,2.5,20000000,1,none,
""",
}

QUEUE, ISSUE, COMPLETE = 1 | 1 << 20, 7 | 1 << 22, 8 | 1 << 23
INSERT, REQUEUE = 12 | 1 << 20, 6 | 1 << 21
READ, WRITE, FLUSH, SYNC, NOTE, DISCARD, FUA = (1 << bit for bit in (16, 17, 18, 19, 26, 29, 31))


def event(time, action, lba=0, sectors=0, *, pid=700, cpu=0, sequence=1, payload=b"", order="<"):
    fields = (0x65617407, sequence, time, lba, sectors * 512, action, pid, 8 << 20 | 16, cpu, 0)
    return struct.pack(order + "IIQQIIIIIHH", *fields, len(payload)) + payload


def binary(order="<"):
    events = [event(0, NOTE, payload=b"postgres".ljust(16, b"\0"), order=order)]
    for time, op, lba, sectors in REQUESTS:
        for step, action in enumerate((QUEUE, ISSUE, COMPLETE)):
            action |= READ if op == "read" else WRITE
            events.append(event(10**12 + time + step, action, lba, sectors, order=order))
    return b"".join(events)


def save(folder, content, name="input"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, **options):
    """The trace, closed, and its requests in the shape of REQUESTS."""
    with open_trace(path, ReadOptions(**options)) as trace:
        return trace, [(each.time_ns, each.op, each.lba, each.sectors) for each in trace]
