"""Each careless program is caught for its own mistake, and its careful twin passes."""

from typing import NamedTuple

import pytest

from tests.gemdisk.crashes.failing.searching import python, search
from tests.live_support import needs, needs_fuse, some_of

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

SETUP = "seq 3000 > f"


class Pair(NamedTuple):
    """A command after `careful` is run by the careful twin alone, and so for `careless`."""

    command: str
    blamed: str  # found in a failure's cause
    setup: str = SETUP
    kinds: str = ""
    check: str | None = None


PAIRS = {
    "a rewrite in place": Pair(
        "careless eval 'seq 5 > f || exit'; careful eval 'seq 5 > t && mv t f || exit'",
        "exited 1 and f is empty",
    ),
    "a rename whether or not the write worked": Pair(
        'careful set -e; t=$(mktemp -p .); date >> "$t"; cat f >> "$t"; mv "$t" f',
        "exited 0 and f ",
    ),
    "the source is removed after a failed copy": Pair(
        "gzip < f > f.gz; s=$?; careful eval '[ $s = 0 ] || exit'; rm f || exit; exit $s",
        "f is gone, and f.gz, which was made from it, is incomplete",
    ),
    "a sync that is tried again": Pair(
        python("""
with open('t', 'wb', buffering=0) as file:
    file.write(b'new')
    try: os.fsync(file)
    except OSError:
        if careful: file.seek(0); file.write(b'new')
        os.fsync(file)
os.rename('t', 'f')"""),
        "dropped its data, the command exited 0 and f holds only zeros",
    ),
    "a failed read is taken for the end": Pair(
        python("""
total, file = 0, os.open('f', os.O_RDONLY)
try:
    while data := os.read(file, 5000): total += sum(data)
except OSError:
    if careful: raise
print(time.ctime(), 'total', total, 'pid', os.getpid())"""),
        "failed with EIO, the command exited 0 and its output",
    ),
    "a short write on a full disk": Pair(
        python("""
data, file = get('f') * 2, os.open('t', os.O_WRONLY | os.O_CREAT)
while (data := data[os.write(file, data):]) and careful: pass
os.rename('t', 'f')"""),
        "the disk filled during",
    ),
    "a removal before the rename": Pair(
        "set -e; seq 5 > t; careless rm f; mv t f", "f is gone, and its new content is only in t"
    ),
    "a rename that is not tested": Pair(
        "seq 5 > t || exit; careful set -e; mv t f; echo saved", "f still has its old content"
    ),
    "a creation that is not tested": Pair(
        "careful set -e; mkdir out; cp f out/; echo copied", "out is missing"
    ),
    "a removal that is not tested": Pair(
        "cat f >> done || exit; careful set -e; rm f; true", "f was not removed"
    ),
    "an append that is not tested": Pair(
        "careful set -e; for n in 1 2 3; do echo $(date +%s.%N) $n >> f; sync f; done; true",
        "exited 0 and f ",
    ),
    "an unreadable file is taken for an empty one": Pair(
        python("""
try: old = get('f')
except (FileNotFoundError if careful else OSError): old = b''
put('t', old + b'more', sync=True); os.rename('t', 'f')"""),
        "f has 4 bytes",
    ),
    "a retry without end": Pair(
        python("""
for attempt in range(100 if careful else 10**9):
    try: put('t', b'new'); break
    except OSError: time.sleep(60 if not careful else 5)
else: sys.exit(1)"""),
        "the command hung",
    ),
    "an abort": Pair(
        python("""
try: put('t', b'new')
except OSError: sys.exit(1) if careful else os.abort()"""),
        "crashed with SIGABRT",
    ),
    "a thread's error is lost": Pair(
        python("""
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    done = pool.map(lambda n: put(f'part{n}', get('f') * n), range(1, 5))
    if careful: list(done)"""),
        "exited 0 and part",
    ),
    "an overwrite that grows": Pair(
        python("""
new = get('f').replace(b'1', b'one')
with open('f', 'r+b') as file:
    if careful: os.posix_fallocate(file.fileno(), 0, len(new))
    file.write(new)"""),
        "exited 1 and f has",
    ),
    "an overwrite that is not tested": Pair(
        "careful set -e; printf x 1<> f; true", "as on btrfs or ZFS, the command exited 0"
    ),
    "no backup": Pair(
        "set -e; careful mv f f.bak; seq 5 > f; careful rm f.bak", "exited 1 and f is empty"
    ),
    "a link that is removed first": Pair(
        "set -e; careless rm now; careless ln -s g now; careful ln -s g t; careful mv -T t now",
        "now is gone",
        "touch f g; ln -s f now",
    ),
    "a log that is emptied before its snapshot": Pair(
        "set -e; n=$(wc -l < f); careless eval 'exec 3> f'; echo $n > t; sync t; mv t snapshot; "
        "careful eval 'exec 3> f'; seq 3 >&3",
        "f is empty",
    ),
    "no checksum": Pair(
        python("""
import hashlib
data = get('f')
if careful and hashlib.md5(data).hexdigest().encode() != get('sum')[:32]: sys.exit(1)
put('copy', data)"""),
        "returned a flipped bit",
        f"{SETUP}; md5sum f > sum",
        "damage",
    ),
    "one read is taken for all": Pair(
        python("print(len(get('f') if careful else os.read(os.open('f', 0), 10**5)))"),
        "read of f was short",
        kinds="short",
    ),
    "a timeout that is taken for success": Pair(
        "timeout 5 cp f g; s=$?; careless eval '[ $s = 124 ] && s=0'; exit $s",
        "stalled for 60 s",
        kinds="stall=60s",
    ),
    "an acknowledgement before the sync": Pair(
        "for n in a b; do careless echo $n; echo $n >> f && sync f || exit; careful echo $n; done",
        "the check failed",
        check='for n in $(cat "$GEMDISK_OUTPUT"); do grep -qax $n f || exit; done',
    ),
}

SOUND = {
    "random names, times and numbers": python("""
import json, tempfile, uuid
name = tempfile.mkdtemp(dir='.')
put(f'{name}/{uuid.uuid4()}.json', json.dumps({'at': time.time(), 'day': time.ctime()}).encode())
put(time.strftime('backup-%Y%m%d-%H%M%S'), get('f') + os.urandom(100))
try: put('t', b'x')
except OSError: time.sleep(4000 / 60); put('t', b'x')
print('done in %.1f s at' % 0.0, time.strftime('%H:%M'))"""),
    "a cache that cannot be written": "echo 'x = 1' > m.py && "
    + python("sys.path[:0] = ['.']; sys.dont_write_bytecode = False; import m; print(m.x)"),
    "a temporary file that is left": "t=$(mktemp -p .) && cat f > $t && wc -l < $t; s=$?; "
    "rm -f $t; exit $s",
    "a log that stops": "set -e; for n in 1 2 3; do seq 2000 >> f; done",
    "a counter that stops": "set -e; for n in 1 2 3; do date +$n%N > t; mv t f; done",
    "a rotation": "set -e; rm f.2; mv f.1 f.2; mv f f.1; echo new > f",
    "files that are compressed in turn": "gzip f f.1 f.2",
    "a rotation that compresses": "set -e; mv f old; gzip old; seq 2000 > f",
    "a log that is compacted and then torn": "set -e; date +%s%N > t; tail -9 f >> t; sync t; "
    "mv t f; for n in 1 2; do seq 2000 >> f; sync f; done",
    "a torn record that is dropped": python(
        "with open('f', 'r+b') as file: file.truncate(13000); file.seek(13000); file.write(b'x')"
    ),
    "a queue": "set -e; for job in f f.1 f.2; do wc $job >> results; rm $job; done",
    "a folder that is replaced": "set -e; mkdir new; cp f new/x; mv d old; mv new d; rm -r old",
    "output in any order": "printf '%s\\n' f f.1 f.2 | xargs -P3 -n1 md5sum",
    "an archive with times in it": "set -e; date > stamp; tar czf all.tgz f stamp",
}


def twin(name, pair):
    other = "careless" if name == "careful" else "careful"
    command = f'export TWIN={name}; {name}() {{ "$@"; }}; {other}() {{ :; }}; {pair.command}'
    return search(command, pair.setup, pair.kinds, check=pair.check)


@pytest.mark.parametrize("name", some_of(PAIRS, 0, 2, 3, 12))
def test_the_twins_are_told_apart(name):
    careful = twin("careful", PAIRS[name])
    assert (careful.failures, careful.warnings) == ([], [])
    assert careful.passed and careful.exhaustive
    causes = [failure.cause for failure in twin("careless", PAIRS[name]).failures]
    assert any(PAIRS[name].blamed in cause for cause in causes), causes


@pytest.mark.parametrize("name", some_of(SOUND, 0, 5))
def test_a_sound_program_raises_no_alarm(name):
    outcome = search(SOUND[name], f"{SETUP}; seq 50 > f.1; seq 7 99 > f.2; mkdir d; seq 9 > d/x")
    assert outcome.failures == []
    assert outcome.passed and outcome.exhaustive


@needs("sqlite3")
@pytest.mark.parametrize("journal", some_of(["wal", "delete", "truncate", "persist"], 1))
def test_sqlite_passes_with_a_check_and_raises_no_alarm_without(journal):
    setup = f"sqlite3 db 'pragma journal_mode={journal}; create table t(x)' > /dev/null"
    commits = " ".join(f"'insert into t values(zeroblob(5000))' 'select {n}'" for n in (1, 2))
    command = f"sqlite3 -bail db 'pragma journal_mode={journal}' {commits}"
    check = """[ "$(sqlite3 db 'pragma integrity_check')" = ok ] &&
        [ "$(sqlite3 db 'select count(*) from t')" -ge "$(grep -c '^[0-9]' "$GEMDISK_OUTPUT")" ]"""
    checked = search(command, setup, check=check)
    assert checked.passed == checked.points > 20
    assert search(command, setup).failures == []
