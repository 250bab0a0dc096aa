"""How a trace is read and played. Plain values, light enough for the command line to import."""

from dataclasses import dataclass
from typing import Final

from gemdisk.errors import GemdiskError, suggest

FORMATS: Final = (
    *("gemdisk", "blktrace", "blkparse", "iolog", "msr", "spc"),
    *("tencent", "alibaba", "fiu", "disksim", "validation"),
)
TIME_UNITS: Final = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
LOOPS: Final = ("open", "closed")
FITS: Final = ("scale", "wrap")
DEVICE_LAYOUTS: Final = ("concat", "array", "overlay")
MOST_OUTSTANDING: Final = 250_000  # bounds the memory of an open loop that outruns the disk


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None  # None: by content
    time_unit: str | None = None  # None: the format's own
    device: str | None = None  # keep only this one of the trace's devices

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, FORMATS)
        _check_choice("--time-unit", self.time_unit, tuple(TIME_UNITS))


@dataclass(frozen=True)
class PlaybackOptions(ReadOptions):
    loop: str | None = None  # None: closed if a depth is given or the trace has no arrival times
    depth: int | None = None
    speed: float = 1.0
    fit: str | None = None  # None: refuse a trace that is larger than the disk
    devices: str | None = None  # None: as "concat", with a note

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("--loop", self.loop, LOOPS)
        _check_choice("--fit", self.fit, FITS)
        _check_choice("--devices", self.devices, DEVICE_LAYOUTS)
        if not 1e-6 <= self.speed <= 1e9:
            raise GemdiskError(f"--speed {self.speed}: give a factor from 1e-06 to 1e+09")
        if self.depth is not None and not 1 <= self.depth <= MOST_OUTSTANDING:
            raise GemdiskError(f"--depth {self.depth}: give 1 to {MOST_OUTSTANDING:,}")
        if self.depth is not None and self.loop == "open":
            raise GemdiskError("--depth is for a closed loop; drop it, or drop --loop open")


def _check_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise GemdiskError(f"{option}: unknown value {value!r}; {suggest(value, choices)}")
