"""The states over a real folder are those found when --setup makes the same tree.

GEMDISK_TEST_CUTS sets the number of random programs.
"""

import os
import stat
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from random import Random

import pytest

from gemdisk.crashes.base_folder import BaseFolder
from gemdisk.crashes.capture import capture, recording_settings
from gemdisk.crashes.copying import copy_out
from gemdisk.crashes.layers import layer_of
from gemdisk.crashes.search import Search
from gemdisk.crashes.workspaces import open_workspaces, scratch_folder
from gemdisk.durability.rules import MODELS
from tests.fuse_fs.stores.layered.trees import fingerprint
from tests.live_support import needs_fuse, shell

pytestmark = [needs_fuse, pytest.mark.usefixtures("session_home")]

TREE = """mkdir -p d/e/deep other; seq 2500 > a; seq 9 > b; seq 7 1500 > d/c; echo x > d/e/deep/f
    ln a d/twin; ln d/c other/unused; ln -s d/c s; truncate -s 20000 holes; seq 99 >> holes"""
FILES = ["a", "a", "b", "d/c", "d/twin", "holes", "s", "new", "d/new", "e/c", "n/new", "d/e/deep/f"]
FOLDERS = ["d", "e", "n", "d/e", "n/d", "d/e/deep", "other/e"]
DD = "dd bs=20000 iflag=fullblock oflag=seek_bytes conv=notrunc"
STEPS = [
    "seq {count} >> {file}",
    "seq 3 {count} > {file}",
    "seq 5 {count} | {dd} of={file} seek={offset}",
    "head -c {count} /dev/zero | {dd} of={file} seek={offset}",
    "truncate -s {offset} {file}",
    "fallocate -p -o {offset} -l 5000 {file}",
    "fallocate -o {offset} -l 5000 {file}",
    "mv -T {file} {other}",
    "ln -T {file} {other}",
    "rm {file}",
    "chmod 600 {file}",
    "mkdir {folder}",
    "mv -T {folder} {another}",
    "mkdir n; mv d n",
    "rm -r d/e",
    "sync {file}",
    "sync {folder} .",
    "echo {count}",
]


def program(seed):
    random = Random(seed)

    def step():
        file, other = random.sample(FILES, 2)
        folder, another = random.sample(FOLDERS, 2)
        count, offset = random.choice([9, 300, 1300]), random.choice([0, 100, 4096, 9000, 30000])
        blanks = {"file": file, "other": other, "folder": folder, "another": another}
        return random.choice(STEPS).format(dd=DD, count=count, offset=offset, **blanks)

    return "; ".join(step() for _ in range(random.randint(4, 14)))


def look(top):
    """Each path's mode, content, and names in all."""
    found, names = {}, {}
    for path in Path(top).rglob("*"):
        status, name = path.lstat(), str(path.relative_to(top))
        body = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        names.setdefault(status.st_ino, set()).add(name)
        links = stat.S_ISDIR(status.st_mode) or status.st_nlink
        found[name] = (status.st_mode, body, links, names[status.st_ino])
    return found


def steps(timeline):
    return [(it.kind, it.verb, it.start, it.end, it.remapped) for it in timeline.changes]


@pytest.mark.parametrize(
    "line",
    [
        "echo more >> d/c; rm d/c",  # the change lives on under a name that the run never used
        "mv d e; mv e/e d; mv e d/deep; truncate -s 100 a; truncate -s 9000 a",
        *map(program, range(int(os.environ.get("GEMDISK_TEST_CUTS", 1)))),
    ],
    ids=lambda line: str(len(line)),
)
def test_each_state_is_the_same(line, tmp_path):
    real = tmp_path / "real"
    real.mkdir()
    shell(TREE, real)
    before = fingerprint(real)
    model = MODELS["ext4" if len(line) % 2 else None]
    prelude = "mv b d/b; echo first >> d/b; cp d/b b" if len(line) % 3 == 0 else ":"
    command = ["sh", "-c", f'cd "$GEMDISK_MOUNT"; exec 2> /dev/null; {line}; true']

    with ExitStack() as stack:

        def record(base, setup):
            scratch = stack.enter_context(scratch_folder(base))
            live = recording_settings(base and base.path, False)
            timeline = capture(command, setup, live, base, scratch, model, pytest.fail)
            return timeline, stack.enter_context(
                open_workspaces(scratch, 1, base, False, pytest.fail)
            )[0]

        made, folder = record(None, f"{TREE}; {prelude}")
        base = stack.enter_context(closing(BaseFolder(str(real))))
        over, layer = record(base, f"cd {real}; {prelude}")
        assert steps(over) == steps(made)
        looks = {}
        for state in islice(Search(made, 0).states(lambda: False), 30):
            twin = over.state(state.cut, state.losses)
            folder.load(state)
            layer.load(twin)
            expected = look(folder.environment["GEMDISK_MOUNT"])
            assert look(layer._mount.path) == expected
            layer.unload()
            # The search would skip one of two states that share a digest.
            assert looks.setdefault(twin.digest, expected) == expected
        copy_out(layer_of(twin), base.path, os.fsencode(tmp_path / "copy"), ())
        assert look(tmp_path / "copy") == expected
    assert fingerprint(real) == before
