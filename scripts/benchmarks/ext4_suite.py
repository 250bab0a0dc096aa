"""The programs on which `--like` is compared with ext4 and XFS themselves.

Every third of the disk-bound ones is held out: its results were not looked at while the models were
written. Each is a shell line that runs in the mount. $TREE is a tar file of source code.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Program:
    name: str
    needs: str  # commands, between spaces
    timed: str
    prepare: str = "true"
    cold: bool = False  # the caches are emptied after `prepare`
    held_out: bool = False


def _python(*lines: str) -> str:
    return "python3 -S -c 'import os\n" + "\n".join(lines) + "'"


def _fio(options: str) -> str:
    return f"fio --name=job --clocksource=clock_gettime --output=/dev/null {options}"


def _together(count: int, line: str) -> str:
    """Each copy has its number in $N."""
    return f"for N in $(seq {count}); do N=$N {line} & done; wait"


def _sqlite(mode: str, rows: int) -> str:
    inserts = f"seq -f 'insert into t values(%g, randomblob(300));' {rows}"
    return f"(echo 'pragma journal_mode={mode}; create table t(a, b);'; {inserts}) | sqlite3 db"


_UNPACK = "tar xf $TREE"
_APPEND = _python(
    'log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)',
    "for _ in range(100): os.write(log, bytes(100)); os.fsync(log)",
)
_REPLACE = _python(
    'folder = os.open(".", os.O_RDONLY)',
    "for _ in range(60):",
    ' new = os.open("new", os.O_WRONLY | os.O_CREAT); os.write(new, bytes(5000)); os.fsync(new)',
    ' os.close(new); os.rename("new", "old"); os.fsync(folder)',
)
_OVERWRITE = _python(
    'file = os.open("data", os.O_WRONLY)',
    "for n in range(150): os.pwrite(file, bytes(4096), n * 37 % 256 * 4096); os.fdatasync(file)",
)
_PREALLOCATED = _python(
    'log = os.open("log", os.O_WRONLY | os.O_CREAT); os.posix_fallocate(log, 0, 64 << 20)',
    "for _ in range(120): os.write(log, bytes(1500)); os.fdatasync(log)",
)
_MAPPED = _python(
    "import mmap",
    'file = os.open("map", os.O_RDWR | os.O_CREAT); os.ftruncate(file, 8 << 20)',
    "pages = mmap.mmap(file, 0)",
    "for n in range(240):",
    " pages[n * 389 % 2048 * 4096] = 1",
    " if n % 4 == 3: pages.flush()",
)
_MAIL = _python(
    'folder = os.open("new", os.O_RDONLY)',
    "for n in range(20):",
    ' name = os.environ["N"] + "." + str(n)',
    ' mail = os.open("tmp/" + name, os.O_WRONLY | os.O_CREAT)',
    " os.write(mail, bytes(9000)); os.fsync(mail); os.close(mail)",
    ' os.rename("tmp/" + name, "new/" + name); os.fsync(folder)',
)
_REWRITE = _python(
    "for n in range(200):",
    ' with open(f"state{n % 5}", "w") as file: file.write("x" * 20000)',
)
_UNLINK = _python(
    'folder = os.open("many", os.O_RDONLY)',
    'for n, name in enumerate(os.listdir("many")):',
    ' os.unlink("many/" + name)',
    " if n % 50 == 49: os.fsync(folder)",
)
_GIT = (
    "git init -q . && for part in $(ls -d tree/* | head -12); do git -c core.fsync=all add $part"
    " && git -c core.fsync=all -c user.name=a -c user.email=a@example.org commit -qm more; done"
)
_REDIS = (
    "redis-server --port 0 --unixsocket $SOCKETS/redis --appendonly yes --appendfsync always "
    "--save '' & until redis-cli -s $SOCKETS/redis ping; do sleep 0.02; done; "
    "redis-benchmark -s $SOCKETS/redis -t set -n 400 -c 4 -q; "
    "redis-cli -s $SOCKETS/redis shutdown; wait"
)
_POSTGRES = "setpriv --reuid=nobody --regid=nogroup --clear-groups "
_START = f"{_POSTGRES} pg_ctl -D pg -w -o \"-k $SOCKETS -h ''\" start"
_STOP = f"{_POSTGRES} pg_ctl -D pg -w stop"
_PGBENCH = f"{_POSTGRES} pgbench -h $SOCKETS postgres"
_ROCKS = "db_bench --db=rocks --compression_type=none --seed=1"

DISK_BOUND = (
    Program("append and fsync", "python3", _APPEND),
    Program("write, fsync, rename", "python3", _REPLACE),
    Program("Redis, fsync always", "redis-server redis-benchmark", _REDIS, held_out=True),
    Program("SQLite, rollback journal", "sqlite3", _sqlite("delete", 30)),
    Program("tar x and sync", "tar", f"{_UNPACK} && sync -f ."),
    Program("cold cp -r and sync", "tar", "cp -r tree copy && sync -f .", _UNPACK, True, True),
    Program("cold grep -r", "tar", "grep -r absent-word tree; true", _UNPACK, cold=True),
    Program("cold rm -r and sync", "tar", "rm -r tree && sync -f .", _UNPACK, cold=True),
    Program("cold find", "tar", "find tree -size +1M", _UNPACK, cold=True, held_out=True),
    Program(
        "db_bench fillsync",
        "db_bench",
        f"{_ROCKS} --benchmarks=fillrandom --sync=1 --num=100",
    ),
    Program(
        "fio, four writers that fsync",
        "fio",
        _fio("--rw=randwrite --size=4m --numjobs=4 --fsync=4 --number_ios=120"),
    ),
    Program(
        "pgbench",
        "initdb pgbench setpriv",
        f"{_START} && {_PGBENCH} -c 4 -t 60 && {_STOP}",
        f"mkdir pg && chown nobody pg && {_POSTGRES} initdb -N pg && {_START} && {_PGBENCH} -i"
        f" && {_STOP}",
        held_out=True,
    ),
    Program("git add and commit", "git tar", _GIT, _UNPACK),
    Program(
        "append and fsync beside a reader",
        "python3",
        f"cat big >/dev/null & {_APPEND}; wait",
        "head -c 100M /dev/zero >big",
        cold=True,
    ),
    Program(
        "SQLite WAL beside a writer",
        "sqlite3",
        f"dd if=/dev/zero of=big bs=1M count=100 conv=fsync & {_sqlite('wal', 80)}; wait",
        held_out=True,
    ),
    Program("dd and fsync", "dd", "dd if=/dev/zero of=big bs=1M count=200 conv=fsync"),
    Program(
        "fio, buffered random mix",
        "fio",
        _fio("--rw=randrw --size=64m --bs=6k --number_ios=600 --end_fsync=1"),
        "head -c 64M /dev/zero >job.0.0",
        cold=True,
    ),
    Program(
        "cold db_bench readrandom",
        "db_bench",
        f"{_ROCKS} --benchmarks=readrandom --use_existing_db=1 --num=200000 --reads=400",
        f"{_ROCKS} --benchmarks=fillseq,compact --num=200000",
        cold=True,
        held_out=True,
    ),
    Program("overwrite and fdatasync", "python3", _OVERWRITE, "head -c 1M /dev/zero >data"),
    Program("four appenders of one log", "python3", _together(4, _APPEND)),
    Program("SQLite, truncated journal", "sqlite3", _sqlite("truncate", 30), held_out=True),
    Program("SQLite WAL", "sqlite3", _sqlite("wal", 80)),
    Program("fallocate, write, fdatasync", "python3", _PREALLOCATED),
    Program(
        "dd with O_DSYNC", "dd", "dd if=/dev/zero of=f bs=64k count=80 oflag=dsync", held_out=True
    ),
    Program("dd with O_DIRECT", "dd", "dd if=/dev/zero of=f bs=256k count=400 oflag=direct"),
    Program("mmap and msync", "python3", _MAPPED),
    Program(
        "fio, direct random mix at depth 8",
        "fio",
        _fio("--rw=randrw --size=64m --direct=1 --ioengine=libaio --iodepth=8 --number_ios=1500"),
        "head -c 64M /dev/zero >job.0.0",
        held_out=True,
    ),
    Program("four deliverers of mail", "python3", _together(4, _MAIL), "mkdir tmp new"),
    Program("truncate and rewrite", "python3", _REWRITE),
    Program("cold tar c", "tar", "tar cf - tree | cksum", _UNPACK, cold=True, held_out=True),
    Program(
        "unlink storm with fsync",
        "python3",
        _UNLINK,
        "mkdir many && head -c 8M /dev/zero | split -b 4k -a 4 - many/",
    ),
    Program(
        "two cold readers",
        "cat",
        "cat a >/dev/null & cat b >/dev/null; wait",
        "head -c 60M /dev/zero >a && head -c 60M /dev/zero >b",
        cold=True,
    ),
    Program(
        "cold cp of a large file, and sync",
        "cp",
        "cp big copy && sync copy",
        "head -c 100M /dev/urandom >big",
        cold=True,
        held_out=True,
    ),
)

CACHED = (
    Program(
        "small appends",
        "python3",
        _python(
            'log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)',
            "for _ in range(50000): os.write(log, bytes(100))",
        ),
    ),
    Program(
        "a small file, again and again",
        "python3",
        _python(
            "for _ in range(15000):",
            ' file = os.open("small", os.O_RDONLY); os.read(file, 9999); os.close(file)',
        ),
        "head -c 3000 /dev/zero >small",
    ),
    Program("tar x", "tar", _UNPACK),
    Program("warm grep -r", "tar", "grep -r absent-word tree; true", _UNPACK),
    Program("warm cp -r and rm -r", "tar", "cp -r tree copy && rm -r copy", _UNPACK),
    Program("awk through stdio", "awk", "seq 1000000 | awk '{print > \"out\"}'"),
)
