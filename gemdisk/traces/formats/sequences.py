"""Counts the events that a blktrace lacks. The kernel numbers them for each device and CPU."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from gemdisk.core.wording import counted
from gemdisk.traces.records import Trace


@dataclass(slots=True)
class _NumberRange:
    lowest: int
    highest: int
    count: int = 0


class Sequences:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        # These are kept by CPU and then by device.
        self._runs: defaultdict[int, dict[Hashable, _NumberRange]] = defaultdict(dict)
        self._strays = Counter[int]()

    def add(self, cpu: int, device: Hashable, number: int) -> None:
        if not number:  # a message, which is not numbered
            return
        run = self._runs[cpu].get(device)
        if run is None:
            run = self._runs[cpu][device] = _NumberRange(number, number)
        elif number > run.highest:
            run.highest = number
        elif number < run.lowest:
            run.lowest = number
        run.count += 1

    def add_stray(self, cpu: int) -> None:
        """An event that took a number, but does not say from which device's sequence."""
        self._strays[cpu] += cpu in self._runs

    def finish(self) -> None:
        if missing := sum(map(self._missing, self._runs)):
            self._trace.warnings.append(
                f"{self._trace.name} lacks {counted(missing, 'event')}, by the gaps in its "
                "sequence numbers, so requests may be missing; unless it was filtered on purpose, "
                "record it again with larger buffers (blktrace -b and -n)"
            )

    def _missing(self, cpu: int) -> int:
        runs = self._runs[cpu].values()
        count = sum(run.count for run in runs)
        if max(run.highest for run in runs) - min(run.lowest for run in runs) + 1 == count:
            return 0  # one sequence for all devices, as in our own export
        expected = sum(run.highest - run.lowest + 1 for run in runs)
        return max(expected - count - self._strays[cpu], 0)
