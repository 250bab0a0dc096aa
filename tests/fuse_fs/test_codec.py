"""Our layouts of the kernel's messages, held against <linux/fuse.h> with no mount."""

import re
import stat
import subprocess
from pathlib import Path

import pytest

from fuse_fs.kernel import replies, requests
from fuse_fs.nodes import NOW, Changes, Node
from tests.live_support import needs

HEADER = Path("/usr/include/linux/fuse.h")
pytestmark = [needs("cc"), pytest.mark.skipif(not HEADER.exists(), reason=f"needs {HEADER}")]

TIME = "{.atime = -2, .atimensec = 3, .mtime = 4, .mtimensec = 5, .mode = 0600, .uid = 6, .gid = 7,"
# An opcode, its structure's type and value, the text after it, and what we should make of them.
REQUESTS = [
    ("LOOKUP", "", "", "a\\0", ("lookup", 9, b"a")),
    ("FORGET", "forget_in", "{3}", "", ("forget", [(9, 3)])),
    ("SYMLINK", "", "", "a\\0to\\0", ("symlink", 9, b"a", b"to")),
    ("MKNOD", "mknod_in", "{.mode = 1, .rdev = 2}", "a\\0", ("mknod", 9, b"a", 1, 2)),
    ("MKDIR", "mkdir_in", "{.mode = 1, .umask = 2}", "a\\0", ("mkdir", 9, b"a", 1)),
    ("RENAME", "rename_in", "{4}", "a\\0b\\0", ("rename", 9, b"a", b"b", 4)),
    ("RENAME2", "rename2_in", "{4, 2}", "a\\0b\\0", ("rename", 9, b"a", b"b", 4, 2)),
    ("LINK", "link_in", "{4}", "a\\0", ("link", 9, b"a", 4)),
    ("CREATE", "create_in", "{.flags = 1, .mode = 2}", "a\\0", ("create", 9, b"a", 1, 2)),
    (
        "READ",
        "read_in",
        "{.fh = 1, .offset = 2, .size = 3, .read_flags = 4, .flags = 5}",
        "",
        ("read", 1, 2, 3, 4, 5),
    ),
    (
        "WRITE",
        "write_in",
        "{.fh = 1, .offset = 2, .size = 3, .write_flags = 4, .flags = 5}",
        "x\\0z",
        ("write", 1, 2, b"x\0z", 4, 5),
    ),
    ("FSYNC", "fsync_in", "{.fh = 1, .fsync_flags = 1}", "", ("fsync", 1, 1)),
    ("READDIR", "read_in", "{.fh = 1, .offset = 2, .size = 3}", "", ("readdir", 1, 2, 3)),
    ("LSEEK", "lseek_in", "{.fh = 1, .offset = -2, .whence = 3}", "", ("lseek", 1, -2, 3)),
    (
        "FALLOCATE",
        "fallocate_in",
        "{.fh = 1, .offset = 2, .length = 3, .mode = 4}",
        "",
        ("fallocate", 1, 2, 3, 4),
    ),
    (
        "SETATTR",
        "setattr_in",
        TIME + ".size = 8, .valid = 63}",
        "",
        ("setattr", 9, Changes(0o600, 6, 7, 8, 3 - 2 * 10**9, 5 + 4 * 10**9), False),
    ),
    (
        "SETATTR",
        "setattr_in",
        TIME + ".valid = FATTR_ATIME | FATTR_ATIME_NOW | FATTR_MTIME | FATTR_MTIME_NOW}",
        "",
        ("setattr", 9, Changes(atime=NOW, mtime=NOW, touch=True), False),
    ),
    ("GETXATTR", "getxattr_in", "{5}", "user.a\\0", ("getxattr", 9, b"user.a", 5)),
    (
        "GETXATTR",
        "getxattr_in",
        "{0}",
        "system.gemdisk.range.1.2.3\\0",
        ("sync_file_range", 9, 1, 2, 3),
    ),
    (
        "GETXATTR",
        "getxattr_in",
        "{0}",
        "system.gemdisk.range.-1.2.3\\0",
        ("getxattr", 9, b"system.gemdisk.range.-1.2.3", 0),
    ),
    ("POLL", "poll_in", "{0}", "", ("",)),
]
ATTRIBUTES = """{.ino = 2, .size = 3, .atime = -1, .atimensec = 999999999, .mtime = 5,
    .mtimensec = 6, .ctime = 7, .ctimensec = 8, .mode = 0020640, .nlink = 1, .uid = 10, .gid = 11,
    .rdev = 12, .blksize = 4096}"""


def laid_out(tmp_path, statements):
    """What a C program prints, whose PUT writes a structure and TEXT a string."""
    (tmp_path / "put.c").write_text(f"""
        #include <linux/fuse.h>
        #include <stdio.h>
        #define PUT(type, ...) fwrite(&(struct fuse_##type)__VA_ARGS__, sizeof(struct fuse_##type), 1, stdout);
        #define TEXT(text) fwrite(text, sizeof text - 1, 1, stdout);
        int main(void) {{ {statements} }}""")  # noqa: E501
    subprocess.run(["cc", "-o", "put", "put.c"], cwd=tmp_path, check=True)
    return subprocess.check_output([tmp_path / "put"])


def test_requests_are_decoded_as_the_kernel_lays_them_out(tmp_path):
    statements = "".join(
        f"PUT(in_header, {{.opcode = FUSE_{opcode}, .nodeid = 9}})"
        + (f"PUT({kind}, {value})" if kind else "")
        + f'TEXT("{text}") TEXT("END")'
        for opcode, kind, value, text, _ in REQUESTS
    )
    messages = laid_out(tmp_path, statements).split(b"END")[:-1]
    for message, (*_, expected) in zip(messages, REQUESTS, strict=True):
        buffer = memoryview(message + b"left by an earlier request\0")
        opcode = requests.HEADER.unpack_from(buffer)[1]
        operation, arguments = requests.decode(opcode, buffer, len(message))
        assert (operation, *arguments) == expected


def test_each_opcode_is_the_one_that_the_kernel_means():
    names = {
        int(number): name.lower()
        for name, number in re.findall(r"\tFUSE_(\w+)\s*= (\d+),", HEADER.read_text())
        if "NOTIFY" not in name
    }
    ours = {"batch_forget": "forget", "rename2": "rename"}
    shared = names.keys() & requests.OPERATIONS.keys()
    assert len(shared) > 30
    assert {opcode: requests.OPERATIONS[opcode][0] for opcode in shared} == {
        opcode: ours.get(names[opcode], names[opcode]) for opcode in shared
    }


def test_replies_are_encoded_as_the_kernel_lays_them_out(tmp_path):
    node = Node(1, stat.S_IFCHR | 0o640, 10, 11, now=-1)
    node.inode, node.size, node.device = 2, 3, 12
    node.mtime, node.ctime = 5 * 10**9 + 6, 7 * 10**9 + 8
    entries = [(b"skipped", 1, 0), (b"abc", 2, stat.S_IFDIR), (b"no room", 3, 0)]
    ours = [
        replies.attributes(node, 60),
        replies.entry(node, 60, 60),
        replies.opened(5, direct=False, keep_cache=True),
        replies.space(3 * 4096, 2 * 4096, 4096),
        replies.listing(entries, first=1, room=63),
    ]
    assert b"".join(ours) == laid_out(
        tmp_path,
        f"""PUT(attr_out, {{.attr_valid = 60, .attr = {ATTRIBUTES}}})
        PUT(entry_out, {{.nodeid = 1, .entry_valid = 60, .attr_valid = 60, .attr = {ATTRIBUTES}}})
        PUT(open_out, {{.fh = 5, .open_flags = FOPEN_KEEP_CACHE}})
        PUT(statfs_out, {{{{.blocks = 3, .bfree = 2, .bavail = 1, .files = 3, .ffree = 2,
            .bsize = 4096, .namelen = 255, .frsize = 4096}}}})
        PUT(dirent, {{.ino = 2, .off = 2, .namelen = 3, .type = 4}}) TEXT("abc\\0\\0\\0\\0\\0")""",
    )
