"""Who competes for the disk, and what each has been promised."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import ceil

from gemdisk.core.limits import LIMIT_NAMES, Limits
from gemdisk.core.units import (
    SECTOR_BYTES,
    format_duration,
    parse_duration,
    parse_number,
    parse_size,
)
from gemdisk.errors import GemdiskError, suggest
from schedulers.base import APP_SETTINGS, CLASS_RANKS

SETTING_NAMES = (*APP_SETTINGS, *LIMIT_NAMES)
_SERVICE_CLASSES = tuple(CLASS_RANKS)
_MOST_LEVELS = 16
_LARGEST_BUDGET = 1e12
_CLASS_OF_IO_CLASS = ("normal", "realtime", "normal", "idle")  # by Linux's numbers
_IO_LEVELS = 8
_USUAL_IO_LEVEL = 4


class Application:
    """The unit of fairness: a process, a group of processes, or a workload's stream."""

    def __init__(self, id: int, name: str) -> None:
        self.id = id
        self.name = name
        self.weight = 1.0
        self.deadline_ns = 0
        self.reservation = 0.0
        self.agreement: Sequence[tuple[float, float, int]] = ()
        self.service_class = "normal"
        self.max_budget = 0
        self.level_weight = 1.0
        self.given_weight = 1.0
        self.cgroup: Cgroup | None = None
        self.limits: Limits | None = None
        self.regulated = False  # it has limits or a cgroup
        self._configured: set[str] = set()

    def set_io_priority(self, io_class: int, level: int) -> None:
        """Follow what `ionice` sets, except where `configure` has set the class or the weight.

        The classes are 0 none, 1 real-time, 2 best-effort and 3 idle. Only the middle two have
        levels, from 0 to 7, whose weights stand to each other as they do in Linux's BFQ.
        """
        if "class" not in self._configured:
            self.service_class = _CLASS_OF_IO_CLASS[io_class]
        if "weight" not in self._configured:
            level = level if io_class in (1, 2) else _USUAL_IO_LEVEL
            self.weight = (_IO_LEVELS - level) / (_IO_LEVELS - _USUAL_IO_LEVEL)
            self.level_weight = self.weight

    def has_given_weight(self) -> bool:
        return "weight" in self._configured

    def unusual_settings(self) -> list[str]:
        """The names of the settings that are not at their defaults."""
        unusual = {
            "weight": self.weight != 1.0,
            "deadline": self.deadline_ns > 0,
            "reservation": self.reservation > 0,
            "agreement": len(self.agreement) > 0,
            "class": self.service_class != "normal",
            "max_budget": self.max_budget > 0,
        }
        return [name for name in APP_SETTINGS if unusual[name]]

    def configure(self, settings: Mapping[str, str | float], where: str) -> None:
        """Apply settings as users write them, such as ``{"weight": 2, "deadline": "20ms"}``."""
        for key, value in settings.items():
            place = f"{where}: {key}"
            if key == "weight":
                self.weight = self.given_weight = parse_number(value, place, 1e-6, 1e6)
                self.level_weight = 1.0
            elif key in LIMIT_NAMES:
                self.limits = self.limits or Limits()
                self.limits.configure(key, value, place)
                self.regulated = True
            elif key == "deadline":
                self.deadline_ns = parse_duration(str(value), place)
            elif key == "reservation":
                self.reservation = parse_number(value, place, 0, 1e9)
            elif key == "agreement":
                self.agreement = parse_agreement(str(value), place)
            elif key == "max_budget":
                self.max_budget = _parse_budget(str(value).strip(), place)
            elif key == "class":
                if value not in _SERVICE_CLASSES:
                    hint = suggest(str(value), _SERVICE_CLASSES)
                    raise GemdiskError(f"{place}: unknown class {value!r}; {hint}")
                self.service_class = str(value)
            else:
                hint = suggest(key, SETTING_NAMES)
                raise GemdiskError(f"{where}: unknown setting {key!r}; {hint}")
            self._configured.add(key)


class Cgroup:
    def __init__(self, holder: Application, parent: "Cgroup | None") -> None:
        self.holder = holder  # has its settings: its processes' application, or a stand-in
        self.parent = parent

    @property
    def weight(self) -> float:
        return self.holder.given_weight


def _parse_budget(text: str, where: str) -> int:
    """A budget is in sectors or has a unit, as the scheduler's parameter is. Zero is no limit."""
    has_unit = text[-1:].isalpha()
    amount = parse_size(text, where) / SECTOR_BYTES if has_unit else text
    return ceil(parse_number(amount, where, 0, _LARGEST_BUDGET))


def parse_agreement(text: str, where: str) -> tuple[tuple[float, float, int], ...]:
    """Nested token buckets written ``BURST/RATE/DEADLINE+...`` in any order; strictest first."""
    written = text.split("+", _MOST_LEVELS)
    if len(written) > _MOST_LEVELS:
        raise GemdiskError(f"{where}: over the limit of {_MOST_LEVELS} levels; merge some")
    levels = sorted(
        (_parse_level(level, where) for level in written), key=lambda level: (level[2], level)
    )
    for inner, outer in pairwise(levels):
        if outer[0] < inner[0] or outer[1] < inner[1]:
            raise GemdiskError(
                f"{where}: the level due in {format_duration(outer[2])} does not enclose the one "
                f"due in {format_duration(inner[2])}; give it a burst of at least {inner[0]:g} "
                f"and a rate of at least {inner[1]:g}"
            )
    return tuple(levels)


def _parse_level(level: str, where: str) -> tuple[float, float, int]:
    parts = level.split("/")
    if len(parts) != 3:
        raise GemdiskError(
            f"{where}: {level!r} is not BURST/RATE/DEADLINE; "
            "write levels such as 10/100/5ms+50/200/50ms"
        )
    burst = parse_number(parts[0], f"{where}: burst", 1, 1e9)
    rate = parse_number(parts[1], f"{where}: rate", 1e-6, 1e9)
    deadline_ns = parse_duration(parts[2], f"{where}: deadline")
    if not deadline_ns:
        raise GemdiskError(f"{where}: no drive meets a deadline of zero; give one such as 5ms")
    return burst, rate, deadline_ns
