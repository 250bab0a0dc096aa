"""Random operations on a mount and on a plain folder must give the same results and errors."""

import errno
import os
import shutil
import stat
import tempfile
from itertools import pairwise

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from fuse_fs.inspection import read_extents
from fuse_fs.stores import libc

paths = st.sampled_from(["a", "b", "f", "g", "d", "e", "d/a", "d/f", "d/e", "e/a", "d/e/a"])
slots = st.integers(0, 2)
offsets = st.sampled_from([0, 1, 511, 4095, 4096, 4097, 8192, 70_000, 1_100_000])
sizes = st.sampled_from([1, 100, 4096, 5000, 140_000])
open_flags = st.sampled_from([0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND])
fallocate_modes = st.sampled_from([0, libc.KEEP_SIZE, libc.KEEP_SIZE | libc.PUNCH_HOLE])
xattr_names = st.sampled_from(["user.x", "user.y"])


def summary(status):
    if stat.S_ISDIR(status.st_mode):  # their sizes and link counts differ among file systems
        return status.st_mode
    return status.st_mode, status.st_size, status.st_nlink


class Side:
    def __init__(self, parent):
        self.root = tempfile.mkdtemp(dir=parent)
        self.fd = os.open(self.root, os.O_RDONLY)
        for name in ("d", "d/e"):
            os.mkdir(self / name)
        self.files = [os.open(self / name, os.O_RDWR | os.O_CREAT) for name in ("f", "g", "d/f")]

    def __truediv__(self, path):
        return f"{self.root}/{path}"

    def reopen(self, slot, path, flags):
        fd = os.open(self / path, os.O_RDWR | flags, 0o640)
        os.close(self.files[slot])
        self.files[slot] = fd

    def regular_files(self):
        found = [f"{top}/{name}" for top, _, names in os.walk(self.root) for name in names]
        return [path for path in found if stat.S_ISREG(os.lstat(path).st_mode)]

    def contents(self):
        found = {}
        for path in self.regular_files():
            with open(path, "rb") as file:
                found[path.removeprefix(self.root)] = summary(os.stat(path)), file.read()
        return found

    def close(self):
        for fd in (self.fd, *self.files):
            os.close(fd)
        shutil.rmtree(self.root)


class BothSides(RuleBasedStateMachine):
    def __init__(self, disk, plain):
        super().__init__()
        self.disk = disk
        self.sides = Side(disk.path), Side(plain)

    def compare(self, operation):
        def outcome(side):
            try:
                return operation(side)
            except OSError as error:
                return errno.errorcode[error.errno]

        mounted, plain = map(outcome, self.sides)
        assert mounted == plain

    @rule(slot=slots, path=paths, flags=open_flags)
    def open(self, slot, path, flags):
        self.compare(lambda side: side.reopen(slot, path, flags))

    @rule(slot=slots, offset=offsets, size=sizes, byte=st.integers(1, 255))
    def write(self, slot, offset, size, byte):
        self.compare(lambda side: os.pwrite(side.files[slot], bytes([byte]) * size, offset))

    @rule(slot=slots, offset=offsets, size=sizes)
    def read(self, slot, offset, size):
        self.compare(lambda side: os.pread(side.files[slot], size, offset))
        self.compare(lambda side: summary(os.fstat(side.files[slot])))

    @rule(slot=slots, path=paths, size=offsets, by_name=st.booleans())
    def truncate(self, slot, path, size, by_name):
        self.compare(lambda side: os.truncate(side / path if by_name else side.files[slot], size))

    @rule(slot=slots, mode=fallocate_modes, offset=offsets, size=sizes)
    def fallocate(self, slot, mode, offset, size):
        self.compare(lambda side: libc.fallocate(side.files[slot], mode, offset, size))

    @rule(slot=slots, in_background=st.booleans())
    def write_back(self, slot, in_background):
        self.disk.ask("expire") if in_background else os.fsync(self.sides[0].files[slot])

    @rule(path=paths, call=st.sampled_from([os.mkdir, os.rmdir, os.unlink, os.readlink]))
    def by_path(self, path, call):
        self.compare(lambda side: call(side / path))

    @rule(old=paths, new=paths, flags=st.integers(0, 2))
    def rename(self, old, new, flags):
        self.compare(lambda side: libc.rename(side.fd, old.encode(), side.fd, new.encode(), flags))

    @rule(old=paths, new=paths)
    def link(self, old, new):
        self.compare(lambda side: os.link(side / old, side / new))

    @rule(points_to=paths, path=paths)
    def symlink(self, points_to, path):
        self.compare(lambda side: os.symlink(points_to, side / path))

    @rule(path=paths, mode=st.sampled_from([0o700, 0o755, 0o2775]), time=st.integers(0, 2**60))
    def change(self, path, mode, time):
        self.compare(lambda side: os.chmod(side / path, mode))
        self.compare(lambda side: os.utime(side / path, ns=(time, time)))
        self.compare(lambda side: os.stat(side / path).st_mtime_ns)

    @rule(path=paths, name=xattr_names, value=st.none() | st.binary(), flags=st.integers(0, 2))
    def xattr(self, path, name, value, flags):
        if value is None:
            self.compare(lambda side: os.removexattr(side / path, name))
        else:
            self.compare(lambda side: os.setxattr(side / path, name, value, flags))
        self.compare(lambda side: os.getxattr(side / path, name))

    @rule(path=paths)
    def look(self, path):
        self.compare(lambda side: summary(os.lstat(side / path)))
        self.compare(lambda side: sorted(os.listdir(side / path)))

    def teardown(self):
        try:
            self.compare(Side.contents)
            files = {os.stat(path).st_ino: path for path in self.sides[0].regular_files()}
            used = sorted(extent[1:] for path in files.values() for extent in read_extents(path))
            assert all(lba + sectors <= after for (lba, sectors), (after, _) in pairwise(used))
        finally:
            for side in self.sides:
                side.close()


def test_a_mount_behaves_as_a_plain_folder(either_store, tmp_path):
    empty = os.statvfs(either_store.path)
    assert empty.f_blocks - empty.f_bfree <= 1  # ext4's root folder takes a block
    run_state_machine_as_test(
        lambda: BothSides(either_store, tmp_path),
        settings=settings(max_examples=int(os.environ.get("EXAMPLES", 30)), stateful_step_count=50),
    )
    assert os.statvfs(either_store.path).f_bfree == empty.f_bfree
