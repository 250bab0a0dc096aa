import os
import shutil
import socket
import subprocess
import time
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given, settings

from fuse_fs.host import StoreError
from fuse_fs.inspection import read_extents
from fuse_fs.nodes import ROOT_ID
from fuse_fs.stores.layered import syscalls
from fuse_fs.stores.layered.spill import MEMORY_BYTES
from fuse_fs.stores.layered.store import LayeredStore
from tests.fuse_fs.stores.layered.trees import fingerprint
from tests.fuse_fs.support import GIB, KIB, MIB, fails_with, needs_root, opened, shell
from tests.gemdisk.durability import programs
from tests.live_support import needs, wait_until


@pytest.fixture
def real(tmp_path):
    (tmp_path / "real").mkdir()
    return tmp_path / "real"


def held_by(disk, kind):
    """The status of each of the host's descriptors whose name holds `kind`."""
    descriptors = Path(f"/proc/{disk.process.pid}/fd").iterdir()
    return [fd.stat() for fd in descriptors if kind in os.readlink(fd)]


def in_memory(disk):
    return sum(status.st_blocks for status in held_by(disk, "gemdisk-store")) * 512


def rewrite(path, data):
    """In place, with the old size and times. A file system's clock may tick only every 10 ms."""
    before = path.stat()
    time.sleep(0.02)
    with opened(path) as fd:
        os.write(fd, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_originals_look_as_they_are_and_keep_even_their_access_times(mount, real):
    shell("mkdir d; echo x > d/f; ln d/f g; ln -s d/f s; mkfifo p; chmod 4751 g", real)
    shell("truncate -s 1M sparse; touch -h -d 2001-01-01 . * d/f", real)
    listing = "find . -printf '%p %y %i %m %n %U %G %s %b %T@ %C@ %l\\n' | sort"
    before, disk = fingerprint(real), mount(over=real)
    seen = shell(listing, disk.path)
    shell("cat s g sparse; lsattr d; echo y >> g; mv d e; chmod 0 e/f; rm -rf *", disk.path)
    assert os.listdir(disk.path) == []
    assert fingerprint(real) == before
    assert seen == shell(listing, real)


def test_originals_start_cold_and_are_placed_when_opened(mount, real):
    for name in "ab":
        (real / name).write_bytes(b"x" * 8 * KIB)
    disk = mount(over=real)
    assert (disk / "a").stat().st_blocks == 16
    assert (disk / "b").read_bytes() == b"x" * 8 * KIB
    assert disk.requests() == [("read", 0, 16)]


def test_a_small_write_to_a_huge_file_copies_nothing(mount, real):
    with opened(real / "f") as fd:
        os.pwrite(fd, b"o" * MIB, 5 * GIB)
    disk = mount(over=real)
    with opened(disk / "f") as fd:
        os.pwrite(fd, b"new", 5 * GIB + 10)
    with opened(disk / "f") as fd:
        assert os.pread(fd, 16, 5 * GIB - 1) == b"\0oooooooooonewoo"
        assert os.lseek(fd, 0, os.SEEK_DATA) == 5 * GIB
        assert os.fstat(fd).st_blocks == MIB // 512
    assert in_memory(disk) == 4 * KIB


def test_much_data_spills_to_a_file_with_no_name(mount, real, tmp_path):
    if shell("stat -fc %T .", tmp_path).strip() == "tmpfs":
        pytest.skip("the temporary folder is not on a disk")
    (tmp_path / "spill").mkdir()
    disk = mount(over=real, prefix=["env", f"TMPDIR={tmp_path}/spill"])
    count = MEMORY_BYTES // MIB + 20
    with opened(disk / "f") as fd:
        for number in range(count):
            os.write(fd, b"%8d" % number * (MIB // 8))
    assert in_memory(disk) <= MEMORY_BYTES
    assert held_by(disk, "spill/")[0].st_blocks >= 20 * MIB // 512
    assert os.listdir(tmp_path / "spill") == []
    with opened(disk / "f") as fd:
        for number in range(count - 30, count):
            assert os.pread(fd, MIB, number * MIB) == b"%8d" % number * (MIB // 8)
    (disk / "f").unlink()
    shell("sync .", disk.path)
    wait_until(lambda: in_memory(disk) == 0 and held_by(disk, "spill/")[0].st_blocks < MIB // 512)


def test_closed_and_deleted_files_hold_no_descriptors(mount, real):
    for number in range(100):
        (real / f"d{number}").mkdir()
        (real / f"d{number}/f").write_text("x")
    disk = mount(over=real, prefix=["prlimit", "--nofile=40:40"])
    assert shell("for f in */f; do echo y >> $f; done; cat */f; rm -r *", disk.path) == "xy\n" * 100


def test_it_works_under_a_limit_on_the_size_of_files(mount, real):
    (real / "f").write_text("old")
    disk = mount(over=real, prefix=["prlimit", f"--fsize={MIB}"])
    assert shell("echo new >> f; cat f", disk.path) == "oldnew\n"


@needs("git")
def test_git_sees_no_change_without_reading_a_file(mount, real):
    shell("mkdir d; echo 1 > a; echo 2 > d/b; touch -d 2001-01-01 a d/b", real)
    shell("git init -q; git add .; git -c user.name=a -c user.email=a@b commit -qm all", real)
    before, disk = fingerprint(real), mount(over=real)
    assert shell("git diff-files", disk.path) == ""  # which compares only what stat shows
    shell("git gc -q && git fsck --strict", disk.path)
    assert fingerprint(real) == before


def test_the_mount_may_cover_the_folder_itself(mount, tmp_path):
    real = tmp_path / "mount0"
    real.mkdir()
    shell("mkdir d; echo old > d/f; ln -s d/f s", real)
    before, disk = fingerprint(real), mount(over=real)
    assert disk.path == real
    assert shell("echo new >> s; touch g; ls; cat d/f", real).split() == [*"dgs", "old", "new"]
    disk.kill()
    assert fingerprint(real) == before


def test_mounts_and_sockets_are_hidden_and_named_our_own_mount_too(mount, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("server")
    disk = mount(over=tmp_path)
    assert disk.ask("warnings") == []
    assert shell("find . | sort", disk.path).split() == [".", "./mount0", "./server"]
    socket_warning, mount_warning = disk.ask("warnings")
    assert f"socket {tmp_path}/server is hidden" in socket_warning
    assert f"mount {tmp_path}/mount0 is hidden" in mount_warning


@needs_root
def test_an_old_kernel_gives_the_same_view(real, monkeypatch):
    monkeypatch.setattr(syscalls, "_OPENAT2", 99999)
    shell("mkdir -p d/m; echo x > d/f; touch d/g; mount -t tmpfs none d/m; touch d/m/inner", real)
    shell("mount --bind d/f d/g", real)
    try:
        with closing(LayeredStore(int, str(real))) as store:
            folder = store.lookup(store.nodes[ROOT_ID], b"d")
            assert [store.lookup(folder, name).size for name in (b"f", b"g")] == [2, 0]
            assert store.entries(store.lookup(folder, b"m"))[2:] == []
            assert store.originals.hidden == {b"d/g": "mount", b"d/m": "mount"}
    finally:
        subprocess.run(["umount", real / "d/m", real / "d/g"], check=True)


@pytest.mark.parametrize("how", ["rewritten", "replaced", "deleted", "rewritten while open"])
def test_a_partly_changed_file_never_mixes_two_versions(mount, real, how):
    (real / "f").write_bytes(b"1" * 8 * KIB)
    disk = mount(over=real)
    with opened(disk / "f") as fd:
        os.write(fd, b"ours")
        if how == "rewritten while open":
            rewrite(real / "f", b"2" * 8 * KIB)
            with fails_with("EIO"):
                os.pread(fd, 1, 5000)
    if how == "rewritten":
        rewrite(real / "f", b"2" * 8 * KIB)
    shell({"replaced": "cp -p f g; mv g f", "deleted": "rm f"}.get(how, ":"), real)
    with fails_with("EIO"):
        (disk / "f").read_bytes()
    (warning,) = disk.ask("warnings")
    assert f"{real}/f was changed from outside" in warning
    assert shell("rm f; echo again > f; cat f", disk.path) == "again\n"


def test_a_wholly_rewritten_file_no_longer_needs_its_original(mount, real):
    shell("mkdir d; echo old > d/f", real)
    disk = mount(over=real)
    shell("echo new > d/f", disk.path)
    shutil.rmtree(real / "d")
    assert shell("ls . d; cat d/f", disk.path).split() == [".:", "d", "d:", "f", "new"]


def test_what_the_layer_has_not_changed_follows_edits_from_outside(mount, real):
    shell("for f in grows shrinks saved goes; do seq 2000 > $f; done", real)
    disk = mount(over=real)
    shell("cat *", disk.path)
    with opened(disk / "saved", os.O_RDONLY) as fd:
        shell("echo more >> grows; echo less | tee shrinks new; mv new saved; mv goes comes", real)
        assert os.read(fd, 4) == b"1\n2\n"
    shell(f"cmp grows {real}/grows", disk.path)
    assert shell("ls; cat shrinks saved", disk.path) == shell("ls; cat shrinks saved", real)
    assert [extent.sectors for extent in read_extents(disk / "shrinks")] == [8]
    assert disk.ask("warnings") == []


def test_an_original_that_moves_outside_is_not_taken_for_the_one_that_we_changed(mount, real):
    (real / "a").write_text("old")
    disk = mount(over=real)
    (disk / "a").write_text("ours")
    (real / "a").rename(real / "b")
    assert ((disk / "a").read_text(), (disk / "b").read_text()) == ("ours", "old")
    assert (disk / "a").stat().st_ino != (disk / "b").stat().st_ino


def test_a_cut_leaves_a_state_that_the_rules_allow(mount, real):
    disk = mount(over=real, cuts="asked")
    homes = (str(number) for number in range(10**6))

    @settings(max_examples=int(os.environ.get("GEMDISK_TEST_CUTS", 10)))
    @given(programs.programs)
    def cut_at_the_end(program):
        programs.set_up(real / (name := next(homes)))
        before = fingerprint(real / name)
        programs.perform(disk / name, program)
        assert disk.ask("cut") == []
        wait_until(lambda: disk.ask("is_settled"))
        assert judge.allows(None, program, len(program), programs.look(disk / name))
        assert fingerprint(real / name) == before

    with closing(programs.Judge()) as judge:
        cut_at_the_end()


def test_a_cut_brings_back_originals_that_were_deleted_cut_short_or_moved(mount, real):
    shell("mkdir -p d/e; seq 3000 | tee a b d/e/c; ln a d/twin; ln -s a s", real)
    disk = mount(over=real)
    shell("echo x >> a; truncate -s 5 b; mv d moved; rm -r moved s; mkdir d", disk.path)
    assert disk.ask("cut") == []
    wait_until(lambda: disk.ask("is_settled"))
    assert programs.look(disk.path) == programs.look(real)
    assert (disk / "a").samefile(disk / "d/twin")


def test_changes_to_originals_are_recorded(mount, real):
    shell("mkdir d; echo old > d/f", real)
    disk = mount(over=real, cuts="recorded")
    shell("mv d e; printf n 1<> e/f; rm e/f", disk.path)
    assert disk.ask("recorded") == [["rename", "d", "e"], ["write", "e/f"], ["unlink", "e/f"]]


def test_what_a_run_created_is_exported(mount, real, tmp_path):
    shell("mkdir d; echo old | tee d/kept appended report; echo mine > ../only", real)
    shell("touch -d 2001-01-01 ../only; chmod 4750 ../only", real)
    disk, out = mount(over=real), tmp_path / "cache/out"
    assert (disk.ask("export", str(out), GIB), out.exists()) == ([[], 0, []], False)
    shell(
        f"mv {tmp_path}/only d; mv d e; echo new | tee report gone >> appended; rm gone; "
        "mkdir empty; ln -s report s; truncate -s 1G sparse; echo end >> sparse; ln sparse twin",
        disk.path,
    )
    names = ["e/only", "empty", "report", "s", "sparse", "twin"]
    assert disk.ask("export", str(out), MIB) == [names, 20 * KIB, []]
    assert shell("cat e/only s; tail -c 4 twin", out) == "mine\nnew\nend\n"
    assert shell("stat -c '%a %Y' e/only", out).split() == [
        "750",
        shell("date -d 2001-01-01 +%s", out).strip(),
    ]
    assert (out / "twin").samefile(out / "sparse") and (out / "twin").stat().st_blocks < 100


def test_within_the_bound_what_was_moved_in_goes_first_and_then_the_smallest(mount, real, tmp_path):
    shell("head -c 40K /dev/zero > only; touch -d 2001-01-01 only", tmp_path)
    disk = mount(over=real)
    shell(f"head -c 20K /dev/zero > large; echo x > small; mv {tmp_path}/only .", disk.path)
    found = disk.ask("export", str(tmp_path / "out"), 50 * KIB)
    assert found == [["only", "small"], 44 * KIB, ["large"]]


@pytest.mark.parametrize(
    ("folder", "words"),
    [("/", "over /;"), ("/no/such", "No such file"), ("/dev/null", "Not a directory")],
)
def test_what_cannot_be_a_layers_folder_is_refused(folder, words):
    with pytest.raises(StoreError, match=words):
        LayeredStore(int, folder)


def test_a_file_whose_original_changed_beneath_it_can_be_emptied(mount, real):
    shell("seq 3000 > f", real)
    disk = mount(over=real)
    shell(f"printf x 1<> f; echo more >> {real}/f; echo new > f", disk.path)
    assert (disk / "f").read_text() == "new\n"
