"""What the simulation driver needs from whatever feeds it: a workload, a job or a trace."""

from mypy_extensions import mypyc_attr

from gemdisk.core.request import Request


@mypyc_attr(allow_interpreted_subclasses=True)
class Source:
    """A stream of requests on the simulated clock, which starts at zero.

    A source makes its own applications and applies the run's settings to them. The run ends when
    `next_arrival` is NEVER and no request is outstanding. An arrival that falls at the same time
    as an engine event goes first.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []  # read once the run is over
        self.ended = False  # set it to end the run at once, leaving queued requests unserved

    def next_arrival(self) -> int:
        """When `issue` is next due, never before the last `now`, or NEVER. Asked at every event."""
        raise NotImplementedError

    def issue(self, now: int) -> list[Request]:
        """The requests that arrive at `now`, if any. It is called when `next_arrival` is due.

        Each lies within the disk, and a read or write has at least one sector.
        """
        raise NotImplementedError

    def complete(self, request: Request, now: int) -> None:
        """Hear that a request has finished. `request.issuer` is the source's own to use."""

    def fraction_done(self, now: int) -> float:
        """The share done, from 0 to 1, for a progress bar; 0 if unknown. It is asked rarely."""
        return 0.0

    def close(self) -> None:
        """Release any file. Called once, however the run ends, and before `warnings` is read."""
