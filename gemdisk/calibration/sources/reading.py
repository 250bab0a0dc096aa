"""From the files of ``calibrate --from`` to the measurements of one drive."""

import os
from collections.abc import Sequence

from gemdisk.calibration.loads import Measurement
from gemdisk.calibration.sources.fio.json_form import is_json
from gemdisk.calibration.sources.fio.runs import read_fio
from gemdisk.calibration.sources.fio.text_form import is_fio_text
from gemdisk.calibration.sources.found import NO_FILE_SYSTEM, Found
from gemdisk.calibration.sources.iocost import is_iocost, read_iocost
from gemdisk.calibration.sources.tables import read_table
from gemdisk.errors import GemdiskError, suggest
from gemdisk.files.text import read_text

MOST_LOADS = 500
_MOST_NAMED = 12


def read_measurements(
    sources: Sequence[str], device: str | None = None, like: str | None = None
) -> tuple[str, list[Measurement], list[str]]:
    """The drive's name if it has one, its measurements, and notes on them.

    A source is a path, ``-`` for standard input, or an io.cost line itself. `like` is the file
    system that synced results were measured on.
    """
    found = Found(like)
    for source in sources:
        before = found.count, len(found.notes)
        if is_iocost(source) and not os.path.exists(source):
            read_iocost(source, "--from", found)
        else:
            text = read_text("/dev/stdin" if source == "-" else source)
            is_fio = is_json(text) or is_fio_text(text)
            reader = read_fio if is_fio else read_iocost if is_iocost(text) else read_table
            reader(text, source, found)
        if found.count == before[0] and len(found.notes) == before[1]:
            raise GemdiskError(f"{source} holds no measurements; add some, or leave it out")
    if not found.count:
        raise GemdiskError(f"no measurement can be used: {next(iter(found.notes))}")
    nameless = found.by_device.pop("", [])
    names = _choose(list(found.by_device), device)
    measurements = [*(one for name in names for one in found.by_device[name]), *nameless]
    if len({one.load for one in measurements}) > MOST_LOADS:
        raise GemdiskError(f"the drive was measured under over {MOST_LOADS} loads; give fewer")
    return (names[0] if names else ""), measurements, [*_on_syncs(measurements, like), *found.notes]


def _on_syncs(measurements: list[Measurement], like: str | None) -> list[str]:
    loads = [one.load for one in measurements if one.load.like]
    if loads and not like:
        file = "a new file" if any(load.overwritten < 1 for load in loads) else "a file"
        return [
            f"synced writes are taken as made to {file} on {loads[0].like}, journal included, so "
            f"use the disk with --like {loads[0].like}; if they went to a bare device or you want "
            f"no file system modelled, calibrate with --like {NO_FILE_SYSTEM}"
        ]
    if not loads and like not in (None, NO_FILE_SYSTEM):
        return [f"--like {like} changes nothing, as no measurement is of synced writes to a file"]
    return []


def _choose(names: list[str], device: str | None) -> list[str]:
    """The spellings of the one drive that is meant."""
    wanted = " ".join((device or "").lower().split())
    matches = [name for name in names if name.lower() == wanted]
    matches = matches or [name for name in names if wanted in name.lower()]
    if device is not None and not matches:
        fix = suggest(device, names[:_MOST_NAMED]) if names else "they name none, so remove it"
        raise GemdiskError(f"--device: the files have no drive called {device!r}; {fix}")
    if len({name.lower() for name in matches}) > 1:
        listed = ", ".join(map(repr, matches[:_MOST_NAMED])) + ", ..." * (
            len(matches) > _MOST_NAMED
        )
        raise GemdiskError(f"the files cover several drives; give --device with one of {listed}")
    return matches
