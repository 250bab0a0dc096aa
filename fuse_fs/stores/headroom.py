"""How much more the memory store may take before the machine or its cgroup runs short."""

import errno
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, Final

_STEP: Final = 32 << 20  # look again after spending this much
_LARGEST_RESERVE: Final = 1 << 30
# For cgroup versions 2 and 1: where it is mounted, its limit, its use, its prefix in memory.stat.
_CGROUPS: Final = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


class Headroom:
    refusals: ClassVar[int] = 0  # by all the stores of this process, which share its memory

    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root
        self._credit = 0

    def spend(self, size: int) -> bool:
        if size > self._credit:
            self._credit = min(self.measure(), _STEP)
            if size > self._credit:
                return False
        self._credit -= size
        return True

    def refusal(self) -> OSError:
        """The error for a call that `spend` has turned down, counted so that users hear of it."""
        Headroom.refusals += 1
        return OSError(errno.ENOSPC, "memory is nearly full")

    def measure(self) -> int:
        """Free bytes under the tightest limit, less an eighth of it for the programs themselves."""
        machine = _figures(self._root / "proc/meminfo")
        limits = [(machine["MemTotal:"] << 10, machine["MemAvailable:"] << 10), *self._cgroups()]
        return max(0, min(free - min(total // 8, _LARGEST_RESERVE) for total, free in limits))

    def _cgroups(self) -> Iterator[tuple[int, int]]:
        try:
            memberships = (self._root / "proc/self/cgroup").read_text().splitlines()
        except OSError:
            return
        for line in memberships:
            _, controller, path = line.split(":", 2)
            if controller not in _CGROUPS:
                continue
            mount, limit_name, use_name, prefix = _CGROUPS[controller]
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                folder = self._root / mount / level
                with suppress(OSError, ValueError, KeyError):  # no limit at this level
                    limit = int((folder / limit_name).read_text())
                    used = int((folder / use_name).read_text())
                    kinds = _figures(folder / "memory.stat")
                    cache = kinds[f"{prefix}active_file"] + kinds[f"{prefix}inactive_file"]
                    yield limit, limit - used + cache


def _figures(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}
