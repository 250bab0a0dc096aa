"""The `slow_disk` fixture, which pytest finds once gemdisk is installed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from gemdisk import LiveDisk


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "slow_disk(**options): arguments of gemdisk.mount() for the slow_disk fixture"
    )


@pytest.fixture
def slow_disk(request: pytest.FixtureRequest) -> Iterator["LiveDisk"]:
    """An emulated disk, mounted at ``slow_disk.path`` for the length of one test.

    Choose it with ``@pytest.mark.slow_disk(disk=..., faults=...)`` or by indirect parameters.
    With ``over=FOLDER`` each test starts from that folder's files, and leaves them unchanged.
    """
    from gemdisk import mount

    options = {}
    for marker in reversed(list(request.node.iter_markers("slow_disk"))):
        options.update(marker.kwargs)
    with mount(**options | getattr(request, "param", {})) as disk:
        yield disk
