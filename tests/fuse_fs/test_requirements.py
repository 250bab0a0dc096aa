import os

import pytest

from fuse_fs.requirements import confinement, explain_refusal


@pytest.mark.parametrize(
    ("user", "complaint", "advice"),
    [
        (1000, "fusermount3: mount failed: Permission denied", "AppArmor"),
        (1000, "fusermount3: user has no write access to mountpoint /m", "folder of your own"),
        (0, "fuse: mount failed: Permission denied", "apparmor=unconfined"),
    ],
)
def test_the_folder_is_blamed_only_when_it_is_the_cause(monkeypatch, user, complaint, advice):
    monkeypatch.setattr(os, "geteuid", lambda: user)
    message = explain_refusal("/m", complaint)
    assert complaint in message and advice in message
    assert ("of your own" in message) == ("write access" in complaint)


def test_apparmor_confines_only_while_it_and_its_profile_are_on(tmp_path):
    switch = tmp_path / "sys/module/apparmor/parameters/enabled"
    profile, off = (
        tmp_path / "etc/apparmor.d" / it for it in ("fusermount3", "disable/fusermount3")
    )
    seen = []
    for file, text in [(profile, ""), (switch, "N\n"), (switch, "Y\n"), (off, "")]:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        seen.append(bool(confinement(tmp_path)))
    assert seen == [False, False, True, False]
