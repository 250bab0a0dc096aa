"""A state that `crash --over --keep` saved still builds, on a copy of its folder."""

import os
from pathlib import Path

from tests.live_support import shell

SAMPLE = Path(__file__).with_name("version-2") / "failure.state"
FOLDER = "umask 022; mkdir d; echo old > f; seq 3000 > d/log; ln d/log twin; ln -s f link"


def test_a_state_of_version_2(cli, tmp_path):
    (real := tmp_path / "real").mkdir()
    shell(FOLDER, real)
    cli("rebuild", SAMPLE, built := tmp_path / "built", "--over", real)
    assert sorted(os.listdir(built)) == ["e", "f", "link", "twin"]
    assert (built / "link").read_text() == ""
    assert (built / "e/log").read_text() == "X" + (real / "d/log").read_text()[1:]
    assert (built / "twin").samefile(built / "e/log")
    assert (tmp_path / "built.output").read_text() == "saved\n"

    (tmp_path / "short").write_bytes(SAMPLE.read_bytes()[:-9])
    assert "damaged" in cli("rebuild", tmp_path / "short", tmp_path / "other", status=1).stderr
    (real / "f").write_text("new\n")
    refused = cli("rebuild", SAMPLE, tmp_path / "other", "--over", real, status=1)
    assert "not as it was" in refused.stderr and not (tmp_path / "other").exists()
