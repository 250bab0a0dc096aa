"""Small random programs, and the states that the rules allow for them."""

import ctypes
import errno
import mmap
import os
import shutil
import stat
import tempfile
import time
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

from hypothesis import strategies as st

from fuse_fs.names import HIDDEN_CALL_XATTR
from fuse_fs.nodes import BLOCK
from fuse_fs.stores.libc import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, fallocate
from gemdisk.crashes.search import all_losses, pieces
from gemdisk.crashes.states import Timeline
from gemdisk.durability.changes import DATA, GROWTH
from gemdisk.durability.recording import RecordedRun
from gemdisk.durability.rules import MODELS
from gemdisk.durability.steps import as_steps
from gemdisk.options.live import LiveSettings
from gemdisk.options.settings import Settings
from gemdisk.session.launch import Launched

_libc = ctypes.CDLL(None)
_WRITE_FLAGS = {"write": 0, "sync_write": os.O_DSYNC, "full_sync_write": os.O_SYNC}
_FALLOCATE_MODES = {
    "allocate": 0,
    "reserve": KEEP_SIZE,
    "punch": PUNCH_HOLE | KEEP_SIZE,
    "zero": ZERO_RANGE,
}
_file = st.sampled_from(["a", "a", "b", "new", "d/c", "d/new", "e/new"])
_size = st.sampled_from([100, BLOCK, BLOCK + 100, 2 * BLOCK])
_offset = st.sampled_from([0, 100, BLOCK, 2 * BLOCK])
_step = st.one_of(
    st.tuples(st.just("append"), _file, _size),
    st.tuples(
        st.sampled_from(["write", "sync_write", "full_sync_write", "direct"]), _file, _offset, _size
    ),
    st.tuples(st.just("replace"), _file, _size),
    st.tuples(st.sampled_from(["truncate", *_FALLOCATE_MODES]), _file, _offset),
    st.tuples(st.sampled_from(["rename", "link"]), _file, _file),
    st.tuples(st.sampled_from(["unlink", "chmod", "start_write_back"]), _file),
    st.tuples(st.sampled_from(["fsync", "fdatasync"]), _file),
    st.tuples(st.just("fsync"), st.sampled_from([".", "d", "e", "b"])),
    st.sampled_from([("mkdir", "e"), ("rename", "d", "e"), ("rmdir", "d"), ("rename", "d", "e/d")]),
)
# Without a sync near the end, most cuts would simply lose everything.
_last = st.tuples(st.sampled_from(["fsync", "fdatasync"]), st.sampled_from([".", ".", "a", "new"]))
programs = st.builds(
    lambda body, last, tail: [*body, last, *tail],
    st.lists(_step, min_size=2, max_size=7),
    _last,
    st.lists(_step, max_size=1),
)


@contextmanager
def _opened(path, flags):
    file = os.open(path, flags, 0o644)
    try:
        yield file
    finally:
        os.close(file)


def set_up(home):
    os.makedirs(home / "d")
    for name, size in [("a", BLOCK + 200), ("b", 50), ("d/c", 2 * BLOCK)]:
        (home / name).write_bytes(name[-1].encode() * size)
        with _opened(home / name, os.O_RDONLY) as file:
            os.fsync(file)
    for folder in (home / "d", home, home.parent):
        with _opened(folder, os.O_RDONLY) as file:
            os.fsync(file)
    time.sleep(0.011)  # so that the program's first write falls in a new tick of the kernel


def _write(path, flags, offset, data):
    with _opened(path, os.O_WRONLY | os.O_CREAT | flags) as file, mmap.mmap(-1, len(data)) as page:
        page.write(data)
        os.pwrite(file, page, offset)


def _take(home, fill, verb, name, *more):
    path = home / name
    if verb in ("append", "replace"):
        _write(path, os.O_APPEND if verb == "append" else os.O_TRUNC, 0, fill * more[0])
    elif verb in _WRITE_FLAGS:
        _write(path, _WRITE_FLAGS[verb], more[0], fill * more[1])
    elif verb == "direct":
        _write(path, os.O_DIRECT, more[0] & -BLOCK, fill * BLOCK)
    elif verb in ("rename", "link"):
        getattr(os, verb)(path, home / more[0])
    elif verb in ("fsync", "fdatasync"):
        with _opened(path, os.O_RDONLY) as file:
            getattr(os, verb)(file)
    elif verb == "start_write_back":
        with _opened(path, os.O_RDONLY) as file:
            _libc.sync_file_range(file, ctypes.c_int64(0), ctypes.c_int64(0), 2)
    elif verb in _FALLOCATE_MODES:
        with _opened(path, os.O_WRONLY) as file:
            fallocate(file, _FALLOCATE_MODES[verb], more[0], BLOCK)
    else:
        getattr(os, verb)(path, *more, *[0o600] * (verb == "chmod"))


def perform(home, program):
    """Returns how many steps were begun before the power went. Impossible ones are passed over."""
    for number, step in enumerate(program):
        try:
            _take(home, b"%d" % number, *step)
        except OSError as error:
            if error.errno in (errno.EIO, errno.EROFS):
                return number
    return len(program)


def look(home):
    """Each path's mode, and a file's bytes."""
    return {
        os.fsencode(path.relative_to(home)): (
            path.stat().st_mode,
            path.read_bytes() if path.is_file() else b"",
        )
        for path in home.rglob("*")
    }


def _look_at_state(state, top):
    found = {}
    for path, version in list(state.tree(top))[1:]:
        blocks = range(-(-version.size // BLOCK) * stat.S_ISREG(version.birth.mode))
        data = b"".join(version.blocks.get(index) or bytes(BLOCK) for index in blocks)
        found[path[len(top) + 1 :]] = (version.number("mode"), data[: version.size])
    return found


class Judge:
    """Records a program on a mount of its own, to say whether the rules allow a state."""

    def __init__(self):
        live = LiveSettings(settings=Settings("constant", "fifo"), record=True)
        self._launched = Launched(live)
        self._ask = self._launched.session.ask
        self._ask("set", scheduler=None, apps={}, faults=None, timing=False)
        self._count = 0

    def close(self):
        self._launched.end(force=True)

    def allows(self, like, program, done, found):
        """The cut came after `done` steps, and perhaps within the next one."""
        return found in self.states(like, program, done)

    def states(self, like, program, done, by_sector=False):
        self._count += 1
        home = Path(self._launched.path, str(self._count))
        set_up(home)
        os.getxattr(home, HIDDEN_CALL_XATTR + "syncfs")
        start = self._ask("count_changes")["changes"]
        perform(home, program[:done])
        earliest = len(as_steps(MODELS[like], self._run().changes[start:]))
        for step in program[done : done + 1]:
            with suppress(OSError):
                _take(home, b"%d" % done, *step)
        timeline = Timeline(self._run(), start, b"", MODELS[like])
        shutil.rmtree(home)
        for cut in range(earliest, len(timeline.changes) + 1):
            pending = timeline.pending(cut)
            sectors = ((place, span) for place, it in pending.items() for span in pieces(it))
            for losses in all_losses(
                timeline, cut, list(sectors if by_sector else _pages(pending))
            ):
                yield _look_at_state(timeline.state(cut, losses), home.name.encode())

    def _run(self):
        with tempfile.TemporaryDirectory() as folder:
            self._ask("save_recording", path=f"{folder}/run")
            return RecordedRun.load(f"{folder}/run")


def _pages(pending):
    """Neither ext4 nor a live cut tears a page here, which leaves far fewer states to list."""
    for place, change in pending.items():
        inner = range(change.start // BLOCK * BLOCK + BLOCK, change.end, BLOCK)
        edges = [change.start, *(inner if change.kind in (DATA, GROWTH) else ()), change.end]
        yield from ((place, span) for span in pairwise(edges))
