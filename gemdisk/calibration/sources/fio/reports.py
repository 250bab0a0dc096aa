"""What fio reports of a run, whichever form it was written in."""

from dataclasses import dataclass, field, replace

from gemdisk.workloads.fio.syntax import parse_amount, size_units

OFF = ("0", "none", "false")
_ALIASES = {"readwrite": "rw", "blocksize": "bs", "wait_for_previous": "stonewall"}


class UnusableError(Exception):
    """A job did not measure the drive. The message says why, and follows the word "which"."""


@dataclass(frozen=True)
class Side:
    """A job's reads, its writes, its trims, or all of them "mixed". An unknown time is 0."""

    iops: float
    block_bytes: float  # the mean
    runtime_ms: float
    mean_us: float
    p99_us: float


@dataclass
class Report:
    """It covers one job, or with group_reporting several."""

    name: str
    group: tuple[str, int]  # the host, and fio's number
    options: dict[str, str] = field(default_factory=dict)
    has_all_options: bool = True
    sides: dict[str, Side] = field(default_factory=dict)
    jobs: int = 1
    sync_p99_us: float = 0.0
    fault: str = ""  # why it cannot be used, as for UnusableError
    remarks: list[str] = field(default_factory=list)  # what was assumed, worded likewise

    @property
    def runtime_ms(self) -> float:
        return max((side.runtime_ms for side in self.sides.values()), default=0.0)

    @property
    def busy(self) -> float:
        """The mean number of requests outstanding, by Little's law; 0 if it is unknown."""
        return sum(side.iops * side.mean_us for side in self.sides.values()) / 1e6

    def scale(self, factor: float) -> None:
        self.sides = {op: replace(one, iops=one.iops * factor) for op, one in self.sides.items()}

    def amount(self, key: str) -> int:
        """It is 0 if the option is absent, or a share such as 50%."""
        return parse_amount(self.options.get(key, "0"), size_units(1024)) or 0

    def is_on(self, key: str) -> bool:
        return self.options.get(key, "0").lower() not in OFF


@dataclass
class Run:
    reports: list[Report] = field(default_factory=list)
    elapsed_ms: float = 0.0  # the run took no longer than this; 0 if it is unknown
    most_at_once: int = 0  # jobs that were seen to run together


def option(key: str, value: object) -> tuple[str, str]:
    """The usual name of an option, and its value. A bare flag is on."""
    key = key.lower()
    return _ALIASES.get(key, key), str(value).strip() or "1"


def directions(rw: str) -> set[str]:
    """The sides that a job of this mode has."""
    mode = rw.lower().partition(":")[0].removeprefix("rand")
    both = {"rw": {"read", "write"}, "readwrite": {"read", "write"}, "trimwrite": {"trim", "write"}}
    return both.get(mode, {mode})
