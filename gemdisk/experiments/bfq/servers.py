"""The web server and the video server of section 2.4 of the BFQ/QFQ thesis."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.experiments.base import SECOND, Row, experiment
from gemdisk.experiments.bfq import (
    ANTICIPATORY,
    BFQ,
    RATE,
    SCAN_EDF,
    SOURCE,
    policy,
    rate,
    row,
    total_rate,
    watch,
)
from schedulers.base import NEVER

_WEB, _VIDEO = "bfq/web-server.toml", "bfq/video.toml"

# Seconds for a small file, MiB/s for a large one, and MiB/s in all.
_WEB_PAPER = {
    BFQ: (1.74, 2.26, 17.13),
    SCAN_EDF: (7.68, 3.29, 8.71),
    "yfq": (0.40, 1.36, 6.87),
    "cfq": (3.86, 2.97, 18.20),
    "clook": (7.78, 9.65, 19.47),
    ANTICIPATORY: (7.69, 16.61, 20.60),
}
# Movies, and MiB/s in all, when the run ended.
_VIDEO_PAPER = {
    BFQ: (24.0, 7.56),
    "bfq:max_budget=8192": (23.95, 8.15),
    "bfq:max_budget=16384": (18.7, 12.78),
    "scan-edf:granularity=20ms": (12.0, 8.93),
    "yfq": (19.0, 5.85),
    "cfq:slice_sync=20ms": (14.35, 12.59),
    "clook": (1.8, 22.66),
    ANTICIPATORY: (1.1, 28.39),
}
_PLAYBACK_BUFFER_NS = SECOND
_LOSS_LIMIT = 0.01
_LAST_STRETCH_NS = 5 * SECOND

_SMALL_FILES = (
    "Here a small file is one request. The thesis's took at least two, and it does not say how "
    "they lay. No layout that we tried suits both the latencies and the totals."
)
_YFQ_CHARGE = (
    "Our YFQ charges a small file for its seek. The thesis does not give its estimate of latency; "
    "with seek_cost=0 ours takes under half a second."
)
_LARGE_FILES = (
    "The thesis's figure cannot be a typical file's rate: with its own latencies and totals, "
    "Little's law gives 0.07 to 2.3 MiB/s, a sixth or less of that column. Its intervals, of "
    "±1.7 to ±4 MiB/s, suggest that a few very fast files made its means."
)
_UNKNOWN_MOVIES = (
    "The thesis gives neither the movies' bit rates nor how the server read them, and the point "
    "at which the disk is overrun depends on both. A higher rate or a shorter read-ahead spoils "
    "more rows than it mends."
)


class _WebLog:
    def __init__(self) -> None:
        self.small_seconds: list[float] = []
        self.large_rates: list[float] = []

    def file_read(self, app: Application, kind: str, sectors: int, due: int, now: int) -> None:
        if kind == "small":
            self.small_seconds.append((now - due) / SECOND)
        else:
            self.large_rates.append(rate(sectors, now - due))


@experiment(
    "bfq-web-server",
    SOURCE,
    _WEB,
    fitted="A pause of 3 ms between files, to CFQ's latency for a small file.",
)
def _web_rows(seed: int) -> Iterator[Row]:
    """A hundred processes serving small and large files."""
    for scheduler, (small, large, total) in _WEB_PAPER.items():
        log = _WebLog()
        summary = watch(_WEB, scheduler, seed, on_run=log.file_read)
        name = policy(scheduler)
        why = _YFQ_CHARGE if name == "yfq" else _SMALL_FILES
        latency = row(scheduler, f"{name}, small file", fmean(log.small_seconds), small, "s", why)
        yield replace(latency, fitted=name == "cfq")
        ours = fmean(log.large_rates)
        yield row(scheduler, f"{name}, large file", ours, large, RATE, _LARGE_FILES)
        yield row(scheduler, f"{name}, aggregate", total_rate(summary), total, RATE)


class _PlaybackLog:
    """The run ends when 1% of the last five seconds' reads outlast the playback buffer."""

    def __init__(self) -> None:
        self._began_ns: dict[int, int] = {}  # a movie starts to play when its first data comes
        self._reads: deque[tuple[int, bool]] = deque()  # when each ended, and whether late
        self._late = 0
        self._spoilt_ns = NEVER
        self._requests: list[tuple[int, int]] = []  # when each ended, and its sectors

    def read_done(self, app: Application, kind: str, sectors: int, due: int, now: int) -> bool:
        if not app.name.startswith("movie") or due < self._began_ns.setdefault(app.id, now):
            return False
        late = now - due > _PLAYBACK_BUFFER_NS
        self._reads.append((now, late))
        self._late += late
        while self._reads[0][0] <= now - _LAST_STRETCH_NS:
            self._late -= self._reads.popleft()[1]
        if late and self._late >= _LOSS_LIMIT * len(self._reads):
            # A starved read may end long after it became late.
            self._spoilt_ns = due + _PLAYBACK_BUFFER_NS
        return self._spoilt_ns < NEVER

    def playing(self) -> int:
        return sum(began < self._spoilt_ns for began in self._began_ns.values())

    def request_done(self, request: Request) -> None:
        self._requests.append((request.complete_ns, request.sectors))

    def last_rate(self) -> float:
        """The rate up to the loss. When the starved read ended depends on where it lay."""
        end = min(self._spoilt_ns, self._requests[-1][0])
        start = max(0, end - _LAST_STRETCH_NS)
        return rate(sum(size for time, size in self._requests if start < time <= end), end - start)


@experiment(
    "bfq-video",
    SOURCE,
    _VIDEO,
    fitted="The movies' 256 KiB/s, to each application's part of the totals for BFQ and YFQ.",
)
def _video_rows(seed: int) -> Iterator[Row]:
    """Movies streamed before 1% of the data is late, beside five file readers."""
    for scheduler, (movies, total) in _VIDEO_PAPER.items():
        log = _PlaybackLog()
        watch(_VIDEO, scheduler, seed, on_run=log.read_done, on_request=log.request_done)
        name = policy(scheduler) if scheduler == ANTICIPATORY else scheduler
        playing, moved = log.playing(), log.last_rate()
        yield row(scheduler, f"{name}, streams", playing, movies, "movies", _UNKNOWN_MOVIES)
        yield row(scheduler, f"{name}, aggregate", moved, total, RATE, _UNKNOWN_MOVIES)
