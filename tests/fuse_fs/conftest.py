import itertools

import pytest

from fuse_fs.requirements import missing
from tests.fuse_fs.recording_host import Mount
from tests.fuse_fs.support import LIKE_EXT4


def _mounter(folder):
    if problems := missing():
        pytest.skip(problems[0])
    made = []
    numbers = itertools.count()

    def make(**options):
        made.append(Mount(folder / f"mount{next(numbers)}", **options))
        return made[-1]

    yield make
    assert [complaint for each in made if (complaint := each.close())] == []


@pytest.fixture
def mount(tmp_path):
    """Makes real mounts, and checks at the end that their hosts complained of nothing."""
    yield from _mounter(tmp_path)


@pytest.fixture(scope="module")
def lasting_mount(tmp_path_factory):
    yield from _mounter(tmp_path_factory.mktemp("mounts"))


@pytest.fixture(scope="module", params=["memory", "folder", "like ext4", "layer"])
def either_store(request, lasting_mount, tmp_path_factory):
    if request.param == "layer":
        return lasting_mount(over=tmp_path_factory.mktemp("originals"))
    store = "memory" if request.param == "memory" else tmp_path_factory.mktemp("store")
    return lasting_mount(store=store, **(LIKE_EXT4 if request.param == "like ext4" else {}))


@pytest.fixture
def folder(either_store, request):
    """An empty folder on a mount of each store."""
    path = either_store / request.node.name
    path.mkdir()
    return path
