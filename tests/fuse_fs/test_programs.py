"""Real programs, on each store and in strict mode."""

import shutil
from pathlib import Path

import pytest

import fuse_fs
from tests.fuse_fs.support import LIKE_EXT4, shell

SOURCE = Path(fuse_fs.__file__).parent


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


@pytest.fixture(scope="module", params=["memory", "folder", "strict", "like ext4", "layer"])
def either_store(request, lasting_mount, tmp_path_factory):
    if request.param == "layer":
        return lasting_mount(over=tmp_path_factory.mktemp("originals"))
    store = tmp_path_factory.mktemp("store") if request.param == "folder" else "memory"
    if request.param == "like ext4":
        return lasting_mount(**LIKE_EXT4)
    return lasting_mount(store=store, strict=request.param == "strict")


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "tree"
    shutil.copytree(SOURCE, path, ignore=shutil.ignore_patterns("__pycache__"))
    shell("ln -s host.py soft; ln host.py hard; chmod 751 kernel; chmod 400 nodes.py", path)
    shell("truncate -s 3M sparse; echo end >> sparse", path)
    return path


def test_cp_then_diff(folder, tree):
    shell(f"cp -a {tree} copy && diff -r {tree} copy", folder)
    listing = "find . -printf '%p %y %m %T@ %l\\n' | sort"
    assert shell(listing, folder / "copy") == shell(listing, tree)


def test_tar(folder, tree):
    shell(
        f"tar cSf a.tar -C {tree} . && mkdir x && tar xpf a.tar -C x && tar df a.tar -C x", folder
    )
    shell(f"diff -r {tree} x", folder)


@needs("git")
def test_git_clone_then_fsck(folder, tree, tmp_path):
    git = "git -c user.name=test -c user.email=test@localhost"
    shell(f"cp -a {tree}/. . && git init -q && git add . && {git} commit -qm all", tmp_path)
    shell(f"git clone -q file://{tmp_path} c && cd c && git gc -q && git fsck --strict", folder)
    assert shell("git status --porcelain", folder / "c") == ""


@needs("sqlite3")
def test_sqlite_in_wal_mode_with_two_writers(folder):
    shell("sqlite3 db 'pragma journal_mode=wal; create table t(x)'", folder)
    inserts = "insert into t values(randomblob(9000));" * 40
    writer = f"sqlite3 -cmd '.timeout 60000' db '{inserts}'"
    shell(f"{writer} & {writer}; wait", folder)
    check = "pragma journal_mode; pragma integrity_check; select count(*) from t"
    assert shell(f"sqlite3 db '{check}'", folder).split() == ["wal", "ok", "80"]


@needs("fio")
def test_fio_verifies(folder):
    jobs = {
        "buffered": "--bsrange=512-64k",
        "queued": "--bs=16k --direct=1 --ioengine=libaio --iodepth=16",
        "mapped": "--bs=16k --ioengine=mmap",
    }
    words = " ".join(f"--name={name} {options}" for name, options in jobs.items())
    output = shell(f"fio --size=2m --rw=randwrite --verify=crc32c --verify_fatal=1 {words}", folder)
    assert output.count("err= 0") == 3
