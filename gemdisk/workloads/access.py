"""What an application reads or writes next, and where."""

from gemdisk.workloads.distributions import Distribution, Fixed, RandomStream, sectors_in
from gemdisk.workloads.spec import PAGE_SECTORS
from gemdisk.workloads.workload_file import AccessSpec


class SequentialRun:
    """Sectors to be read or written in order, `step` at a time. Most runs are one request."""

    def __init__(self) -> None:
        self.name = ""
        self.op = "read"
        self.lba = 0
        self.left = 0
        self.step = 0
        self.file_end = 0  # read-ahead stops here
        self.opens_file = False  # nothing of it is cached


class Access:
    """One pattern within one stretch of the disk."""

    def __init__(self, spec: AccessSpec, first: int, end: int, draws: RandomStream) -> None:
        self.name = spec.name
        self.share = spec.share
        self.every = spec.every
        self.start_ns = spec.start_ns
        self.stop_ns = spec.stop_ns
        self.runs_since_turn = 0
        self._op = spec.op
        self._mixed = spec.op == "mixed"
        self._read_share = spec.read_share
        self._random_share = spec.random_share
        self._size: Distribution = spec.size
        self._run: Distribution | None = spec.run
        self._align = spec.align or _natural_alignment(spec)
        self._first = first
        self._end = end
        self._next = end  # so that the first run starts the span afresh
        self._draws = draws

    def begin(self, run: SequentialRun) -> None:
        draws = self._draws
        span = self._end - self._first
        run.name = self.name
        run.op = self._op
        if self._mixed:
            run.op = "read" if draws.uniform() < self._read_share else "write"
        run.step = sectors_in(self._size.draw(draws))
        length = min(run.step if self._run is None else sectors_in(self._run.draw(draws)), span)
        share = self._random_share
        jumps = share >= 1.0 or (share > 0.0 and draws.uniform() < share)
        run.file_end = self._end
        if jumps:
            run.lba = self._first + draws.below((span - length) // self._align + 1) * self._align
            run.opens_file = self._run is not None
            if run.opens_file:
                run.file_end = run.lba + length
        else:
            run.opens_file = self._next >= self._end
            run.lba = self._first if run.opens_file else self._next
            length = min(length, self._end - run.lba)
        run.left = length
        self._next = run.lba + length


class Mix:
    """An application's patterns, of which one is chosen for each run."""

    def __init__(self, accesses: list[Access], draws: RandomStream) -> None:
        self._drawn = [access for access in accesses if not access.every]
        self._regular = [access for access in accesses if access.every]
        self._draws = draws

    def choose(self, now: int) -> Access:
        for access in self._regular:
            if access.runs_since_turn >= access.every and access.start_ns <= now < access.stop_ns:
                access.runs_since_turn = 0
                return access
        for access in self._regular:
            access.runs_since_turn += 1
        return self._drawn[0] if len(self._drawn) == 1 else self._draw(now)

    def _draw(self, now: int) -> Access:
        total = 0.0
        for access in self._drawn:
            if access.start_ns <= now < access.stop_ns:
                total += access.share
        point = self._draws.uniform() * total
        chosen = self._drawn[0]
        for access in self._drawn:
            if access.start_ns <= now < access.stop_ns:
                chosen = access
                point -= access.share
                if point < 0.0:
                    break
        return chosen


def _natural_alignment(spec: AccessSpec) -> int:
    if spec.run is None and isinstance(spec.size, Fixed):
        return sectors_in(spec.size.least)
    return PAGE_SECTORS
