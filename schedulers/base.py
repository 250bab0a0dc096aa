"""What a scheduler is, and what it needs from outside.

A scheduler is a state machine. It is told the time and never reads a clock, sleeps or does I/O.
It orders reads and writes of at least one sector. Flushes and discards go straight to the drive,
and it only hears of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Final, Literal, Protocol

from mypy_extensions import mypyc_attr

NEVER: Final = 1 << 61
CLASS_RANKS: Final = {"realtime": 0, "normal": 1, "idle": 2}
IDLE_RANK: Final = 2
APP_SETTINGS: Final = ("weight", "deadline", "reservation", "agreement", "class", "max_budget")


class Cgroup(Protocol):
    """A group whose members together compete with its siblings."""

    @property
    def weight(self) -> float: ...

    @property
    def parent(self) -> "Cgroup | None": ...


class Application(Protocol):
    """Whoever competes for the disk. Its weight may change between any two calls."""

    id: int  # unique in a run, in order of appearance
    weight: float
    deadline_ns: int  # counted from each request's arrival; 0 for none
    reservation: float  # requests a second; 0 for none
    # Token buckets, strictest first: (burst in requests, requests a second, deadline in ns).
    agreement: Sequence[tuple[float, float, int]]
    service_class: str  # "realtime", "normal" or "idle"
    max_budget: int  # sectors in one turn; 0 for no limit of its own
    level_weight: float  # the factor in its weight that comes from its `ionice` level

    @property
    def cgroup(self) -> Cgroup | None:
        """The cgroup that it stands for, if applications are cgroups."""


class Request(Protocol):
    """One read or write. Requests hash by identity, and a scheduler does not change them."""

    @property
    def app(self) -> Application: ...

    id: int  # unique in a run, in order of arrival
    op: str  # "read" or "write"; "flush" or "discard" if it bypasses the scheduler
    lba: int
    sectors: int
    sync: bool  # false for background write-back, which nobody waits for
    arrival_ns: int
    dispatch_ns: int  # set once dispatched


class Device(Protocol):
    """What an operating system could know about the drive."""

    capacity: int  # sectors
    queue_depth: int  # requests that it accepts at once
    rotational: bool
    members: int  # drives in the array; 1 for a single drive

    def member_of(self, lba: int) -> int:
        """The index of the member that holds this sector."""


@dataclass(frozen=True)
class Parameter:
    """A setting that users give as ``--scheduler name:key=value``.

    A duration reaches the constructor in nanoseconds. A default of None leaves the value to the
    scheduler, and `help` then says how it is chosen.
    """

    name: str
    kind: Literal["count", "sectors", "duration", "number", "flag", "choice"]
    default: int | float | str | None
    help: str
    minimum: float = 0
    maximum: float = NEVER
    choices: tuple[str, ...] = ()
    unit: str = ""  # of a duration that is given as a bare number, such as "ms"


@mypyc_attr(allow_interpreted_subclasses=True)
class Scheduler:
    """The base of every policy. The constructor gets each of `parameters` by keyword."""

    summary: ClassVar[str] = ""
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    # The settings of an application that it acts on. Users are warned of any other that they give.
    app_settings: ClassVar[tuple[str, ...]] = APP_SETTINGS
    walks_cgroups: ClassVar[bool] = False
    # Linux takes one request more than a full drive has room for, and keeps it ready.
    chooses_ahead: ClassVar[bool] = False

    def __init__(self, device: Device) -> None:
        self.device = device

    def honours_setting(self, name: str) -> bool:
        """Override this where the answer depends on a parameter."""
        return name in self.app_settings

    def add(self, request: Request, now: int) -> None:
        """Queue a request that has arrived."""
        raise NotImplementedError

    def largest_merge(self) -> int:
        """The sectors up to which waiting requests are merged, or 0 if they never are."""
        return 0

    def merge(self, waiting: Request, request: Request, now: int) -> bool:
        """Agree that a queued request grows to cover one that touches it, in place of `add`.

        If this returns True, `waiting` then gets the lower address and the sum of the sizes.
        """
        return True

    def dispatch(self, now: int) -> Request | None:
        """Give the drive its next request, or None.

        It is called only while there is room for one and a request is queued: after each arrival
        and completion, at `wake_at`, and again after each request that it returns. So a timer
        that ran out while nothing was queued is first noticed in `add`.
        """
        raise NotImplementedError

    def wake_at(self) -> int:
        """The time to ask again after `dispatch` gave None, if nothing else happens, or NEVER."""
        return NEVER

    def complete(self, request: Request, now: int) -> None:
        """Hear that the drive has finished a dispatched request."""

    def bypass_began(self, request: Request, now: int) -> None:
        """Hear of a flush or discard that has arrived, and goes to the drive unasked."""

    def bypass_ended(self, request: Request, now: int) -> None:
        """Hear that the drive has finished it."""

    def forget(self, app: Application) -> None:
        """Drop the state of an application that has ended and has no request outstanding."""
