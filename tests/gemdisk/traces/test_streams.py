import bz2
import gzip
import io
import lzma
import os
import random
import shutil
import subprocess
import threading
import zipfile

import pytest

from gemdisk.errors import GemdiskError
from gemdisk.traces.compression import PIECE_BYTES
from gemdisk.traces.streams import MAX_LINE_CHARS, open_input
from tests.gemdisk.traces.samples import save

_random = random.Random(1)
TEXT = "".join(f"{n} {_random.getrandbits(40)}\n" for n in range(40_000))


def zstd(data):
    if not shutil.which("zstd"):
        pytest.skip("the zstd command is not installed")
    return subprocess.run(["zstd", "-1"], input=data, capture_output=True, check=True).stdout


def zipped(*contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for index, data in enumerate(contents):
            archive.writestr(f"folder/{index}.txt", data)
    return file.getvalue()


PACKERS = {
    "gzip": lambda data: gzip.compress(data, 1),
    "bz2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstd,
}


def lines_of(stream):
    return [line for batch in stream.line_batches() for line in batch]


@pytest.mark.parametrize("packer", PACKERS)
def test_every_member_of_a_compressed_file_is_read(tmp_path, packer):
    flat = "0\n" * 400_000  # unpacks to several pieces from a few bytes
    data = b"".join(PACKERS[packer](text.encode()) for text in (TEXT, flat))
    with open_input(save(tmp_path, data)) as stream:
        assert stream.peek(4) == TEXT[:4].encode()
        assert stream.read_text() == TEXT + flat


@pytest.mark.parametrize("packer", PACKERS)
def test_a_truncated_file_gives_what_it_holds(tmp_path, packer):
    data = PACKERS[packer](TEXT.encode())
    with open_input(save(tmp_path, data[: len(data) * 3 // 4])) as stream:
        text = "\n".join(lines_of(stream))
    assert stream.truncated
    assert len(text) > len(TEXT) / 2
    assert TEXT.startswith(text)


@pytest.mark.parametrize("packer", PACKERS)
def test_damage_is_an_error_and_not_a_short_trace(tmp_path, packer):
    data = bytearray(PACKERS[packer](TEXT.encode()))
    data[len(data) // 2] ^= 0xFF
    with pytest.raises(GemdiskError, match="damaged"), open_input(save(tmp_path, data)) as stream:
        lines_of(stream)


@pytest.mark.parametrize("packer", PACKERS)
def test_a_bomb_is_unpacked_in_small_pieces(tmp_path, packer):
    with open_input(save(tmp_path, PACKERS[packer](b"0" * 16 * PIECE_BYTES))) as stream:
        sizes = [len(piece) for piece in stream.pieces()]
    assert (sum(sizes), stream.truncated) == (16 * PIECE_BYTES, False)
    assert max(sizes) <= 2 * PIECE_BYTES


def test_a_zip_must_hold_one_file(tmp_path):
    with open_input(save(tmp_path, zipped(gzip.compress(b"one\n")))) as stream:
        assert stream.read_text() == "one\n"
    with pytest.raises(GemdiskError, match="holds 2 files"):
        open_input(save(tmp_path, zipped(b"one", b"two")))


def test_nesting_has_a_limit(tmp_path):
    data = b"text"
    for _ in range(4):
        data = gzip.compress(data)
    with pytest.raises(GemdiskError, match="more than 3 times"):
        open_input(save(tmp_path, data))


def test_a_pipe_can_be_looked_at_and_then_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[TEXT.encode("utf-16")])
    writer.start()
    with open_input(pipe) as stream:
        assert stream.path is None
        assert stream.peek_text().startswith(TEXT[:100])
        assert open_input(stream) is stream
        assert lines_of(stream) == TEXT.splitlines()
    writer.join()


def test_a_line_has_a_limit(tmp_path):
    path = save(tmp_path, "a\nb\n" + "c" * 2 * MAX_LINE_CHARS)
    with pytest.raises(GemdiskError, match="line 3: longer"), open_input(path) as stream:
        lines_of(stream)


@pytest.mark.parametrize("name", ["absent", "."])
def test_what_cannot_be_opened_is_named(tmp_path, name):
    with pytest.raises(GemdiskError, match="cannot read"):
        open_input(tmp_path / name)
