"""What the readers of measurement files hand back."""

from dataclasses import dataclass, field, replace

from gemdisk.calibration.loads import MOST_DEPTH, Measurement
from gemdisk.errors import GemdiskError

MOST_MEASUREMENTS = 20_000
NO_FILE_SYSTEM = "none"
_USUAL_FILE_SYSTEM = "ext4"
_LARGEST_BLOCK = 1 << 31


@dataclass
class Found:
    like: str | None = None  # the file system of synced results, if the user named one
    by_device: dict[str, list[Measurement]] = field(default_factory=dict)  # "" if it has no name
    notes: dict[str, None] = field(default_factory=dict)
    count: int = 0

    def add(
        self, device: str, measurement: Measurement, place: str, in_a_file: bool = False
    ) -> None:
        load = measurement.load
        if load.writes_per_flush and not device.startswith("/dev/"):
            like = self.like or (_USUAL_FILE_SYSTEM if in_a_file else NO_FILE_SYSTEM)
            load = replace(load, like=None if like == NO_FILE_SYSTEM else like)
        for name, value, least, most in (
            ("the rate in IOPS", measurement.iops, 0.01, 1e8),
            (
                "the block size in bytes",
                load.block_bytes,
                1 if load.buffered else 512,
                _LARGEST_BLOCK,
            ),
            ("the depth of all jobs together", load.depth, 1, MOST_DEPTH),
            ("the file's size in bytes", load.span_bytes or 512, 512, 1e15),
        ):
            if not least <= value <= most:
                raise GemdiskError(
                    f"{place}: {name} is {value:g}, but must lie from {least:g} to {most:g}; "
                    "correct it, or leave it out"
                )
        self.count += 1
        if self.count > MOST_MEASUREMENTS:
            raise GemdiskError(f"{place}: over {MOST_MEASUREMENTS:,} measurements; give fewer")
        self.by_device.setdefault(device, []).append(replace(measurement, load=load))

    def note(self, text: str) -> None:
        self.notes[text] = None  # once, however many jobs it holds for
