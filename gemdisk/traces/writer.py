"""The writer of our own trace, in order of completion and in whole rows."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Final

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.files.outputs import create_output
from gemdisk.traces.layout import NO_FAULT, header_row, name_cell

_ROWS_PER_WRITE: Final = 256
_MOST_CACHED_CELLS: Final = 65536
_USUAL_END: Final = f"1,{NO_FAULT},\n"


class _Cells:
    """The cells that an application's rows have in common, as text."""

    def __init__(self, app: Application, pid: int) -> None:
        self._name, self._pid = app.name, pid
        self._weight, self._deadline_ns = app.weight, app.deadline_ns
        self.head = f"{name_cell(app.name)},{pid},"
        self.tail = f",{app.id},{repr(app.weight).removesuffix('.0')},{app.deadline_ns},"

    def describe(self, app: Application, pid: int) -> bool:
        return (
            self._name is app.name
            and self._pid == pid
            and self._weight == app.weight
            and self._deadline_ns == app.deadline_ns
        )


class TraceWriter:
    """A failed write ends the trace at its last whole row and is kept in `error`, not raised."""

    def __init__(
        self,
        path: str,
        settings: Mapping[str, str],
        *,
        live: bool = False,
        force: bool = False,
        disks: bool = False,
        merges: bool = False,
    ) -> None:
        self.path = path
        self.error: OSError | None = None
        self._live = live
        self._disks = disks
        self._merges = merges
        self._file = create_output(path, force=force)
        self._size = 0
        self._rows = [header_row(settings, live, disks, merges)]
        self._cells: dict[int, _Cells] = {}
        self._last_ns, self._last_text = 0, "0"  # the latest completion
        self._last_sectors, self._size_cell = 0, ",0,"
        self.flush()

    def add(self, request: Request, disk: str = "") -> None:
        app = request.app
        cells = self._cells.get(app.id)
        if cells is None or not cells.describe(app, request.pid):
            if len(self._cells) > _MOST_CACHED_CELLS:
                self._cells.clear()
            cells = self._cells[app.id] = _Cells(app, request.pid)
        # Writing numbers out is most of the work, and a request often starts as the last ends.
        arrival_ns, dispatch_ns = request.arrival_ns, request.dispatch_ns
        arrival = self._last_text if arrival_ns == self._last_ns else str(arrival_ns)
        dispatch = arrival
        if dispatch_ns != arrival_ns:
            dispatch = self._last_text if dispatch_ns == self._last_ns else str(dispatch_ns)
        self._last_ns, self._last_text = request.complete_ns, str(request.complete_ns)
        tail = f",{request.delivered_ns}{cells.tail}" if self._live else cells.tail
        end = _USUAL_END
        if self._disks or self._merges or request.fault or not request.sync:
            disk_cell = f"{disk}," if self._disks else ""
            merge_cell = f"{request.merge}," if self._merges else ""
            fault = request.fault or NO_FAULT
            end = f"{1 if request.sync else 0},{fault},{disk_cell}{merge_cell}\n"
        if request.sectors != self._last_sectors:
            self._last_sectors, self._size_cell = request.sectors, f",{request.sectors},"
        self._rows.append(
            f"{cells.head}{request.op},{request.lba}{self._size_cell}{arrival},{dispatch},"
            f"{self._last_text},{request.seek_ns},{request.rotation_ns},{request.transfer_ns}"
            f"{tail}{end}"
        )
        if len(self._rows) >= _ROWS_PER_WRITE:
            self.flush()

    def flush(self) -> None:
        data = "".join(self._rows).encode()
        self._rows.clear()
        if self.error is not None:
            return
        try:
            written = 0
            while written < len(data):
                written += os.write(self._file.fileno(), data[written:])
            self._size += written
        except OSError as error:
            self.error = error
            with suppress(OSError):
                self._file.truncate(self._size)

    def close(self) -> None:
        self.flush()
        self._file.close()
