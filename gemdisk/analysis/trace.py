"""A trace in memory: the few columns that need every row, and sums of the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gemdisk.analysis.arrays import Array
from gemdisk.core.units import SECTOR_BYTES
from gemdisk.options.defaults import MAIN_DISK

Key = tuple[str, int]  # a name, and which application of that name in order of appearance


@dataclass(frozen=True)
class TraceMember:
    """An application of a trace. Its times span the whole trace, whatever the window."""

    key: Key
    pid: int
    weight: float  # its last
    first_arrival_ns: int
    last_complete_ns: int


@dataclass(frozen=True)
class Requests:
    """Some rows of a trace, in order of completion."""

    arrival: Array
    dispatch: Array
    complete: Array
    sectors: Array
    weight_code: Array


@dataclass(frozen=True)
class LoadedTrace:
    """Rows are in order of completion. The first `counted` completed within the window.

    Later rows are kept because they were competing, or waiting to, while the window was open.
    """

    source: str
    settings: dict[str, str]
    warnings: list[str]
    start_ns: int
    end_ns: int
    counted: int
    members: list[TraceMember]  # in order of appearance
    app: Array  # an index into `members`
    requests: Requests  # `sectors` is 0 where nothing moved: flushes, discards, failures
    weights: Array  # by `requests.weight_code`
    sums: dict[str, Array]  # for each member, over the counted rows
    lateness: Array  # of the counted rows of a live trace
    lba: Array | None  # if asked for; negative for a flush
    mount: str = MAIN_DISK  # which disk of its run

    @cached_property
    def _by_member(self) -> tuple[Array, Array]:
        order = np.argsort(self.app, kind="stable")
        bounds = np.searchsorted(
            self.app[order], np.arange(len(self.members), dtype=self.app.dtype)
        )
        return order.astype(np.min_scalar_type(len(order))), np.append(bounds, len(order))

    def rows_of(self, member: int) -> Array:
        order, bounds = self._by_member
        return order[bounds[member] : bounds[member + 1]]

    def requests_of(self, member: int) -> Requests:
        rows = self.rows_of(member).astype(np.intp)
        return Requests(*(column.take(rows) for column in vars(self.requests).values()))


def bytes_in(sectors: Array) -> Array:
    return np.multiply(sectors, SECTOR_BYTES, dtype=np.float64)
