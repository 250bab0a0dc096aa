"""The six peak rates of Linux's ``io.cost.model``, also as systemd's hardware database has them."""

import re
from collections.abc import Mapping

from gemdisk.calibration.loads import Load, Measurement
from gemdisk.calibration.sources.found import Found
from gemdisk.errors import GemdiskError, suggest

# The kernel's iocost_coef_gen.py measures the small requests so. Its large ones are of 128 MiB,
# which the kernel splits.
_SMALL, _DEPTH = 4096, 64
_LARGE, _LARGE_DEPTH = 1 << 20, 16
LOADS = {
    "rbps": Load(1.0, True, _LARGE, _LARGE_DEPTH),
    "rseqiops": Load(1.0, True, _SMALL, _DEPTH),
    "rrandiops": Load(1.0, False, _SMALL, _DEPTH),
    "wbps": Load(0.0, True, _LARGE, _LARGE_DEPTH),
    "wseqiops": Load(0.0, True, _SMALL, _DEPTH),
    "wrandiops": Load(0.0, False, _SMALL, _DEPTH),
}
_RATE = re.compile(rf"\b(?:{'|'.join(LOADS)})\s*=", re.IGNORECASE)
_PAIR = re.compile(r"\b(\w{1,20})\s{0,9}=\s{0,9}([^\s\"']*)")
_DEVICE = re.compile(r"(?<![\w:])\d{1,9}:\d{1,9}(?![\w:])")
_SOLUTION = re.compile(r"\biocost_model_([\w-]{1,60})\s{0,9}=")
_UDEV_DEVICE = re.compile(r"\bblock:[^:]{0,200}:name:([^:]+)|\bDEVNAME=(\S+)", re.IGNORECASE)


def is_iocost(text: str) -> bool:
    return _RATE.search(text) is not None


def read_iocost(text: str, source: str, found: Found) -> None:
    """A line that names no device goes on with the one before."""
    device = ""
    solutions: dict[str, tuple[dict[str, float], str]] = {}  # systemd's, for this device
    for number, whole in enumerate(text.split("\n"), start=1):
        whole = whole.partition("#")[0]
        line, place = whole.lower(), f"{source}, line {number}"
        if named := _UDEV_DEVICE.search(whole):
            _add_solution(solutions, device, found)
            device, solutions = (named[1] or named[2]).strip(), {}
        if not is_iocost(line):
            continue
        if solution := _SOLUTION.search(line):
            solutions[solution[1]] = _rates(line[solution.end() :], place, found), place
            continue
        if named := _DEVICE.search(line):
            device = named[0]
        add_peaks(_rates(line, place, found), device, place, found)
    _add_solution(solutions, device, found)


def _rates(line: str, place: str, found: Found) -> dict[str, float]:
    rates = {}
    for key, value in _PAIR.findall(line):
        if (key, value) == ("ctrl", "auto"):
            found.note(f"{place} has ctrl=auto: these are the kernel's defaults, not measured")
        elif key in LOADS:
            if not re.fullmatch(r"[0-9]{1,18}", value := value.rstrip(",;")):
                raise GemdiskError(f"{place}: {key} cannot be {value!r}; give a whole number")
            rates[key] = float(value)
        elif key not in ("ctrl", "model"):
            raise GemdiskError(f"{place}: unknown key {key!r}; {suggest(key, LOADS)}")
    return rates


def _add_solution(
    solutions: Mapping[str, tuple[dict[str, float], str]], device: str, found: Found
) -> None:
    """A drive has a model for each way to throttle it. systemd's default is the naive one."""
    if solutions:
        name = "naive" if "naive" in solutions else next(iter(solutions))
        rates, place = solutions[name]
        if any(other != rates for other, _ in solutions.values()):
            found.note(f"{place}: the drive's solutions have different rates; took those of {name}")
        add_peaks(rates, device, place, found)


def add_peaks(rates: Mapping[str, float], device: str, place: str, found: Found) -> None:
    """The kernel takes a rate of 0 as unknown."""
    for key, load in LOADS.items():
        if rate := rates.get(key):
            iops = rate / load.block_bytes if key.endswith("bps") else rate
            found.add(device, Measurement(load, iops, is_peak=True), f"{place}, {key}")
