"""Other people's measurements, which lie beside the project and not in it."""

import csv
from pathlib import Path

from benchmarks.bench import UnavailableError
from gemdisk.options.defaults import MODELLED_FILE_SYSTEMS

Row = dict[str, str]

_FOLDER = Path(__file__).resolve().parents[3] / "shared" / "devices"


def outside_rows(name: str) -> list[Row]:
    if not (_FOLDER / name).exists():
        raise UnavailableError(f"needs the outside data in ../shared/devices/{name}")
    with (_FOLDER / name).open(newline="") as file:
        return list(csv.DictReader(file))


def nearest_model(file_system: str) -> str:
    """ext4 stands in for a file system that is not stated, or of which we have no model."""
    return file_system if file_system in MODELLED_FILE_SYSTEMS else "ext4"
