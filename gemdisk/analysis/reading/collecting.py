"""Batches of rows gathered into a `LoadedTrace`, with each column in as few bytes as it needs."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gemdisk.analysis.arrays import Array, blocks, factorize
from gemdisk.analysis.reading.cells import LARGEST, Cells, mix
from gemdisk.analysis.trace import LoadedTrace, Requests, TraceMember
from gemdisk.core.request import OPERATIONS
from gemdisk.core.units import parse_number, parse_pairs
from gemdisk.errors import GemdiskError
from gemdisk.traces.layout import LIVE_COLUMN, NO_FAULT, name_in

_READ, _WRITE, _FLUSH = map(OPERATIONS.index, ("read", "write", "flush"))
_NO_FAULT, _SLOWED, _FAILED = range(3)
_SUMS = (
    *("requests", "read", "written", "flushes", "faults", "errors", "deadlines", "met"),
    *("queue", "seek", "rotation", "transfer", "other"),
)
_MOST_SECTORS = 1 << 40


@dataclass
class _SeenApp:
    index: int
    order: int  # decides between applications that first arrive together
    name: str
    pid: int
    first_arrival: int = LARGEST
    last_complete: int = 0


class _Column:
    """A column that grows in place, where a list of pieces would need twice the memory to join."""

    def __init__(self, dtype: type[np.signedinteger]) -> None:
        self._dtype = np.dtype(dtype)
        self._bytes = bytearray()

    def extend(self, values: Array) -> None:
        most = int(values.max(initial=0))
        if most > np.iinfo(self._dtype).max:
            wider = np.min_scalar_type(-most - 1)
            self._bytes, self._dtype = bytearray(self.array().astype(wider).data), wider
        self._bytes += values.astype(self._dtype, copy=False).data

    def array(self) -> Array:
        return np.frombuffer(self._bytes, self._dtype)


class Collector:
    def __init__(
        self,
        settings: dict[str, str],
        start_ns: int,
        end_ns: int,
        weights: Mapping[str, float],
        with_lba: bool,
    ) -> None:
        self._settings, self._given_weights, self._with_lba = settings, weights, with_lba
        self._start_ns, self._end_ns = start_ns, end_ns
        self._apps: dict[int | tuple[str, int], _SeenApp] = {}
        self._weights: dict[float, int] = {}
        self._sums = np.zeros((len(_SUMS), 0))
        self._columns = {
            name: _Column(np.int8) for name in ("app", "sectors", "weight", "lba", "lateness")
        } | {name: _Column(np.int64) for name in ("arrival", "dispatch", "complete")}

    def add(self, cells: Cells) -> None:
        """Add a batch of rows. A bad row raises GemdiskError before anything changes."""
        if not len(cells):
            return
        row = _read(cells, self._with_lba)
        weights, weight_codes = [0.0], np.zeros(len(cells), np.intp)
        if cells.has("weight"):
            weights, weight_codes = cells.choices("weight", _weight)
        apps, app_codes = self._identify(cells, row)

        pair_codes, examples = factorize(app_codes * len(weights) + weight_codes)
        pairs = zip(app_codes[examples].tolist(), weight_codes[examples].tolist(), strict=True)
        in_use = [self._weight_code(apps[app], weights[weight]) for app, weight in pairs]
        row["weight"] = np.array(in_use)[pair_codes]
        indices = np.array([app.index for app in apps])
        row["app"] = indices[app_codes]

        kept = row["complete"] > (self._start_ns or -1)
        counted = kept & (row["complete"] <= self._end_ns)
        if len(self._apps) > self._sums.shape[1]:
            self._sums = np.pad(self._sums, ((0, 0), (0, len(self._apps))))
        bins = np.where(counted, app_codes, len(apps))
        for sums, name in zip(self._sums, _SUMS, strict=True):
            if row[name].any():
                np.add.at(sums, indices, np.bincount(bins, row[name], len(apps) + 1)[:-1])
        if "delivered" in row:
            late = (row["delivered"] - row["complete"])[counted & (row["delivered"] > 0)]
            self._columns["lateness"].extend(late.clip(0))
        for name in self._columns.keys() & row.keys():
            self._columns[name].extend(row[name] if kept.all() else row[name][kept])

    def finish(self, source: str) -> LoadedTrace:
        columns = {name: column.array() for name, column in self._columns.items()}
        self._columns.clear()
        lateness = columns.pop("lateness")
        if (columns["complete"][1:] < columns["complete"][:-1]).any():
            order = np.argsort(columns["complete"], kind="stable")
            columns = {name: each[order] if len(each) else each for name, each in columns.items()}
        app, weights = columns["app"], np.array(list(self._weights))
        last_row = np.full(len(self._apps), -1)
        for part in blocks(len(app)):
            np.maximum.at(last_row, app[part], np.arange(part.start, part.stop))

        members, indices, named = [], [], Counter[str]()
        for seen in sorted(self._apps.values(), key=lambda one: (one.first_arrival, one.order)):
            named[seen.name] += 1
            if last_row[seen.index] >= 0 and seen.first_arrival <= self._end_ns:
                weight = float(weights[columns["weight"][last_row[seen.index]]])
                key = (seen.name, named[seen.name])
                members.append(
                    TraceMember(key, seen.pid, weight, seen.first_arrival, seen.last_complete)
                )
                indices.append(seen.index)
        renumbered = np.full(len(self._apps), -1, app.dtype)
        renumbered[indices] = np.arange(len(indices))
        columns["app"] = renumbered[app]
        if (columns["app"] < 0).any():  # of applications that start after the window
            present = columns["app"] >= 0
            columns = {name: each[present] if len(each) else each for name, each in columns.items()}

        complete = columns["complete"]
        trace = LoadedTrace(
            source=source,
            settings=self._settings,
            warnings=[],
            start_ns=self._start_ns,
            end_ns=self._start_ns,
            counted=int(np.searchsorted(complete, self._end_ns, "right")),
            members=members,
            app=columns["app"],
            requests=Requests(
                *(
                    columns[name]
                    for name in ("arrival", "dispatch", "complete", "sectors", "weight")
                )
            ),
            weights=weights,
            sums={name: sums[indices] for name, sums in zip(_SUMS, self._sums, strict=True)},
            lateness=lateness,
            lba=columns["lba"] if self._with_lba else None,
        )
        return replace(trace, end_ns=min(self._end_ns, int(complete[-1]))) if members else trace

    def _identify(self, cells: Cells, row: dict[str, Array]) -> tuple[list[_SeenApp], Array]:
        """The applications of a batch, and each row's index among them."""
        by_id = cells.has("app_id")
        ids = cells.integers("app_id" if by_id else "pid", optional=not by_id)
        pids = cells.integers("pid", optional=True) if by_id else ids
        codes, examples = factorize(ids if by_id else mix(cells.text_keys("app"), ids))
        first, last = np.full(len(examples), LARGEST), np.zeros(len(examples), np.int64)
        first_row = examples.copy()
        np.minimum.at(first_row, codes, np.arange(len(codes)))
        np.minimum.at(first, codes, row["arrival"])
        np.maximum.at(last, codes, row["complete"])
        apps = []
        facts = (ids[examples], pids[first_row], first, last)
        for text, id, pid, arrival, complete in zip(
            cells.texts("app", examples), *(fact.tolist() for fact in facts), strict=True
        ):
            name = name_in(text) or "unnamed"
            new = _SeenApp(len(self._apps), id, name, pid)
            seen = self._apps.setdefault(id if by_id else (name, id), new)
            seen.first_arrival = min(seen.first_arrival, arrival)
            if complete >= seen.last_complete:
                seen.name, seen.last_complete = name, complete  # exec renames a process
            apps.append(seen)
        return apps, codes

    def _weight_code(self, app: _SeenApp, recorded: float) -> int:
        keys = (str(app.pid), app.name)
        given = [self._given_weights[key] for key in keys if key in self._given_weights]
        weight = given[0] if given else recorded or self._weight_in_settings(keys)
        return self._weights.setdefault(weight, len(self._weights))

    def _weight_in_settings(self, keys: tuple[str, ...]) -> float:
        for key in keys:
            where = f"the trace's setting app.{key}"
            if text := parse_pairs(self._settings.get(f"app.{key}", ""), where).get("weight"):
                return parse_number(text, where, 1e-6, 1e6)
        return 1.0


def _read(cells: Cells, with_lba: bool) -> dict[str, Array]:
    """A batch's columns, and what each row adds to each of the sums."""
    arrival, dispatch, complete = (
        cells.integers(f"{name}_ns") for name in ("arrival", "dispatch", "complete")
    )
    cells.require(arrival <= dispatch, "dispatch_ns is before arrival_ns")
    cells.require(dispatch <= complete, "complete_ns is before dispatch_ns")
    seek, rotation, transfer, deadline = (
        cells.integers(f"{name}_ns", optional=True)
        for name in ("seek", "rotation", "transfer", "deadline")
    )
    sectors = cells.integers("sectors")
    cells.require(sectors < _MOST_SECTORS, "sectors is over the limit of 2^40")
    op = np.take(*cells.choices("op", _operation))
    fault = np.take(*cells.choices("fault", _fault)) if cells.has("fault") else np.zeros_like(op)
    failed = fault == _FAILED
    read, written = (sectors * ((op == kind) & ~failed) for kind in (_READ, _WRITE))
    row = {
        "arrival": arrival,
        "dispatch": dispatch,
        "complete": complete,
        "sectors": read + written,
        "requests": np.ones(len(op)),
        "read": read,
        "written": written,
        "flushes": (op == _FLUSH) & ~failed,
        "faults": fault != _NO_FAULT,
        "errors": failed,
        "deadlines": deadline > 0,
        "met": (deadline > 0) & (complete - arrival <= deadline) & ~failed,
        "queue": dispatch - arrival,
        "seek": seek,
        "rotation": rotation,
        "transfer": transfer,
        "other": complete - dispatch - seek - rotation - transfer,
    }
    if with_lba:
        row["lba"] = np.where(op == _FLUSH, -1, cells.integers("lba"))
    if cells.has(LIVE_COLUMN):
        row["delivered"] = cells.integers(LIVE_COLUMN, optional=True)
    return row


def _operation(text: str) -> int:
    if text.lower() not in OPERATIONS:
        raise ValueError(f"{text[:30]!r} is none of {', '.join(OPERATIONS)}")
    return OPERATIONS.index(text.lower())


def _fault(text: str) -> int:
    if text.lower() in ("", NO_FAULT):
        return _NO_FAULT
    return _FAILED if "error" in text.lower() else _SLOWED


def _weight(text: str) -> float:
    """The weight in a cell, or 0 if it is empty."""
    try:
        return parse_number(text.replace(",", "."), "", 1e-6, 1e6) if text else 0.0
    except GemdiskError:
        raise ValueError(f"{text[:30]!r} is not a number from 1e-06 to 1e+06") from None
