"""The tree of cgroups, for applications that are named by a cgroup's path.

`linux-bfq` walks the tree itself. Other schedulers know only applications, so each group's weight
is divided among those in it that have used the disk lately, and becomes their `weight`.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Final

from gemdisk.core.applications import Application, Cgroup

_MOST_DEPTH: Final = 32  # deeper groups are taken to lie side by side
_LATELY_NS: Final = 500_000_000
_RECOUNT_NS: Final = 100_000_000


class Cgroups:
    def __init__(self, settings: Mapping[str, Mapping[str, str | float]]) -> None:
        """`settings` are by name, and are read as each group is first met."""
        self._settings = settings
        self._groups: dict[str, Cgroup] = {}

    def place(self, app: Application) -> None:
        """Call before configuring an application. One with any other name is left alone."""
        if app.name.startswith("/"):
            group = self._group(app.name)
            app.limits = group.holder.limits
            app.cgroup, app.regulated, group.holder = group, True, app

    def configure(self, path: str, values: Mapping[str, str | float]) -> None:
        if path in self._groups:
            self._groups[path].holder.configure(values, f"cgroup {path}")

    def paths(self) -> list[str]:
        return list(self._groups)

    def _group(self, path: str) -> Cgroup:
        """The processes of the root compete as one more group at the top."""
        group: Cgroup | None = None
        names = path[1:].split("/", _MOST_DEPTH - 1)
        for depth in range(1, len(names) + 1):
            above, prefix = group, "/" + "/".join(names[:depth])
            group = self._groups.get(prefix)
            if group is None:
                group = self._groups[prefix] = Cgroup(Application(-1, prefix), above)
                group.holder.cgroup = group
                self.configure(prefix, self._settings.get(prefix, {}))
        assert group is not None
        return group


class HierarchicalWeights:
    """This keeps the `weight` of applications in cgroups at what the tree leaves to each."""

    def __init__(self) -> None:
        self._last_use: dict[Application, int] = {}
        self._recount_at = 0
        self._nests = False

    def arrive(self, app: Application, always: bool, now: int) -> None:
        """Unless `always`, weights stay flat until a group that holds others is given one."""
        is_new = app not in self._last_use
        self._last_use[app] = now
        if is_new or now >= self._recount_at:
            self._recount_at = now + _RECOUNT_NS
            self._last_use = {
                one: at for one, at in self._last_use.items() if now - at < _LATELY_NS
            }
            self._divide(always)

    def _divide(self, always: bool) -> None:
        inside: dict[Cgroup, float] = defaultdict(float)  # the weights that compete in each group
        for app in self._last_use:
            group, weight = app.cgroup, 1.0
            while group is not None:
                is_counted = group in inside
                inside[group] += weight
                if always or (group is not app.cgroup and group.holder.has_given_weight()):
                    self._nests = True
                weight = 0.0 if is_counted else group.weight
                group = group.parent
        for app in self._last_use if self._nests else ():
            group, weight = app.cgroup, app.level_weight
            while group is not None:
                weight *= group.weight / inside[group]
                group = group.parent
            app.weight = weight
