"""Florida International University's traces, of its I/O Deduplication and SRCMap studies."""

from typing import Final

from gemdisk.traces.formats.block_events import unnamed_process
from gemdisk.traces.formats.lines import LineFormat, whole
from gemdisk.traces.formats.tables import read_or_write

_FIRST_OP_COLUMN: Final = 5
_OPS: Final = frozenset(("r", "w", "read", "write"))


class Fiu(LineFormat):
    """A row has ns, pid, process, first sector, sector count, R or W, major, minor and hashes."""

    name = "fiu"
    usual_unit_ns = 1

    def read_line(self, line: str) -> None:
        fields = self.split(line)
        column = _op_column(fields)
        first, count, op, major, minor, *_ = fields[column - 2 :]
        time_ns, pid = self._time_ns(fields[0].strip()), whole(fields[1])
        lba, sectors, device = whole(first), whole(count), f"{whole(major)},{whole(minor)}"
        name = " ".join(fields[2 : column - 2]).strip() or unnamed_process(pid)
        app = self.trace.app_index((pid, name), name, pid)
        self.trace.add(time_ns, app, pid, device, read_or_write(op), lba, sectors)

    def _time_ns(self, text: str) -> int:
        """A fraction of a nanosecond means that the number was rounded, or is in another unit."""
        return whole(text) if self.unit_ns == 1 else self.time_ns(text)

    def looks_cut(self, line: str, earlier: list[str]) -> bool:
        """It is cut if it has fewer digits of hash than each of the rows before it."""
        rows = map(self.split, [*earlier, line])
        *before, last = [len("".join(row[_op_column(row) + 3 :]).strip()) for row in rows]
        return last < min(before, default=0)


def _op_column(fields: list[str]) -> int:
    """A process's name may hold blanks, which move the later columns."""
    for column in range(_FIRST_OP_COLUMN, len(fields)):
        if fields[column].strip().lower() in _OPS and fields[column - 1].strip()[:1].isdigit():
            return column
    raise ValueError("neither a read nor a write")
