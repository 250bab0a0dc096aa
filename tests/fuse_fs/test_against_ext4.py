"""The same calls on a mount and on a real ext4 must give the same results and errors."""

import errno
import mmap
import os
import random
import struct
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from fuse_fs.stores import libc
from fuse_fs.stores.base import EXCHANGE
from tests.fuse_fs.support import (
    KIB,
    LIKE_EXT4,
    MIB,
    UNNAMED,
    birth,
    give_name,
    needs_linux,
    opened,
    shell,
)
from tests.live_support import NOBODY, needs, needs_devices

pytestmark = [needs_devices, needs("mkfs.ext4", "chattr", "setfattr")]

PAGE = mmap.PAGESIZE


@pytest.fixture(scope="module")
def ext4(tmp_path_factory):
    top = tmp_path_factory.mktemp("ext4")
    shell("mkfs.ext4 -q -b 4096 -I 256 image 256M; mkdir m; mount -o loop,noatime image m", top)
    yield top / "m"
    shell("umount -l m; rm image", top)


@pytest.fixture(scope="module", params=["memory", "none", "folder", "strict", "like", "layer"])
def disk(request, lasting_mount, ext4):
    """The folder store lies on the ext4, which takes immutable files with it when it goes."""
    options = {"folder": {"store": ext4 / "store"}, "strict": {"strict": True}, "like": LIKE_EXT4}
    (ext4 / "originals").mkdir(exist_ok=True)
    options["layer"] = {"over": ext4 / "originals"}
    made = lasting_mount(allow_other=True, **options.get(request.param, {"store": request.param}))
    made.keeps_bytes = request.param != "none"
    return made


@pytest.fixture
def compare(disk, ext4, request):
    """Runs a generator of observations in an empty folder on each side."""

    def run(observe):
        seen = []
        for top in (disk.path, ext4):
            (top / request.node.name).mkdir()
            seen.append(list(observe(top / request.node.name)))
        differences = [pair for pair in zip(*seen, strict=True) if pair[0] != pair[1]]
        assert not differences, "\n".join(f"mount: {a}\next4:  {b}" for a, b in differences)
        return seen[0]

    return run


def outcome(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except OSError as error:
        return errno.errorcode[error.errno]


def says(command, folder, **options):
    with opened(folder, os.O_PATH) as fd:  # the test's own folders are closed to other users
        done = subprocess.run(
            command,
            shell=True,
            cwd=f"/proc/self/fd/{fd}",
            pass_fds=[fd],
            capture_output=True,
            text=True,
            timeout=60,
            **options,
        )
    return command, done.returncode, done.stdout, done.stderr


@needs_linux(6, 1)
@pytest.mark.parametrize("flags", [0, os.O_EXCL, os.O_APPEND, os.O_SYNC])
def test_a_file_with_no_name_and_then_one(compare, disk, flags):
    def observe(folder):
        os.chown(folder, 0, 7)
        os.chmod(folder, 0o2755)
        before = folder.stat().st_mtime_ns
        with opened(folder, UNNAMED | flags) as fd:
            os.write(fd, b"x" * 5000)
            os.fsync(fd)
            os.setxattr(fd, "user.a", b"b")
            status = os.fstat(fd)
            yield status.st_nlink, status.st_mode, status.st_gid, status.st_size, status.st_blocks
            yield os.listdir(folder), folder.stat().st_mtime_ns == before
            yield len(Path(f"/proc/self/fd/{fd}").read_bytes())
            (folder / "taken").touch()
            for name in ("taken", "a", "b"):
                yield outcome(give_name, fd, folder / name), os.fstat(fd).st_nlink
            with suppress(FileNotFoundError):
                os.unlink(folder / "b")
        yield sorted(os.listdir(folder))
        yield outcome(os.getxattr, folder / "a", "user.a")
        yield disk.keeps_bytes and outcome((folder / "a").read_bytes)

    assert (["taken"] if flags == os.O_EXCL else ["a", "taken"]) in compare(observe)


@needs_linux(6, 6)
def test_birth_time(compare):
    def observe(folder):
        start = time.time_ns() - 20 * 10**6  # the kernel's stamps lag by a tick
        shell("touch file; mkdir folder; ln -s file link; mkfifo pipe; mknod null c 1 3", folder)
        born = {path: birth(path) for path in sorted(folder.iterdir())}
        yield all(start <= each <= time.time_ns() for each in born.values())
        time.sleep(0.02)
        shell("echo x > file; mv file folder; mv folder/file .; touch -h -d @-5.5 *", folder)
        yield born == {path: birth(path) for path in born}
        fields = "%W %n %f %h %u %g %s %b %t %T %.9X %.9Y"  # with %W, all come through statx
        yield says(f"stat --cached=never -c '{fields}' * | cut -d' ' -f2-", folder)

    assert compare(observe)[:2] == [True, True]


def seeks(fd, offsets):
    return [
        [outcome(os.lseek, fd, at, to) for to in (os.SEEK_DATA, os.SEEK_HOLE)] for at in offsets
    ]


@needs_linux(6, 6)
@pytest.mark.parametrize("seed", range(4))
def test_data_and_holes_under_a_shared_mapping(compare, seed):
    size = 3 * MIB + 100

    def observe(folder):
        draw = random.Random(seed)
        with ExitStack() as stack:
            (folder / "f").touch()
            reader = stack.enter_context(opened(folder / "f", os.O_RDONLY))
            with opened(folder / "f") as fd:
                os.ftruncate(fd, size)
                mapped = stack.enter_context(mmap.mmap(fd, size))
            mapped.madvise(mmap.MADV_RANDOM)  # or ext4 dirties a large folio for one byte
            for _ in range(60):
                at = draw.choice([0, MIB - 3 * PAGE, size - 6 * PAGE]) + draw.randrange(6 * PAGE)
                action = draw.choice(["store", "store", "load", "write", "punch", "sync"])
                if action == "store":
                    mapped[at] = 1
                elif action == "load":
                    mapped[at]
                elif action == "sync":
                    mapped.flush()
                else:
                    with opened(folder / "f") as fd:
                        if action == "write":
                            os.pwrite(fd, b"x", at)
                        else:
                            libc.fallocate(fd, libc.PUNCH_HOLE | libc.KEEP_SIZE, at & -PAGE, PAGE)
                yield action, at, seeks(reader, [0, at, at + PAGE, 2 * MIB, size - 1, size])

    compare(observe)


def test_preallocated_space_is_a_hole_until_written(compare, disk):
    if not disk.keeps_bytes:
        pytest.skip("this store knows only where a file has space")

    def observe(folder):
        with opened(folder / "f") as fd:
            os.posix_fallocate(fd, 0, MIB)
            yield seeks(fd, [0])
            os.pwrite(fd, b"x", 64 * KIB)
            yield seeks(fd, [0, 64 * KIB, 128 * KIB])

    compare(observe)


def test_flags_are_kept_and_inherited(compare):
    def observe(folder):
        shell("touch f; mkdir d; mkfifo p", folder)
        yield says("lsattr -d . f d p", folder)
        for flag in "aAcCdDFisStTu":
            yield says(f"chattr +{flag} f d; lsattr -d f d; chattr -{flag} f d", folder)
        yield says("chattr +aAdDST d; mkdir d/d; touch d/f; lsattr -d d/*", folder)
        yield says("chattr +i f; chattr +d f; chattr +i f; chattr -i +A f; lsattr f", folder)
        yield says("touch theirs; chown 65534 theirs", folder)
        for command in ("+d f", "+d theirs", "+i theirs", "+a theirs"):
            yield says(f"chattr {command}; lsattr f theirs", folder, **NOBODY)

    compare(observe)


@needs("xfs_io")
def test_flags_through_the_other_ioctl(compare):
    def observe(folder):
        yield says("touch f; chattr +ds f; xfs_io -c 'chattr +As' -c 'chattr -d' f", folder)
        yield says("xfs_io -c lsattr f; lsattr -p f; chattr -p 5 f", folder)

    compare(observe)


def fallocate(path, mode):
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        libc.fallocate(fd, mode, 0, 2 * PAGE)


def exchange(folder, one, other):
    with opened(folder, os.O_RDONLY) as fd:
        libc.rename(fd, one, fd, other, EXCHANGE)


@pytest.mark.parametrize("held_open", [False, True])
@pytest.mark.parametrize("flag", "ia")
def test_a_protected_file(compare, disk, flag, held_open):
    def observe(folder):
        path = folder / "f"
        shell("echo old > f; touch other; setfattr -n user.a f", folder)
        with opened(path if held_open else folder / "other") as earlier:
            shell(f"chattr +{flag} f", folder)
            for command in (
                *("echo new > f", "echo more >> f", ": <> f", "truncate -s 1 f", "wc -c f"),
                *("rm -f f", "mv f g", "mv other f", "ln f g", "chmod 600 f", "chown 1 f"),
                *("touch f", "touch -d @5 f", "setfattr -n user.b f", "setfattr -x user.a f"),
            ):
                yield says(command, folder)
            yield outcome(os.truncate, path, 0), outcome(exchange, folder, b"other", b"f")
            for mode in (0, libc.KEEP_SIZE, libc.KEEP_SIZE | libc.PUNCH_HOLE, libc.ZERO_RANGE):
                yield outcome(fallocate, path, mode), path.stat().st_size
            yield outcome(os.pwrite, earlier, b"O", 0), outcome(os.ftruncate, earlier, 2)
            with suppress(PermissionError), opened(path, os.O_WRONLY | os.O_APPEND):
                shell(f"chattr -{flag} f", folder)
                yield says("printf L | dd of=f bs=1 seek=1 conv=notrunc status=none", folder)
        yield path.stat().st_size, disk.keeps_bytes and path.read_bytes()
        yield says(f"chattr -{flag} f; rm f", folder)

    compare(observe)


@pytest.mark.parametrize("flag", "ia")
def test_a_protected_folder(compare, flag):
    def observe(folder):
        shell(f"mkdir d d/d empty; touch d/f d/g f g h; chattr +{flag} d empty", folder)
        for command in (
            *("touch d/new", "mkdir d/made", "ln -s f d/link", "ln f d/twin", "echo x > d/f"),
            *("mv g d/moved", "mv h d/g", "mv d/f d/renamed", "mv d/f out", "rm d/f", "rmdir d/d"),
            *("rmdir empty", "mv d e", "chmod 700 d", "touch d", "setfattr -n user.a d", "ls . d"),
        ):
            yield says(command, folder)
        yield outcome(lambda: os.close(os.open(folder / "d", UNNAMED)))

    compare(observe)


CHANGES = {
    "write": "echo x >> f",
    "truncate": "truncate -s 1 f",
    "truncate to the same size": "truncate -s 4 f",
    "fallocate": "fallocate -l 8192 f",
    "fallocate and keep the size": "fallocate -n -l 8192 f",
    "punch": "fallocate -p -l 4096 f",
    "chown": "chown 65534 f",
    "chmod": "chmod u+r f",
    "chattr": "chattr +d f",
    "setfattr": "setfattr -n user.a f",
    "link": "ln f g; rm g",
    "read": "cat f",
}


@pytest.mark.parametrize("user", [{}, NOBODY], ids=["root", "nobody"])
def test_which_changes_move_times_and_drop_privileges(compare, user):
    capability = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)

    def observe(folder):
        path = folder / "f"
        os.chmod(folder, 0o777)
        for name, command in CHANGES.items():
            for mode in (0o6777, 0o2666):
                path.write_text("data")
                os.chown(path, 65534, 65534)
                os.chmod(path, mode)
                os.setxattr(path, "security.capability", capability)
                os.utime(path, (5, 5))
                before = path.stat()
                time.sleep(0.011)
                status = says(command, folder, **user)[1]
                after = path.stat()
                moved = after.st_mtime != 5, after.st_ctime_ns != before.st_ctime_ns
                yield name, status, moved, oct(after.st_mode), sorted(os.listxattr(path))
                path.unlink()

    compare(observe)
