"""How fast `gemdisk fail` tries points, and what it says of common programs.

Each report on a program is tried again without gemdisk: on a tmpfs that is full but for a few
pages or inodes, or with strace failing one system call.
"""

import json
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.bench import Bench, MeasurementError, need_mounts
from benchmarks.figures import Figure, at_least, at_least_times, exactly, figure
from benchmarks.programs import GEMDISK, run

_TEN_MS_S = 0.01
_SETUP = (
    "seq 3000 > f; seq 2 3001 > g; mkdir d; seq 9 > d/a; seq 2000 > d/b; "
    "echo 'x=[1,2]' > code.py; seq 550 | sed 's/.*/x&=1/' >> code.py"
)
_GIT = "git -c user.name=a -c user.email=a@example.org"
# Each program's command, and what it needs besides the files above.
PROGRAMS = {
    "black": ("black -q code.py", ""),
    "brotli": ("brotli --rm f", ""),
    "bzip2": ("bzip2 f", ""),
    "cksum": ("cksum f", ""),
    "cp": ("cp f g", "echo old > g"),
    "cpio": ("cpio --quiet -id -F d.cpio", "find d | cpio --quiet -o > d.cpio; rm -r d"),
    "diff": ("diff -r d e", "cp -r d e"),
    "dos2unix": ("unix2dos -q f", ""),
    "ed": ("printf ',s/1/one/g\\nw\\n' | ed -s f", ""),
    "gawk": ("gawk -i inplace '{ print $1 * 2 }' f", ""),
    "git": (
        f"git add f d && {_GIT} commit -qm second",
        f"git init -q; git add g; {_GIT} commit -qm a",
    ),
    "grep": ("grep -rc 1 d", ""),
    "gzip": ("gzip f", ""),
    "install": ("install f g", "echo old > g"),
    "jq": ("jq -s add f", ""),
    "lz4": ("lz4 -q --rm f f.lz4", ""),
    "lzip": ("lzip f", ""),
    "lzop": ("lzop -U f", ""),
    "md5sum": ("md5sum f", ""),
    "mv": ("mv f g", ""),
    "patch": ("patch -s f change", "diff f g > change || true"),
    "perl": ("perl -i -pe s/1/one/ f", ""),
    "pigz": ("pigz f", ""),
    "rsync": ("rsync -a --remove-source-files d/ e/", ""),
    "sed": ("sed -i s/1/one/ f", ""),
    "sort": ("sort -o f f g", ""),
    "sponge": ("sed s/1/one/ g | sponge f", ""),
    "sqlite3": (
        "sqlite3 db 'insert into t values(zeroblob(9000))'",
        "sqlite3 db 'create table t(x)'",
    ),
    "tar": ("tar cf d.tar --remove-files d", ""),
    "unzip": ("unzip -q d.zip", "zip -qrm d.zip d"),
    "vi": ("vi -u NONE -i NONE -N -es -c 'set bsk=' -c %s/1/one/ -c wq f", ""),
    "xz": ("xz f", ""),
    "zip": ("zip -qrm d.zip d", ""),
    "zstd": ("zstd -q --rm f", ""),
}
_SYSTEM_CALLS = {
    "read": "read,pread64,copy_file_range:error=EIO",
    "overwrite": "write,pwrite64:error=ENOSPC",
    "create": "openat:error=ENOSPC",
    "rename": "rename,renameat,renameat2:error=ENOSPC",
    "remove": "unlink,unlinkat,rmdir:error=EIO",
}
_KILLED = 137  # by timeout(1)
_MOST_TRIES = 12  # of free pages or inodes, or of calls to fail


def points_a_second(bench: Bench) -> Iterator[Figure]:
    """The command makes many calls, after 10 ms of computing."""
    need_mounts("cc")
    source = bench.scratch / "calls.c"
    source.write_text(_CALLS.replace("NANOSECONDS", str(int(_TEN_MS_S * 1e9))))
    run("cc", "-o", program := bench.scratch / "calls", source)
    yield figure("points, one job", _rate(program, None, 1), "/s", at_least(20))
    yield figure("points, a job for each core", _rate(program, None, None), "/s", at_least(20))
    rates = []
    for files in (10, bench.scale(100_000, 2000)):
        (folder := bench.scratch / str(files)).mkdir()
        for number in range(files):
            (folder / f"file{number}").write_bytes(bytes(1000))
        rates.append(_rate(program, folder, 1))
    yield figure("points, --over 10 files", rates[0], "/s", at_least(20))
    beside = ("10 files", rates[0])
    yield figure(f"points, --over {files:,} files", rates[1], "/s", at_least_times(0.8), beside)


_CALLS = """
#include <fcntl.h>
#include <time.h>
#include <unistd.h>
static long long used(void) {
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}
int main(void) {
    while (used() < NANOSECONDS) {}
    int file = open("log", O_WRONLY | O_CREAT, 0644);
    for (int record = 0; record < 30; record++)
        if (write(file, "record\\n", 7) != 7 || fsync(file))
            return 1;
}
"""


def _rate(program: Path, over: Path | None, jobs: int | None) -> float:
    options = ["--json", *["--over=."] * bool(over), *[f"--jobs={jobs}"] * bool(jobs)]
    outcome = run(*GEMDISK, "fail", *options, "--", program, folder=over).json()
    return float(outcome["passed"] / outcome["seconds"])


class _Left(NamedTuple):
    status: int
    output: bytes
    files: dict[str, bytes]


def common_programs(bench: Bench) -> Iterator[Figure]:
    need_mounts("strace", "unshare")
    chosen = [name for name in PROGRAMS if shutil.which(name)][: bench.scale(len(PROGRAMS), 3)]
    for name in chosen:
        command, more = PROGRAMS[name]
        setup = f"{_SETUP}; {more}"
        words = [*GEMDISK, "fail", "--json", f"--setup={setup}", "--", "sh", "-c", command]
        done = subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        if done.returncode > 1:
            raise MeasurementError(f"{name}: {done.stderr}")
        outcome = json.loads(done.stdout)
        yield figure(f"{name}: passed", outcome["passed"], "", beside=("points", outcome["points"]))
        for failure in outcome["failures"]:
            if failure["kind"] == "sync":  # neither way can drop a sync's data
                yield figure(f"{name}: {failure['cause']}; points", failure["points"], "")
                continue
            is_real = _happens_without_us(bench.scratch, setup, command, failure)
            yield figure(f"{name}: {failure['cause']}; confirmed", is_real, "", exactly(1))


def _happens_without_us(scratch: Path, setup: str, command: str, failure: dict[str, Any]) -> bool:
    start, clean = (_on_tmpfs(scratch, setup, line) for line in ("true", command))
    again = _on_tmpfs(scratch, setup, f"sleep 1; {command}")

    def is_wrong(left: _Left) -> bool:
        """Of a file that varies by itself, only the size counts."""
        return any(
            len(left.files.get(name, b"")) != len(data)
            or left.files.get(name) != data == again.files[name]
            for name, data in clean.files.items()
            if name in again.files
        )

    for line in _with_faults(command, failure):
        left = _on_tmpfs(scratch, setup, line)
        if failure["status"] == left.status == 0:
            kept = left.files.keys() & start.files.keys() - clean.files.keys()
            if is_wrong(left) or kept or left.output != clean.output:
                return True
        elif failure["status"] is None or failure["status"] > 128:
            if left.status == (failure["status"] or _KILLED):
                return True
        elif failure["status"] and left.status:
            lost = [name for name, data in start.files.items() if data not in left.files.values()]
            if lost and is_wrong(left):
                return True
    return False


def _with_faults(command: str, failure: dict[str, Any]) -> Iterator[str]:
    """Shell lines that may each bring the failure about."""
    kind, name = failure["kind"], shlex.quote(failure["file"])
    for number in range(_MOST_TRIES):
        if kind == "full":
            fill = "cat /dev/zero > ../ballast 2> /dev/null"
            yield f"{fill}; truncate -s -{number * 4096} ../ballast; {command}"
            continue
        if kind == "create":
            fill = "n=0; while touch ../ballast$n 2> /dev/null; do n=$((n + 1)); done"
            yield f"{fill}; for n in $(seq {number}); do rm ../ballast$n; done; {command}"
        aim = f'-P {name} -P "$PWD"/{name}' * (kind in ("read", "overwrite", "create"))
        inject = f"--inject={_SYSTEM_CALLS[kind]}:when={number + 1}"
        yield f"strace -fqq -o /dev/null {aim} {inject} sh -c {shlex.quote(command)}"


def _on_tmpfs(scratch: Path, setup: str, line: str) -> _Left:
    """The tmpfs lasts as long as its namespace, so what the line left is copied out."""
    place, copy = scratch / "tmpfs", scratch / "left"
    place.mkdir(exist_ok=True)
    script = (
        'mount -t tmpfs -o size=2m,nr_inodes=150 none "$0" || exit; mkdir "$0/files"; '
        'cd "$0/files"; '
        'sh -c "$1" >&2; timeout -s KILL 10 sh -c "$2"; '
        'status=$?; cp -r . "$3"; exit $status'
    )
    words = ["unshare", "-rm", "sh", "-c", script, str(place), setup, line, str(copy)]
    done = subprocess.run(words, capture_output=True, stdin=subprocess.DEVNULL)
    if not copy.exists():
        raise MeasurementError(f"cannot mount a tmpfs: {done.stderr.decode()}")
    files = {str(it.relative_to(copy)): it.read_bytes() for it in copy.rglob("*") if it.is_file()}
    shutil.rmtree(copy)
    return _Left(done.returncode, done.stdout, files)


MEASUREMENTS = (points_a_second, common_programs)
