import os
import shutil
import tempfile

import pytest

from gemdisk.files.mount_table import mounts
from gemdisk.link.sessions import all_sessions
from gemdisk.session.release import release


@pytest.fixture
def session_home(monkeypatch, tmp_path_factory):
    """A folder for this test's sessions. The test fails if it leaves one, or part of one."""
    tmp_path_factory.getbasetemp()  # now, or pytest would make its own folder within ours
    home = os.path.realpath(tempfile.mkdtemp(prefix="gemdisk-test-"))
    os.chmod(home, 0o1777)
    monkeypatch.setenv("TMPDIR", home)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", home)
    yield home
    left = [session for session in all_sessions() if session.folder.startswith(home)]
    for session in left:
        release(session, force=True)
    files = [name for name in os.listdir(home) if name.startswith("gemdisk-session-")]
    assert not [mount for mount in mounts() if mount.path.startswith(home)]
    shutil.rmtree(home)
    assert (left, files) == ([], [])
