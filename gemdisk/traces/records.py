"""A trace of any format, once read: its requests in order of arrival, and what it spans."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Final, Literal, NamedTuple, Self

from gemdisk.errors import GemdiskError
from gemdisk.traces.spool import Spool

MOST_SECTORS: Final = 1 << 23  # in one read or write: 4 GiB
MOST_NAMES: Final = 200_000  # of applications, and of devices
_MOST_DISCARDED: Final = 1 << 41
_LAST_SECTOR: Final = 1 << 54
_LAST_TIME: Final = 1 << 80
_SURELY_IN_TIME: Final = 1 << 61  # fits a machine word, so it is quicker to compare with
_BATCH_ROWS: Final = 256

# How it went when recorded: queue wait, latency, seek, rotation and transfer in ns, and faults.
Outcome = tuple[int, int, int, int, int, str]
# "arrivals": each request has its time. "pauses": the idle time after each completion is what
# counts. "waits": there are no times but for an occasional "not before".
Timing = Literal["arrivals", "pauses", "waits"]


class Record(NamedTuple):
    time_ns: int  # of arrival
    app: int  # an index into `Trace.apps`
    pid: int
    device: str
    op: str
    lba: int
    sectors: int
    sync: bool
    outcome: Outcome | None


@dataclass
class TraceApp:
    name: str
    pid: int = 0
    settings: dict[str, str | float] = field(default_factory=dict)  # for `Application.configure`


class Trace:
    """A reader fills it through `add`. It can then be iterated over any number of times."""

    def __init__(self, name: str, only_device: str | None = None) -> None:
        self.name = name
        self.format = ""
        self.timing: Timing = "arrivals"
        self.settings: dict[str, str] = {}  # of the run that wrote it, if it is our own
        self.origin_ns: int | None = None  # its own time zero; None for the first arrival
        self.warnings: list[str] = []
        self.skipped = 0  # lines that were not understood
        self.apps: list[TraceApp] = []
        self.other_devices: set[str] = set()  # left out by `only_device`
        self.on_progress: Callable[[float], None] = lambda fraction: None  # of an iteration
        self._only_device = only_device
        self._app_indexes: dict[Hashable, int] = {}
        self._spool = Spool()
        self.clear()

    def clear(self) -> None:
        """Forget the requests so far."""
        self.extents: dict[str, int] = {}  # for each device, the end of its highest request
        self.counts = dict.fromkeys(("read", "write", "flush", "discard"), 0)
        self.largest = 0  # sectors in one read or write
        self._first_ns = _LAST_TIME
        self._last_ns = 0
        self._spool.close()
        self._spool = Spool()

    def app_index(self, key: Hashable, name: str, pid: int = 0) -> int:
        """The index of the application that the reader knows by `key`, which is added if new."""
        index = self._app_indexes.get(key)
        if index is None:
            self._check_names(len(self.apps), "applications")
            index = self._app_indexes[key] = len(self.apps)
            self.apps.append(TraceApp(name, pid))
        return index

    def add(
        self,
        time_ns: int,
        app: int,
        pid: int,
        device: str,
        op: str,
        lba: int,
        sectors: int,
        sync: bool = True,
        outcome: Outcome | None = None,
    ) -> None:
        """Add a request, or raise ValueError for one that cannot be."""
        if op == "flush":
            lba = sectors = 0
        elif lba < 0 or sectors <= 0 or lba + sectors > _LAST_SECTOR:
            raise ValueError("no data" if sectors == 0 else "address or size out of range")
        elif sectors > MOST_SECTORS and (op != "discard" or sectors > _MOST_DISCARDED):
            raise ValueError("over the limit of 4 GiB for a request, or 1 PiB for a discard")
        if time_ns < 0 or (time_ns > _SURELY_IN_TIME and time_ns >= _LAST_TIME):
            raise ValueError("time out of range")
        if self._only_device is not None and device != self._only_device:
            self._check_names(len(self.other_devices), "devices")
            self.other_devices.add(device)
            return
        if lba + sectors > self.extents.get(device, -1):
            self._check_names(len(self.extents), "devices")
            self.extents[device] = lba + sectors
        if sectors > self.largest and op != "discard":
            self.largest = sectors
        if time_ns < self._first_ns:
            self._first_ns = time_ns
        if time_ns > self._last_ns:
            self._last_ns = time_ns
        self.counts[op] += 1
        self._spool.add((time_ns, app, pid, device, op, lba, sectors, sync, outcome))

    @property
    def requests(self) -> int:
        return sum(self.counts.values())

    @property
    def last_arrival_ns(self) -> int:
        return self._last_ns - self._zero_ns

    @property
    def _zero_ns(self) -> int:
        return self._first_ns if self.origin_ns is None else self.origin_ns

    def __iter__(self) -> Iterator[Record]:
        return chain.from_iterable(self._batches())

    def _batches(self) -> Iterator[list[Record]]:
        zero, make = self._zero_ns, tuple.__new__  # twice as fast as calling Record
        rows, done = iter(self._spool), 0
        while batch := [
            make(Record, (time - zero, app, pid, device, op, lba, count, sync, outcome))
            for time, app, pid, device, op, lba, count, sync, outcome in islice(rows, _BATCH_ROWS)
        ]:
            yield batch
            done += len(batch)
            self.on_progress(done / self.requests)

    def close(self) -> None:
        self._spool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _check_names(self, count: int, what: str) -> None:
        if count > MOST_NAMES:
            raise GemdiskError(
                f"{self.name} has over the limit of {MOST_NAMES:,} {what}; check its columns"
            )


def list_devices(names: list[str]) -> str:
    shown = 20
    return ", ".join(names[:shown]) + (", ..." if len(names) > shown else "")


def device_order(name: str) -> tuple[int, str]:
    """A sort key that puts 2 before 10."""
    return len(name), name
